"""A UV-textured model, as the function from surface points to values that a fit follows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hktex.channels import CHANNELS, Channels, channel_slices, is_srgb, total_width
from hktex.sources.lookup import look_up
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, row_numbers
from hktex.utils.colour import to_linear, to_srgb
from hktex.utils.parallel import in_chunks

# Below this spread over the surface, an input counts as a constant.
LEAST_VARIATION = 1.5 / 255
# What single precision does to a UV that is moved by a tile or two.
ROUNDING = 2.5e-7
MAX_FOLDED_VALUES = 2e8


@dataclass(frozen=True)
class Layer:
    """One input of a material: offset + factor * image * tint, in linear light."""

    factor: tuple[float, ...]
    image: Array | None = None  # (H, W, width), bottom row first; uint8, uint16 or float32
    uvs: Array | None = None  # (F, 3, 2)
    srgb: bool = False  # how the image is encoded
    wrap: tuple[str, str] = ("repeat", "repeat")
    nearest: bool = False
    tint: Array | None = None  # (F, 3, width)
    cutoff: float | None = None  # makes the result 0 or 1
    offset: float = 0.0


def layer_of(material: dict[str, Layer], channel: str) -> Layer:
    return material.get(channel, Layer((CHANNELS[channel].default,) * CHANNELS[channel].width))


@dataclass(frozen=True)
class SourceModel:
    """A mesh with materials, each a mapping from channel group to layer."""

    mesh: Mesh
    face_materials: Array
    materials: list[dict[str, Layer]]
    source_bytes: int = 0  # of its images and UVs
    up: str = "Z"
    uvs: Array | None = None  # (F, 3, 2) of its first UV map
    notes: tuple[str, ...] = ()  # what its reader left out or had to guess

    @staticmethod
    def bare(mesh: Mesh, up: str, uvs: Array | None) -> "SourceModel":
        """The geometry alone."""
        return SourceModel(mesh, np.zeros(len(mesh.faces), int), [{}], 0, up, uvs)

    def sampler(self, groups: tuple[str, ...] = ("colour",)) -> "Sampler":
        return Sampler(self, groups)

    def survey(self) -> tuple[tuple[str, ...], dict[str, list[float]]]:
        """The groups that vary over the surface, colour always among them, and the others' values."""
        everything = self.sampler(tuple(CHANNELS))
        values = everything(*self.mesh.random_points(50_000, np.random.default_rng(0)))
        varying, constants = [], {}
        for name, columns in channel_slices(everything.channels).items():
            if name == "colour" or np.ptp(values[:, columns], axis=0).max() > LEAST_VARIATION:
                varying.append(name)
            else:
                constants[name] = [round(float(value), 4) for value in values[0, columns]]
        return tuple(varying), constants


class _Images:
    """Lays images out for the lookup, once for all the materials that share them."""

    def __init__(self) -> None:
        self._done: dict[Any, Array] = {}
        self._folded_values = 0

    def prepared(self, layer: Layer, encode: bool) -> Layer:
        """Also folds a factor into an sRGB image, which spares the curves at every point."""
        if layer.image is None:
            return layer
        image, factor = layer.image, layer.factor
        key: Any = image.ctypes.data, image.shape, image.strides
        foldable = encode and layer.srgb and set(factor) != {1.0} and image.dtype == np.uint8
        if foldable and max(factor) <= 1 and self._folded_values + image.size < MAX_FOLDED_VALUES:
            key = (key, factor)
            if key not in self._done:
                curves = to_srgb(to_linear(np.arange(256)[:, None] / 255) * factor).clip(0, 1)
                self._done[key] = np.round(curves * 65535).astype(np.uint16)[
                    image, np.arange(len(factor))
                ]
                self._folded_values += image.size
            image, factor = self._done[key], (1.0,) * len(factor)
        if key not in self._done or not self._done[key].flags.c_contiguous:
            self._done[key] = np.require(image, requirements=("C", "W"))
        uvs = np.ascontiguousarray(layer.uvs, np.float32)
        return replace(layer, image=self._done[key], uvs=uvs, factor=factor)


def _level_numbers(values: Array) -> Array:
    """Number the values, giving those that differ by rounding alone the same number."""
    levels, which = np.unique(values.ravel(), return_inverse=True)
    return np.r_[0, np.cumsum(np.diff(levels) > ROUNDING)][which]


def _corner_inputs(layer: Layer, faces: Array) -> list[Array]:
    """The (n, 3) values at the corners of `faces` on which a layer depends."""
    inputs = [] if layer.tint is None else list(np.moveaxis(layer.tint[faces], 2, 0))
    if layer.image is not None and layer.uvs is not None:
        for axis, wrap in enumerate(layer.wrap):
            coordinates = layer.uvs[faces, :, axis].astype(np.float64)
            # Artists park overlapping islands a whole tile away.
            inputs.append(
                coordinates - np.floor(coordinates.mean(1, keepdims=True)) * (wrap == "repeat")
            )
    return inputs


def _sample(layer: Layer, encode: bool, faces: Array, barycentrics: Array) -> Array:
    """(n, width) or (1, width) values in 0..1, sRGB if `encode`."""
    values: Array = np.ones((1, len(layer.factor)), np.float32)
    if layer.image is not None and layer.uvs is not None:
        values = look_up(layer.image, layer.uvs, layer.wrap, layer.nearest, faces, barycentrics)
        plain = set(layer.factor) == {1.0} and layer.tint is None and layer.cutoff is None
        if plain and not layer.offset and layer.srgb == encode and layer.image.dtype.kind != "f":
            return values
        if layer.srgb:
            values = to_linear(values)
    values = values * np.array(layer.factor, np.float32)
    if layer.tint is not None:
        values = values * np.einsum("nc,ncw->nw", barycentrics, layer.tint[faces])
    values = values + np.float32(layer.offset)
    if layer.cutoff is not None:
        return (values >= layer.cutoff).astype(np.float32)
    return to_srgb(values.clip(0, 1)) if encode else values.clip(0, 1)


class Sampler:
    """colour(faces, barycentrics) -> (n, C) for some of a model's channel groups."""

    def __init__(self, model: SourceModel, groups: tuple[str, ...]) -> None:
        self.channels: Channels = tuple((name, CHANNELS[name].width) for name in groups)
        self._face_materials = model.face_materials.astype(np.min_scalar_type(len(model.materials)))
        images = _Images()
        self._materials = [
            [images.prepared(layer_of(material, name), is_srgb(name)) for name in groups]
            for material in model.materials
        ]

    def __call__(self, faces: Array, barycentrics: Array) -> Array:
        faces = np.ascontiguousarray(faces, np.int64)
        barycentrics = np.ascontiguousarray(barycentrics, np.float32)
        values = np.empty((len(faces), total_width(self.channels)), np.float32)

        def work(start: int, stop: int) -> None:
            share = slice(start, stop)
            if len(self._materials) == 1:
                self._fill(0, faces[share], barycentrics[share], values[share])
            else:
                self._fill_by_material(faces[share], barycentrics[share], values[share])

        in_chunks(work, len(faces), 4096)
        return values

    def corner_keys(self) -> Array:
        """(F, 3) integers. Faces with the same three keys show the same picture."""
        keys = np.empty((len(self._face_materials), 3), np.int64)
        used = 0
        for material, layers in enumerate(self._materials):
            faces = np.flatnonzero(self._face_materials == material)
            columns: list[Array] = []
            for column in (column for layer in layers for column in _corner_inputs(layer, faces)):
                if not any(np.array_equal(column, other) for other in columns):
                    columns.append(column)
            numbers = [_level_numbers(column) for column in columns or [np.zeros(3 * len(faces))]]
            keys[faces] = used + row_numbers(numbers).reshape(-1, 3)
            used += 3 * len(faces)
        return keys

    def _fill(self, material: int, faces: Array, barycentrics: Array, values: Array) -> None:
        groups = channel_slices(self.channels).items()
        for layer, (name, columns) in zip(self._materials[material], groups, strict=True):
            values[:, columns] = _sample(layer, is_srgb(name), faces, barycentrics)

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
