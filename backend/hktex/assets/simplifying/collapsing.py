"""Collapse the edges of a scene's meshes by their quadric errors, all measured in pixels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hktex.assets.simplifying.quadrics import Collapser
from hktex.surface.casting import Caster
from hktex.surface.projection import Surface, nearest_hits
from hktex.utils.arrays import Array

# Without a count: the root mean square distance from the source, in pixels, that keeps the outline.
ALLOWED_DISTANCE = 0.15
FARTHEST_PIXELS = 4.0  # a point that is further off counts as this far
FEWEST_FACES = 12
# Without a count, each step keeps this part of the faces: while far from the limit, and near it.
STEPS = 0.6, 0.87


class Shape(NamedTuple):
    vertices: Array  # (V, 3) in pixels of its closest view
    faces: Array  # (F, 3)
    motions: Array  # (V, K, 3) how far the vertices move in a few poses, in pixels


class Collapsed(NamedTuple):
    """This is what is left of a shape."""

    rows: Array  # (n,) the faces that are left
    clusters: Array  # (V,) for each old vertex, the one into which it has collapsed
    vertices: Array  # (V, 3) where those have moved to; the other rows mean nothing

    def faces_of(self, shape: Shape) -> Array:
        return self.clusters[shape.faces[self.rows]]

    def corners_of(self, shape: Shape) -> Array:
        return self.vertices[self.faces_of(shape)]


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
    poses = max(shape.motions.shape[1] for shape in shapes)
    motions = [
        np.pad(one.motions, ((0, 0), (0, poses - one.motions.shape[1]), (0, 0))) for one in shapes
    ]
    return Shape(*map(np.concatenate, (vertices, faces, motions)))


def _left_of(collapser: Collapser) -> Collapsed:
    return Collapsed(collapser.rows, collapser.clusters, collapser.best_positions())


def distance_from(shape: Shape) -> Callable[[Array], float]:
    """Return a function for the root mean square distance of (n, 3, 3) corners from a shape."""
    corners = shape.vertices[shape.faces]
    points, normals = Surface(
        corners, Surface(corners, corners[:, 0]).area_vectors()
    ).random_points(20_000)

    def measure(triangles: Array) -> float:
        if not len(triangles):
            return FARTHEST_PIXELS
        caster = Caster(triangles)
        distances = np.abs(nearest_hits(caster, points, normals, FARTHEST_PIXELS).distances)
        return float(np.sqrt(np.mean(distances.clip(0, FARTHEST_PIXELS) ** 2)))

    return measure


def _as_few_as_look_allows(whole: Shape, collapser: Collapser) -> Collapsed | None:
    measure = distance_from(whole)
    best, distance, earlier = None, 0.0, 0
    while FEWEST_FACES < len(collapser.faces) != earlier:
        earlier = len(collapser.faces)
        collapser.reduce(max(int(earlier * STEPS[distance > ALLOWED_DISTANCE / 2]), FEWEST_FACES))
        tried = _left_of(collapser)
        if (distance := measure(tried.corners_of(whole))) > ALLOWED_DISTANCE:
            break
        best = tried
    return best


def collapsed(
    shapes: Sequence[Shape], count: int | None, keeps_borders: bool
) -> list[Collapsed] | None:
    """Bring the shapes down to so many faces together, or else as far as their look allows.

    With `keeps_borders` their open edges stay as they are, so that no crack opens where two meet.
    Return None if they have no faces to spare.
    """
    whole = _joined(shapes)
    if len(whole.faces) <= max(count or 0, FEWEST_FACES):
        return None
    poses = whole.vertices[:, None] + np.pad(whole.motions, ((0, 0), (1, 0), (0, 0)))
    collapser = Collapser(poses, whole.faces, keeps_borders)
    if count is None:
        result = _as_few_as_look_allows(whole, collapser)
    else:
        collapser.reduce(count)
        result = _left_of(collapser)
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
