"""Two meshes over the same polygons, such as a cage and its subdivision."""

from typing import NamedTuple

import numpy as np

from hktex.surface.geodesics import cross
from hktex.surface.mesh import Mesh
from hktex.surface.normals import inverted, nearest_turns, turned
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks


class Flattened(NamedTuple):
    """This is a mesh whose faces each lie in the plane of one of those polygons."""

    mesh: Mesh
    polygons: Array  # (F,)
    points: Array  # (F, 3, 2)


@compiled
def _locate(
    starts: Array,
    order: Array,
    corners: Array,
    polygons: Array,
    places: Array,
    faces: Array,
    weights: Array,
) -> None:
    """Take the polygon's first face that holds each point, or else the one nearest to that."""
    for point in range(len(places)):
        best = -np.inf
        for entry in range(starts[polygons[point]], starts[polygons[point] + 1]):
            face = order[entry]
            first = corners[face, 1] - corners[face, 0]
            second = corners[face, 2] - corners[face, 0]
            offset = places[point] - corners[face, 0]
            area = cross(first, second)
            x = cross(offset, second) / area
            y = cross(first, offset) / area
            if min(x, y, 1.0 - x - y) > best and area != 0.0:
                best = min(x, y, 1.0 - x - y)
                faces[point] = face
                weights[point, 0] = 1.0 - x - y
                weights[point, 1] = x
                weights[point, 2] = y
                if best > -1e-5:
                    break


class Overlay:
    """An overlay finds the points of `under` that lie beneath those of `over`."""

    def __init__(self, over: Flattened, under: Flattened) -> None:
        self.over = over
        self.under = under
        self._order = np.argsort(under.polygons, kind="stable")
        count = max(over.polygons.max(), under.polygons.max()) + 2
        self._starts = np.searchsorted(under.polygons[self._order], np.arange(count))
        self._over_corners, self._under_corners = (
            one.points @ np.array([1, 1j]) for one in (over, under)
        )
        over_turns, self._under_turns = (
            nearest_turns(one.mesh, np.arange(len(one.polygons)), one.points)
            for one in (over, under)
        )
        self._over_turns = inverted(over_turns)

    def beneath(self, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
        places = (self._over_corners[faces] * barycentrics).sum(1)
        polygons = self.over.polygons[faces].astype(np.int64)
        found = np.zeros(len(faces), np.int64)
        weights = np.full((len(faces), 3), 1 / 3, np.float32)

        def work(start: int, stop: int) -> None:
            parts = (part[start:stop] for part in (polygons, places, found, weights))
            _locate(self._starts, self._order, self._under_corners, *parts)

        in_chunks(work, len(faces), 4096)
        return found, weights

    def lifted(self, vectors: Array, beneath: Array, faces: Array) -> Array:
        """Carry vectors from the frames of the faces `beneath` into those of `faces`."""
        return turned(turned(vectors, self._under_turns[beneath]), self._over_turns[faces])
