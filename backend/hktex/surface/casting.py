"""First hits of rays, through a tree of boxes. Unlike Mitsuba's, this needs no LLVM and no GPU."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks, inlined, uint64

LEAF_FACES = 2
# In barycentrics, so that no ray slips between two faces.
SLACK = 1e-7
# A larger mesh is split at its medians alone, which takes a tenth of the time.
MOST_FACES_SPLIT_BY_AREA = 1 << 16
# Which faces a ray can hit, by the side that they turn to it.
FRONT = 1.0
EITHER_SIDE = 0.0
BACK = -1.0
Vector = tuple[float, float, float]


class _Tree(NamedTuple):
    boxes: Array  # (2 leaves, 6) least and greatest corner; node n has the children 2 n and 2 n + 1
    faces: Array  # LEAF_FACES to a leaf
    triangles: Array  # of those faces: a corner and two sides
    windings: Array  # of those faces: 1 if the front is anticlockwise, and else -1


class Hits(NamedTuple):
    faces: Array  # -1 for a miss
    barycentrics: Array
    distances: Array  # infinite for a miss


@inlined
def _three(rows: Array, row: int, first: int) -> Vector:
    return rows[row, first], rows[row, first + 1], rows[row, first + 2]


@inlined
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _least(a: float, b: float) -> float:
    """Return the lesser number, without the care for NaN that makes Python's own `min` slow."""
    return a if a < b else b


@inlined
def _most(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def _entry(boxes: Array, node: int, origin: Vector, inverse: Vector, far: float) -> float:
    """Return where the ray enters a box, or infinity."""
    low = _three(boxes, node, 0)
    high = _three(boxes, node, 3)
    x = (low[0] - origin[0]) * inverse[0]
    other_x = (high[0] - origin[0]) * inverse[0]
    y = (low[1] - origin[1]) * inverse[1]
    other_y = (high[1] - origin[1]) * inverse[1]
    z = (low[2] - origin[2]) * inverse[2]
    other_z = (high[2] - origin[2]) * inverse[2]
    near = _most(_most(_least(x, other_x), _least(y, other_y)), _most(_least(z, other_z), 0.0))
    far = _least(_least(_most(x, other_x), _most(y, other_y)), _least(_most(z, other_z), far))
    return near if near <= far else np.inf


@inlined
def _try_face(
    tree: _Tree,
    row: int,
    origin: Vector,
    way: Vector,
    side: float,
    skipped: int,
    ray: int,
    hits: Hits,
) -> None:
    """Intersect a ray with a face by Möller and Trumbore's test."""
    corner = _three(tree.triangles, row, 0)
    to_second = _three(tree.triangles, row, 3)
    to_third = _three(tree.triangles, row, 6)
    start = origin[0] - corner[0], origin[1] - corner[1], origin[2] - corner[2]
    normal = _cross(way, to_third)
    lever = _cross(start, to_second)
    inverse = 1.0 / _dot(to_second, normal)
    second = _dot(start, normal) * inverse
    third = _dot(way, lever) * inverse
    distance = _dot(to_third, lever) * inverse
    inside = second >= -SLACK and third >= -SLACK and second + third <= 1 + SLACK
    is_culled = side * inverse * tree.windings[row] < 0
    is_culled |= tree.faces[row] == skipped
    if inside and not is_culled and 0 < distance < hits.distances[ray]:
        hits.faces[ray], hits.distances[ray] = tree.faces[row], distance
        hits.barycentrics[ray, 0] = max(1 - second - third, 0.0)
        hits.barycentrics[ray, 1] = max(second, 0.0)
        hits.barycentrics[ray, 2] = max(third, 0.0)


@compiled
def _cast(
    tree: _Tree,
    origins: Array,
    directions: Array,
    side: float,
    skipped: Array,
    stack: Array,
    entries: Array,
    hits: Hits,
) -> None:
    leaves = uint64(len(tree.boxes) // 2)
    one = uint64(1)
    for ray in range(uint64(len(directions))):
        origin = _three(origins, ray, 0)
        way = _three(directions, ray, 0)
        inverse = 1 / (way[0] + 1e-30), 1 / (way[1] + 1e-30), 1 / (way[2] + 1e-30)
        stack[0] = one
        entries[0] = 0.0
        depth = uint64(_dot(way, way) > 0)
        while depth:
            depth -= one
            node, nearest = stack[depth], hits.distances[ray]
            if entries[depth] >= nearest:
                continue
            if node >= leaves:
                first = (node - leaves) * uint64(LEAF_FACES)
                for row in range(LEAF_FACES):
                    _try_face(tree, first + uint64(row), origin, way, side, skipped[ray], ray, hits)
                continue
            left = _entry(tree.boxes, node + node, origin, inverse, nearest)
            right = _entry(tree.boxes, node + node + one, origin, inverse, nearest)
            stack[depth] = node + node + uint64(left <= right)
            entries[depth] = _most(left, right)
            depth += uint64(_most(left, right) < np.inf)
            stack[depth] = node + node + uint64(left > right)
            entries[depth] = _least(left, right)
            depth += uint64(_least(left, right) < np.inf)


def _halved(groups: Array, lows: Array, highs: Array) -> Array:
    """Order each row of faces so that its halves have the boxes with the least area."""
    orders, costs = [], []
    for axis in range(3):
        order = np.argpartition((lows[:, axis] + highs[:, axis])[groups], groups.shape[1] // 2, 1)
        orders.append(np.take_along_axis(groups, order, 1))
        # Some of the faces are enough to judge by.
        halves = orders[-1].reshape(2 * len(groups), -1)[:, :: groups.shape[1] // 128 + 1].T
        sides = highs[halves].max(0) - lows[halves].min(0)
        costs.append((sides * np.roll(sides, 1, 1)).reshape(-1, 6).sum(1))
    return np.array(orders)[np.argmin(costs, 0), np.arange(len(groups))].ravel()


def _leaf_order(corners: Array, leaves: int) -> Array:
    """Return the faces of so many leaves, in the order of the tree. Some faces come twice."""
    count = leaves * LEAF_FACES
    faces = np.arange(count) * len(corners) // count
    if len(corners) > MOST_FACES_SPLIT_BY_AREA:
        centres = corners.mean(1)[faces]
        # Equal coordinates would make the halves uneven.
        centres += np.random.default_rng(0).normal(
            0, 1e-7 * np.ptp(centres, axis=0).max(), (count, 3)
        )
        return faces[cKDTree(centres, LEAF_FACES).indices]
    lows = corners.min(1).astype(np.float32)
    highs = corners.max(1).astype(np.float32)
    for level in range(leaves.bit_length() - 1):
        faces = _halved(faces.reshape(1 << level, -1), lows, highs)
    return faces


class Caster:
    def __init__(self, corners: Array, windings: Array | None = None) -> None:
        """Build a bounding volume hierarchy over (F, 3, 3) corners.

        The (F,) `windings` are -1 for the faces whose front is clockwise.
        """
        corners = corners.astype(np.float64, copy=False)
        leaves = 1 << max(int(np.ceil(np.log2(len(corners) / LEAF_FACES))), 1)
        faces = _leaf_order(corners, leaves)
        sorted_corners = corners[faces]
        margin = 1e-9 * np.abs(corners).max()
        points = list(sorted_corners.reshape(leaves, -1, 3).swapaxes(0, 1))
        lows = reduce(np.minimum, points) - margin
        highs = reduce(np.maximum, points) + margin
        levels = [np.hstack([lows, highs])]
        while len(levels[0]) > 1:
            left, right = levels[0][0::2], levels[0][1::2]
            lows = np.minimum(left[:, :3], right[:, :3])
            highs = np.maximum(left[:, 3:], right[:, 3:])
            levels.insert(0, np.hstack([lows, highs]))
        sorted_corners[:, 1:] -= sorted_corners[:, :1]
        signs = np.ones(len(faces)) if windings is None else windings[faces]
        boxes = np.concatenate([levels[0], *levels])
        self._tree = _Tree(boxes, faces, sorted_corners.reshape(-1, 9), signs.astype(np.int8))

    def hits(
        self,
        origins: Array,
        directions: Array,
        lengths: Array | float = np.inf,
        side: float = EITHER_SIDE,
        skipped: Array | int = -1,
    ) -> Hits:
        """Cast rays along (n, 3) directions, from one origin or from n, up to their `lengths`.

        A ray passes through the faces that do not turn `side` to it, and through its own one of the
        (n,) faces `skipped`. A direction of NaN hits nothing.
        """
        count = len(directions)
        origins = np.array(np.broadcast_to(origins, (count, 3)), np.float64, order="C")
        directions = np.ascontiguousarray(directions, np.float64)
        distances = np.array(np.broadcast_to(lengths, count), np.float64)
        skips = np.array(np.broadcast_to(skipped, count), np.int64)
        found = Hits(np.full(count, -1), np.zeros((count, 3), np.float32), distances)

        def work(start: int, stop: int) -> None:
            rows = slice(start, stop)
            share = Hits(*(part[rows] for part in found))
            stack = np.empty(64, np.uint64)
            rays = origins[rows], directions[rows], side, skips[rows]
            _cast(self._tree, *rays, stack, np.empty(64), share)

        in_chunks(work, count, 2048)
        distances[found.faces < 0] = np.inf
        return found
