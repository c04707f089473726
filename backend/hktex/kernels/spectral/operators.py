"""Isotropic and anisotropic Laplace-Beltrami operators, on curvature frames."""

import numpy as np
from scipy import sparse

from hktex.surface.mesh import Mesh
from hktex.surface.topology import face_patches
from hktex.utils.arrays import Array

# Stored format: all of these.
# The paper scales a mesh to a longest side of 2. An area does not change under rotation, and
# this one is typical of such meshes.
AREA = 8.0
SMOOTHING_ROUNDS = 4
# The curvature difference, on a surface of area 1, below which the smooth field takes over.
FLAT_CURVATURE = 0.2
LEAST_HEIGHT = 1e-4
# Twice the smooth field's first angle. It is odd, so that no symmetry cancels it.
SEED_ANGLE = 0.74


def _edge_vectors(mesh: Mesh) -> Array:
    """Return the (F, 3) complex side vectors in each face's frame.

    Slivers are given a little height.
    """
    base, along, height = mesh.frames.T
    apex = along + 1j * np.maximum(height, LEAST_HEIGHT * mesh.edge_lengths.max(1))
    return np.stack([base, apex - base, -apex], 1)


def _carry(mesh: Mesh, doubled: Array, sides: Array) -> Array:
    """Bring line fields, as doubled angles, across each of `sides` from the face beyond it."""
    turns = np.exp(2j * np.angle(_edge_vectors(mesh).ravel()))
    others = mesh.radial[sides]
    relative = doubled[others // 3] * turns[others].conj()
    same_way = mesh.welded.ravel()[others] == mesh.welded.ravel()[sides]
    return np.where(same_way, relative.conj(), relative) * turns[sides]


def _smooth_field(mesh: Mesh) -> Array:
    """Return one direction per patch, spread from its first face by parallel transport."""
    doubled = np.zeros(len(mesh.faces), complex)
    reached = np.zeros(len(mesh.faces), bool)
    patches = face_patches(mesh.radial)
    seeds = np.unique(patches, return_index=True)[1]
    doubled[seeds] = np.exp(1j * SEED_ANGLE)
    reached[seeds] = True
    while not reached.all():
        sides = np.flatnonzero(~np.repeat(reached, 3) & reached[mesh.radial // 3])
        faces, first = np.unique(sides // 3, return_index=True)
        doubled[faces] = _carry(mesh, doubled, sides[first])
        reached[faces] = True
    return doubled


def frame_angles(mesh: Mesh, kind: str) -> Array:
    """Return the (F,) angle, in each face's frame, of the direction of greatest curvature or of a
    smooth field.

    Doubled angles have no sign to align, and fade smoothly where curvature has no direction.
    """
    smooth = _smooth_field(mesh)
    if kind == "smooth":
        return np.angle(smooth) / 2
    sides = _edge_vectors(mesh)
    everyone = np.arange(mesh.faces.size)
    corners = mesh.vertices[mesh.faces] / mesh.scale
    edges = np.roll(corners, -1, 1) - corners
    normals = np.cross(edges[:, 0], edges[:, 1])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    inward = np.cross(normals[:, None], edges).reshape(-1, 3)
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-300)
    inner = mesh.radial != everyone
    # The sine of the fold, unlike its angle, does not jump where a sheet doubles back.
    folds = -(inward[mesh.radial] * np.repeat(normals, 3, 0)).sum(1) * inner
    bending = -(folds.reshape(-1, 3) * np.abs(sides) * np.exp(2j * np.angle(sides))).sum(1) / 2
    areas = mesh.areas
    for _ in range(SMOOTHING_ROUNDS):
        bending = (bending + _carry(mesh, bending, everyone).reshape(-1, 3).sum(1)) / 4
        areas = (areas + areas[mesh.radial // 3].reshape(-1, 3).sum(1)) / 4
    return np.angle(bending + FLAT_CURVATURE * areas * smooth) / 2


def proper_faces(mesh: Mesh) -> Array:
    return (mesh.welded != np.roll(mesh.welded, 1, 1)).all(1)


def stiffness(
    mesh: Mesh, frames: Array, angle: float = 0.0, anisotropy: float = 0.0
) -> sparse.csr_array:
    """Return the paper's W. Heat spreads along `angle`, and 1 + `anisotropy` times slower across
    it.
    """
    proper = proper_faces(mesh)
    opposite = (
        np.roll(_edge_vectors(mesh), -1, 1)[proper]
        * np.exp(-1j * (frames[proper] + angle))[:, None]
    )
    areas = np.abs((opposite[:, 0].conj() * opposite[:, 1]).imag) / 2
    along, across = opposite.real, opposite.imag
    products = (
        along[:, :, None] * along[:, None] / (1 + anisotropy) + across[:, :, None] * across[:, None]
    )
    rows = np.repeat(mesh.welded[proper], 3, 1)
    columns = np.tile(mesh.welded[proper], 3)
    weights = products / (4 * areas[:, None, None])
    return sparse.csr_array(
        (weights.ravel(), (rows.ravel(), columns.ravel())), shape=(mesh.welded_count,) * 2
    )


def vertex_masses(mesh: Mesh) -> Array:
    """Return the diagonal of the paper's M: a third of the area around each welded vertex."""
    sides = _edge_vectors(mesh)
    areas = np.abs((sides[:, 0].conj() * sides[:, 1]).imag) / 2 * proper_faces(mesh)
    return AREA * np.maximum(np.bincount(mesh.welded.ravel(), np.repeat(areas / 3, 3)), 1e-14)
