"""Filtered image lookups at surface points."""

from typing import NamedTuple

import numpy as np

from hktex.sources.mipmaps import COLUMNS, ROWS, START, Mips
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, float32, float64, inlined, uint64
from hktex.utils.simd import WIDTH, load, store

WRAP_MODES = ("repeat", "clamp", "mirror")
REPEAT, CLAMP, MIRROR = range(3)


class _Lookup(NamedTuple):
    texels: Array  # (1, n) the flat texels of `Mips`
    levels: Array
    face_levels: Array
    uvs: Array
    scale: float
    wrap_u: int
    wrap_v: int
    nearest: bool


def full_scale(values: Array) -> float:
    """Return the stored value that means 1."""
    return 1.0 if values.dtype.kind == "f" else float(np.iinfo(values.dtype).max)


@inlined
def _wrapped(index: int, size: int, mode: int) -> int:
    if 0 <= index < size:
        return index
    if mode == REPEAT:
        return index % size
    if mode == CLAMP:
        return min(max(index, 0), size - 1)
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@inlined
def _taps(coordinate: float, size: int, mode: int, nearest: bool) -> tuple[int, int, float]:
    """Return the two texels around a coordinate, and the second one's share."""
    position = coordinate * size - (0.0 if nearest else 0.5)
    floor = np.floor(position)
    index = int(floor)
    share = float32(0.0 if nearest else position - floor)
    return _wrapped(index, size, mode), _wrapped(index + 1, size, mode), share


@compiled
def _look_up(
    lookup: _Lookup, faces: Array, barycentrics: Array, pair: Array, values: Array
) -> None:
    texels = lookup.texels
    uvs = lookup.uvs
    scale = float32(lookup.scale)
    channels = values.shape[1]
    for point in range(len(faces)):
        face = uint64(faces[point])
        level = uint64(lookup.face_levels[face] if len(lookup.face_levels) else 0)
        width = lookup.levels[level, COLUMNS]
        second = float64(barycentrics[point, 1])
        third = float64(barycentrics[point, 2])
        first = 1.0 - second - third
        u = first * uvs[face, 0, 0] + second * uvs[face, 1, 0] + third * uvs[face, 2, 0]
        v = first * uvs[face, 0, 1] + second * uvs[face, 1, 1] + third * uvs[face, 2, 1]
        left, right, across = _taps(u, width, lookup.wrap_u, lookup.nearest)
        low, high, up = _taps(v, lookup.levels[level, ROWS], lookup.wrap_v, lookup.nearest)
        lower_row = lookup.levels[level, START] + low * width * channels
        upper_row = lookup.levels[level, START] + high * width * channels
        if right == left + 1 and left * channels + WIDTH <= width * channels:
            # Both texels of a row come with one load.
            lower = load(texels, 0, lower_row + left * channels)
            upper = load(texels, 0, upper_row + left * channels)
            store(pair, 0, 0, lower + (upper - lower) * up)
        else:
            for place in range(2 * channels):
                column = (left if place < channels else right - 1) * channels + place
                below = texels[0, lower_row + column]
                pair[0, place] = below * (1 - up) + texels[0, upper_row + column] * up
        for channel in range(uint64(channels)):
            near = pair[0, channel]
            far = pair[0, channel + uint64(channels)]
            values[point, channel] = (near + across * (far - near)) * scale


def look_up(
    image: Array,
    uvs: Array,
    wrap: tuple[str, str],
    nearest: bool,
    faces: Array,
    barycentrics: Array,
    mips: Mips | None = None,
) -> Array:
    """Return (n, C) bilinear or nearest values of an (H, W, C <= 4) image, bottom row first.

    With `mips`, each face reads its own level of the image. Without, the image must be contiguous.
    """
    values = np.empty((len(faces), image.shape[2]), np.float32)
    wrap_u, wrap_v = (WRAP_MODES.index(mode) for mode in wrap)
    texels, levels, face_levels = mips or Mips.of(image)
    lookup = _Lookup(
        texels[None], levels, face_levels, uvs, 1 / full_scale(image), wrap_u, wrap_v, nearest
    )
    _look_up(lookup, faces, barycentrics, np.empty((1, WIDTH), np.float32), values)
    return values
