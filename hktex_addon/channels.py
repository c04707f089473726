"""The material channels. Reading, the preview and baking all follow this one table."""

from typing import Literal, NamedTuple


class Channel(NamedTuple):
    name: str
    width: int
    encoding: Literal["srgb", "linear", "vector"]
    default: float
    socket: str  # the Principled BSDF's input
    output: str  # the kernel group's output; stored format
    # The baked image that holds it and its first column there, as the glTF exporter expects them.
    image: str
    column: int = 0
    needs: str = ""  # the input without which its constant means nothing
    gltf_socket: str = ""  # the input of the glTF add-on's own output node


_PACKED = "roughness metallic"
# fmt: off
_ROWS = (
    Channel("colour", 3, "srgb", 0.8, "Base Color", "Color", "colour"),
    Channel("alpha", 1, "linear", 1.0, "Alpha", "Alpha", "colour", 3),
    Channel("roughness", 1, "linear", 0.5, "Roughness", "Roughness", _PACKED, 1),
    Channel("metallic", 1, "linear", 0.0, "Metallic", "Metallic", _PACKED, 2),
    Channel("emission", 3, "srgb", 0.0, "Emission Color", "Emission", "emission",
            needs="Emission Strength"),
    Channel("occlusion", 1, "linear", 1.0, "", "Occlusion", _PACKED, gltf_socket="Occlusion"),
    Channel("specular", 1, "linear", 0.5, "Specular IOR Level", "Specular", "specular", 3),
    Channel("specular_colour", 3, "srgb", 1.0, "Specular Tint", "Specular Tint", "specular"),
    Channel("transmission", 1, "linear", 0.0, "Transmission Weight", "Transmission", "volume"),
    Channel("thickness", 1, "linear", 0.0, "", "Thickness", "volume", 1, gltf_socket="Thickness"),
    Channel("coat", 1, "linear", 0.0, "Coat Weight", "Coat", "coat"),
    Channel("coat_roughness", 1, "linear", 0.0, "Coat Roughness", "Coat Roughness", "coat", 1,
            needs="Coat Weight"),
    Channel("sheen", 1, "linear", 0.0, "Sheen Weight", "Sheen", "sheen weight"),
    Channel("sheen_colour", 3, "srgb", 1.0, "Sheen Tint", "Sheen Tint", "sheen",
            needs="Sheen Weight"),
    Channel("sheen_roughness", 1, "linear", 0.5, "Sheen Roughness", "Sheen Roughness", "sheen", 3,
            needs="Sheen Weight"),
    Channel("iridescence", 1, "linear", 0.0, "", "Iridescence", "iridescence",
            gltf_socket="Iridescence Factor"),
    Channel("subsurface", 1, "linear", 0.0, "Subsurface Weight", "Subsurface", "subsurface"),
    Channel("height", 1, "linear", 0.0, "", "Height", "height"),
    Channel("unlit", 1, "linear", 0.0, "", "Unlit", "unlit"),
    Channel("normal", 2, "vector", 0.0, "Normal", "Normal", "normal"),
    Channel("coat_normal", 2, "vector", 0.0, "Coat Normal", "Coat Normal", "coat normal"),
)
# For any other input. Their names end in a number, as in "extra_value_1".
EXTRAS = (
    Channel("extra_colour", 3, "srgb", 0.0, "", "", ""),
    Channel("extra_value", 1, "linear", 0.0, "", "", ""),
    Channel("extra_normal", 2, "vector", 0.0, "", "", ""),
)
# fmt: on
CHANNELS = {channel.name: channel for channel in _ROWS}


def channel_named(name: str) -> Channel | None:
    extra = next((row for row in EXTRAS if row.name == name.rpartition("_")[0]), None)
    return (
        CHANNELS.get(name) if extra is None else extra._replace(name=name, output=name, image=name)
    )


def listed(name: str) -> Channel:
    channel = channel_named(name)
    assert channel is not None, name
    return channel


def channel_of_output(label: str) -> Channel | None:
    return next((row for row in _ROWS if row.output == label), None) or channel_named(label)
