"""Find where a fit shows a colour that its source has nowhere nearby. A blur never does."""

from typing import NamedTuple

import numpy as np

from hktex.channels import channel_slices
from hktex.look.source_field import ColourFunction, SourceField
from hktex.surface.geodesics import exponential_map
from hktex.utils.arrays import Array, rotate

SPECK = 0.06  # by how much, in 0..1, a colour must pass all those near it
FLAT_SPECK = 0.02  # likewise where those are all one colour, which hides nothing
REACH = 2.5  # pixels within which a colour counts as near
POINTS_A_KERNEL = 20  # at which specks are looked for
LEAST_POINTS = 200_000  # however few the kernels are, unless the surface has fewer pixels
POINTS_AT_ONCE = 1_000_000  # this bounds the memory
POINTS_AROUND = 24  # at which the source near a suspect is sampled
MOST_SUSPECTS = 5000  # of each chunk, the worst first


class Specks(NamedTuple):
    faces: Array
    barycentrics: Array
    worst: float  # the most by which any colour passes those around it, counted more on a flat one


def _excesses(
    field: SourceField, faces: Array, barycentrics: Array, shown: Array, pixel: float
) -> Array:
    mesh = field.mesh
    ranks = np.tile(np.arange(POINTS_AROUND), len(faces))
    radii = REACH * pixel / mesh.scale * np.sqrt(ranks / POINTS_AROUND)
    starts = (
        faces.repeat(POINTS_AROUND),
        mesh.to_frame(faces, barycentrics).repeat(POINTS_AROUND, 0),
    )
    walk = exponential_map(mesh, *starts, rotate(np.column_stack([radii, 0 * radii]), 2.4 * ranks))
    ends = mesh.to_barycentrics(walk.faces, walk.points).clip(0, 1)
    around = field.values(walk.faces, ends / ends.sum(1, keepdims=True))[:, : shown.shape[1]]
    around = around.reshape(len(faces), POINTS_AROUND, -1)
    low, high = around.min(1), around.max(1)
    excesses = np.maximum(shown - high, low - shown).max(1)
    return excesses * np.where((high - low).max(1) < FLAT_SPECK / 4, SPECK / FLAT_SPECK, 1)


def find_specks(
    field: SourceField, fitted: ColourFunction, kernels: int, pixel: float, rng: np.random.Generator
) -> Specks:
    """Find specks in the first channel, at points drawn by area and importance.

    `pixel` is in the mesh's units.
    """
    count = max(
        POINTS_A_KERNEL * kernels, int(min((field.mesh.scale / pixel) ** 2, LEAST_POINTS)), 100
    )
    width = field.channels[0][1]
    chances = np.cumsum(field.mesh.areas * (1 if field.importance is None else field.importance))
    alpha = channel_slices(field.channels).get("alpha")
    found = []
    for first in range(0, count, POINTS_AT_ONCE):
        places = np.arange(first, min(first + POINTS_AT_ONCE, count)) + 0.5
        faces = np.searchsorted(chances, places * (chances[-1] / count))
        barycentrics = rng.standard_exponential((len(faces), 3), np.float32)
        barycentrics /= np.einsum("nc->n", barycentrics)[:, None]
        wanted = field.values(faces, barycentrics)
        shown = fitted(faces, barycentrics)[:, :width].clip(0, 1)
        errors = np.maximum.reduce(
            [np.abs(shown[:, column] - wanted[:, column]) for column in range(width)]
        )
        errors *= 1 if alpha is None else wanted[:, alpha.start] > 0.5
        rows = np.flatnonzero(errors > FLAT_SPECK)
        rows = rows[np.argsort(-errors[rows])[:MOST_SUSPECTS]]
        if len(rows):
            found.append(
                (
                    faces[rows],
                    barycentrics[rows],
                    _excesses(field, faces[rows], barycentrics[rows], shown[rows], pixel),
                )
            )
    if not found:
        return Specks(np.zeros(0, np.int64), np.zeros((0, 3)), 0.0)
    faces, barycentrics, excesses = map(np.concatenate, zip(*found, strict=True))
    return Specks(
        faces[excesses > SPECK], barycentrics[excesses > SPECK], float(excesses.max(initial=0))
    )
