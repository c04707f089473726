"""Collapse the edges of a scene's meshes by their quadric errors, all at one price for a pixel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hktex.surface.casting import Caster
from hktex.surface.projection import Surface, nearest_hits
from hktex.utils.arrays import Array

# The library sweeps with a threshold that rises to a fixed end. At the first of these units to a
# pixel its steps are fine, and each further one lets it go on to larger errors.
UNITS_A_PIXEL = 8, 1 / 2, 1 / 32, 1 / 512
SHORTFALL = 1.02  # a count may end this many times above its aim
# Open edges stay where they are, unless they would take more than this part of the triangles.
MOST_BORDER_SHARE = 0.5
# Without a count: the root mean square distance from the source, in pixels, that keeps the outline.
ALLOWED_DISTANCE = 0.15
FARTHEST_PIXELS = 4.0  # a point that is further off counts as this far
FEWEST_FACES = 12
BISECTIONS = 5


class Shape(NamedTuple):
    vertices: Array  # (V, 3) in pixels of its closest view
    faces: Array  # (F, 3)


class Collapsed(NamedTuple):
    """This is what is left of a shape."""

    rows: Array  # (n,) the faces that are left
    clusters: Array  # (V,) for each old vertex, the one into which it has collapsed
    vertices: Array  # (V, 3) where those have moved to; the other rows mean nothing

    def faces_of(self, shape: Shape) -> Array:
        return self.clusters[shape.faces[self.rows]]


def _border_count(faces: Array) -> int:
    ends = np.sort(np.stack([faces, np.roll(faces, 1, 1)], 2).reshape(-1, 2), 1).astype(np.int64)
    return int((np.unique(ends[:, 0] << 32 | ends[:, 1], return_counts=True)[1] == 1).sum())


def _to_count(shape: Shape, count: int, keeps_borders: bool) -> Collapsed:
    import fast_simplification

    for units in UNITS_A_PIXEL:
        points, faces, collapses = fast_simplification.simplify(
            shape.vertices * units,
            shape.faces,
            target_count=count,
            return_collapses=True,
            preserve_border=keeps_borders,
        )
        if len(faces) <= SHORTFALL * count:
            break
    clusters = np.arange(len(shape.vertices))
    kept, gone = collapses.reshape(-1, 2).T
    clusters[gone] = kept
    while not np.array_equal(clusters[clusters], clusters):
        clusters = clusters[clusters]
    # The library keeps the order of the faces that still have three corners.
    corners = clusters[shape.faces]
    rows = np.flatnonzero((corners != np.roll(corners, 1, 1)).all(1))
    vertices = shape.vertices.copy()
    vertices[corners[rows]] = points[faces] / units
    return Collapsed(rows, clusters, vertices)


def _joined(shapes: Sequence[Shape]) -> Shape:
    """Return the shapes as one, side by side, so that a ray from one never hits another."""
    starts = np.cumsum([0, *(len(shape.vertices) for shape in shapes)])
    pitch = max(np.ptp(shape.vertices, axis=0).max() for shape in shapes) + 4 * FARTHEST_PIXELS
    side = int(np.ceil(len(shapes) ** (1 / 3)))
    cells = np.column_stack(np.unravel_index(np.arange(len(shapes)), (side,) * 3))
    vertices = [
        shape.vertices - shape.vertices.min(0) + pitch * cell
        for shape, cell in zip(shapes, cells, strict=True)
    ]
    faces = [shape.faces + start for shape, start in zip(shapes, starts, strict=False)]
    return Shape(np.concatenate(vertices), np.concatenate(faces).astype(np.int32))


def _as_few_as_look_allows(whole: Shape) -> Collapsed | None:
    corners = whole.vertices[whole.faces]
    source = Surface(corners, Surface(corners, corners[:, 0]).area_vectors())
    points, normals = source.random_points(20_000)
    best = None
    low, high = np.log([FEWEST_FACES, len(whole.faces)])
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        tried = _to_count(whole, round(np.exp(middle)), keeps_borders=True)
        caster = Caster(tried.vertices[tried.faces_of(whole)])
        distances = np.abs(nearest_hits(caster, points, normals, FARTHEST_PIXELS).distances)
        if np.mean(distances.clip(0, FARTHEST_PIXELS) ** 2) <= ALLOWED_DISTANCE**2:
            best, high = tried, middle
        else:
            low = middle
    return best


def collapsed(shapes: Sequence[Shape], count: int | None) -> list[Collapsed] | None:
    """Bring the shapes down to so many faces together, or else as far as their look allows.

    Return None if they have no more than that.
    """
    whole = _joined(shapes)
    if len(whole.faces) <= max(count or 0, FEWEST_FACES):
        return None
    if count is None:
        result = _as_few_as_look_allows(whole)
    else:
        result = _to_count(whole, count, _border_count(whole.faces) < MOST_BORDER_SHARE * count)
    if result is None:
        return None
    parts = []
    first_vertex = first_face = 0
    for shape in shapes:
        own = slice(first_vertex, first_vertex + len(shape.vertices))
        start, stop = np.searchsorted(result.rows, [first_face, first_face + len(shape.faces)])
        moves = result.vertices[own] - whole.vertices[own]
        rows = result.rows[start:stop] - first_face
        parts.append(Collapsed(rows, result.clusters[own] - first_vertex, shape.vertices + moves))
        first_vertex = own.stop
        first_face += len(shape.faces)
    return parts
