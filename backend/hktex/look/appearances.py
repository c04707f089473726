"""What a mesh shows at points, from images or from kernels, in one form for the renderer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from hktex.channels import CHANNELS, Channels, channel_slices, is_srgb
from hktex.sources.layers import Layer, layer_values
from hktex.sources.lookup import look_up
from hktex.sources.mipmaps import Mips, Pyramids, nearest_levels, texel_densities
from hktex.sources.model import SourceModel
from hktex.sources.normal_maps import leans_of
from hktex.surface.mesh import Mesh
from hktex.surface.tangents import mikk_tangents
from hktex.texture import Texture
from hktex.utils.arrays import Array, groups_of
from hktex.utils.colour import to_linear

# By channel: (n, width) values in linear light. A normal comes as its lean.
Values = dict[str, Array]
SHADED = (
    *("colour", "alpha", "roughness", "metallic", "emission", "occlusion", "unlit", "normal"),
    *("specular", "specular_colour", "transmission", "coat", "coat_roughness", "coat_normal"),
    *("sheen", "sheen_colour"),
)
MAGNIFIED = 0.5  # texels to a footprint, under which the blend between two of them shows


class Appearance(Protocol):
    mesh: Mesh

    def values(self, faces: Array, barycentrics: Array, footprints: Array) -> Values:
        """Return the channels that differ from their defaults.

        The (n,) `footprints` are the lengths that each sample stands for, in the mesh's units.
        """
        ...


def put_values(values: Values, name: str, rows: Array | slice, given: Array, count: int) -> None:
    """Set some rows of a channel of `count` points. Its other rows start at its default."""
    if name not in values:
        channel = CHANNELS[name]
        values[name] = np.full((count, channel.width), channel.default, np.float32)
    values[name][rows] = given


class ImageAppearance:
    """Read a model's images at the mip level of each sample, as a graphics card does."""

    def __init__(self, model: SourceModel, pyramids: Pyramids, decodes_first: bool = True) -> None:
        """Without `decodes_first`, sRGB texels are blended before they are decoded, as in Cycles."""
        self._decodes_first = decodes_first
        self.model = model
        self.mesh = model.mesh
        self._pyramids = pyramids
        self._tangents: dict[int, Array] = {}

    def _texels(self, layer: Layer, faces: Array, barycentrics: Array, footprints: Array) -> Array:
        assert layer.image is not None and layer.uvs is not None
        image, srgb = layer.image, layer.srgb
        size = image.shape[1], image.shape[0]
        uvs = np.ascontiguousarray(layer.uvs[faces], np.float32)
        texels = footprints * texel_densities(self.mesh.frames[faces] * self.mesh.scale, uvs, size)
        may_decode = self._decodes_first and srgb and image.dtype == np.uint8
        if may_decode and np.median(texels) < MAGNIFIED:
            image, srgb = self._pyramids.in_linear_light(image), False
        levels = nearest_levels(texels * (not layer.is_filtered), size)
        is_whole = not levels.any() and image.flags.c_contiguous and image.flags.writeable
        mips = None if is_whole else Mips(*self._pyramids.of(image, srgb), levels)
        # Each point has a mip level of its own, so each is given as a face of its own.
        points = np.arange(len(faces))
        found = look_up(image, uvs, layer.wrap, layer.nearest, points, barycentrics, mips)
        return to_linear(found) if srgb else found

    def _leans(self, layer: Layer, faces: Array, barycentrics: Array, texels: Array) -> Array:
        tangents = layer.tangents
        if layer.space == "tangent" and tangents is None and layer.uvs is not None:
            if id(layer.uvs) not in self._tangents:
                self._tangents[id(layer.uvs)] = mikk_tangents(self.mesh, layer.uvs)
            tangents = self._tangents[id(layer.uvs)]
        factor = np.array(layer.factor)
        decoding = np.array([2 * factor, [0, 0, layer.offset] - factor], np.float32)
        return leans_of(self.mesh, tangents, faces, barycentrics, texels, decoding)

    def _layer_values(self, layer: Layer, *points: Array) -> Array:
        faces, barycentrics, _ = points
        plain = replace(layer, image=None, cutoff=None, offset=0)
        values = layer_values(plain, False, (-np.inf, np.inf), faces, barycentrics)
        if layer.image is not None and layer.uvs is not None:
            texels = self._texels(layer, *points)
            if layer.space:
                return self._leans(layer, faces, barycentrics, texels)
            values = values * texels
        elif layer.space:
            return np.zeros((1, 2))
        values = values + layer.offset
        return values if layer.cutoff is None else values >= layer.cutoff

    def values(self, faces: Array, barycentrics: Array, footprints: Array) -> Values:
        values: Values = {}
        for material, rows in groups_of(self.model.face_materials[faces]):
            points = faces[rows], barycentrics[rows], footprints[rows]
            for name, layer in self.model.materials[material].items():
                if name in SHADED:
                    put_values(values, name, rows, self._layer_values(layer, *points), len(faces))
        return values


class FieldAppearance:
    """Show a function of surface points, such as a texture's, with constants for other channels.

    Where the function has no colour, its first values are shown as one.
    """

    def __init__(
        self,
        mesh: Mesh,
        sample: Callable[[Array, Array], Array],
        channels: Channels,
        constants: dict[str, list[float]],
    ) -> None:
        self.mesh = mesh
        self._sample = sample
        self._columns = channel_slices(channels)
        if "colour" not in self._columns:
            self._columns["colour"] = slice(0, 3 if channels[0][1] >= 3 else 1)
        self._constants = constants

    @staticmethod
    def of(texture: Texture) -> "FieldAppearance":
        constants = texture.header.constants
        return FieldAppearance(texture.mesh, texture.sample_all, texture.channels, constants)

    def values(self, faces: Array, barycentrics: Array, footprints: Array) -> Values:
        sampled = np.asarray(self._sample(faces, barycentrics))
        encoded = {name: np.array([given]) for name, given in self._constants.items()}
        encoded |= {name: sampled[:, columns] for name, columns in self._columns.items()}
        values: Values = {}
        for name in encoded.keys() & SHADED:
            linear = to_linear(encoded[name]) if is_srgb(name) else encoded[name]
            put_values(values, name, slice(None), linear, len(faces))
        return values


class KernelAppearance:
    """Show a glTF mesh whose kernels replace some inputs of its materials (docs/gltf.md)."""

    def __init__(
        self,
        fallback: ImageAppearance,
        texture: Texture,
        texture_faces: Array,
        primitives: Array,
        shown: list[dict[str, float]],
    ) -> None:
        """Take each face's (F,) face of the texture and primitive, and each primitive's channels."""
        self.mesh = fallback.mesh
        self._fallback = fallback
        self._kernels = FieldAppearance(texture.mesh, texture.sample_all, texture.channels, {})
        self._texture_faces = texture_faces
        self._primitives = primitives
        self._shown = shown

    def values(self, faces: Array, barycentrics: Array, footprints: Array) -> Values:
        values = self._fallback.values(faces, barycentrics, footprints)
        fitted = self._kernels.values(self._texture_faces[faces], barycentrics, footprints)
        model = self._fallback.model
        for primitive, rows in groups_of(self._primitives[faces]):
            layers = model.materials[model.face_materials[faces[rows[0]]]]
            for name in self._shown[primitive].keys() & fitted.keys():
                given = self._shown[primitive][name] * fitted[name][rows]
                if name == "alpha" and name not in layers:
                    continue
                if name == "alpha" and layers[name].cutoff is not None:
                    given = np.heaviside(given - 0.5, 1)
                put_values(values, name, rows, given, len(faces))
        return values
