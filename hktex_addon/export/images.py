"""Read Blender's images as they are in memory, unsaved paint included, and change nothing."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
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
    if image.source == "TILED" and image.is_dirty:
        raise Refusal(
            f'image "{image.name}" has unsaved paint, which Cycles misses on UDIM tiles. Save it.'
        )
    if max(image.size) > MAX_SIDE:
        raise Refusal(
            f'image "{image.name}" is larger than the limit of {MAX_SIDE} a side. Scale it down.'
        )


def stored_bytes(image: bpy.types.Image) -> int:
    """Return what the image weighs on disk, or deflated if it has never been saved."""
    if image.packed_files:
        return sum(part.packed_file.size for part in image.packed_files)
    sizes = [path.stat().st_size for path in _files(image) if image.filepath and path.is_file()]
    return sum(sizes) or len(zlib.compress(pixels(image).tobytes(), 1))


def pixels(image: bpy.types.Image) -> Array:
    """Return (H, W, 4) pixels, bottom row first: bytes as encoded, or linear floats."""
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


def _has_paint_that_cycles_misses(image: bpy.types.Image) -> bool:
    return image.is_dirty and not image.packed_files and image.source != "GENERATED"


@contextmanager
def paint_kept() -> Iterator[None]:
    """Keep unsaved paint through a render.

    Without a window, Cycles before 5.2 unloads all image files, with their unsaved paint.
    """
    at_risk = bpy.app.background and bpy.app.version < (5, 2)
    kept = {}
    for image in filter(_has_paint_that_cycles_misses, bpy.data.images if at_risk else ()):
        if image.source != "FILE":
            raise Refusal(f'Cycles would drop the unsaved paint of image "{image.name}". Save it.')
        kept[image] = image.size[:], np.empty(len(image.pixels), np.float32)
        image.pixels.foreach_get(kept[image][1])
    try:
        yield
    finally:
        for image, (size, values) in kept.items():
            if not image.is_dirty:
                if image.size[:] != size:
                    image.scale(*size)
                image.pixels.foreach_set(values)


def as_cycles_must_see(image: bpy.types.Image, made: list[bpy.types.ID]) -> bpy.types.Image:
    """Return the image, or a copy in memory where Cycles would read its file and miss unsaved
    paint.
    """
    if not _has_paint_that_cycles_misses(image) or image.source != "FILE":
        return image
    copy = bpy.data.images.new("HKTex paint", *image.size, alpha=True, float_buffer=image.is_float)
    made.append(copy)
    if not image.is_float or image.colorspace_settings.is_data:
        copy.colorspace_settings.name = image.colorspace_settings.name
    copy.alpha_mode = image.alpha_mode
    values = pixels(image)
    copy.pixels.foreach_set((values if image.is_float else values / np.float32(255)).ravel())
    return copy


def new_image(name: str, values: Array, is_data: bool) -> bpy.types.Image:
    """Return a packed 8-bit image from (H, W, 3 or 4) bytes."""
    height, width, channels = values.shape
    image = bpy.data.images.new(name, width, height, alpha=channels == 4, is_data=is_data)
    rgba = np.ones((height, width, 4), np.float32)
    rgba[..., :channels] = values / np.float32(255)
    image.pixels.foreach_set(rgba.ravel())
    image.pack()
    return image
