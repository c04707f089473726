"""From spectral kernels to footprints: neighbour search, corner values, and their linearisation."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from hktex.kernels.model import GEOMETRY, SHAPE, SHARPNESS, THRESHOLD, Footprints, Geometry
from hktex.utils.arrays import Array, DeviceArray, like, namespace
from hktex.utils.parallel import compiled, in_chunks, uint32

# Shape columns, in the paper's own units.
ANGLE, ANISOTROPY, SHAPE_THRESHOLD, SHAPE_SHARPNESS = range(4)
# Terms of a linearised quantity. Its derivatives by angle and by anisotropy follow these.
VALUE, BY_X, BY_Y = range(3)
# Stored format: what every squared side of an embedded triangle gains, as a share of their mean.
SIDE_PADDING = 1e-4


@compiled
def _distances(
    embedding: Array, corners: Array, sources: Array, kernels: Array, vertices: Array, result: Array
) -> None:
    for pair in range(len(kernels)):
        kernel = kernels[pair]
        squared = 0.0
        by_second = 0.0
        by_third = 0.0
        first = corners[kernel, 0]
        second = corners[kernel, 1]
        third = corners[kernel, 2]
        for mode in range(embedding.shape[1]):
            gap = sources[kernel, mode] - embedding[vertices[pair], mode]
            squared += gap * gap
            by_second += gap * (embedding[second, mode] - embedding[first, mode])
            by_third += gap * (embedding[third, mode] - embedding[first, mode])
        result[pair, 0] = squared
        result[pair, 1] = 2 * by_second
        result[pair, 2] = 2 * by_third


def pair_distances(
    embedding: Array, corners: Array, sources: Array, kernels: Array, vertices: Array
) -> Array:
    """Return the (pairs, 5) squared biharmonic distances and derivatives, laid out as the heat is."""
    result = np.zeros((len(kernels), 5))
    in_chunks(
        lambda a, b: _distances(
            embedding, corners, sources, kernels[a:b], vertices[a:b], result[a:b]
        ),
        len(kernels),
    )
    return result


class Triangles(NamedTuple):
    """These are faces as they lie in the embedding, with corners at (0, 0), (base, 0) and (along,
    height).
    """

    base: Array
    along: Array
    height: Array


def embedded_triangles(corners: Array) -> Triangles:
    """Lay (F, 3, D) corners flat. Sides gain a little length, so that no face is degenerate."""
    squares = ((corners - np.roll(corners, -1, 1)).astype(np.float64) ** 2).sum(2)
    first, second, third = (squares + SIDE_PADDING * squares.mean(1, keepdims=True) + 1e-12).T
    along = (first + third - second) / (2 * np.sqrt(first))
    return Triangles(np.sqrt(first), along, np.sqrt(third - along**2))


def coefficients(triangles: Triangles, heat: Array, distance: Array) -> Array:
    """Return the chart's offsets and the gain as (P, 5, terms), from (P, 3, terms) values at the
    corners.

    Term 0 is a value and the rest are its derivatives. The source is placed in the plane of the
    embedded triangle from its three distances; what is left of them dims the gain. With squared
    distances d0, d1 and d2 to the corners at (0, 0), (b, 0) and (a, h):

        x = (d0 - d1 + b²) / 2b
        y = (d0 - d2 + a² + h² - 2 a x) / 2h
        rest = d0 - x² - y²
        gain at corner i = heat_i * exp(-rest)

    so that heat * exp(-d) = gain * exp(-|point - (x, y)|²) all over the face. The derivative of
    `rest` is d0' - 2 (x x' + y y'), and that of the gain (heat' - heat * rest') * exp(-rest).
    """
    base, along, height = (part[:, None] for part in triangles)
    is_value = np.arange(heat.shape[2]) == VALUE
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
    """Return an upper bound on the heat in each face, from (P, 3) values at the corners."""
    sag = (
        triangles.base**2
        + (triangles.along - triangles.base) ** 2
        + triangles.along**2
        + 2 * triangles.height**2
    ) / 6
    hottest = reduce(np.maximum, heat.T)
    nearest = reduce(np.minimum, distance.T)
    return hottest * np.exp(np.minimum(sag - nearest, 20))


@compiled
def _extrapolate(
    rows: Array, slopes: Array, owner: Array, moves: Array, charts: Array, gains: Array
) -> None:
    for pair in range(len(owner)):
        kernel = uint32(owner[pair])
        for row in range(5):
            value = rows[pair, row]
            for term in range(4):
                value += slopes[pair, row, term] * moves[kernel, term]
            if row < 2:
                charts[pair, 3 * row] = value
            else:
                gains[pair, row - 2] = value


@compiled
def _pull_back(slopes: Array, owner: Array, charts: Array, gains: Array, result: Array) -> None:
    for pair in range(len(owner)):
        for term in range(4):
            total = (
                slopes[pair, 0, term] * charts[pair, 0] + slopes[pair, 1, term] * charts[pair, 3]
            )
            for row in range(3):
                total += slopes[pair, 2 + row, term] * gains[pair, row]
            result[uint32(owner[pair]), term] += total


class LinearisedFootprints(Footprints):
    """These are exact where they were built, and first-order in position, angle and anisotropy from
    there.

    Compiled loops serve numpy values, and the same formulas as products serve torch ones.
    """

    def __init__(
        self,
        kernel: Array,
        face: Array,
        turns: Array,
        triangles: Triangles,
        rows: Array,
        values: DeviceArray,
    ) -> None:
        self.kernel = kernel
        self.face = face
        self.turns = turns
        zero = 0 * triangles.base
        charts = np.stack([zero, triangles.base, triangles.along, zero, zero, triangles.height], 1)
        self._charts, self._rows, self._slopes = (
            like(np.ascontiguousarray(part, np.float32), values)
            for part in (charts, rows[..., 0], rows[..., 1:])
        )
        self._owner = like(kernel.astype(np.int64), values)
        self._start = values[:, :4] + 0

    def geometry(self, values: DeviceArray) -> Geometry:
        xp = namespace(values)
        moves = values[:, :4] - self._start
        charts = self._charts + 0
        if xp is np:
            gains = np.empty((len(charts), 3), np.float32)

            def work(start: int, stop: int) -> None:
                rows, slopes, owner, *outputs = (
                    part[start:stop]
                    for part in (self._rows, self._slopes, self._owner, charts, gains)
                )
                _extrapolate(rows, slopes, owner, moves, *outputs)

            in_chunks(work, len(charts), 4096)
        else:
            rows = self._rows + xp.einsum("pij,pj->pi", self._slopes, moves[self._owner])
            charts[:, ::3] = rows[:, :2]
            gains = rows[:, 2:] + 0
        shapes = values[:, SHAPE]
        zero = 0 * values[:, 0]
        warp = [zero, zero + 1, zero, zero, zero, zero + 1]
        steps = [shapes[:, SHAPE_SHARPNESS], shapes[:, SHAPE_THRESHOLD]]
        return Geometry(charts, gains, xp.stack(warp + steps, 1))

    def backward(self, values: DeviceArray, gradient: Geometry) -> DeviceArray:
        xp = namespace(values)
        result = xp.zeros_like(values[:, GEOMETRY])
        if xp is np:
            _pull_back(self._slopes, self._owner, gradient.charts, gradient.gains, result)
        else:
            d_rows = xp.concatenate([gradient.charts[:, ::3], gradient.gains], 1)
            result[:, :4].index_add_(0, self._owner, xp.einsum("pij,pi->pj", self._slopes, d_rows))
        result[:, SHAPE][:, SHAPE_THRESHOLD] = gradient.profiles[:, THRESHOLD]
        result[:, SHAPE][:, SHAPE_SHARPNESS] = gradient.profiles[:, SHARPNESS]
        return result
