"""Channels as the images and factors of a glTF material."""

import io
import re
from typing import Any

import numpy as np
from PIL import Image

from hktex.channels import CHANNELS, Baked, is_srgb
from hktex.gltf.writer import GlbWriter, put
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear

SLOTS = {name: channel.gltf for name, channel in CHANNELS.items() if channel.gltf}
STRENGTH = "extensions.KHR_materials_emissive_strength.emissiveStrength"
Constants = dict[str, list[float]]


def _image_name(name: str) -> str:
    """Return the name of the image that holds a channel.

    Channels that glTF keeps in one image share one here, named after all but alpha.
    """
    if name not in SLOTS or not SLOTS[name].texture:
        return re.sub(r"\W", "_", name)[:40]
    texture = SLOTS[name].texture
    return "_".join(
        other for other, slot in SLOTS.items() if slot.texture == texture and other != "alpha"
    )


def png_files(maps: dict[str, Array]) -> dict[str, bytes]:
    pixels: dict[str, Array] = {}
    for name, values in maps.items():
        slot = SLOTS.get(name)
        start = slot.first_column if slot else 0
        if slot and slot.unit != 1:
            values = np.minimum(values / slot.unit, 255).astype(np.uint8)
        if start == 0:
            values = values[..., np.arange(3) % values.shape[2]]
        image = pixels.get(_image_name(name), np.full((*values.shape[:2], 3), 255, np.uint8))
        pixels[_image_name(name)] = np.dstack(
            [image[..., :start], values, image[..., start + values.shape[2] :]]
        )
    files = {name: io.BytesIO() for name in pixels}
    for name, file in files.items():
        Image.fromarray(pixels[name][::-1]).save(file, "PNG")
    return {name: file.getvalue() for name, file in files.items()}


def _factors(name: str, baked: Baked, constants: Constants) -> Array | None:
    """Return what glTF multiplies a channel's image by, or has in its place.

    None leaves glTF's default.
    """
    channel = CHANNELS[name]
    if name in baked.maps:
        return np.full(channel.width, baked.ranges.get(name, (0, 1))[1], float)
    if constants.get(name):
        values = np.resize(np.array(constants[name], float), channel.width)
        return (to_linear(values) if is_srgb(name) else values) / SLOTS[name].unit
    return np.full(channel.width, channel.default) if SLOTS[name].factor.startswith("pbr") else None


def plain_material(
    writer: GlbWriter, pngs: dict[str, bytes], baked: Baked, constants: Constants
) -> dict[str, Any]:
    material: dict[str, Any] = {}
    factors: dict[str, list[float]] = {}
    textures: dict[str, int] = {}
    for name, slot in SLOTS.items():
        values = _factors(name, baked, constants)
        image = _image_name(name)
        if values is None or not slot.texture:
            if values is not None and name not in baked.maps and values[0] > 0:
                put(material, slot.factor, {})
            continue
        if name in baked.maps and image not in textures:
            textures[image] = writer.texture(pngs[image])
            put(material, slot.texture + ".index", textures[image])
        if name == "emission" and values.max() > 1:
            put(material, STRENGTH, values.max())
            values = values / values.max()
        if not slot.factor.startswith(slot.texture):
            factors.setdefault(slot.factor, []).extend(
                values.clip(0, 1 if name == "colour" else None).tolist()
            )
    for path, numbers in factors.items():
        put(material, path, numbers if len(numbers) > 1 else numbers[0])
    if "alpha" in baked.maps or (constants.get("alpha") or [1])[0] < 1:
        material["alphaMode"] = "BLEND"
    return material
