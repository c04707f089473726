"""Normal maps and bump maps as leans (surface/normals.py)."""

from typing import NamedTuple

import numpy as np

from hktex.sources.lookup import full_scale
from hktex.surface.mesh import Mesh
from hktex.utils import simd
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, inlined, uint64
from hktex.utils.simd import WIDTH, Float8, load, splat, store

Vector = tuple[Float8, Float8, Float8]
# White in a bump map stands this share of the image's width above black.
BUMP_HEIGHT = 0.01


class _Frames(NamedTuple):
    axes: Array
    normals: Array
    tangents: Array  # empty for a map in object space


@inlined
def _dot(a: Vector, b: Vector) -> Float8:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _mixed(a: Vector, share_a: Float8, b: Vector, share_b: Float8) -> Vector:
    return (
        a[0] * share_a + b[0] * share_b,
        a[1] * share_a + b[1] * share_b,
        a[2] * share_a + b[2] * share_b,
    )


@inlined
def _unit(a: Vector) -> Vector:
    return _mixed(a, 1.0 / simd.sqrt(_dot(a, a) + 1e-30), a, 0.0)


@inlined
def _row(rows: Array, face: int, index: int) -> Vector:
    return splat(rows[face, index, 0]), splat(rows[face, index, 1]), splat(rows[face, index, 2])


@inlined
def _between(corners: Array, face: int, second: Float8, third: Float8) -> Vector:
    edge = _mixed(_row(corners, face, 0), 1.0 - second - third, _row(corners, face, 1), second)
    return _mixed(edge, 1.0, _row(corners, face, 2), third)


@inlined
def _lean_lanes(frames: _Frames, face: int, lanes: Array) -> None:
    """Turn rows of two barycentrics and a mapped normal into two rows of leans."""
    second = load(lanes, 0, 0)
    third = load(lanes, 1, 0)
    shading = _between(frames.normals, face, second, third)
    x = load(lanes, 2, 0)
    y = load(lanes, 3, 0)
    z = load(lanes, 4, 0)
    normal = x, y, z
    if len(frames.tangents):
        # As in MikkTSpace, the interpolated vectors are not normalised.
        t = _between(frames.tangents, face, second, third)
        n = shading
        bitangent = n[1] * t[2] - n[2] * t[1], n[2] * t[0] - n[0] * t[2], n[0] * t[1] - n[1] * t[0]
        normal = _mixed(_mixed(t, x, bitangent, y * frames.tangents[face, 0, 3]), 1.0, n, z)
    normal = _unit(normal)
    shading = _unit(shading)
    flat = _row(frames.axes, face, 2)
    cosine = _dot(normal, shading)
    facing = _dot(flat, shading)
    lean = _mixed(normal, 1.0, shading, 0.0 - cosine)
    # A normal that points into the surface is taken to lie along it.
    length = simd.maximum(cosine + 1.0, simd.sqrt(_dot(lean, lean)) + 1e-9)
    side = 1.0 - simd.where_positive(0.0 - facing, 2.0)
    in_face = _mixed(lean, 1.0, shading, 0.0 - side * _dot(lean, flat) / (side * facing + 1.0))
    for axis in range(2):
        store(lanes, axis, 0, _dot(in_face, _row(frames.axes, face, axis)) / length)


@compiled
def _leans(
    frames: _Frames,
    faces: Array,
    barycentrics: Array,
    texels: Array,
    decoding: Array,
    lanes: Array,
    leans: Array,
) -> None:
    """Fill in the leans. Points that follow each other on one face share a packet."""
    start = 0
    while start < len(faces):
        count = 0
        while count < WIDTH and start + count < len(faces) and faces[start + count] == faces[start]:
            point = uint64(start + count)
            lane = uint64(count)
            lanes[0, lane], lanes[1, lane] = barycentrics[point, 1], barycentrics[point, 2]
            for axis in range(3):
                lanes[2 + axis, lane] = texels[point, axis] * decoding[0, axis] + decoding[1, axis]
            count += 1
        _lean_lanes(frames, uint64(faces[start]), lanes)
        for lane in range(uint64(count)):
            point = uint64(start) + lane
            leans[point, 0], leans[point, 1] = lanes[0, lane], lanes[1, lane]
        start += count


def leans_of(
    mesh: Mesh,
    tangents: Array | None,
    faces: Array,
    barycentrics: Array,
    texels: Array,
    decoding: Array,
) -> Array:
    """Return the (n, 2) leans of normals in tangent space, or without `tangents` in object space.

    The normals are the (n, 3) `texels` times the first row of `decoding`, plus its second.
    """
    tangents = np.zeros((0, 3, 4), np.float32) if tangents is None else tangents
    leans = np.empty((len(faces), 2), np.float32)
    frames = _Frames(mesh.axes, mesh.corner_normals, tangents)
    lanes = np.zeros((5, WIDTH), np.float32)
    _leans(
        frames,
        faces,
        barycentrics,
        np.ascontiguousarray(texels, np.float32),
        decoding,
        lanes,
        leans,
    )
    return leans


def from_heights(image: Array, strength: float, repeats: bool) -> Array:
    """Return the (H, W, 3) tangent-space map of an (H, W) bump map, bottom row first."""
    heights = image * np.float32(strength * BUMP_HEIGHT * image.shape[1] / full_scale(image))
    padded = np.pad(heights, 1, "wrap" if repeats else "edge")
    x = (padded[1:-1, :-2] - padded[1:-1, 2:]) / 2
    y = (padded[:-2, 1:-1] - padded[2:, 1:-1]) / 2
    normals = np.dstack([x, y, np.ones_like(x)]) / np.sqrt(x * x + y * y + 1)[..., None]
    return np.round((normals + 1) * 32767.5).astype(np.uint16)
