"""Isotropic and anisotropic Laplace-Beltrami operators, on curvature frames."""

import numpy as np
from scipy import sparse

from hktex.arrays import Array
from hktex.surface.mesh import Mesh
from hktex.surface.topology import face_patches

# The paper scales a mesh to a longest side of 2. An area does not change under rotation, and
# this one is typical of such meshes.
AREA = 8.0
SMOOTHING_ROUNDS = 4
# The curvature difference, on a surface of area 1, below which the smooth field takes over.
FLAT_CURVATURE = 0.2
LEAST_HEIGHT = 1e-4


def _sides(mesh: Mesh) -> Array:
    """(F, 3) complex side vectors in each face's frame. Slivers are given a little height."""
    base, along, height = mesh.frames.T
    apex = along + 1j * np.maximum(height, LEAST_HEIGHT * mesh.side_lengths.max(1))
    return np.stack([base, apex - base, -apex], 1)


def _carry(mesh: Mesh, doubled: Array, sides: Array) -> Array:
    """Bring line fields, as doubled angles, across each of `sides` from the face beyond it."""
    turns, others = np.exp(2j * np.angle(_sides(mesh).ravel())), mesh.rings[sides]
    relative = doubled[others // 3] * turns[others].conj()
    same_way = mesh.welded.ravel()[others] == mesh.welded.ravel()[sides]
    return np.where(same_way, relative.conj(), relative) * turns[sides]


def _smooth_field(mesh: Mesh) -> Array:
    """One direction per patch, spread from its first face by parallel transport."""
    doubled, reached = np.zeros(len(mesh.faces), complex), np.zeros(len(mesh.faces), bool)
    patches = face_patches(mesh.rings)
    seeds = np.unique(patches, return_index=True)[1]
    # An odd angle, so that no symmetry of the mesh can cancel it against the curvature.
    doubled[seeds], reached[seeds] = np.exp(0.74j), True
    while not reached.all():
        sides = np.flatnonzero(~np.repeat(reached, 3) & reached[mesh.rings // 3])
        faces, first = np.unique(sides // 3, return_index=True)
        doubled[faces], reached[faces] = _carry(mesh, doubled, sides[first]), True
    return doubled


def frame_angles(mesh: Mesh, kind: str) -> Array:
    """(F,) angle, in each face's frame, of the direction of greatest curvature or of a smooth
    field.

    Doubled angles have no sign to align, and fade smoothly where curvature has no direction.
    """
    smooth = _smooth_field(mesh)
    if kind == "smooth":
        return np.angle(smooth) / 2
    sides, everyone = _sides(mesh), np.arange(mesh.faces.size)
    corners = mesh.vertices[mesh.faces] / mesh.scale
    edges = np.roll(corners, -1, 1) - corners
    normals = np.cross(edges[:, 0], edges[:, 1])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    inward = np.cross(normals[:, None], edges).reshape(-1, 3)
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-300)
    inner = mesh.rings != everyone
    # The sine of the fold, unlike its angle, does not jump where a sheet doubles back.
    folds = -(inward[mesh.rings] * np.repeat(normals, 3, 0)).sum(1) * inner
    bending = -(folds.reshape(-1, 3) * np.abs(sides) * np.exp(2j * np.angle(sides))).sum(1) / 2
    areas = mesh.areas
    for _ in range(SMOOTHING_ROUNDS):
        bending = (bending + _carry(mesh, bending, everyone).reshape(-1, 3).sum(1)) / 4
        areas = (areas + areas[mesh.rings // 3].reshape(-1, 3).sum(1)) / 4
    return np.angle(bending + FLAT_CURVATURE * areas * smooth) / 2


def proper_faces(mesh: Mesh) -> Array:
    return (mesh.welded != np.roll(mesh.welded, 1, 1)).all(1)


def stiffness(
    mesh: Mesh, frames: Array, angle: float = 0.0, anisotropy: float = 0.0
) -> sparse.csr_array:
    """The paper's W. Heat spreads along `angle`, and 1 + `anisotropy` times slower across it."""
    proper = proper_faces(mesh)
    opposite = (
        np.roll(_sides(mesh), -1, 1)[proper] * np.exp(-1j * (frames[proper] + angle))[:, None]
    )
    areas = np.abs((opposite[:, 0].conj() * opposite[:, 1]).imag) / 2
    along, across = opposite.real, opposite.imag
    products = (
        along[:, :, None] * along[:, None] / (1 + anisotropy) + across[:, :, None] * across[:, None]
    )
    rows, columns = np.repeat(mesh.welded[proper], 3, 1), np.tile(mesh.welded[proper], 3)
    weights = products / (4 * areas[:, None, None])
    return sparse.csr_array(
        (weights.ravel(), (rows.ravel(), columns.ravel())), shape=(mesh.welded_count,) * 2
    )


def vertex_masses(mesh: Mesh) -> Array:
    """The diagonal of the paper's M: a third of the area around each welded vertex."""
    sides = _sides(mesh)
    areas = np.abs((sides[:, 0].conj() * sides[:, 1]).imag) / 2 * proper_faces(mesh)
    return AREA * np.maximum(np.bincount(mesh.welded.ravel(), np.repeat(areas / 3, 3)), 1e-14)
