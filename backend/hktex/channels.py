"""The material channels. Readers, fitting, rendering and baking all follow this one table."""

import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from hktex.utils.arrays import Array

# The name and width of each group of a texture's columns. A name need not be in the table.
Channels = tuple[tuple[str, int], ...]


class GltfSlot(NamedTuple):
    """A slot says where a glTF material keeps a channel. Paths are keys joined by dots."""

    texture: str
    first_column: int
    factor: str  # a number, a list, or an extension whose mere presence means 1
    first_factor: int = 0
    default_factor: float = 1.0
    unit: float = 1.0  # our value for glTF's 1


class Channel(NamedTuple):
    name: str
    width: int
    # Stored format. A vector is the lean of a normal (surface/normals.py).
    encoding: Literal["srgb", "linear", "vector"]
    default: float  # linear, for a material that does not say
    weight: float | None  # of each column's error; None takes the setting `material_weight`
    socket: str = ""  # the parameter of Mitsuba's plugin
    gltf: GltfSlot | None = None
    mtl: tuple[str, ...] = ()  # the keywords of its constant and of its maps, best first
    bounded: bool = True  # whether values outside 0..1 mean nothing


_PBR = "pbrMetallicRoughness."
_BASE = _PBR + "baseColorTexture"
_PACKED = _PBR + "metallicRoughnessTexture"


def _extension(name: str, member: str, column: int, default: float, unit: float = 1.0) -> GltfSlot:
    path = f"extensions.KHR_materials_{name}.{member}"
    return GltfSlot(path + "Texture", column, path + "Factor", 0, default, unit)


def _presence(name: str) -> GltfSlot:
    return GltfSlot("", 0, f"extensions.KHR_materials_{name}", default_factor=0.0)


_COAT_NORMAL = "extensions.KHR_materials_clearcoat.clearcoatNormalTexture"

# In the order in which a texture stores them. Vectors come last.
# fmt: off
_ROWS = (
    Channel("colour", 3, "srgb", 0.8, 1.0, "base_color",
            GltfSlot(_BASE, 0, _PBR + "baseColorFactor"), ("kd", "map_kd"), bounded=False),
    Channel("alpha", 1, "linear", 1.0, 1.0, "opacity",
            GltfSlot(_BASE, 3, _PBR + "baseColorFactor", first_factor=3), ("d", "map_d")),
    Channel("roughness", 1, "linear", 0.5, None, "roughness",
            GltfSlot(_PACKED, 1, _PBR + "roughnessFactor"), ("pr", "map_pr", "map_ns")),
    Channel("metallic", 1, "linear", 0.0, None, "metallic",
            GltfSlot(_PACKED, 2, _PBR + "metallicFactor"), ("pm", "map_pm", "map_refl")),
    Channel("emission", 3, "srgb", 0.0, None, "radiance",
            GltfSlot("emissiveTexture", 0, "emissiveFactor", default_factor=0.0), ("ke", "map_ke"),
            bounded=False),
    Channel("occlusion", 1, "linear", 1.0, None, "",
            GltfSlot("occlusionTexture", 0, "occlusionTexture.strength"), ("", "map_ao")),
    Channel("specular", 1, "linear", 0.5, None, "specular",
            _extension("specular", "specular", 3, 1.0, unit=0.5), ("", "map_ks")),
    Channel("specular_colour", 3, "srgb", 1.0, None, "",
            _extension("specular", "specularColor", 0, 1.0), bounded=False),
    Channel("transmission", 1, "linear", 0.0, None, "spec_trans",
            _extension("transmission", "transmission", 0, 0.0)),
    Channel("thickness", 1, "linear", 0.0, None, "",
            _extension("volume", "thickness", 1, 0.0), bounded=False),
    Channel("coat", 1, "linear", 0.0, None, "clearcoat",
            _extension("clearcoat", "clearcoat", 0, 0.0), ("pc", "map_pc")),
    Channel("coat_roughness", 1, "linear", 0.0, None, "clearcoat_gloss",
            _extension("clearcoat", "clearcoatRoughness", 1, 0.0), ("pcr", "map_pcr")),
    Channel("sheen", 1, "linear", 0.0, None, "sheen", _presence("sheen"), ("ps", "map_ps")),
    Channel("sheen_colour", 3, "srgb", 1.0, None, "", _extension("sheen", "sheenColor", 0, 0.0)),
    Channel("sheen_roughness", 1, "linear", 0.5, None, "",
            _extension("sheen", "sheenRoughness", 3, 0.0)),
    Channel("iridescence", 1, "linear", 0.0, None, "",
            _extension("iridescence", "iridescence", 0, 0.0)),
    Channel("subsurface", 1, "linear", 0.0, None, "flatness"),
    Channel("height", 1, "linear", 0.0, None, mtl=("", "disp", "map_disp"), bounded=False),
    Channel("unlit", 1, "linear", 0.0, None, "", _presence("unlit")),
    Channel("normal", 2, "vector", 0.0, 1.0, "normalmap",
            GltfSlot("normalTexture", 0, "normalTexture.scale"), ("", "norm", "map_bump", "bump")),
    Channel("coat_normal", 2, "vector", 0.0, None, "",
            GltfSlot(_COAT_NORMAL, 0, _COAT_NORMAL + ".scale")),
)
# For any other input of a Blender material. Their names end in a number, as in "extra_value_1".
_EXTRAS = (
    Channel("extra_colour", 3, "srgb", 0.0, 1.0, bounded=False),
    Channel("extra_value", 1, "linear", 0.0, 1.0, bounded=False),
    Channel("extra_normal", 2, "vector", 0.0, 1.0),
)
# fmt: on
CHANNELS = {channel.name: channel for channel in _ROWS}
# Every surface has these, so files record their constants, and callers must give their widths.
BASIC = tuple(CHANNELS)[:5]


def channel_named(name: str) -> Channel | None:
    stem = re.sub(r"_\d+$", "", name)
    return CHANNELS.get(name) or next((row for row in _EXTRAS if row.name == stem), None)


def is_srgb(name: str) -> bool:
    channel = channel_named(name)
    return channel is not None and channel.encoding == "srgb"


def channel_slices(channels: Channels) -> dict[str, slice]:
    """Map each group's name to its columns."""
    slices, start = {}, 0
    for name, width in channels:
        slices[name] = slice(start, start + width)
        start += width
    return slices


@dataclass(frozen=True)
class Layout:
    """A layout says what a texture's columns hold.

    Kernels are fitted to values in 0..1, and to vectors within ±1. A group with a range is mapped
    from that range first.
    """

    channels: Channels
    vectors: int = 0  # how many of the last groups are tangent vectors
    ranges: dict[str, list[float]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return sum(width for _, width in self.channels)

    @property
    def scalar_width(self) -> int:
        return self.width - 2 * self.vectors

    @property
    def vector_names(self) -> list[str]:
        return [name for name, _ in self.channels[len(self.channels) - self.vectors :]]

    def limits(self) -> tuple[Array, Array]:
        """Return the (C,) least and greatest values."""
        low = np.zeros(self.width, np.float32)
        high = np.ones(self.width, np.float32)
        for name, columns in channel_slices(self.channels).items():
            low[columns], high[columns] = self.ranges.get(name, (0, 1))
        low[self.scalar_width :] = -1
        return low, high

    def mapping(self) -> tuple[Array, Array]:
        """Return the (C,) offsets and scales: a value is offset + scale * what was fitted."""
        low, high = self.limits()
        low[self.scalar_width :] = 0
        return low, high - low

    def to_fitted(self, values: Array) -> Array:
        if not self.ranges:
            return values
        offsets, scales = self.mapping()
        return (values - offsets) / scales


class Baked(NamedTuple):
    """Channels that have been baked to images."""

    maps: dict[str, Array]  # (R, R, width) 8-bit, bottom row first; normals in tangent space
    ranges: dict[str, list[float]]  # the linear values that 0 and 255 mean, if not 0 and 1
