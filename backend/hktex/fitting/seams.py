"""Choose what lies under the kernels: seams where the source jumps, and a base for each patch."""

from dataclasses import dataclass

import numpy as np

from hktex.codec.codes import BaseColours, face_bases
from hktex.look.source_field import SourceField
from hktex.shading.table import spacing_of
from hktex.surface.mesh import Mesh
from hktex.surface.normals import turned, turns_of
from hktex.surface.topology import face_patches
from hktex.utils.arrays import Array
from hktex.utils.settings import setting

# How far inside a face its side of an edge is sampled, in kernel spacings.
INSET = 0.04
SAMPLES_PER_EDGE = 4
# A patch earns a base of its own from this share of one kernel's area.
LEAST_PATCH = 0.1


@dataclass(frozen=True)
class SeamSettings:
    """Seams"""

    cut_contrast: float = setting(
        0.1, "the jump in colour from which kernels do not cross an edge; 0 for never"
    )


def _beside(field: SourceField, half_edges: Array, backwards: Array, depth: float) -> Array:
    """Return the (n, samples, C) values along half-edges, `depth` inside their faces."""
    mesh = field.mesh
    faces = half_edges // 3
    index = half_edges % 3
    heights = 2 * mesh.areas[faces] / mesh.edge_lengths[faces, index]
    inward = np.minimum(INSET / np.maximum(heights, 1e-12) * depth, 0.3)[:, None]
    along = (np.arange(SAMPLES_PER_EDGE) + 0.5) / SAMPLES_PER_EDGE
    along = np.where(backwards[:, None], 1 - along, along)
    weights = np.stack([(1 - along) * (1 - inward), along * (1 - inward), inward + 0 * along], 2)
    weights = np.take_along_axis(weights, ((np.arange(3) - index[:, None]) % 3)[:, None], 2)
    values = field.values(np.repeat(faces, SAMPLES_PER_EDGE), weights.reshape(-1, 3))
    return values.reshape(len(half_edges), SAMPLES_PER_EDGE, -1)


def find_seams(field: SourceField, kernels: int, contrast: float) -> Array:
    """Return the half-edges along which the source jumps by `contrast` or more, far more than it
    varies nearby.

    Kernels would spend many of their number on drawing such a line; a seam costs about a byte.
    """
    mesh = field.mesh
    spacing = spacing_of(kernels)
    half_edges = np.flatnonzero(mesh.radial > np.arange(len(mesh.radial)))
    if field.seamless_from is not None:
        half_edges = half_edges[half_edges < 3 * field.seamless_from]
    if contrast == 0 or len(half_edges) == 0:
        return half_edges[:0]
    gains = np.concatenate(
        [
            _seam_gains(field, part, spacing, contrast)
            for part in np.array_split(half_edges, len(half_edges) // 200_000 + 1)
        ]
    )
    best = np.argsort(-gains, kind="stable")[:kernels]
    return np.sort(mesh.radial[half_edges[best[gains[best] > 0]]]).astype(np.int64)


def _turns_across(mesh: Mesh, half_edges: Array, others: Array) -> Array:
    """Return the turns from the frames of the faces of `others` to those of the faces of
    `half_edges`.
    """
    base, along, height = mesh.frames.T
    apex = along + 1j * height
    angles = np.angle(np.stack([base, apex - base, -apex], 1)).ravel()
    same_way = mesh.welded.ravel()[others] == mesh.welded.ravel()[half_edges]
    return turns_of(
        angles[half_edges] + np.where(same_way, angles[others], np.pi - angles[others]), same_way
    )


def _seam_gains(field: SourceField, half_edges: Array, spacing: float, contrast: float) -> Array:
    mesh = field.mesh
    weights = field.channel_weights()
    others = mesh.radial[half_edges].astype(np.int64)
    starts = mesh.welded.ravel()
    halves = (
        (half_edges, np.zeros(len(half_edges), bool)),
        (others, starts[others] != starts[half_edges]),
    )
    near = [_beside(field, along, backwards, spacing) for along, backwards in halves]
    far = [_beside(field, along, backwards, 3 * spacing) for along, backwards in halves]
    if field.vectors:
        across = _turns_across(mesh, half_edges, others)
        for values in (near[1], far[1]):
            leans = values[..., -2 * field.vectors :]
            flat = leans.reshape(-1, leans.shape[2])
            leans[:] = turned(flat, across.repeat(SAMPLES_PER_EDGE, 0)).reshape(leans.shape)
    jump = ((near[0] - near[1]) ** 2 @ weights).mean(1)
    variation = sum(
        ((shallow - deeper) ** 2 @ weights).mean(1)
        for shallow, deeper in zip(near, far, strict=True)
    )
    length = mesh.edge_lengths.ravel()[half_edges] / spacing
    return ((jump - 2 * variation) * np.minimum(length, 1) - contrast**2) * length


def choose_base_colours(
    field: SourceField, seams: Array, radial: Array, kernels: int, rng: np.random.Generator
) -> BaseColours:
    """Give each sizeable patch its median, which leaves the most area with nothing to add."""
    areas = np.bincount(face_patches(radial), field.mesh.areas)
    largest = np.argsort(-areas, kind="stable")[: kernels // 2]
    patches = (
        np.sort(largest[areas[largest] > LEAST_PATCH / kernels]) if len(areas) > 1 else largest[:0]
    )
    faces, barycentrics = field.mesh.random_points(30_000 + 20 * len(patches), rng)
    values = field.values(faces, barycentrics)
    rows = face_bases(radial, patches)[faces]
    counts = np.bincount(rows, minlength=len(patches) + 1)
    middles = np.minimum(np.cumsum(counts) - counts + counts // 2, len(rows) - 1)
    medians = np.stack([column[np.lexsort((column, rows))[middles]] for column in values.T], 1)
    medians[counts == 0] = np.median(values, 0)
    # No one vector suits all the frames of a patch.
    medians[:, field.layout.scalar_width :] = 0
    steps = 255 if len(patches) > 32 else 4080
    return BaseColours(seams, patches, np.round(medians.clip(0, 1) * steps).astype(np.int64), steps)
