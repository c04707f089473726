"""Positions as a file gives them, in the precision that they need."""

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array

# The move, as a share of the model's extent, that rounding to single precision may cause.
HARMLESS_MOVE = 1e-6


def read_mesh(
    vertices: Array,
    faces: Array,
    normals: Array | None = None,
    former: tuple[Array, Array] | None = None,
) -> Mesh:
    """Make a mesh in single precision, as other programs hold it, unless it is far from the origin.

    `former` are the arrays that release 0.1 read, where they were others.
    """
    single = vertices.astype(np.float32)
    extent = np.ptp(vertices, axis=0).max() if len(vertices) else 0
    is_far = np.abs(single - vertices).max(initial=0) > HARMLESS_MOVE * extent
    mesh = Mesh(vertices if is_far and np.isfinite(single).all() else single, faces, normals)
    if is_far or former is not None:
        old_vertices, old_faces = former or (single, faces)
        mesh.former = lambda: Mesh(old_vertices.astype(np.float32), old_faces)
    return mesh
