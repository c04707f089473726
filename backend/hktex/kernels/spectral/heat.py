"""The normalised heat kernel at vertices, with its derivatives: once per (kernel, vertex) pair.

The kernel is linear inside a face, so these are the only sums over modes that a fit needs.
"""

from typing import Any, NamedTuple

import numpy as np

from hktex.kernels.spectral.basis import ANGLES, ANISOTROPIES, NODES, Basis
from hktex.utils import simd
from hktex.utils.arrays import Array, DeviceArray, like, namespace, to_host
from hktex.utils.parallel import compiled, in_chunks, inlined
from hktex.utils.simd import WIDTH, Float8, load, store

PAIRS_AT_ONCE = 20_000
# Rows of the result: the heat, and its derivatives by two barycentrics, angle and anisotropy.
TERMS = 5


class Sources(NamedTuple):
    corners: Array  # (K, 3) welded vertices
    barycentrics: Array  # (K, 3)
    nodes: Array  # (K, 4) corners of the kernel's cell of the grid
    weights: Array  # (K, 3, 4) bilinear weights, and their derivatives by angle and by anisotropy


def grid_weights(angles: Array, anisotropies: Array) -> tuple[Array, Array]:
    """Return the nodes and weights that interpolate in the angle and in log(1 + anisotropy)."""
    cells, shares, slopes = [], [], []
    for knots, value, slope in (
        (ANGLES, angles, 1.0),
        (np.log1p(ANISOTROPIES), np.log1p(anisotropies), 1 / (1 + anisotropies)),
    ):
        cell = np.clip(np.searchsorted(knots, value, "right") - 1, 0, len(knots) - 2)
        span = np.diff(knots)[cell]
        share = (value - knots[cell]) / span
        cells.append(cell[:, None] + [0, 1])
        shares.append(np.stack([1 - share, share], 1))
        slopes.append((slope / span)[:, None] * [-1, 1])
    nodes = cells[0][:, :, None] * len(ANISOTROPIES) + cells[1][:, None]
    factors = (shares[0], shares[1]), (slopes[0], shares[1]), (shares[0], slopes[1])
    weights = np.stack(
        [(first[:, :, None] * second[:, None]).reshape(-1, 4) for first, second in factors], 1
    )
    return nodes.reshape(-1, 4), weights.astype(np.float32)


@inlined
def _blend(
    table: Array, row: int, sources: Sources, kernel: int, modes: int, mode: int
) -> tuple[Float8, Float8, Float8]:
    """Return eight interpolated modes, and their derivatives by angle and by anisotropy."""
    value = by_angle = by_anisotropy = simd.splat(0.0)
    for corner in range(4):
        node = load(table, row, sources.nodes[kernel, corner] * modes + mode)
        value = value + node * sources.weights[kernel, 0, corner]
        by_angle = by_angle + node * sources.weights[kernel, 1, corner]
        by_anisotropy = by_anisotropy + node * sources.weights[kernel, 2, corner]
    return value, by_angle, by_anisotropy


@inlined
def _source_terms(basis: Basis, sources: Sources, kernel: int, time: float, terms: Array) -> None:
    """Fill (TERMS, M) with exp(-t λ) φ(source) / h(source, source), and its derivatives."""
    modes = terms.shape[1]
    corners = sources.corners[kernel]
    weights = sources.barycentrics[kernel]
    peak = d_second = d_third = d_angle = d_anisotropy = simd.splat(0.0)
    for mode in range(0, modes, WIDTH):
        first = _blend(basis.vectors, corners[0], sources, kernel, modes, mode)
        second = _blend(basis.vectors, corners[1], sources, kernel, modes, mode)
        third = _blend(basis.vectors, corners[2], sources, kernel, modes, mode)
        rate, rate_by_angle, rate_by_anisotropy = _blend(
            basis.values, basis.component[corners[0]], sources, kernel, modes, mode
        )
        decay = simd.exp(rate * -time)
        value = first[0] * weights[0] + second[0] * weights[1] + third[0] * weights[2]
        by_angle = first[1] * weights[0] + second[1] * weights[1] + third[1] * weights[2]
        by_anisotropy = first[2] * weights[0] + second[2] * weights[1] + third[2] * weights[2]
        cooling_by_angle = value * rate_by_angle * time
        cooling_by_anisotropy = value * rate_by_anisotropy * time
        store(terms, 0, mode, decay * value)
        store(terms, 1, mode, decay * (second[0] - first[0]))
        store(terms, 2, mode, decay * (third[0] - first[0]))
        store(terms, 3, mode, decay * (by_angle - cooling_by_angle))
        store(terms, 4, mode, decay * (by_anisotropy - cooling_by_anisotropy))
        peak = peak + decay * value * value
        d_second = d_second + decay * value * (second[0] - first[0]) * 2.0
        d_third = d_third + decay * value * (third[0] - first[0]) * 2.0
        d_angle = d_angle + decay * value * (by_angle * 2.0 - cooling_by_angle)
        d_anisotropy = d_anisotropy + decay * value * (by_anisotropy * 2.0 - cooling_by_anisotropy)
    scale = 1.0 / max(simd.total(peak), 1e-20)
    d_peak = (
        simd.total(d_second),
        simd.total(d_third),
        simd.total(d_angle),
        simd.total(d_anisotropy),
    )
    for mode in range(0, modes, WIDTH):
        normalised = load(terms, 0, mode) * scale
        store(terms, 0, mode, normalised)
        for row in range(1, TERMS):
            store(terms, row, mode, (load(terms, row, mode) - normalised * d_peak[row - 1]) * scale)


@compiled
def _pair_heat(
    basis: Basis,
    sources: Sources,
    time: float,
    kernels: Array,
    vertices: Array,
    terms: Array,
    heat: Array,
) -> None:
    modes = terms.shape[1]
    for pair in range(len(kernels)):
        kernel = kernels[pair]
        if pair == 0 or kernel != kernels[pair - 1]:
            _source_terms(basis, sources, kernel, time, terms)
        value = d_second = d_third = d_angle = d_anisotropy = simd.splat(0.0)
        for mode in range(0, modes, WIDTH):
            here, by_angle, by_anisotropy = _blend(
                basis.vectors, vertices[pair], sources, kernel, modes, mode
            )
            source = load(terms, 0, mode)
            value = value + source * here
            d_second = d_second + load(terms, 1, mode) * here
            d_third = d_third + load(terms, 2, mode) * here
            d_angle = d_angle + (load(terms, 3, mode) * here + source * by_angle)
            d_anisotropy = d_anisotropy + (load(terms, 4, mode) * here + source * by_anisotropy)
        store(
            heat,
            pair,
            0,
            simd.totals((value, d_second, d_third, d_angle, d_anisotropy, value, value, value)),
        )


def fused_heat(
    basis: Basis, sources: Sources, time: float, kernels: Array, vertices: Array
) -> Array:
    """Compute the (pairs, TERMS) heat on the CPU. The pairs are sorted by kernel."""
    heat = np.empty((len(kernels), WIDTH), np.float32)

    def work(start: int, stop: int) -> None:
        part = slice(start, stop)
        terms = np.empty((TERMS, basis.values.shape[1] // NODES), np.float32)
        _pair_heat(basis, sources, time, kernels[part], vertices[part], terms, heat[part])

    in_chunks(work, len(kernels))
    return heat[:, :TERMS]


def tensor_heat(
    vectors: DeviceArray,
    basis: Basis,
    sources: Sources,
    time: float,
    kernels: Array,
    vertices: Array,
) -> Array:
    """Compute what `fused_heat` does in torch, on the device that the (V, NODES, M) `vectors` are
    on.
    """
    torch = namespace(vectors)
    parts = [np.zeros((0, TERMS), np.float32)]
    for start in range(0, len(kernels), PAIRS_AT_ONCE):
        present, pair_kernel = np.unique(
            kernels[start : start + PAIRS_AT_ONCE], return_inverse=True
        )
        corners, barycentrics, nodes, weights = (like(part[present], vectors) for part in sources)
        rates = like(
            basis.values.reshape(len(basis.values), NODES, -1)[
                basis.component[sources.corners[present, :1]], sources.nodes[present]
            ],
            vectors,
        )
        pair_kernel = like(pair_kernel, vectors)
        at = like(vertices[start : start + PAIRS_AT_ONCE], vectors)
        gathered = (
            vectors[corners[:, :, None], nodes[:, None]],
            vectors[at[:, None], nodes[pair_kernel]],
            rates,
        )

        def heat(
            points: Any, blend: Any, gathered: Any = gathered, pair_kernel: Any = pair_kernel
        ) -> Any:
            source = torch.einsum("kc,kn,kcnm->km", points, blend, gathered[0])
            cooled = torch.exp(-time * torch.einsum("kn,knm->km", blend, gathered[2])) * source
            here = torch.einsum("pn,pnm->pm", blend[pair_kernel], gathered[1])
            return (cooled[pair_kernel] * here).sum(1) / (cooled * source).sum(1)[pair_kernel]

        # A pair depends on one kernel, so one forward pass gives a derivative for all of them.
        point = barycentrics.contiguous()
        blend = weights[:, 0].contiguous()
        moves = [
            (torch.zeros_like(point) + point.new_tensor(step), 0 * blend)
            for step in ((-1, 1, 0), (-1, 0, 1))
        ]
        moves += [(0 * point, weights[:, row].contiguous()) for row in (1, 2)]
        results = [torch.func.jvp(heat, (point, blend), move) for move in moves]
        parts.append(to_host(torch.stack([results[0][0], *(slope for _, slope in results)], 1)))
    return np.concatenate(parts)
