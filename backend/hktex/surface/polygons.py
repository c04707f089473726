"""Cut polygons into triangles."""

import numpy as np

from hktex.utils.arrays import Array, ragged_range
from hktex.utils.limits import MAX_CONCAVE_CORNERS, check_limit
from hktex.utils.parallel import compiled, inlined


@inlined
def _left_of(points: Array, tail: int, head: int, point: int) -> float:
    return ((points[head] - points[tail]).conjugate() * (points[point] - points[tail])).imag


@inlined
def _is_ear(points: Array, following: Array, a: int, b: int, c: int) -> bool:
    if not _left_of(points, a, b, c) > 0:
        return False
    other = following[c]
    while other != a:
        inside = _left_of(points, a, b, other) > 0 and _left_of(points, b, c, other) > 0
        if inside and _left_of(points, c, a, other) >= 0:
            return False
        other = following[other]
    return True


@compiled
def _clip_ears(points: Array, following: Array, triangles: Array) -> None:
    """Triangulate one anticlockwise polygon of complex points; what has no ear becomes a fan."""
    before = len(points) - 1
    lowest = 0
    done = 0
    tried = 0
    while done < len(triangles) - 1 and tried < len(points) - done:
        tip = following[before]
        after = following[tip]
        if _is_ear(points, following, before, tip, after):
            triangles[done, 0], triangles[done, 1], triangles[done, 2] = before, tip, after
            following[before] = after
            lowest = after if tip == lowest else lowest
            done = done + 1
            tried = 0
        else:
            before = tip
            tried = tried + 1
    tip = following[lowest]
    for row in range(done, len(triangles)):
        triangles[row, 0], triangles[row, 1], triangles[row, 2] = lowest, tip, following[tip]
        tip = following[tip]


def _concave_triangles(points: Array, normal: Array) -> Array:
    check_limit(len(points), MAX_CONCAVE_CORNERS, "corners of one concave polygon")
    axis = np.argmax(np.abs(normal))
    flat = points[:, (axis + 1) % 3] + 1j * np.sign(normal[axis]) * points[:, (axis + 2) % 3]
    triangles = np.empty((len(points) - 2, 3), np.int64)
    _clip_ears(flat, np.roll(np.arange(len(points)), -1), triangles)
    return triangles


def fans(sizes: Array) -> Array:
    """Return the (F, 3) corner numbers of a fan from each polygon's first corner."""
    polygon, rank = ragged_range(sizes - 2)
    return (np.cumsum(sizes) - sizes)[polygon, None] + np.stack([0 * rank, rank + 1, rank + 2], 1)


def triangulate(points: Array, sizes: Array) -> Array:
    """Return the (F, 3) corner numbers for polygons whose (n, 3) corner positions follow each
    other.

    A polygon is a fan, unless that would fold over.
    """
    corners = fans(sizes)
    if sizes.max() == 3:
        return corners
    starts = np.cumsum(sizes) - sizes
    first_triangles = np.cumsum(sizes - 2) - (sizes - 2)
    polygon = np.repeat(np.arange(len(sizes)), sizes - 2)
    hubs = points[corners[:, 0]]
    normals = np.cross(points[corners[:, 1]] - hubs, points[corners[:, 2]] - hubs)
    overall = np.add.reduceat(normals, first_triangles)
    for folded in np.unique(polygon[(normals * overall[polygon]).sum(1) < 0]):
        start, size, first = starts[folded], sizes[folded], first_triangles[folded]
        clipped = _concave_triangles(points[start : start + size], overall[folded])
        corners[first : first + size - 2] = start + clipped
    return corners
