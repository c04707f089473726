"""Faces that show what another face shows, as on leaves, wheels and mirrored halves."""

from functools import cached_property

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array

# Corner i of an instance is corner ORDERS[order, i] of its prototype. The last three are mirrored.
# Stored format.
ORDERS = (np.arange(6)[:, None] + np.repeat([1, -1], 3)[:, None] * np.arange(3)) % 3
_INVERSES = np.argsort(ORDERS, 1)


class Instancing:
    """For each face, the prototype that it shows and its corner order. A prototype shows itself.

    Kernels live on the `prototype_mesh`, the mesh of the prototypes alone.
    """

    def __init__(self, mesh: Mesh, prototypes: Array, orders: Array) -> None:
        self.mesh, self.prototypes, self.orders = mesh, prototypes, orders
        is_prototype = prototypes == np.arange(len(prototypes))
        self.prototype_faces = np.flatnonzero(is_prototype)
        self.instances = np.flatnonzero(~is_prototype)
        # The face of `prototype_mesh` that each face shows.
        self.prototype_rows = (np.cumsum(is_prototype) - 1)[prototypes]

    @staticmethod
    def none(mesh: Mesh) -> "Instancing":
        return Instancing(mesh, np.arange(len(mesh.faces)), np.zeros(len(mesh.faces), np.int64))

    @cached_property
    def prototype_mesh(self) -> Mesh:
        return self.mesh.part(self.prototype_faces) if len(self.instances) else self.mesh

    @property
    def corners(self) -> Array:
        """(F, 3) the corner of its prototype that each corner shows."""
        return ORDERS[self.orders]

    def to_prototypes(self, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
        """The points of `prototype_mesh` that these points show."""
        if len(self.instances) == 0:
            return faces, barycentrics
        return self.prototype_rows[faces], np.take_along_axis(
            barycentrics, _INVERSES[self.orders[faces]], 1
        )

    def is_instanced(self, faces: Array) -> Array:
        """Mark those of the faces that are an instance or have one."""
        return np.bincount(self.prototype_rows)[self.prototype_rows[faces]] > 1
