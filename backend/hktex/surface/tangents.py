"""Tangent frames from UVs, by Mikkelsen's rule (MikkTSpace), which Blender and glTF share."""

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.surface.topology import connected_groups
from hktex.utils.arrays import Array, unit


def _flattened(vectors: Array, normals: Array) -> Array:
    return unit(vectors - normals * (vectors * normals).sum(-1, keepdims=True))


def _partners(mesh: Mesh) -> tuple[Array, Array, Array]:
    """Return, as (3F,) corners, each half-edge's head, and the corners across from its two ends."""
    half_edges = np.arange(mesh.faces.size)
    following = half_edges - half_edges % 3 + (half_edges + 1) % 3
    others = mesh.radial
    same_way = mesh.welded.ravel()[others] == mesh.welded.ravel()
    at_tail = np.where(same_way, others, following[others])
    at_head = np.where(same_way, following[others], others)
    return following, at_tail, at_head


def corner_fans(mesh: Mesh, is_open: Array) -> Array:
    """Number the (3F,) corners by their runs around a vertex, across the marked half-edges."""
    heads, at_tail, at_head = _partners(mesh)
    ours = np.r_[np.flatnonzero(is_open), heads[is_open]]
    theirs = np.r_[at_tail[is_open], at_head[is_open]]
    return connected_groups(len(heads), np.stack([ours, theirs], 1))


def _fans(mesh: Mesh, uvs: Array, signs: Array) -> Array:
    """Number the (3F,) corners by their runs that have one normal, UV and handedness."""
    heads, at_tail, at_head = _partners(mesh)
    marks = np.column_stack(
        [mesh.corner_normals.reshape(-1, 3), uvs.reshape(-1, 2), signs.repeat(3)]
    )
    alike = (marks == marks[at_tail]).all(1) & (marks[heads] == marks[at_head]).all(1)
    return corner_fans(mesh, alike)


def mikk_tangents(mesh: Mesh, uvs: Array) -> Array:
    """Return the (F, 3, 4) unit tangents at the corners, each with the sign of its bitangent."""
    corners = mesh.vertices[mesh.faces] / mesh.scale
    normals = mesh.corner_normals
    first, second = (corners[:, index] - corners[:, 0] for index in (1, 2))
    (u1, v1), (u2, v2) = ((uvs[:, index] - uvs[:, 0]).astype(float).T for index in (1, 2))
    signs = np.where(u1 * v2 - u2 * v1 < 0, -1.0, 1.0)
    along_u = unit(first * v2[:, None] - second * v1[:, None]) * signs[:, None]
    to_next, to_previous = (
        _flattened(np.roll(corners, step, 1) - corners, normals) for step in (-1, 1)
    )
    angles = np.arccos((to_next * to_previous).sum(2, keepdims=True).clip(-1, 1))
    shares = (_flattened(along_u[:, None], normals) * angles).reshape(-1, 3)
    fans = _fans(mesh, uvs, signs)
    sums = np.stack([np.bincount(fans, column) for column in shares.T], 1)[fans].reshape(-1, 3, 3)
    # Where the UVs have no area, any direction along the surface will do.
    tangents = unit(np.where(sums.any(2, keepdims=True), sums, to_next))
    return np.dstack([tangents, np.repeat(signs[:, None], 3, 1)]).astype(np.float32)
