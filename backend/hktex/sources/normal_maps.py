"""Normal maps and bump maps as leans (surface/normals.py)."""

from typing import NamedTuple

import numpy as np

from hktex.sources.lookup import full_scale
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, inlined, uint64

Vector = tuple[float, float, float]
# White in a bump map stands this share of the image's width above black.
BUMP_HEIGHT = 0.01


class _Frames(NamedTuple):
    axes: Array
    normals: Array
    tangents: Array  # empty for a map in object space


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _mixed(a: Vector, share_a: float, b: Vector, share_b: float) -> Vector:
    return (
        a[0] * share_a + b[0] * share_b,
        a[1] * share_a + b[1] * share_b,
        a[2] * share_a + b[2] * share_b,
    )


@inlined
def _unit(a: Vector) -> Vector:
    return _mixed(a, 1.0 / np.sqrt(_dot(a, a) + 1e-30), a, 0.0)


@inlined
def _row(rows: Array, face: int, index: int) -> Vector:
    return 1.0 * rows[face, index, 0], 1.0 * rows[face, index, 1], 1.0 * rows[face, index, 2]


@inlined
def _between(corners: Array, face: int, second: float, third: float) -> Vector:
    edge = _mixed(_row(corners, face, 0), 1.0 - second - third, _row(corners, face, 1), second)
    return _mixed(edge, 1.0, _row(corners, face, 2), third)


@compiled
def _leans(frames: _Frames, faces: Array, barycentrics: Array, mapped: Array, leans: Array) -> None:
    for point in range(len(faces)):
        face, second, third = uint64(faces[point]), barycentrics[point, 1], barycentrics[point, 2]
        shading = _between(frames.normals, face, second, third)
        x, y, z = 1.0 * mapped[point, 0], 1.0 * mapped[point, 1], 1.0 * mapped[point, 2]
        normal = x, y, z
        if len(frames.tangents):
            # As in MikkTSpace, the interpolated vectors are not normalised.
            t, n = _between(frames.tangents, face, second, third), shading
            bitangent = (
                n[1] * t[2] - n[2] * t[1],
                n[2] * t[0] - n[0] * t[2],
                n[0] * t[1] - n[1] * t[0],
            )
            normal = _mixed(_mixed(t, x, bitangent, y * frames.tangents[face, 0, 3]), 1.0, n, z)
        normal, shading, flat = _unit(normal), _unit(shading), _row(frames.axes, face, 2)
        cosine, facing = _dot(normal, shading), _dot(flat, shading)
        lean = _mixed(normal, 1.0, shading, -cosine)
        # A normal that points into the surface is taken to lie along it.
        length = 1.0 + cosine if cosine >= 0.0 else np.sqrt(_dot(lean, lean)) + 1e-9
        side = -1.0 if facing < 0.0 else 1.0
        in_face = _mixed(lean, 1.0, shading, -side * _dot(lean, flat) / (1.0 + abs(facing)))
        for axis in range(2):
            leans[point, axis] = _dot(in_face, _row(frames.axes, face, axis)) / length


def leans_of(
    mesh: Mesh, tangents: Array | None, faces: Array, barycentrics: Array, mapped: Array
) -> Array:
    """(n, 2) leans of (n, 3) normals in tangent space, or without `tangents` in object space."""
    tangents = np.zeros((0, 3, 4), np.float32) if tangents is None else tangents
    leans = np.empty((len(faces), 2), np.float32)
    frames = _Frames(mesh.axes, mesh.corner_normals, tangents)
    _leans(frames, faces, barycentrics, np.ascontiguousarray(mapped, np.float32), leans)
    return leans


def from_heights(image: Array, strength: float, repeats: bool) -> Array:
    """The (H, W, 3) tangent-space map of an (H, W) bump map, bottom row first."""
    heights = image * np.float32(strength * BUMP_HEIGHT * image.shape[1] / full_scale(image))
    padded = np.pad(heights, 1, "wrap" if repeats else "edge")
    x = (padded[1:-1, :-2] - padded[1:-1, 2:]) / 2
    y = (padded[:-2, 1:-1] - padded[2:, 1:-1]) / 2
    normals = np.dstack([x, y, np.ones_like(x)]) / np.sqrt(x * x + y * y + 1)[..., None]
    return np.round((normals + 1) * 32767.5).astype(np.uint16)
