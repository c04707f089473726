"""The material channels. Reading, the preview and baking all follow this one table."""

from typing import Literal, NamedTuple


class Channel(NamedTuple):
    name: str
    width: int
    encoding: Literal["srgb", "linear"]
    socket: str  # the Principled BSDF's input
    output: str  # the kernel group's output; stored format
    # The baked image that holds it and its first column there, as the glTF exporter expects them.
    image: str
    column: int


_ROWS = (
    Channel("colour", 3, "srgb", "Base Color", "Color", "colour", 0),
    Channel("alpha", 1, "linear", "Alpha", "Alpha", "colour", 3),
    Channel("roughness", 1, "linear", "Roughness", "Roughness", "roughness metallic", 1),
    Channel("metallic", 1, "linear", "Metallic", "Metallic", "roughness metallic", 2),
    Channel("emission", 3, "srgb", "Emission Color", "Emission", "emission", 0),
)
CHANNELS = {channel.name: channel for channel in _ROWS}
