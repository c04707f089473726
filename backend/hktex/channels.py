"""The material channels. Readers, fitting, rendering and baking all follow this one table."""

from typing import Literal, NamedTuple

# The name and width of each group of a texture's columns. A name need not be in the table.
Channels = tuple[tuple[str, int], ...]


class GltfSlot(NamedTuple):
    """Where a glTF material keeps a channel. Paths are keys joined by dots."""

    texture: str
    first_column: int
    factor: str
    first_factor: int = 0
    default_factor: float = 1.0


class Channel(NamedTuple):
    name: str
    width: int
    encoding: Literal["srgb", "linear"]  # stored format
    default: float  # linear, for a material that does not say
    weight: float | None  # of each column's error; None takes the setting `material_weight`
    socket: str  # the parameter of Mitsuba's plugin
    gltf: GltfSlot
    mtl: str  # the keyword of its constant; its map's has "map_" in front


_PBR = "pbrMetallicRoughness."
_BASE, _PACKED = _PBR + "baseColorTexture", _PBR + "metallicRoughnessTexture"

# In the order in which a texture stores them.
# fmt: off
_ROWS = (
    Channel("colour", 3, "srgb", 0.8, 1.0, "base_color",
            GltfSlot(_BASE, 0, _PBR + "baseColorFactor"), "kd"),
    Channel("alpha", 1, "linear", 1.0, 1.0, "opacity",
            GltfSlot(_BASE, 3, _PBR + "baseColorFactor", first_factor=3), "d"),
    Channel("roughness", 1, "linear", 0.5, None, "roughness",
            GltfSlot(_PACKED, 1, _PBR + "roughnessFactor"), "pr"),
    Channel("metallic", 1, "linear", 0.0, None, "metallic",
            GltfSlot(_PACKED, 2, _PBR + "metallicFactor"), "pm"),
    Channel("emission", 3, "srgb", 0.0, None, "radiance",
            GltfSlot("emissiveTexture", 0, "emissiveFactor", default_factor=0.0), "ke"),
)
# fmt: on
CHANNELS = {channel.name: channel for channel in _ROWS}


def is_srgb(name: str) -> bool:
    return name in CHANNELS and CHANNELS[name].encoding == "srgb"


def channel_slices(channels: Channels) -> dict[str, slice]:
    """Map each group's name to its columns."""
    slices, start = {}, 0
    for name, width in channels:
        slices[name] = slice(start, start + width)
        start += width
    return slices


def total_width(channels: Channels) -> int:
    return sum(width for _, width in channels)
