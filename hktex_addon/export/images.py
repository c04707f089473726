"""Read Blender's images as they are in memory, unsaved paint included, and change nothing."""

from pathlib import Path

import bpy
import numpy as np

from ..common import Array, Refusal

MAX_SIDE = 16_384
LINEAR_SPACES = ("Non-Color", "Linear Rec.709", "Linear", "Raw")


def _files(image: bpy.types.Image) -> list[Path]:
    path = bpy.path.abspath(image.filepath, library=image.library)
    if image.source != "TILED":
        return [Path(path)]
    numbers = [tile.number for tile in image.tiles if not getattr(tile, "is_generated_tile", False)]
    tiles = [(str(n), f"u{(n - 1001) % 10 + 1}_v{(n - 1001) // 10 + 1}") for n in numbers]
    return [Path(path.replace("<UDIM>", udim).replace("<UVTILE>", tile)) for udim, tile in tiles]


def check_image(image: bpy.types.Image) -> None:
    on_disk = (
        image.source == "TILED" and image.filepath and not image.packed_files and not image.is_dirty
    )
    if min(image.size) == 0 or on_disk and not all(path.is_file() for path in _files(image)):
        raise Refusal(
            f'image "{image.name}" is missing. Use File > External Data > Find Missing Files.'
        )
    if max(image.size) > MAX_SIDE:
        raise Refusal(
            f'image "{image.name}" is larger than the limit of {MAX_SIDE} a side. Scale it down.'
        )


def stored_bytes(image: bpy.types.Image) -> int:
    """What the image weighs on disk, or raw if it has never been saved."""
    if image.packed_files:
        return sum(part.packed_file.size for part in image.packed_files)
    sizes = [path.stat().st_size for path in _files(image) if image.filepath and path.is_file()]
    return sum(sizes) or image.size[0] * image.size[1] * image.depth // 8


def pixels(image: bpy.types.Image) -> Array:
    """(H, W, 4), bottom row first: bytes as encoded, or linear floats."""
    (width, height), channels = image.size, image.channels
    values = np.empty((height, width, channels), np.float32)
    image.pixels.foreach_get(values.ravel())
    if channels < 4:
        values = np.dstack(
            [values[..., np.arange(3) % channels], np.ones((height, width), np.float32)]
        )
    if image.is_float:
        return np.nan_to_num(values, copy=False)
    values *= 255
    values += 0.5
    return values.astype(np.uint8)


def new_image(name: str, values: Array, is_data: bool) -> bpy.types.Image:
    """A packed 8-bit image from (H, W, 3 or 4) bytes."""
    height, width, channels = values.shape
    image = bpy.data.images.new(name, width, height, alpha=channels == 4, is_data=is_data)
    rgba = np.ones((height, width, 4), np.float32)
    rgba[..., :channels] = values / np.float32(255)
    image.pixels.foreach_set(rgba.ravel())
    image.pack()
    return image
