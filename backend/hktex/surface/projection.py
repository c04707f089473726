"""Find the point of a dense surface that each point of a light mesh stands for, without a cage.

A ray runs both ways along the light mesh's smoothed normal, and takes only a face that looks the
same way. So it passes through the other side of a thin wall, and through the next finger's near side.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hktex.errors import HKTexError
from hktex.surface.casting import BACK, FRONT, Caster, Hits
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, unit

# These are parts of the light mesh's diagonal.
FARTHEST = 0.05  # beyond this, nothing counts as near
LEAST_REACH = 0.015  # so far out, a rivet or a decal is always found
HAIR = 1e-6  # a ray starts this far from a face that it must not hit again
# The reach is this many times the distance within which nine in ten points find the source.
REACH_FACTOR = 2.5
WIDEST_GAP = 0.25  # of the reach, between a surface and a solid that counts as lying on it
# Two meshes line up if this part of either has the other near.
LEAST_NEAR_SHARE = 0.5
TRIAL_POINTS = 10_000
# A smoothed normal that is further than this from a corner's own, as at a sheet's rim, is not used.
LEAST_COSINE = 0.3


class Surface(NamedTuple):
    """These triangles have a front, whichever way they are wound."""

    corners: Array  # (F, 3, 3)
    fronts: Array  # (F, 3) a direction on the front side of each

    @staticmethod
    def of(mesh: Mesh, matrix: Array | None = None) -> "Surface":
        """Return a mesh's triangles, moved by any (4, 4) matrix."""
        fronts = np.einsum("fcd->fd", mesh.corner_normals)
        if matrix is None:
            return Surface(mesh.vertices[mesh.faces], fronts)
        vertices = mesh.vertices @ matrix[:3, :3].T + matrix[:3, 3]
        return Surface(vertices[mesh.faces], fronts @ np.linalg.pinv(matrix[:3, :3]))

    def area_vectors(self) -> Array:
        """Return the (F, 3) normals by the winding, each twice its face's area long."""
        first, second, third = self.corners.swapaxes(0, 1)
        return np.cross(second - first, third - first)

    def windings(self) -> Array:
        return np.where(np.einsum("fd,fd->f", self.area_vectors(), self.fronts) < 0, -1, 1)

    def random_points(self, count: int) -> tuple[Array, Array]:
        """Return (n, 3) points, evenly by area, and their (n, 3) unit normals."""
        rng = np.random.default_rng(0)
        areas = np.linalg.norm(self.area_vectors(), axis=1)
        faces = np.repeat(np.arange(len(areas)), rng.multinomial(count, areas / areas.sum()))
        weights = rng.dirichlet([1, 1, 1], count)
        return np.einsum("nc,ncd->nd", weights, self.corners[faces]), unit(self.fronts[faces])


def ray_directions(mesh: Mesh) -> Array:
    """Return (F, 3, 3) normals that do not part at sharp edges, so that no strip is skipped."""
    corners = mesh.vertices[mesh.faces]
    to_next, to_previous = (unit(np.roll(corners, step, 1) - corners) for step in (-1, 1))
    angles = np.arccos((to_next * to_previous).sum(2, keepdims=True).clip(-1, 1))
    weighted = (angles * mesh.corner_normals).reshape(-1, 3)
    sums = np.stack([np.bincount(mesh.welded.ravel(), column) for column in weighted.T], 1)
    smooth = unit(sums)[mesh.welded]
    is_near = (smooth * mesh.corner_normals).sum(2, keepdims=True) > LEAST_COSINE
    return np.where(is_near, smooth, mesh.corner_normals)


def _put(hits: Hits, rows: Array, others: Hits, chosen: Array) -> None:
    """Overwrite the chosen ones of some rows of `hits` with the same of `others`."""
    for mine, theirs in zip(hits, others, strict=True):
        mine[rows[chosen]] = theirs[chosen]


def nearest_hits(
    caster: Caster, points: Array, normals: Array, length: float, side: float = FRONT
) -> Hits:
    """Return the nearest hits either way along (n, 3) normals, on faces that look the same way.

    The distances are heights along the normals, so they are negative inwards. With BACK for `side`,
    it is the faces that look the other way.
    """
    hair = HAIR * length
    hits = caster.hits(points + hair * normals, -normals, length, side)
    outer = caster.hits(points, normals, np.minimum(hits.distances, length), -side)
    hits.distances[:] = np.where(hits.faces < 0, np.inf, -hits.distances)
    _put(hits, np.arange(len(points)), outer, outer.faces >= 0)
    return hits


class Projection:
    """A projection leads from the points of a light mesh to those of a source."""

    def __init__(
        self, source: Surface, light: Mesh, shells: Array | None = None, reach: float | None = None
    ) -> None:
        """Measure how far apart the two lie, and refuse them if they do not line up.

        `shells` numbers the source's (F,) faces by connected part. `reach` is how far from the light
        mesh the source may lie, if that is not to be measured.
        """
        own = Surface.of(light)
        diagonal = float(np.linalg.norm(np.ptp(own.corners, axis=(0, 1))))
        self._light = Caster(own.corners, own.windings())
        self._source = Caster(source.corners, source.windings())
        self._farthest = reach or FARTHEST * diagonal
        self._corners = source.corners
        self._hair = HAIR * diagonal

        points, normals = own.random_points(TRIAL_POINTS)
        trials = {
            side: nearest_hits(self._source, points, normals, self._farthest, side)
            for side in (FRONT, BACK)
        }
        alike, opposed = np.abs(trials[FRONT].distances), np.abs(trials[BACK].distances)
        self.is_inside_out = bool(np.isfinite(opposed).sum() > 2 * np.isfinite(alike).sum())
        self._side = BACK if self.is_inside_out else FRONT
        distances = opposed if self.is_inside_out else alike
        near = distances[np.isfinite(distances)]
        if len(near) < LEAST_NEAR_SHARE * len(points):
            self._check_part(source, points, bool(len(near)))
        usual = REACH_FACTOR * np.quantile(near, 0.9)
        self._reach = reach or float(np.clip(usual, LEAST_REACH * diagonal, self._farthest))

        # A shell that is nowhere the nearest floats above the others, as a bolt or a badge may.
        nearest = trials[self._side].faces
        shells = np.zeros(len(source.corners), int) if shells is None else shells
        self._floating = np.flatnonzero(~np.isin(shells, shells[nearest[nearest >= 0]]))
        floaters = source.corners[self._floating], source.windings()[self._floating]
        self._floaters = Caster(*floaters) if len(self._floating) else None

    def _check_part(self, source: Surface, light_points: Array, touches: bool) -> None:
        """Refuse a source that is not near the light mesh even as a part of it, as half a scan is."""
        points, normals = source.random_points(TRIAL_POINTS)
        hits = nearest_hits(self._light, points, self._side * normals, self._farthest)
        if touches and (hits.faces >= 0).mean() >= LEAST_NEAR_SHARE:
            return
        distance = np.median(cKDTree(points).query(light_points)[0])
        raise HKTexError(
            f"The meshes do not line up: their surfaces are about {distance:.3g} units apart, and "
            f"should be within {self._farthest:.3g}. Give them the same place, rotation and scale."
        )

    def _is_cover(self, points: Array, normals: Array, outer: Array, nearest: Array) -> Array:
        """Return whether the hits at the (n,) heights `outer` lie on those at `nearest`.

        A rivet does. A strap that the light mesh has too, or a part beyond a gap, does not.
        """
        starts = points + self._hair * normals
        has_own = self._light.hits(starts, normals, 2 * outer).faces >= 0
        starts = points + (nearest + self._hair)[:, None] * normals
        gaps = self._source.hits(starts, normals, outer - nearest, self._side).distances
        return ~has_own & ~(np.isfinite(gaps) & (gaps > WIDEST_GAP * self._reach))

    def _is_own(self, points: Array, normals: Array, heights: Array) -> Array:
        """Return whether no other face of the light mesh lies before the hits at (n,) heights."""
        ways = normals * np.sign(heights)[:, None]
        return self._light.hits(points + self._hair * ways, ways, np.abs(heights)).faces < 0

    def hits(self, points: Array, normals: Array) -> Hits:
        """Return the source's points for (n, 3) points and unit normals. A miss has the face -1."""
        reach = self._reach
        hits = self._source.hits(points + reach * normals, -normals, 2 * reach, self._side)
        heights = reach - hits.distances

        # Nearly all rays are done with that. The others may have a nearer layer beneath their hit.
        above = np.flatnonzero(heights > self._hair)
        starts = points[above] + (heights[above] - self._hair)[:, None] * normals[above]
        beneath = self._source.hits(starts, -normals[above], 2 * heights[above], self._side)
        rows = above[beneath.faces >= 0]
        nearest = nearest_hits(self._source, points[rows], normals[rows], reach, self._side)
        is_cover = self._is_cover(
            points[rows], normals[rows], heights[rows], nearest.distances.clip(-reach, reach)
        )
        _put(hits, rows, nearest, ~is_cover & (nearest.faces >= 0))

        rows = np.flatnonzero(hits.faces < 0)
        far = nearest_hits(self._source, points[rows], normals[rows], self._farthest, self._side)
        is_own = self._is_own(
            points[rows], normals[rows], np.where(far.faces < 0, 0, far.distances)
        )
        _put(hits, rows, far, is_own & (far.faces >= 0))
        self._take_floaters(points, normals, hits)
        return hits

    def _positions(self, hits: Hits) -> Array:
        return np.einsum("nc,ncd->nd", hits.barycentrics, self._corners[hits.faces])

    def _take_floaters(self, points: Array, normals: Array, hits: Hits) -> None:
        """Change the hits over which a shell floats that the light mesh has no part for."""
        if self._floaters is None:
            return
        starts = points + self._farthest * normals
        over = self._floaters.hits(starts, -normals, self._farthest, self._side)
        rows = np.flatnonzero(over.faces >= 0)
        over = Hits(self._floating[over.faces[rows]], over.barycentrics[rows], over.distances[rows])
        points, normals, heights = points[rows], normals[rows], self._farthest - over.distances
        found = Hits(*(part[rows] for part in hits))
        is_above = np.einsum("nd,nd->n", self._positions(found) - points, normals) < heights
        is_free = self._is_own(points, normals, 2 * heights)
        _put(hits, rows, over, is_free & (is_above | (found.faces < 0)))

    def behind(self, hits: Hits, normals: Array) -> Hits:
        """Return the next hits beneath some, which show where those are clear."""
        starts = self._positions(hits) + self._hair * normals
        return self._source.hits(
            starts, -normals, self._reach + self._farthest, self._side, hits.faces
        )
