"""The mesh as the cameras saw it."""

import numpy as np

from hktex.rendering.scene import Stage
from hktex.surface.casting import Caster
from hktex.utils.arrays import Array, unit


class Subject:
    def __init__(self, stage: Stage) -> None:
        self.corners = stage.corners.astype(np.float64)
        self.local = stage.local
        sides = self.corners[:, 1:] - self.corners[:, :1]
        crossed = np.cross(sides[:, 0], sides[:, 1])
        self.areas = np.linalg.norm(crossed, axis=1) / 2
        self.normals = unit(crossed)
        self.caster = Caster(self.corners)

    def places(self, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
        """Return the (n, 3) positions and normals of surface points."""
        corners = self.corners.take(faces, 0)
        return np.einsum("nc,ncd->nd", barycentrics, corners), self.normals.take(faces, 0)

    def random_places(
        self, count: int, weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw (n, 3) positions and normals by area times the faces' (F,) weights."""
        chances = np.cumsum(self.areas * weights)
        faces = np.searchsorted(chances, (np.arange(count) + 0.5) * (chances[-1] / count))
        return self.places(faces, rng.dirichlet([1, 1, 1], count))
