"""Image files as arrays."""

import io
import math
import re
import struct
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from hktex.errors import HKTexError
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_IMAGE_SIDE

KTX2_MAGIC = b"\xabKTX 20"
_EXR_MAGIC = b"\x76\x2f\x31\x01"
_FLOAT_MAGICS = (_EXR_MAGIC, b"#?RADIANCE", b"#?RGBE")


def mime_type(data: bytes) -> str | None:
    """Return the type of an image that glTF can hold, by its first bytes, or else None."""
    signatures = {
        "image/png": data.startswith(b"\x89PNG\r\n\x1a\n"),
        "image/jpeg": data.startswith(b"\xff\xd8\xff"),
        "image/webp": data.startswith(b"RIFF") and data[8:12] == b"WEBP",
        "image/avif": data[4:8] == b"ftyp" and b"avif" in data[8:64],
        "image/ktx2": data.startswith(KTX2_MAGIC),
    }
    return next((kind for kind, matches in signatures.items() if matches), None)


def _check_size(width: int, height: int, name: str) -> None:
    if max(width, height) > MAX_IMAGE_SIDE:
        raise HKTexError(
            f'The image "{name}" is {width} x {height}, past the limit of {MAX_IMAGE_SIDE} a side. '
            "Scale it down."
        )


def _float_size(data: bytes) -> tuple[int, int]:
    """Return the width and height that an OpenEXR or Radiance header claims."""
    if not data.startswith(_EXR_MAGIC):
        found = re.search(rb"\n[-+]Y\s*(\d+)\s*[-+]X\s*(\d+)", data[: 1 << 20])
        if found is None:
            raise ValueError("its header gives no size")
        return int(found[2]), int(found[1])
    place, size = 8, None
    while data[place : place + 1] > b"\0":
        name, kind, _ = data[place : place + 520].split(b"\0", 2)
        place += len(name) + len(kind) + 6
        if name == b"dataWindow":
            left, top, right, bottom = struct.unpack_from("<4i", data, place)
            size = right - left + 1, bottom - top + 1
        place += struct.unpack_from("<I", data, place - 4)[0]
    if size is None:
        raise ValueError("its header gives no size")
    return size


def has_alpha_channel(data: bytes) -> bool:
    """Return whether an image that `decode_image` takes stores an alpha, even an opaque one."""
    if data.startswith(_FLOAT_MAGICS):
        return data.startswith(_EXR_MAGIC) and b"\0A\0" in data[:200]
    return data.startswith(KTX2_MAGIC) or _open(data).has_transparency_data


def _as_rgba(pixels: Array) -> Array:
    pixels = pixels.reshape(*pixels.shape[:2], -1)
    colour = pixels[..., :3] if pixels.shape[2] >= 3 else np.repeat(pixels[..., :1], 3, 2)
    opaque = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    alpha = pixels[..., -1:] if pixels.shape[2] in (2, 4) else np.full_like(pixels[..., :1], opaque)
    return np.concatenate([colour, alpha], 2)


def _decode_deep(data: bytes) -> Array:
    """Decode with Mitsuba, since Pillow reads neither float files nor more than 8 bits of colour."""
    try:
        import mitsuba as mi
    except ImportError as error:
        raise HKTexError("Float and 16-bit images need Mitsuba, which is not installed.") from error

    stream = mi.MemoryStream(len(data))
    stream.write(data)
    stream.seek(0)
    pixels = np.array(mi.Bitmap(stream))
    return _as_rgba(
        pixels if pixels.dtype == np.uint16 else np.nan_to_num(pixels.astype(np.float32))
    )


def _decode_basis(data: bytes) -> Array:
    try:
        import opengl_basisu
    except ImportError as error:
        raise HKTexError(
            "KTX2 images need one more package. Install it with: pip install opengl-basisu==0.1.0a2"
        ) from error
    try:
        return np.array(opengl_basisu.open(data).transcode(opengl_basisu.Target.RGBA8).data)
    except opengl_basisu.BasisuError as error:
        raise ValueError("it is not KTX2 with Basis compression") from error


def _open(data: bytes) -> Image.Image:
    # The limit on a side, checked before any pixel is decoded, stands in for Pillow's on the area.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(io.BytesIO(data))
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def decode_image(data: bytes, name: str, scale: float = 1.0) -> Array:
    """Return the (H, W, 4) pixels, top row first. Integers are as encoded; floats are linear.

    A JPEG may come smaller, which is faster, but at no less than `scale` times its size.
    """
    try:
        if data.startswith(KTX2_MAGIC):
            if len(data) < 28:
                raise ValueError("its KTX2 header is cut short")
            width, height = struct.unpack_from("<II", data, 20)
            _check_size(width, height, name)
            return _decode_basis(data)
        if data.startswith(_FLOAT_MAGICS):
            _check_size(*_float_size(data), name)
            return _decode_deep(data)
        image = _open(data)
        _check_size(*image.size, name)
        if image.mode.startswith("I"):
            return _as_rgba(np.asarray(image).clip(0, 65535).astype(np.uint16))
        if image.mode == "F":
            return _as_rgba(np.nan_to_num(np.asarray(image)))
        if image.format == "PNG" and data[24] == 16:
            image.verify()
            return _decode_deep(data)
        if scale < 1:
            image.draft(None, (math.ceil(image.width * scale), math.ceil(image.height * scale)))
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(image.convert("RGBA"))
    except UnidentifiedImageError as error:
        raise HKTexError(
            f'"{name}" is not an image in a known format. Save it as PNG or JPEG.'
        ) from error
    except (OSError, ValueError, SyntaxError, RuntimeError, EOFError, struct.error) as error:
        raise HKTexError(f'The image "{name}" is damaged: {error}.') from error


def read_image(path: Path, scale: float = 1.0) -> Array:
    return decode_image(atomic.read_bytes(path), str(path), scale)


def plain_image_size(path: Path) -> tuple[int, int] | None:
    """Return the width and height in the header of a file of whole numbers."""
    try:
        image = _open(atomic.read_bytes(path))
    except (OSError, ValueError, SyntaxError):
        return None
    _check_size(*image.size, str(path))
    return None if image.mode == "F" else image.size


def to_bytes(values: Array) -> Array:
    """Turn values in 0..1 into 8-bit integers."""
    return np.round(np.clip(values, 0, 1) * 255).astype(np.uint8)


def image_format(path: Path, animated: bool) -> str:
    kind = Image.registered_extensions().get(path.suffix.lower(), "")
    if kind not in (Image.SAVE_ALL if animated else Image.SAVE):
        wanted = ".gif, .webp or .png" if animated else ".png or .jpg"
        raise HKTexError(f'Cannot write "{path}": end its name in {wanted}.')
    return kind


def write_image(path: Path, frames: list[Array]) -> None:
    """Write (H, W, C) values in 0..1, top row first; several frames make an animation."""
    kind = image_format(path, animated=len(frames) > 1)
    first, *rest = (
        Image.fromarray(to_bytes(frame[..., 0] if frame.shape[2] == 1 else frame))
        for frame in frames
    )
    options = {"save_all": True, "append_images": rest, "loop": 0, "duration": 80} if rest else {}
    with atomic.replacing(path) as stream:
        first.save(stream, kind, **options)
