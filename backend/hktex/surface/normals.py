"""Normals as tangent vectors, which need no UVs. This rule is a stored format.

A normal N that is θ away from the shading normal n has the *lean* (N - (N·n) n) / (1 + N·n), of
length tan(θ / 2). The shortest rotation from n to the face's own normal lays it into the face,
where it is measured along the frame's axes. So a lean follows its face through any deformation.
"""

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, unit


def turned(vectors: Array, turns: Array) -> Array:
    """Return the (n, 2V) vectors after (n, 3) turns: y times the last column, then a rotation by
    (cos, sin).
    """
    cos, sin, handedness = turns.T[..., None]
    x = vectors[:, 0::2]
    y = vectors[:, 1::2] * handedness
    return np.stack([cos * x - sin * y, sin * x + cos * y], 2).reshape(vectors.shape)


def turns_of(angles: Array, mirrored: Array) -> Array:
    cos = np.cos(angles)
    return np.stack([cos, np.sin(angles), 1 - 2 * mirrored.astype(cos.dtype)], 1)


def inverted(turns: Array) -> Array:
    cos, sin, handedness = turns.T
    return np.stack([cos, -sin * handedness, handedness], 1)


def nearest_turns(mesh: Mesh, faces: Array, corners: Array) -> Array:
    """Return the turns nearest to the linear maps from these faces' frames to (n, 3, 2) points of a
    plane.
    """
    base, along, height = mesh.frames[faces].T
    first, second = ((corners[:, index] - corners[:, 0]) @ [1, 1j] for index in (1, 2))
    # The map is z -> straight * z + mirroring * conj(z), up to a positive factor.
    straight = 1j * (first * (along - 1j * height) - second * base)
    mirroring = 1j * (second * base - first * (along + 1j * height))
    mirrored = np.abs(mirroring) > np.abs(straight)
    return turns_of(np.angle(np.where(mirrored, mirroring, straight)), mirrored)


def turns_between(mesh: Mesh, starts: Array, ends: Array) -> Array:
    """Return the turns from one face's frame to another's, by the shortest rotation between their
    planes.
    """
    start = mesh.axes[starts].astype(float)
    end = mesh.axes[ends].astype(float)
    x, y = ((end[:, :2] * start[:, [axis]]).sum(2) @ [1, 1j] for axis in (0, 1))
    return turns_of(np.angle(x - 1j * y), np.zeros(len(starts), bool))


def shading_normals(mesh: Mesh, faces: Array, barycentrics: Array) -> Array:
    return unit(np.einsum("nc,ncd->nd", barycentrics, mesh.corner_normals[faces]))


def normals_of(mesh: Mesh, faces: Array, barycentrics: Array, leans: Array) -> Array:
    """Return the (n, 3) unit normals, in the mesh's coordinates, from (n, 2) leans."""
    shading = shading_normals(mesh, faces, barycentrics)
    axes = mesh.axes[faces]
    facing = (axes[:, 2] * shading).sum(1, keepdims=True)
    halfway = np.where(facing < 0, -axes[:, 2], axes[:, 2]) + shading
    in_face = np.einsum("na,nad->nd", leans, axes[:, :2])
    lean = in_face - halfway * (in_face * shading).sum(1, keepdims=True) / (1 + np.abs(facing))
    return unit(2 * lean + shading * (1 - (leans * leans).sum(1, keepdims=True)))


def degrees_between(first: Array, second: Array) -> Array:
    """Return the (n,) angles between the normals of two sets of leans."""
    squares = [1 + (leans * leans).sum(1) for leans in (first, second)]
    half_sine = np.linalg.norm(first - second, axis=1) / np.sqrt(squares[0] * squares[1])
    return np.degrees(2 * np.arcsin(np.minimum(half_sine, 1)))
