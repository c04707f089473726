"""Mend what generated meshes and scans come with: faces wound both ways, and shells nobody sees."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hktex.gltf.primitives import Primitive
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array

HIDDEN = 1e-3  # the mean visibility under which a shell counts as never seen


def reversed_faces(mesh: Mesh) -> Array:
    """Mark the (F,) faces that are wound against most of their shell."""
    count = len(mesh.faces)
    edges = np.flatnonzero(mesh.radial[mesh.radial] == np.arange(3 * count))
    edges = edges[mesh.radial[edges] > edges]
    others = mesh.radial[edges]
    disagrees = mesh.welded.ravel()[edges] == mesh.welded.ravel()[others]
    if not disagrees.any():
        return np.zeros(count, bool)
    # Each face is here twice, once for each side. The sides that go on into each other are joined.
    tails = np.r_[edges // 3, edges // 3 + count]
    heads = np.r_[others // 3 + count * disagrees, others // 3 + count * ~disagrees]
    graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), (2 * count,) * 2)
    fronts, backs = connected_components(graph, directed=False)[1].reshape(2, count)
    areas = np.bincount(fronts, mesh.areas, 2 * count)
    return (areas[backs] > areas[fronts]) | (areas[backs] == areas[fronts]) & (backs < fronts)


def corners_after(is_reversed: Array) -> Array:
    """Return each corner, (F, 3), as 3 x face + corner from before the marked faces were reversed."""
    places = np.arange(3 * len(is_reversed)).reshape(-1, 3)
    return np.where(is_reversed[:, None], places[:, ::-1], places)


def turned(primitive: Primitive, is_reversed: Array) -> Primitive:
    """Return a primitive with the other side of the marked faces in front."""
    if not is_reversed.any():
        return primitive
    rows = primitive.faces.ravel()[corners_after(is_reversed)].ravel()
    loose = primitive.taken(rows, np.arange(len(rows)).reshape(-1, 3))
    if "NORMAL" in loose.attributes:
        normals = loose.attributes["NORMAL"] * np.where(is_reversed, -1, 1).repeat(3)[:, None]
        loose = replace(loose, attributes=loose.attributes | {"NORMAL": normals.astype(np.float32)})
    return loose.weld()


def hidden_faces(mesh: Mesh, seen: Array) -> Array:
    """Mark the (F,) faces of the shells that no view shows, given each face's visibility."""
    shells = mesh.shells()
    means = np.bincount(shells, seen * mesh.areas) / (np.bincount(shells, mesh.areas) + 1e-300)
    return (means < HIDDEN)[shells]
