"""Cut polygons into triangles."""

import numpy as np

from hktex.utils.arrays import Array, ragged_range


def _clip_ears(points: Array, normal: Array) -> list[list[int]]:
    """Triangulate one concave polygon; what cannot be clipped becomes a fan."""

    def side(first: int, second: int, others: Array) -> Array:
        return np.cross(points[second] - points[first], others - points[first]) @ normal

    left = list(range(len(points)))
    triangles = []
    tried = 0
    place = 0
    while len(left) > 3 and tried < len(left):
        place %= len(left)
        a = left[place - 1]
        b = left[place]
        c = left[(place + 1) % len(left)]
        others = points[[index for index in left if index not in (a, b, c)]]
        inside = (side(a, b, others) > 0) & (side(b, c, others) > 0) & (side(c, a, others) >= 0)
        if side(a, b, points[c]) > 0 and not inside.any():
            triangles.append([a, b, c])
            del left[place]
            tried = 0
        else:
            place, tried = place + 1, tried + 1
    return triangles + [[left[0], left[i], left[i + 1]] for i in range(1, len(left) - 1)]


def triangulate(points: Array, sizes: Array) -> Array:
    """(F, 3) corner numbers for polygons whose (n, 3) corner positions follow each other.

    A polygon is a fan from its first corner, unless that would fold over.
    """
    starts = np.cumsum(sizes) - sizes
    first_triangles = np.cumsum(sizes - 2) - (sizes - 2)
    polygon, rank = ragged_range(sizes - 2)
    corners = starts[polygon, None] + np.stack([0 * rank, rank + 1, rank + 2], 1)
    if sizes.max() == 3:
        return corners
    normals = np.cross(
        points[corners[:, 1]] - points[corners[:, 0]], points[corners[:, 2]] - points[corners[:, 0]]
    )
    overall = np.add.reduceat(normals, first_triangles)
    for folded in np.unique(polygon[(normals * overall[polygon]).sum(1) < 0]):
        start = starts[folded]
        size = sizes[folded]
        first = first_triangles[folded]
        corners[first : first + size - 2] = start + np.array(
            _clip_ears(points[start : start + size], overall[folded])
        )
    return corners
