"""Adam with projection, an element to a thread."""

import math
from dataclasses import dataclass

import drjit as dr
import numpy as np

from hktex.fitting.descent.optimiser import EPSILON, Limits, OptimiserSettings
from hktex.kernels.model import GEOMETRY_WIDTH, OFFSET
from hktex.utils.arrays import Array
from hktex.utils.jit import Float, Matrix, UInt, at, indices, replayed, row_at


@dataclass
class _State:
    first: Float
    second: Float
    age: Float


def _direction(state: _State, gradient: Float, decays: tuple[float, float]) -> tuple[_State, Float]:
    first = state.first + (1 - decays[0]) * (gradient - state.first)
    second = state.second + (1 - decays[1]) * (gradient * gradient - state.second)
    age = state.age + 1
    left = [dr.exp(dr.maximum(age * math.log(max(decay, 1e-9)), -30)) for decay in decays]
    step = first * dr.sqrt(1 - left[1]) / (1 - left[0]) / (dr.sqrt(second) + EPSILON)
    return _State(first, second, age), step


@replayed
def _descend(
    state: _State,
    values: Float,
    gradient: Float,
    limits: list[Float],
    factors: list[Float],
    decays: tuple[float, float],
    width: int,
) -> tuple[_State, Float]:
    rates, low, high = limits
    state, step = _direction(state, gradient, decays)
    factor = dr.select(indices(values) % width < OFFSET.stop, factors[1], factors[0])
    return state, dr.clip(values - step * rates * factor, low, high)


@replayed
def _descend_bases(
    state: _State, bases: Float, gradient: Float, rate: Float, decays: tuple[float, float]
) -> tuple[_State, Float]:
    state, step = _direction(state, gradient, decays)
    return state, dr.clip(bases - step * rate, 0, 1)


@replayed
def _turn(first: Float, turns: Float, start: int, stop: int, width: int) -> Float:
    element = indices(first)
    column = element % width
    inside = (column >= start) & (column < stop)
    is_x = (column - start) % 2 == 0
    cos, sin, handedness = row_at(turns, element // width, 3, inside)
    other = at(first, dr.select(is_x, element + 1, element - 1), inside)
    turned = dr.select(
        is_x, cos * first - sin * handedness * other, sin * other + cos * handedness * first
    )
    return dr.select(inside, turned, first)


@replayed
def _select(element: UInt, state: _State, rows: UInt, count: UInt, width: int) -> _State:
    row = at(rows, element // width)
    return _State(
        *(at(old, row * width + element % width, row < count) for old in vars(state).values())
    )


@replayed
def _halt(first: Float, marks: UInt, width: int) -> Float:
    element = indices(first)
    halted = (at(marks, element // width) != 0) & (element % width < GEOMETRY_WIDTH)
    return dr.select(halted, 0, first)


class ResidentMoments:
    """These are Adam's running statistics on the device, as `optimiser.Moments` has them on the
    host.
    """

    def __init__(self, values: Matrix, settings: OptimiserSettings) -> None:
        self._backend, (self._count, self._width) = values.backend, values.shape
        self._decays = settings.momentum, settings.variance_decay
        self._state = _State(*(self._backend.zeros(self._count * self._width) for _ in range(3)))

    def descend(
        self, values: Matrix, gradient: Float, limits: Limits, factors: tuple[float, float]
    ) -> Matrix:
        if self._count == 0:
            return values
        self._state, stepped = _descend(
            self._state,
            values.flat,
            gradient,
            [part.flat for part in limits],
            list(map(self._backend.number, factors)),
            self._decays,
            self._width,
        )
        return values.holding(stepped)

    def descend_bases(self, bases: Matrix, gradient: Float, rate: float, scalars: int) -> Matrix:
        """Return the base colours after a step. The vectors' gradient is zero, so they stay."""
        self._state, stepped = _descend_bases(
            self._state, bases.flat, gradient, self._backend.number(rate), self._decays
        )
        return bases.holding(stepped)

    def turn(self, columns: slice, turns: Array) -> None:
        start, stop, _ = columns.indices(self._width)
        if start < stop and self._count:
            rows = self._backend.floats(turns)
            self._state.first = _turn(self._state.first, rows, start, stop, self._width)

    def halt(self, rows: Array) -> None:
        if len(rows):
            marks = self._backend.uints(np.bincount(rows, minlength=self._count))
            self._state.first = _halt(self._state.first, marks, self._width)

    def select(self, rows: Array) -> None:
        backend = self._backend
        old_count = self._count
        self._count = len(rows)
        if len(rows):
            elements = backend.counting(len(rows) * self._width)
            self._state = _select(
                elements, self._state, backend.uints(rows), backend.whole(old_count), self._width
            )
