"""Filter a model's images down to what the pixels of a view can show.

A fit that follows single texels spends kernels on detail that no pixel shows. So each face reads
the mip level whose texels are nearest to a given length on the surface. Levels are half an octave
apart, which makes a second lookup between two of them needless.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb

LEVELS_AN_OCTAVE = 2
ADDRESS_STEP = 16  # the channels of one image start within so many bytes, and share a lock
# Columns of `Mips.levels`.
START, COLUMNS, ROWS = range(3)


class Mips(NamedTuple):
    """These are the levels of one image, and the level that each face reads."""

    texels: Array  # flat: each level's (H, W, C) values, one after the other
    levels: Array  # (L, 3) each level's start in `texels`, its width and its height
    face_levels: Array  # (F,); empty if there is only one level

    @staticmethod
    def of(image: Array) -> "Mips":
        """Return a contiguous (H, W, C) image as its own only level."""
        height, width, _ = image.shape
        return Mips(image.reshape(-1), np.array([[0, width, height]]), np.zeros(0, np.uint8))


def uv_slopes(frames: Array, uvs: Array) -> tuple[Array, Array]:
    """Return the (F, 2) changes of (F, 3, 2) UVs along the x and the y of (F, 3) frames."""
    base, along, height = frames.T[..., None]
    by_x = (uvs[:, 1] - uvs[:, 0]) / np.maximum(base, 1e-30)
    by_y = (uvs[:, 2] - uvs[:, 0] - by_x * along) / np.maximum(height, 1e-30)
    return by_x, by_y


def texel_densities(frames: Array, uvs: Array, size: tuple[int, int]) -> Array:
    """Return the (F,) texels along a unit of length, in the direction in which there are most.

    That is the larger singular value of the map from (F, 3) frames to their (F, 3, 2) UVs, by which
    a graphics card chooses its mip level too. `size` is the image's width and height.
    """
    by_x, by_y = uv_slopes(frames, uvs * size)
    rotation = np.hypot(by_x[:, 0] + by_y[:, 1], by_x[:, 1] - by_y[:, 0])
    reflection = np.hypot(by_x[:, 0] - by_y[:, 1], by_x[:, 1] + by_y[:, 0])
    return (rotation + reflection) / 2


def level_count(size: tuple[int, int]) -> int:
    """Return how many levels it takes to come down to one texel."""
    return 1 + int(np.ceil(LEVELS_AN_OCTAVE * np.log2(max(size))))


def nearest_levels(texels: Array, size: tuple[int, int]) -> Array:
    """Return the levels at which one texel spans about so many of the image's own."""
    levels = np.round(LEVELS_AN_OCTAVE * np.log2(np.maximum(np.nan_to_num(texels), 1)))
    return levels.clip(0, level_count(size) - 1).astype(np.uint8)


@cache
def _curves(kind: np.dtype[Any], srgb: bool) -> tuple[Array, Array]:
    """Return the linear value of each whole number of a type, and the number for 16 linear bits."""
    top = np.iinfo(kind).max
    shares, linear = np.arange(top + 1, dtype=np.float32) / top, np.arange(65536) / 65535
    decoding, encoding = (to_linear(shares), to_srgb(linear)) if srgb else (shares, linear)
    return decoding, np.round(encoding * top).astype(kind)


def linear_plane(plane: Array, srgb: bool) -> Image.Image:
    """Return one (H, W) channel as floats in linear light."""
    if plane.dtype.kind != "f":
        return Image.fromarray(_curves(plane.dtype, srgb)[0].take(plane))
    return Image.fromarray(np.ascontiguousarray(to_linear(plane) if srgb else plane, np.float32))


def _stored(plane: Image.Image, srgb: bool, kind: np.dtype[Any]) -> Array:
    values = np.asarray(plane)
    if kind.kind != "f":
        return _curves(kind, srgb)[1].take((values * 65535 + 0.5).astype(np.int32), mode="clip")
    return (to_srgb(np.maximum(values, 0)) if srgb else values).astype(kind)


def _level_sizes(width: int, height: int) -> Array:
    """Return the (L, 2) widths and heights of an image's levels."""
    factors = 2 ** (np.arange(level_count((width, height)))[:, None] / LEVELS_AN_OCTAVE)
    return np.maximum(np.round([width, height] / factors), 1).astype(int)


def _plane_pyramid(plane: Array, srgb: bool) -> Array:
    """Return all levels of one (H, W) channel, one after the other, averaged in linear light."""
    sizes = _level_sizes(*plane.shape[::-1])
    if plane[::16].min() == plane[::16].max() and plane.min() == plane.max():
        return np.full(sizes.prod(1).sum(), plane[0, 0])
    chain = [linear_plane(plane, srgb)]
    stored = [plane.ravel()]
    for level, size in enumerate(sizes[1:], 1):
        # Only the first step is less than an octave, which a box would sample unevenly.
        halves = level > 1 and (chain[0].size == 2 * size).all()
        how = Image.Resampling.BOX if halves else Image.Resampling.HAMMING
        chain = [chain[-1], chain[0].resize(tuple(size), how)]
        stored.append(_stored(chain[1], srgb, plane.dtype).ravel())
    return np.concatenate(stored)


class Pyramids:
    """This cache builds each image's pyramid once, for all the meshes and samplers of one job."""

    def __init__(self) -> None:
        # Each entry holds its image too, so that no other can come to lie at that address.
        self._built: dict[Any, tuple[Array, Array, Array]] = {}
        self._decoded: dict[Any, tuple[Array, Array]] = {}
        # Channels are filtered once, however they are grouped into images.
        self._planes: dict[Any, tuple[Array, Array]] = {}
        self._lock = threading.Lock()
        self._locks: dict[int, threading.Lock] = defaultdict(threading.Lock)

    def in_linear_light(self, image: Array) -> Array:
        """Return an (H, W, C) image of sRGB bytes as linear values of 16 bits."""
        key = image.ctypes.data, image.shape, image.strides
        with self._lock:
            if key not in self._decoded:
                curve = np.round(65535 * to_linear(np.arange(256) / 255)).astype(np.uint16)
                self._decoded[key] = image, curve[image]
            return self._decoded[key][1]

    def _plane(self, plane: Array, srgb: bool) -> Array:
        key = plane.ctypes.data, plane.shape, plane.strides, srgb
        if key not in self._planes:
            self._planes[key] = plane, _plane_pyramid(plane, srgb)
        return self._planes[key][1]

    def of(self, image: Array, srgb: bool) -> tuple[Array, Array]:
        """Return the `texels` and `levels` of an (H, W, C) image. A fourth channel is never sRGB."""
        key = image.ctypes.data, image.shape, image.strides, srgb
        with self._lock:
            lock = self._locks[image.ctypes.data // ADDRESS_STEP]
        with lock:
            if key not in self._built:
                height, width, count = image.shape
                planes = [self._plane(image[..., one], srgb and one < 3) for one in range(count)]
                sizes = _level_sizes(width, height)
                starts = count * (np.cumsum(sizes.prod(1)) - sizes.prod(1))
                texels = planes[0] if count == 1 else np.stack(planes, 1).ravel()
                self._built[key] = image, texels, np.column_stack([starts, sizes])
            return self._built[key][1:]


@dataclass(frozen=True)
class MipFilter:
    """A filter reads each image at texels that are about `length` long, in the mesh's units."""

    length: float
    pyramids: Pyramids = field(default_factory=Pyramids)
    # A graphics card decodes sRGB before it blends two texels. Cycles does so afterwards.
    decodes_first: bool = False
    zooms: Array | None = None  # (F,) how many times shorter the length is on each face

    def _texels(self, image: Array, mesh: Mesh, uvs: Array, faces: Array) -> Array:
        """Return how many of an image's texels lie along the filter's length, on (n,) faces."""
        size = image.shape[1], image.shape[0]
        lengths = self.length / (1 if self.zooms is None else self.zooms[faces])
        return lengths * texel_densities(mesh.frames[faces] * mesh.scale, uvs[faces], size)

    def magnifies(self, image: Array, mesh: Mesh, uvs: Array, faces: Array) -> bool:
        """Return whether texels are over twice the filter's length, on most of the (n,) faces."""
        areas = mesh.areas[faces]
        return bool(areas @ (self._texels(image, mesh, uvs, faces) < 0.5) > areas.sum() / 2)

    def mips(self, image: Array, srgb: bool, mesh: Mesh, uvs: Array, faces: Array) -> Mips | None:
        """Return the levels for the (n,) faces that show an image, or None if all show it whole."""
        size = image.shape[1], image.shape[0]
        levels = np.zeros(len(mesh.faces), np.uint8)
        levels[faces] = nearest_levels(self._texels(image, mesh, uvs, faces), size)
        if not levels.any():
            return None
        return Mips(*self.pyramids.of(image, srgb), levels)
