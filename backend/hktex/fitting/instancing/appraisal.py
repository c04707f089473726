"""Estimate, before a fit, what sharing kernels saves and what it spoils. Both are in bits."""

from collections.abc import Callable

import numpy as np

from hktex.look.source_field import SourceField
from hktex.shading.table import spacing_of
from hktex.surface.geodesics import exponential_map
from hktex.surface.instancing import Instancing
from hktex.surface.normals import turned, turns_of
from hktex.utils.arrays import Array, rotate

POINTS = 60_000
# The part of the kernels that is taken to follow the area, and not the detail.
EVEN_SHARE = 0.15
# A fit's error, as a part of how much the source changes over half a kernel spacing.
ERROR_SHARE = 0.15
# Twice the kernels halve the error, about. So error and bits trade one for one.
ERROR_PRICE = 1.0


class Appraisal:
    def __init__(self, field: SourceField, kernels: int, bits: float) -> None:
        """Sample the field and its changes. `bits` are those of all the kernels."""
        mesh = field.mesh
        rng = np.random.default_rng(0)
        self._field = field
        self.bits = bits
        self._weights = field.channel_weights()
        self._faces, self._barycentrics = mesh.random_points(POINTS, rng)
        self._values = field.values(self._faces, self._barycentrics)
        steps = rotate(np.array([[spacing_of(kernels) / 2, 0]]), rng.uniform(0, 2 * np.pi, POINTS))
        walk = exponential_map(
            mesh, self._faces, mesh.to_frame(self._faces, self._barycentrics), steps
        )
        ends = mesh.to_barycentrics(walk.faces, walk.points).clip(0, 1)
        carried = self._turned(self._values, turns_of(walk.turns, walk.mirrored))
        changes = self._errors(field.values(walk.faces, ends / ends.sum(1, keepdims=True)), carried)
        self._error = max(ERROR_SHARE * changes.mean(), 1e-7)
        detail = np.bincount(self._faces, np.sqrt(changes) + 1e-9, len(mesh.faces))
        # (F,) the bits of the kernels on each face.
        self.face_bits = bits * (EVEN_SHARE * mesh.areas + (1 - EVEN_SHARE) * detail / detail.sum())

    def _turned(self, values: Array, turns: Array) -> Array:
        scalars, vectors = np.split(values, [self._field.layout.scalar_width], 1)
        return np.hstack([scalars, turned(vectors, turns)])

    def _errors(self, got: Array, wanted: Array) -> Array:
        weights = self._field.weighted(np.ones((1, len(got)), np.float32), wanted.T)
        return (weights * (got - wanted).T ** 2).sum(0)

    def harm(
        self, instancing: Instancing, prototype_values: Callable[[Array, Array], Array]
    ) -> Array:
        """Return the (F,) price, in bits, of the error with which even a perfect fit would show
        each face.
        """
        rows, weights = instancing.to_prototypes(self._faces, self._barycentrics)
        shown = self._turned(
            prototype_values(rows, weights), instancing.turns_at(self._faces, rows)
        )
        errors = np.bincount(self._faces, self._errors(shown, self._values), len(self.face_bits))
        return ERROR_PRICE * self.bits * errors / POINTS / self._error
