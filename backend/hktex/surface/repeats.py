"""Faces that show what another face shows, as on leaves, wheels and mirrored halves."""

from functools import cached_property

import numpy as np

from hktex.arrays import Array
from hktex.surface.mesh import Mesh

# Corner i of a copy is corner ORDERS[order, i] of its original. The last three are mirrored.
ORDERS = (np.arange(6)[:, None] + np.repeat([1, -1], 3)[:, None] * np.arange(3)) % 3
_INVERSES = np.argsort(ORDERS, 1)


class Repeats:
    """For each face, the original that it shows and its corner order. An original shows itself.

    Kernels live on the `core`, the mesh of the originals alone.
    """

    def __init__(self, mesh: Mesh, originals: Array, orders: Array) -> None:
        self.mesh, self.originals, self.orders = mesh, originals, orders
        is_original = originals == np.arange(len(originals))
        self.kept, self.copies = np.flatnonzero(is_original), np.flatnonzero(~is_original)
        # The face of the core that each face shows.
        self.shown = (np.cumsum(is_original) - 1)[originals]

    @staticmethod
    def none(mesh: Mesh) -> "Repeats":
        return Repeats(mesh, np.arange(len(mesh.faces)), np.zeros(len(mesh.faces), np.int64))

    @cached_property
    def core(self) -> Mesh:
        return self.mesh.part(self.kept) if len(self.copies) else self.mesh

    @property
    def corners(self) -> Array:
        """(F, 3) the corner of its original that each corner shows."""
        return ORDERS[self.orders]

    def to_core(self, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
        """The points of the core that these points show."""
        if len(self.copies) == 0:
            return faces, barycentrics
        return self.shown[faces], np.take_along_axis(barycentrics, _INVERSES[self.orders[faces]], 1)

    def is_shared(self, faces: Array) -> Array:
        """Mark those of the faces that are a copy or have one."""
        return np.bincount(self.shown)[self.shown[faces]] > 1
