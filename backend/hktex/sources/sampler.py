"""A model's materials as the function from surface points to values that a fit follows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import Channel, Layout, channel_named, channel_slices
from hktex.errors import HKTexError
from hktex.sources.layers import (
    Layer,
    PreparedImages,
    filtered,
    layer_leans,
    layer_of,
    layer_values,
)
from hktex.sources.mipmaps import MipFilter, Mips, uv_slopes
from hktex.surface.mesh import Mesh
from hktex.surface.tangents import mikk_tangents
from hktex.utils.arrays import Array, row_numbers, unit
from hktex.utils.parallel import in_chunks

# What single precision does to a UV that is moved by a tile or two.
ROUNDING = 2.5e-7
# Values that pass 0..1 by less than this, as filtering and conversions make them, are clamped.
OVERSHOOT = 0.01
MAX_RANGE = 1e6
POINTS_IN_CACHE = 1 << 15
# Faces that share a sheet share its mip level too. This part of their area may want a finer one.
SHARPER_SHARE = 0.1


def listed_channel(name: str) -> Channel:
    channel = channel_named(name)
    if channel is None:
        raise HKTexError(f'A model has no channel "{name}".')
    return channel


def _level_numbers(values: Array) -> Array:
    """Number the values, giving those that differ by rounding alone the same number."""
    levels, which = np.unique(values.ravel(), return_inverse=True)
    return np.r_[0, np.cumsum(np.diff(levels) > ROUNDING)][which]


def _corner_inputs(layer: Layer, mesh: Mesh, faces: Array) -> list[Array]:
    """Return the (n, 3) values at the corners of `faces` on which a layer depends."""
    inputs = [] if layer.tint is None else list(np.moveaxis(layer.tint[faces], 2, 0))
    if layer.space == "object":
        inputs += list(np.moveaxis(mesh.vertices[mesh.faces[faces]] / mesh.scale, 2, 0))
    if layer.image is not None and layer.uvs is not None:
        for axis, wrap in enumerate(layer.wrap):
            coordinates = layer.uvs[faces, :, axis].astype(np.float64)
            # Artists park overlapping islands a whole tile away.
            inputs.append(
                coordinates - np.floor(coordinates.mean(1, keepdims=True)) * (wrap == "repeat")
            )
    return inputs


class Picture(NamedTuple):
    material: int
    faces: Array
    uvs: Array  # (n, 3, 2) of those faces
    wrap: tuple[str, str]


class Sampler:
    """A sampler maps faces and barycentrics to the (n, C) values of some of a model's channel
    groups.
    """

    def __init__(
        self,
        mesh: Mesh,
        face_materials: Array,
        materials: list[dict[str, Layer]],
        groups: tuple[str, ...],
        ranges: dict[str, list[float]] | None = None,
        mip_filter: MipFilter | None = None,
    ) -> None:
        self.mesh = mesh
        self._groups = {name: listed_channel(name) for name in groups}
        self.channels = tuple((name, channel.width) for name, channel in self._groups.items())
        self._face_materials = face_materials.astype(np.min_scalar_type(len(materials)))
        self._tangents: dict[int, Array] = {}
        images = PreparedImages()
        self._materials = []
        for number, material in enumerate(materials):
            layers = []
            faces = np.flatnonzero(face_materials == number)
            for name, channel in self._groups.items():
                layer = self._framed(layer_of(material, name, channel))
                if mip_filter is not None:
                    layer = filtered(layer, mip_filter, mesh, faces)
                layers.append(images.prepared(layer, channel.encoding == "srgb"))
            self._materials.append(layers)
        self._merge_equal_materials()
        self._ranges = {name: [-MAX_RANGE, MAX_RANGE] for name in self._unbounded()}
        if self._ranges:
            self._ranges = self._measured_ranges() if ranges is None else ranges

    @cached_property
    def layout(self) -> Layout:
        is_vector = [channel.encoding == "vector" for channel in self._groups.values()]
        if is_vector != sorted(is_vector):
            raise HKTexError("Normals must be the last of the channels.")
        return Layout(self.channels, sum(is_vector), self._ranges)

    def layers(self, name: str) -> list[Layer]:
        """Return one group's layer in each material, with its tangents filled in."""
        return [layers[list(self._groups).index(name)] for layers in self._materials]

    @property
    def face_materials(self) -> Array:
        """Return each face's (F,) material. Equal materials have one number."""
        return self._face_materials

    def pictures(self) -> Iterator[Picture]:
        """Yield the materials whose values depend on one pair of UVs alone."""
        for material, layers in enumerate(self._materials):
            faces = np.flatnonzero(self._face_materials == material)
            mapped = [
                (layer.uvs[faces], layer.wrap)
                for layer in layers
                if layer.image is not None and layer.uvs is not None
            ]
            is_plain = all(layer.tint is None and layer.space != "object" for layer in layers)
            if len(faces) and mapped and is_plain:
                uvs, wrap = mapped[0]
                if all(np.array_equal(other, uvs) and mode == wrap for other, mode in mapped[1:]):
                    yield Picture(material, faces, uvs.astype(np.float64), wrap)

    def _usual_mips(self, layer: Layer, material: int, face_count: int) -> Mips | None:
        """Return the layer's mips with one level for so many faces: that of most of its area."""
        if layer.mips is None:
            return None
        own = self._face_materials == material
        areas = np.bincount(layer.mips.face_levels[own], self.mesh.areas[own], minlength=1)
        level = np.searchsorted(np.cumsum(areas), SHARPER_SHARE * areas.sum())
        return layer.mips._replace(face_levels=np.full(face_count, level, np.uint8))

    def _tangent_in_picture(self, layer: Layer, material: int) -> Array:
        """Return the (4,) tangent of a normal map along its picture's u and v, and its handedness.

        That is (1, 0, 0, 1) unless a mapping turns or mirrors the picture under the mesh's tangents.
        """
        own = np.flatnonzero(self._face_materials == material)
        if layer.tangents is None or layer.uvs is None or len(own) == 0:
            return np.array([1, 0, 0, 1])
        axes = self.mesh.axes[own]
        slopes = np.stack(uv_slopes(self.mesh.frames[own], layer.uvs[own]), 2)
        # These are the directions in which u and v grow, as (n, 2, 3).
        directions = unit(slopes @ axes[:, :2])
        tangents = layer.tangents[own].mean(1)
        normals = self.mesh.corner_normals[own].mean(1)
        bitangents = np.cross(normals, tangents[:, :3]) * tangents[:, 3:]
        frames = directions @ np.stack([tangents[:, :3], bitangents], 2)
        areas = self.mesh.areas[own]
        u, v = areas @ np.nan_to_num(frames[..., 0])
        angle = np.arctan2(v, u)
        is_mirrored = areas @ np.nan_to_num(np.linalg.det(frames)) < 0
        return np.array([np.cos(angle), np.sin(angle), 0, -1 if is_mirrored else 1])

    def laid_on(self, mesh: Mesh, face_materials: Array, uvs: Array) -> "Sampler":
        """Return a sampler of the same pictures on another mesh, whose x axis is their u."""
        uvs = uvs.astype(np.float32)
        materials: list[dict[str, Layer]] = [{} for _ in self._materials]
        for material in np.unique(face_materials):
            for name, layer in zip(self._groups, self._materials[material], strict=True):
                tangent = self._tangent_in_picture(layer, material).astype(np.float32)
                materials[material][name] = replace(
                    layer,
                    uvs=uvs,
                    tint=None,
                    tangents=np.tile(tangent, (len(uvs), 3, 1)),
                    mips=self._usual_mips(layer, material, len(uvs)),
                )
        return Sampler(mesh, face_materials, materials, tuple(self._groups), self._ranges)

    def _merge_equal_materials(self) -> None:
        """Merge materials that differ only in what is not sampled here, so that they share kernels."""
        firsts: dict[tuple[Any, ...], int] = {}
        numbers = []
        for number, layers in enumerate(self._materials):
            members = (one for layer in layers for one in vars(replace(layer, mips=None)).values())
            key = tuple(
                (one.ctypes.data, one.shape) if isinstance(one, np.ndarray) else repr(one)
                for one in members
            )
            numbers.append(firsts.setdefault(key, number))
            for first, layer in zip(self._materials[numbers[-1]], layers, strict=True):
                if first.mips is not None and layer.mips is not None and first is not layer:
                    # Each has the levels of its own faces, and 0 for all others.
                    first.mips.face_levels[:] |= layer.mips.face_levels
        self._face_materials = np.array(numbers, self._face_materials.dtype)[self._face_materials]

    def _framed(self, layer: Layer) -> Layer:
        if layer.space != "tangent" or layer.tangents is not None or layer.uvs is None:
            return layer
        if id(layer.uvs) not in self._tangents:
            self._tangents[id(layer.uvs)] = mikk_tangents(self.mesh, layer.uvs)
        return replace(layer, tangents=self._tangents[id(layer.uvs)])

    def _unbounded(self) -> list[str]:
        return [
            name
            for name, channel in self._groups.items()
            if not channel.bounded
            and not all(layer.stays_in_range() for layer in self.layers(name))
        ]

    def _measured_ranges(self) -> dict[str, list[float]]:
        values = self(*self.mesh.random_points(200_000, np.random.default_rng(0)))
        ranges = {}
        for name, columns in channel_slices(self.channels).items():
            low = float(values[:, columns].min())
            high = float(values[:, columns].max())
            if name in self._ranges and (low < -OVERSHOOT or high > 1 + OVERSHOOT):
                ends = min(low, 0) * (1 + OVERSHOOT), max(high * (1 + OVERSHOOT), 1)
                ranges[name] = [float(f"{end:.3g}") for end in ends]
        return ranges

    def __call__(self, faces: Array, barycentrics: Array) -> Array:
        faces = np.ascontiguousarray(faces, np.int64)
        barycentrics = np.ascontiguousarray(barycentrics, np.float32)
        values = np.empty((len(faces), sum(width for _, width in self.channels)), np.float32)

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, POINTS_IN_CACHE):
                share = slice(first, min(first + POINTS_IN_CACHE, stop))
                if len(self._materials) == 1:
                    self._fill(0, faces[share], barycentrics[share], values[share])
                else:
                    self._fill_by_material(faces[share], barycentrics[share], values[share])

        in_chunks(work, len(faces), 4096)
        return values

    sample_all = __call__

    def corner_keys(self) -> Array:
        """Return the (F, 3) integers. Faces with the same three keys show the same picture."""
        keys = np.empty((len(self._face_materials), 3), np.int64)
        used = 0
        for material, layers in enumerate(self._materials):
            faces = np.flatnonzero(self._face_materials == material)
            columns: list[Array] = []
            for column in (
                column for layer in layers for column in _corner_inputs(layer, self.mesh, faces)
            ):
                if not any(np.array_equal(column, other) for other in columns):
                    columns.append(column)
            numbers = [_level_numbers(column) for column in columns or [np.zeros(3 * len(faces))]]
            keys[faces] = used + row_numbers(numbers).reshape(-1, 3)
            used += 3 * len(faces)
        return keys

    def _fill(self, material: int, faces: Array, barycentrics: Array, values: Array) -> None:
        groups = channel_slices(self.channels).items()
        for layer, (name, columns) in zip(self._materials[material], groups, strict=True):
            encoding = self._groups[name].encoding
            if encoding == "vector":
                part = layer_leans(layer, self.mesh, faces, barycentrics)
            else:
                low, high = self._ranges.get(name, (0, 1))
                part = layer_values(layer, encoding == "srgb", (low, high), faces, barycentrics)
            # Column by column is several times faster than a copy of short rows.
            for column in range(columns.start, columns.stop):
                values[:, column] = part[:, min(column - columns.start, part.shape[1] - 1)]

    def _fill_by_material(self, faces: Array, barycentrics: Array, values: Array) -> None:
        materials = self._face_materials[faces]
        edges = np.r_[0, np.flatnonzero(materials[1:] != materials[:-1]) + 1, len(faces)]
        if len(faces) > 0 and len(edges) < 200 + 2 * len(self._materials):
            for start, stop in zip(edges[:-1], edges[1:], strict=True):
                run = slice(start, stop)
                self._fill(materials[start], faces[run], barycentrics[run], values[run])
        elif len(faces):
            order = np.argsort(materials, kind="stable")
            by_material = np.empty_like(values)
            self._fill_by_material(faces[order], barycentrics[order], by_material)
            values[order] = by_material
