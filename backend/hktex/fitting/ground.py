"""Choose what lies under the kernels: cuts where the source jumps, and a base for each patch."""

import numpy as np

from hktex.arrays import Array
from hktex.fitting.goal import Goal
from hktex.kernels.codes import Ground, face_bases
from hktex.shading.table import spacing_of
from hktex.surface.topology import face_patches

# How far inside a face its side of an edge is probed, in kernel spacings.
INSET = 0.04
PROBES_PER_SIDE = 4
# A patch earns a base of its own from this share of one kernel's area.
LEAST_PATCH = 0.1


def _beside(goal: Goal, sides: Array, backwards: Array, depth: float) -> Array:
    """(n, probes, C) values along sides, `depth` inside their faces."""
    mesh, faces, index = goal.mesh, sides // 3, sides % 3
    heights = 2 * mesh.areas[faces] / mesh.side_lengths[faces, index]
    inward = np.minimum(INSET / np.maximum(heights, 1e-12) * depth, 0.3)[:, None]
    along = (np.arange(PROBES_PER_SIDE) + 0.5) / PROBES_PER_SIDE
    along = np.where(backwards[:, None], 1 - along, along)
    weights = np.stack([(1 - along) * (1 - inward), along * (1 - inward), inward + 0 * along], 2)
    weights = np.take_along_axis(weights, ((np.arange(3) - index[:, None]) % 3)[:, None], 2)
    values = goal.values(np.repeat(faces, PROBES_PER_SIDE), weights.reshape(-1, 3))
    return values.reshape(len(sides), PROBES_PER_SIDE, -1)


def find_cuts(goal: Goal, kernels: int, contrast: float) -> Array:
    """Sides along which the source jumps by `contrast` or more, far more than it varies nearby.

    Kernels would spend many of their number on drawing such a line; a cut costs about a byte.
    """
    mesh, spacing = goal.mesh, spacing_of(kernels)
    sides = np.flatnonzero(mesh.rings > np.arange(len(mesh.rings)))
    if contrast == 0 or len(sides) == 0:
        return sides[:0]
    gains = np.concatenate(
        [
            _cut_gains(goal, part, spacing, contrast)
            for part in np.array_split(sides, len(sides) // 200_000 + 1)
        ]
    )
    best = np.argsort(-gains, kind="stable")[:kernels]
    return np.sort(mesh.rings[sides[best[gains[best] > 0]]]).astype(np.int64)


def _cut_gains(goal: Goal, sides: Array, spacing: float, contrast: float) -> Array:
    mesh, weights = goal.mesh, goal.channel_weights()
    others, starts = mesh.rings[sides].astype(np.int64), mesh.welded.ravel()
    halves = (sides, np.zeros(len(sides), bool)), (others, starts[others] != starts[sides])
    near = [_beside(goal, own, backwards, spacing) for own, backwards in halves]
    far = [_beside(goal, own, backwards, 3 * spacing) for own, backwards in halves]
    jump = ((near[0] - near[1]) ** 2 @ weights).mean(1)
    variation = sum(
        ((own - deeper) ** 2 @ weights).mean(1) for own, deeper in zip(near, far, strict=True)
    )
    length = mesh.side_lengths.ravel()[sides] / spacing
    return ((jump - 2 * variation) * np.minimum(length, 1) - contrast**2) * length


def choose_ground(
    goal: Goal, cuts: Array, rings: Array, kernels: int, rng: np.random.Generator
) -> Ground:
    """Give each sizeable patch its median, which leaves the most area with nothing to add."""
    areas = np.bincount(face_patches(rings), goal.mesh.areas)
    largest = np.argsort(-areas, kind="stable")[: kernels // 2]
    patches = (
        np.sort(largest[areas[largest] > LEAST_PATCH / kernels]) if len(areas) > 1 else largest[:0]
    )
    faces, barycentrics = goal.mesh.random_points(30_000 + 20 * len(patches), rng)
    values, rows = goal.values(faces, barycentrics), face_bases(rings, patches)[faces]
    counts = np.bincount(rows, minlength=len(patches) + 1)
    middles = np.minimum(np.cumsum(counts) - counts + counts // 2, len(rows) - 1)
    medians = np.stack([column[np.lexsort((column, rows))[middles]] for column in values.T], 1)
    medians[counts == 0] = np.median(values, 0)
    steps = 255 if len(patches) > 32 else 4080
    return Ground(cuts, patches, np.round(medians.clip(0, 1) * steps).astype(np.int64), steps)
