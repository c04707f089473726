"""From spectral kernels to footprints: neighbour search, corner values, and their linearisation."""

from typing import NamedTuple

import numpy as np

from hktex.arrays import Array, DeviceArray, like, namespace, run_starts
from hktex.kernels.model import GEOMETRY, SHAPE, SHARPNESS, THRESHOLD, Footprints, Geometry
from hktex.parallel import compiled, in_chunks

# Shape columns, in the paper's own units.
ANGLE, ANISOTROPY, STEP_THRESHOLD, STEP_SHARPNESS = range(4)


@compiled
def _distances(
    embedding: Array, corners: Array, sources: Array, kernels: Array, vertices: Array, result: Array
) -> None:
    for pair in range(len(kernels)):
        kernel, squared, by_second, by_third = kernels[pair], 0.0, 0.0, 0.0
        first, second, third = corners[kernel, 0], corners[kernel, 1], corners[kernel, 2]
        for mode in range(embedding.shape[1]):
            gap = sources[kernel, mode] - embedding[vertices[pair], mode]
            squared += gap * gap
            by_second += gap * (embedding[second, mode] - embedding[first, mode])
            by_third += gap * (embedding[third, mode] - embedding[first, mode])
        result[pair, 0], result[pair, 1], result[pair, 2] = squared, 2 * by_second, 2 * by_third


def pair_distances(
    embedding: Array, corners: Array, sources: Array, kernels: Array, vertices: Array
) -> Array:
    """(pairs, 5) squared biharmonic distances and derivatives, laid out as the heat is."""
    result = np.zeros((len(kernels), 5))
    in_chunks(
        lambda a, b: _distances(
            embedding, corners, sources, kernels[a:b], vertices[a:b], result[a:b]
        ),
        len(kernels),
    )
    return result


class Triangles(NamedTuple):
    """Faces as they lie in the embedding: corners at (0, 0), (base, 0) and (along, height)."""

    base: Array
    along: Array
    height: Array


def embedded_triangles(corners: Array) -> Triangles:
    """From (F, 3, D) corners. Sides gain a little length, so that none is flat."""
    squares = ((corners - np.roll(corners, -1, 1)).astype(np.float64) ** 2).sum(2)
    first, second, third = (squares + 1e-4 * squares.mean(1, keepdims=True) + 1e-12).T
    along = (first + third - second) / (2 * np.sqrt(first))
    return Triangles(np.sqrt(first), along, np.sqrt(third - along**2))


def coefficients(triangles: Triangles, heat: Array, distance: Array) -> Array:
    """(P, 5, terms): the chart's offsets and the gain, from (P, 3, terms) values at the corners.

    Term 0 is a value and the rest are its derivatives. The source is placed in the plane of the
    embedded triangle from its three distances; what is left of them dims the gain.
    """
    base, along, height = (part[:, None] for part in triangles)
    is_value = np.arange(heat.shape[2]) == 0
    x = (distance[:, 0] - distance[:, 1] + base**2 * is_value) / (2 * base)
    y = (distance[:, 0] - distance[:, 2] + (along**2 + height**2) * is_value - 2 * along * x) / (
        2 * height
    )
    rest = distance[:, 0] - (x[:, :1] * x + y[:, :1] * y) * (2 - is_value)
    dimming = np.exp(-np.clip(rest[:, None, :1], -20, 40))
    gain = dimming * (heat - heat[..., :1] * (rest * ~is_value)[:, None])
    gain[:, 1:] -= gain[:, :1]
    return np.concatenate([-x[:, None], -y[:, None], gain], 1)


def peak_bound(triangles: Triangles, heat: Array, distance: Array) -> Array:
    """An upper bound on the heat in each face, from (P, 3) values at the corners."""
    sag = (
        triangles.base**2
        + (triangles.along - triangles.base) ** 2
        + triangles.along**2
        + 2 * triangles.height**2
    ) / 6
    return heat.max(1) * np.exp(np.minimum(sag - distance.min(1), 20))


class LinearisedFootprints(Footprints):
    """Exact where they were built, and first-order in position, angle and anisotropy until the
    next rebuild.
    """

    def __init__(
        self, kernel: Array, face: Array, triangles: Triangles, rows: Array, values: DeviceArray
    ) -> None:
        self.kernel, self.face = kernel, face
        fixed = np.stack([triangles.base, triangles.along, 0 * triangles.base, triangles.height], 1)
        self._fixed, self._rows = (
            like(part.astype(np.float32), values) for part in (fixed, rows[..., 0])
        )
        self._slopes = like(np.ascontiguousarray(rows[..., 1:], np.float32), values)
        self._owner, self._start = like(kernel.astype(np.int64), values), values[:, :4] + 0
        self._firsts = np.flatnonzero(run_starts(kernel))

    def geometry(self, values: DeviceArray) -> Geometry:
        xp, shapes, fixed = namespace(values), values[:, SHAPE], self._fixed
        rows = self._rows + xp.einsum(
            "pij,pj->pi", self._slopes, (values[:, :4] - self._start)[self._owner]
        )
        charts = xp.concatenate([rows[:, :1], fixed[:, :2], rows[:, 1:2], fixed[:, 2:]], 1)
        zero = 0 * shapes[:, 0]
        columns = [
            zero,
            zero + 1,
            zero,
            zero,
            zero,
            zero + 1,
            shapes[:, STEP_SHARPNESS],
            shapes[:, STEP_THRESHOLD],
        ]
        return Geometry(charts, rows[:, 2:] + 0, xp.stack(columns, 1))

    def backward(self, values: DeviceArray, gradient: Geometry) -> DeviceArray:
        xp = namespace(values)
        d_rows = xp.concatenate([gradient.charts[:, ::3], gradient.gains], 1)
        shares, result = (
            xp.einsum("pij,pi->pj", self._slopes, d_rows),
            xp.zeros_like(values[:, GEOMETRY]),
        )
        if xp is not np:
            result[:, :4].index_add_(0, self._owner, shares)
        elif len(shares):
            result[self.kernel[self._firsts], :4] = np.add.reduceat(shares, self._firsts)
        result[:, SHAPE][:, STEP_THRESHOLD] = gradient.shapes[:, THRESHOLD]
        result[:, SHAPE][:, STEP_SHARPNESS] = gradient.shapes[:, SHARPNESS]
        return result
