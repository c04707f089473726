"""Resize an image, and encode it as AVIF, WebP, JPEG or PNG."""

import io
from functools import cache
from typing import Any

import numpy as np
from PIL import Image

from hktex.sources.lookup import full_scale
from hktex.sources.mipmaps import linear_plane
from hktex.utils.arrays import Array
from hktex.utils.colour import to_srgb

# Each format's qualities, a step of about 2 dB apart.
QUALITIES = {
    "avif": (15, 28, 40, 50, 60, 69, 77, 84, 90, 95, 100),
    "jpeg": (20, 35, 50, 65, 75, 83, 89, 93, 96, 98, 100),
    "png": (8, 11, 16, 22, 32, 43, 52, 64, 86, 128, 256),  # the levels of each channel
    "webp": (5, 20, 40, 60, 75, 83, 89, 93, 96, 99, 100),
}
# The encoders' efforts: while sizes and qualities are tried, and for the file.
AVIF_SPEEDS = {False: 9, True: 5}
WEBP_METHODS = {False: 2, True: 6}
MOST_PALETTE = 256
THUMBNAIL_SIDE = 4


def _saved(image: Image.Image, kind: str, **options: Any) -> bytes:
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()


def resized(image: Array, size: tuple[int, int], srgb: bool) -> Array:
    """Return an (H, W, 4) image at another width and height, as floats from 0 to 255."""
    if image.shape[1::-1] == size:
        return image * np.float32(255 / full_scale(image))
    planes = []
    for number in range(image.shape[2]):
        # One plane at a time, as all four of a 4K image take 270 MB as floats.
        is_curved = srgb and number < 3
        whole = linear_plane(image[..., number], is_curved)
        small = np.asarray(whole.resize(size, Image.Resampling.LANCZOS, reducing_gap=2)).clip(0, 1)
        planes.append(255 * (to_srgb(small) if is_curved else small))
    return np.dstack(planes)


def _picture(values: Array) -> Image.Image:
    """Round (H, W, C) values, bottom row first, to an image of bytes."""
    rows = np.round(values[::-1].clip(0, 255)).astype(np.uint8)
    return Image.fromarray(rows[..., 0] if rows.shape[2] == 1 else rows)


def _avif(image: Image.Image, quality: int, speed: int) -> bytes:
    # Packed channels and normals are no photographs: they need full chroma, and no tuning by eye.
    options = {"subsampling": "4:4:4", "advanced": {"tune": "psnr"}, "max_threads": 1}
    return _saved(image, "AVIF", quality=quality, speed=speed, **options)


@cache
def _avif_tint() -> Array:
    """Return the (3,) mean by which Pillow's AVIF shifts a colour. It rounds chroma down."""
    given = np.random.default_rng(0).integers(32, 224, (64, 64, 3), np.uint8)
    back = np.asarray(Image.open(io.BytesIO(_avif(Image.fromarray(given), 100, 10))), float)
    return (back - given).mean((0, 1)).astype(np.float32)


def plain_channels(values: Array, is_read: Array) -> Array:
    """Return the 1, 3 or 4 channels that a file needs of (H, W, 4) values.

    `is_read` marks the channels that something reads. A colour channel that nothing reads copies
    one that is read, which costs a codec least.
    """
    colours = values[..., :3]
    if not is_read[:3].all():
        stand_in = int(is_read[:3].argmax())
        colours = values[..., np.where(is_read[:3], np.arange(3), stand_in)]
    if is_read[3] and values[..., 3].min() < 254.5:
        return np.dstack([colours, values[..., 3]])
    return colours[..., :1] if (colours == colours[..., :1]).all() else colours


def encode(values: Array, kind: str, quality: int, carefully: bool) -> bytes:
    """Encode what `plain_channels` returns in one of the formats of `QUALITIES`."""
    if kind == "jpeg":
        return _saved(_picture(values), "JPEG", quality=quality, subsampling=0, optimize=True)
    if kind == "png":
        step = 255 / (quality - 1)
        coarse = np.round(values / step) * step
        return palette_png(coarse) or _saved(_picture(coarse), "PNG", compress_level=6)
    if kind == "webp":
        effort = WEBP_METHODS[carefully]
        options = {"lossless": quality == 100, "exact": True, "use_sharp_yuv": True}
        return _saved(_picture(values), "WEBP", quality=quality, method=effort, **options)
    if values.shape[2] > 1:
        values = values.copy()
        values[..., :3] -= _avif_tint()
    return _avif(_picture(values), quality, AVIF_SPEEDS[carefully])


def palette_png(values: Array) -> bytes | None:
    """Return what `plain_channels` returns as a lossless PNG, if it has few colours."""
    image = _picture(values).convert("RGBA")
    if image.getcolors(MOST_PALETTE) is None:
        return None
    words, indices = np.unique(np.asarray(image).view("<u4"), return_inverse=True)
    colours = words.view(np.uint8).reshape(-1, 4)
    indexed = Image.fromarray(indices.reshape(image.size[::-1]).astype(np.uint8))
    indexed.putpalette(colours[:, :3].tobytes())
    alphas = {"transparency": colours[:, 3].tobytes()} if values.shape[2] == 4 else {}
    return _saved(indexed, "PNG", compress_level=9 if indices.size < 1 << 20 else 6, **alphas)


def thumbnail(image: Array, srgb: bool) -> bytes:
    """Return a PNG of a few texels, for viewers that cannot read AVIF."""
    values = resized(image, (THUMBNAIL_SIDE, THUMBNAIL_SIDE), srgb)
    return _saved(_picture(plain_channels(values, np.ones(4, bool))), "PNG", optimize=True)
