"""The grid of aligned eigendecompositions, solved one component at a time."""

from typing import NamedTuple

import numpy as np
import psutil
from scipy import linalg, sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import ArpackError, eigsh

from hktex.errors import HKTexError
from hktex.kernels.spectral import operators
from hktex.progress import Reporter
from hktex.surface.mesh import Mesh
from hktex.surface.topology import connected_groups
from hktex.utils.arrays import Array, index_hashes

# Stored format, down to START_STREAM: a reader must solve the very same basis.
ANGLES = np.radians(np.arange(0, 181, 30))
ANISOTROPIES = np.array([1.0, 5, 15, 30, 60, 100, 200])
NODES = len(ANGLES) * len(ANISOTROPIES)
DISTANCE_MODES = 64  # eigenvectors behind the biharmonic distance
LEAST_MODES = 16  # that any node of the grid keeps
# Masses are disturbed by up to this share, which parts the repeated eigenvalues of symmetric
# meshes.
MASS_JITTER = 0.01
# An odd share of a halving, so that rounding cannot change a component's count of modes.
HALVING_BIAS = 0.0137
# The eigensolver's shift, times the mass; where the hashes of the masses and its start begin.
SHIFT = -0.1
MASS_STREAM = 1  # the seed of the noise that parts equal eigenvalues
START_STREAM = 7919  # the seed of the solver's first vector

# Seconds for one vertex and one mode squared, over the whole grid, measured on two cores.
SECONDS_PER_UNIT = 2.5e-7
MAX_SECONDS = 3600


class Basis(NamedTuple):
    """Node 7 a + s is angle a and anisotropy s. Modes are padded with zeros to a multiple of 8."""

    vectors: Array  # (V, NODES * M) float32
    values: Array  # (components, NODES * M) float32
    embedding: Array  # (V, 64) Euclidean distance here is the biharmonic distance
    component: Array  # (V,)
    frames: Array  # (F,)


class Plan(NamedTuple):
    component: Array
    modes: Array
    seconds: float
    memory: float


def plan_basis(mesh: Mesh, modes: int) -> Plan:
    """Share the modes out by area, and estimate the cost."""
    proper = mesh.welded[operators.proper_faces(mesh)]
    component = connected_groups(mesh.welded_count, np.concatenate([proper[:, :2], proper[:, 1:]]))
    sizes = np.bincount(component)
    areas = np.bincount(component, operators.vertex_masses(mesh))
    halvings = np.floor(np.log2(areas.max() / areas) + HALVING_BIAS).clip(0, 30).astype(int)
    counts = np.minimum(np.maximum(modes >> halvings, min(LEAST_MODES, modes)), sizes)
    seconds = SECONDS_PER_UNIT * (sizes * counts * (counts + 64.0) / 1.25).sum() + 0.03 * len(sizes)
    memory = (
        4.0 * NODES * counts.max() * (mesh.welded_count + len(sizes))
        + 80.0 * (sizes * counts).max()
    )
    return Plan(component, counts, float(seconds), float(memory))


def check_plan(plan: Plan, solving: bool) -> None:
    available = psutil.virtual_memory().available
    if plan.memory > 0.8 * available or solving and plan.seconds > MAX_SECONDS:
        raise HKTexError(
            f"The spectral basis of this mesh would take about {plan.memory / 1e9:.1f} GB and "
            f"{plan.seconds / 60:.0f} minutes; there are {available / 1e9:.1f} GB free, and "
            "the limit is "
            f"{MAX_SECONDS // 60} minutes. Use the local model, which needs no basis."
        )


def _noise(count: int, stream: int) -> Array:
    """Return numbers in -1..1 that no library's version can change."""
    return index_hashes(count, stream) / 2.0**31 - 1


def eigenpairs(stiffness: sparse.csr_array, masses: Array, count: int) -> tuple[Array, Array]:
    """Return the lowest solutions of W Φ = M Φ Λ, rising, with Φ orthonormal under M."""
    scale = sparse.diags_array(masses**-0.5)
    symmetric = (scale @ stiffness @ scale).tocsc()
    if len(masses) <= 5 * count or len(masses) < 200:
        values, vectors = linalg.eigh(symmetric.toarray(), driver="evd")
    else:
        try:
            values, vectors = eigsh(
                symmetric, count, sigma=SHIFT / masses.sum(), v0=_noise(len(masses), START_STREAM)
            )
        except (ArpackError, RuntimeError) as error:
            raise HKTexError(
                f"The eigensolver failed on this mesh ({error}). Use the local model."
            ) from error
    order = np.argsort(values)[:count]
    return np.maximum(values[order], 0), scale @ vectors[:, order]


def align(values: Array, vectors: Array, reference: Array, masses: Array) -> tuple[Array, Array]:
    """Permute, rotate and flip eigenvectors towards `reference`. Eigenvalues are only permuted."""
    correlation = (reference.T * masses) @ vectors
    _, order = linear_sum_assignment(np.abs(correlation), maximize=True)
    left, _, right = linalg.svd(correlation[:, order].T, lapack_driver="gesvd")
    rotation = left @ right
    signs = np.where(np.diag(correlation[:, order] @ rotation) < 0, -1.0, 1.0)
    return values[order], vectors[:, order] @ (rotation * signs)


def solve_basis(mesh: Mesh, plan: Plan, frame_kind: str, report: Reporter) -> Basis:
    frames = operators.frame_angles(mesh, frame_kind)
    count = mesh.welded_count
    masses = operators.vertex_masses(mesh) * (1 + MASS_JITTER * _noise(count, MASS_STREAM))
    order = np.argsort(plan.component, kind="stable")
    ends = np.cumsum(np.bincount(plan.component))
    spans = [slice(start, end) for start, end in zip(np.r_[0, ends[:-1]], ends, strict=True)]

    def solve(angle: float, anisotropy: float, modes: Array) -> list[tuple[Array, Array]]:
        matrix = operators.stiffness(mesh, frames, angle, anisotropy)[order][:, order]
        return [
            eigenpairs(matrix[span, span], masses[order[span]], kept)
            for span, kept in zip(spans, modes, strict=True)
        ]

    isotropic = solve(0, 0, np.maximum(plan.modes, DISTANCE_MODES + 1))
    embedding = np.zeros((count, DISTANCE_MODES), np.float32)
    for span, (values, vectors) in zip(spans, isotropic, strict=True):
        used = slice(1, DISTANCE_MODES + 1)
        embedding[order[span], : len(values[used])] = vectors[:, used] / np.maximum(
            values[used], 1e-9
        )

    width = -(-int(plan.modes.max()) // 8) * 8
    all_vectors = np.zeros((count, NODES, width), np.float32)
    all_values = np.zeros((len(spans), NODES, width), np.float32)
    column_start = [
        vectors[:, :kept] for (_, vectors), kept in zip(isotropic, plan.modes, strict=True)
    ]
    for column, angle in enumerate(ANGLES):
        references = column_start
        for row, anisotropy in enumerate(ANISOTROPIES):
            node = column * len(ANISOTROPIES) + row
            report("Solving the basis", node / NODES)
            pairs = zip(solve(angle, anisotropy, plan.modes), references, spans, strict=True)
            aligned = [
                align(*pair, reference, masses[order[span]]) for pair, reference, span in pairs
            ]
            for component, (values, vectors) in enumerate(aligned):
                all_vectors[order[spans[component]], node, : len(values)] = vectors
                all_values[component, node, : len(values)] = values
            references = [vectors for _, vectors in aligned]
            column_start = references if row == 0 else column_start
    return Basis(
        all_vectors.reshape(count, -1),
        all_values.reshape(len(spans), -1),
        embedding,
        plan.component,
        frames,
    )
