"""Which vertices coincide, which faces share an edge, and which hang together."""

import math

import numpy as np
from scipy.spatial import cKDTree

from hktex.utils.arrays import Array, run_starts
from hktex.utils.parallel import compiled, inlined

MAX_CLOSE_PAIRS = 1_000_000


@inlined
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@compiled
def _join(parents: Array, links: Array) -> None:
    for link in range(len(links)):
        first = _root(parents, links[link, 0])
        second = _root(parents, links[link, 1])
        parents[max(first, second)] = min(first, second)
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]


def connected_groups(count: int, links: Array) -> Array:
    """Label `count` nodes joined by (n, 2) links; groups are numbered by their lowest node."""
    parents = np.arange(count, dtype=np.int64)
    _join(parents, np.ascontiguousarray(links, np.int64))
    numbers = np.cumsum(parents == np.arange(count)) - 1
    return numbers[parents].astype(np.int32)


def _close_pairs(points: Array, distance: float) -> Array:
    """Return pairs that join the points within `distance` of each other."""

    def search(among: Array) -> Array:
        return cKDTree(among, balanced_tree=False).query_pairs(distance, output_type="ndarray")

    # One stray vertex far away can put all the others within reach of each other.
    cubes = np.floor(points / (distance / 2)) @ np.array([1, math.pi * 1e4, math.e * 1e8])
    _, leaders, cube, counts = np.unique(cubes, True, True, True)
    if (counts.astype(float) ** 2).sum() < len(points) + MAX_CLOSE_PAIRS:
        return search(points)
    followers = np.stack([np.arange(len(points)), leaders[cube]], 1)
    return np.concatenate([followers, leaders[search(points[leaders])]])


def weld(vertices: Array, faces: Array, distance: float) -> Array:
    """Renumber the corners of `faces` so that vertices within `distance` are one."""
    used = np.zeros(len(vertices), bool)
    used[faces] = True
    order = np.flatnonzero(used)
    order = order[np.lexsort(vertices[order].T)]
    # Exact copies go first: the pair search is quadratic in the size of a cluster.
    distinct = np.r_[True, (np.diff(vertices[order], axis=0) != 0).any(1)]
    points = vertices[order[distinct]]
    pairs = _close_pairs(points, distance)
    group = np.zeros(len(vertices), np.int32)
    group[order] = connected_groups(len(points), pairs)[np.cumsum(distinct) - 1]
    return by_first_use(group[faces])


def by_first_use(faces: Array) -> Array:
    """Renumber the vertices of (F, 3) faces from 0, in the order in which they come."""
    _, first_use, corners = np.unique(faces.ravel(), return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_use)).astype(np.int32)[corners].reshape(-1, 3)


def radial_cycles(welded: Array, seams: Array | None = None) -> Array:
    """Link the half-edges of each edge in a rising cycle.

    One on a boundary links to itself. So do those listed in `seams`, and those of a face that
    uses a vertex twice.
    """
    starts = welded.astype(np.int64)
    ends = np.roll(welded, -1, 1).astype(np.int64)
    linked = np.repeat((starts != ends).all(1), 3)
    if seams is not None:
        linked[seams] = False
    keys = (np.minimum(starts, ends) << 32 | np.maximum(starts, ends)).ravel()
    half_edges = np.flatnonzero(linked)
    half_edges = half_edges[np.argsort(keys[half_edges], kind="stable")]
    first = run_starts(keys[half_edges])
    following = np.roll(half_edges, -1)
    following[np.roll(first, -1)] = half_edges[first]
    radial = np.arange(welded.size, dtype=np.int32)
    radial[half_edges] = following
    return radial


def face_patches(radial: Array) -> Array:
    """Return the (F,) number of the edge-connected patch that each face is in."""
    half_edges = np.flatnonzero(radial > np.arange(len(radial)))
    return connected_groups(
        len(radial) // 3, np.stack([half_edges // 3, radial[half_edges] // 3], 1)
    )
