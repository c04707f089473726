"""Lay each Blender polygon flat, and build the tree of lines that finds a point's triangle in it.

Attributes belong to a polygon's corners, not to its triangles, so the shader has to search.
"""

from typing import NamedTuple

import numpy as np

from hktex.utils.arrays import Array

CANDIDATE_LINES = 48


class Tree(NamedTuple):
    """Node p is polygon p's root. A point goes to `child`, plus one if it is left of `line`."""

    lines: Array  # (n, 3) a, b, c of a x + b y + c > 0
    child: Array  # a leaf is its own child
    triangle: Array  # -1 but at the leaves
    depth: int


def _unfolded(edge_lengths: Array, corners: Array, polygons: Array) -> Array:
    """Return the (L,) complex position of each corner.

    All polygons grow at once, a triangle at a time.
    """
    points = np.full(corners.max() + 1, np.nan, complex)
    lengths = edge_lengths / np.maximum(edge_lengths.max(1), 1e-30)[:, None]
    first = np.unique(polygons, return_index=True)[1]
    points[corners[first, 0]] = 0
    points[corners[first, 1]] = np.maximum(lengths[first, 0], 1e-4)
    pending = np.arange(len(corners))
    while len(pending):
        missing = np.isnan(points[corners[pending]])
        ready = missing.sum(1) == 1
        if not ready.any():
            break
        faces = pending[ready]
        tip = missing[ready].argmax(1)
        base, to_tip, from_tip = (lengths[faces, (tip + step) % 3] for step in (1, 2, 0))
        base = np.maximum(base, 1e-4)
        along = (base**2 + from_tip**2 - to_tip**2) / (2 * base**2)
        height = np.sqrt(np.maximum((from_tip / base) ** 2 - along**2, 1e-8))
        tail = points[corners[faces, (tip + 1) % 3]]
        head = points[corners[faces, (tip + 2) % 3]]
        points[corners[faces, tip]] = tail + (head - tail) * (along + 1j * height)
        pending = pending[missing.sum(1) > 1]
    return np.nan_to_num(points)


def _lines(tails: Array, heads: Array) -> Array:
    along = (heads - tails) / np.maximum(np.abs(heads - tails), 1e-300)
    return np.stack([-along.imag, along.real, -(tails * along.conj()).imag], -1)


def _best_split(triangles: Array) -> tuple[Array, Array, Array] | None:
    """Return the side of one of these (n, 3) triangles that parts them best, and who is on which
    side.
    """
    tails = triangles.ravel()
    heads = np.roll(triangles, -1, 1).ravel()
    longest = np.argsort(-np.abs(heads - tails), kind="stable")
    for picks in (
        longest[:: max(len(longest) // CANDIDATE_LINES, 1)],
        longest[: 40 * CANDIDATE_LINES],
    ):
        lines = _lines(tails[picks], heads[picks])[:, None, None]
        distances = lines[..., 0] * triangles.real + lines[..., 1] * triangles.imag + lines[..., 2]
        tolerance = 1e-9 * np.abs(triangles).max()
        left = (distances > tolerance).any(2)
        right = (distances < -tolerance).any(2)
        larger = np.maximum(left.sum(1), right.sum(1))
        best = np.argmin(
            np.where(left.any(1) & right.any(1), 2 * larger + left.sum(1) + right.sum(1), np.inf)
        )
        if larger[best] < len(triangles) and left[best].any() and right[best].any():
            return lines[best, 0, 0], right[best], left[best]
    return None


def _grow(
    nodes: list[list], node: int, triangles: Array, members: Array, offset: int
) -> int | None:
    """Fill in `nodes[node]` and its descendants. Returns the depth, or None if triangles overlap."""
    if len(members) == 1:
        nodes[node] = [(0, 0, -1), None, members[0]]
        return 0
    split = _best_split(triangles[members])
    if split is None:
        return None
    child = len(nodes)
    nodes[node] = [split[0], child - 1 + offset, -1]
    nodes += [[], []]
    depths = [
        _grow(nodes, child + side, triangles, members[split[1 + side]], offset) for side in (0, 1)
    ]
    return None if None in depths else 1 + max(depth or 0 for depth in depths)


def lay_out(edge_lengths: Array, corners: Array, polygons: Array) -> tuple[Array, Tree]:
    """Return the (L, 2) flat positions of the corners, and the search tree.

    `corners` (F, 3) and `polygons` (F,) say which corners and polygon each triangle belongs to, and
    `edge_lengths` (F, 3) are its sides.

    A triangle is hinged to one already placed by the law of cosines: on a side of length b from
    `tail` to `head`, the tip at distances r and s from those lies at tail + (head - tail) (t + ih),
    with t = (b² + r² - s²) / 2b² and h = sqrt(r² / b² - t²). A triangle's root is a leaf, a quad's
    holds its diagonal, and a larger polygon is parted by its triangles' sides until each is alone.
    """
    points = _unfolded(edge_lengths, corners, polygons)
    sizes = np.bincount(polygons)
    first = np.cumsum(sizes) - sizes
    quads = first[sizes == 2]
    count = len(sizes) + 2 * len(quads)
    lines = np.tile([0.0, 0.0, -1.0], (count, 1))
    child = np.arange(count)
    triangle = np.r_[first, np.stack([quads + 1, quads], 1).ravel()]
    lone = (corners[quads][:, :, None] != corners[quads + 1][:, None]).all(2).argmax(1)
    lines[polygons[quads]] = _lines(
        points[corners[quads, (lone + 1) % 3]], points[corners[quads, (lone + 2) % 3]]
    )
    child[polygons[quads]] = len(sizes) + 2 * np.arange(len(quads))
    triangle[polygons[quads]] = -1

    depth = int(len(quads) > 0)
    extra: list[tuple] = []
    for polygon in np.flatnonzero(sizes > 2):
        loops = corners[first[polygon] : first[polygon] + sizes[polygon]]
        for attempt in range(2):
            nodes: list[list] = [[]]
            found = _grow(nodes, 0, points[loops], np.arange(len(loops)), count + len(extra))
            if found is not None or attempt:
                break
            # A twisted polygon can overlap itself when flat. On a circle it never does.
            points[loops] = np.exp(2j * np.pi * (loops - loops.min()) / (len(loops) + 2))
        if found is None:
            nodes = [[(0, 0, -1), None, 0]]
        numbers = [polygon, *range(count + len(extra), count + len(extra) + len(nodes) - 1)]
        rows = [
            (
                line,
                number if below is None else below,
                -1 if member < 0 else first[polygon] + member,
            )
            for number, (line, below, member) in zip(numbers, nodes, strict=True)
        ]
        lines[polygon], child[polygon], triangle[polygon] = rows[0]
        depth = max(depth, found or 0)
        extra += rows[1:]
    if extra:
        lines, child, triangle = (
            np.concatenate([old, np.array(new)])
            for old, new in zip((lines, child, triangle), zip(*extra, strict=True), strict=True)
        )
    return np.stack([points.real, points.imag], 1), Tree(lines, child, triangle, depth)
