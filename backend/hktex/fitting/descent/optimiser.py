"""Adam, with optional Riemannian SGD for the sources, on numpy or torch."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hktex.kernels.model import GEOMETRY, GEOMETRY_WIDTH, OFFSET
from hktex.surface.normals import turned
from hktex.utils.arrays import Array, DeviceArray, like, namespace, to_host
from hktex.utils.parallel import ROWS_A_THREAD, compiled, float32, in_chunks, uint64
from hktex.utils.settings import setting

EPSILON = 1e-15
HALVING_STEPS = 1000
# The paper's meshes have about this area, and its SGD rate is in their units.
PAPER_AREA = 8.0


@dataclass(frozen=True)
class OptimiserSettings:
    """Optimiser"""

    steps: int = setting(700, "steps of descent")
    position_rate: float = setting(0.05, "learning rate of the sources")
    angle_rate: float = setting(0.048, "learning rate of the angles")
    scale_rate: float = setting(0.074, "that of the first scale, or of spectral anisotropy")
    size_rate: float = setting(0.074, "that of the second scale, or of the spectral threshold")
    sharpness_rate: float = setting(0.024, "learning rate of the sharpness")
    colour_rate: float = setting(0.018, "learning rate of the kernels' values")
    base_rate: float = setting(0.001, "learning rate of the base colours")
    momentum: float = setting(0.68, "Adam's first beta", share=True)
    variance_decay: float = setting(0.87, "Adam's second beta", share=True)
    relative_steps: bool = setting(True, "measure steps in each kernel's own size")
    position_optimiser: str = setting(
        "adam", "for the sources; SGD is the paper's, and Riemannian", "adam", "sgd"
    )
    position_momentum: float = setting(0.9, "the momentum of that SGD", share=True)
    schedule: str = setting(
        "cosine", "how the rates fall; a step halves them every 1,000", "cosine", "step"
    )
    position_schedule: str = setting("cosine", "the same for the sources", "cosine", "step")
    decay_share: float = setting(
        0.36, "the last part of the run, over which the cosine falls", share=True
    )
    bounds: str = setting(
        "projection", "how values are kept within their bounds", "projection", "activation"
    )
    max_scale: float = setting(1.75, "the largest kernel, in mean distances between kernels")
    colour_limit: float = setting(2.0, "the bound on a kernel's values")

    def _factor(self, schedule: str, step: int) -> float:
        if schedule == "step":
            return 0.5 ** (step // HALVING_STEPS)
        left = (1 - step / self.steps) / max(self.decay_share, 1e-9)
        return 0.02 + 0.98 * (0.5 - 0.5 * math.cos(math.pi * min(left, 1)))

    def rate_factors(self, step: int) -> tuple[float, float]:
        """Return what the schedules leave of the rates in general, and of the sources'."""
        return self._factor(self.schedule, step), self._factor(self.position_schedule, step)

    def slowed(self, factor: float) -> "OptimiserSettings":
        rates = {name: rate * factor for name, rate in vars(self).items() if name.endswith("_rate")}
        return replace(self, **rates)


class Limits(NamedTuple):
    """Limits hold each value's learning rate and bounds, as (K, 6 + C) arrays."""

    rates: DeviceArray
    low: DeviceArray
    high: DeviceArray


@compiled
def _descend(
    gradient: Array,
    scales: Array,
    takes: tuple[float, float],
    moments: tuple[Array, Array],
    limits: Limits,
    values: Array,
    stepped: Array,
) -> None:
    """Take Adam's step, and project it into the bounds. All arrays are flat."""
    first, second = moments
    take = float32(takes[0])
    take_square = float32(takes[1])
    for index in range(uint64(len(gradient))):
        slope = gradient[index]
        mean = first[index] + take * (slope - first[index])
        square = second[index] + take_square * (slope * slope - second[index])
        first[index], second[index] = mean, square
        step = mean * scales[index] * limits.rates[index] / (np.sqrt(square) + float32(EPSILON))
        stepped[index] = min(max(values[index] - step, limits.low[index]), limits.high[index])


@compiled
def _gather(geometry: Array, colours: Array, unbias: Array, gradient: Array, scales: Array) -> None:
    for row in range(uint64(len(geometry))):
        for column in range(GEOMETRY_WIDTH):
            gradient[row, column] = geometry[row, column]
        for column in range(uint64(colours.shape[1])):
            gradient[row, column + uint64(GEOMETRY_WIDTH)] = colours[row, column]
        for column in range(uint64(scales.shape[1])):
            scales[row, column] = unbias[row]


class Moments:
    """Moments are Adam's running gradient statistics, with a row for each kernel."""

    def __init__(
        self, values: DeviceArray, settings: OptimiserSettings, has_sources: bool = True
    ) -> None:
        xp = namespace(values)
        self._settings = settings
        self.first, self.second = (
            like(np.zeros(values.shape, np.float32), values) for _ in range(2)
        )
        self.age = xp.zeros_like(values[:, :1])
        self.sgd_sources = has_sources and settings.position_optimiser == "sgd"

    def _aged(self) -> DeviceArray:
        """Count a step, and return the (K, 1) factors that undo the moments' bias."""
        xp = namespace(self.age)
        decays = (self._settings.momentum, self._settings.variance_decay)
        self.age += 1
        # Cut off before the powers go subnormal, which is slow.
        left = [xp.exp((self.age * math.log(max(decay, 1e-9))).clip(-30, None)) for decay in decays]
        return xp.sqrt(1 - left[1]) / (1 - left[0])

    def direction(self, gradient: DeviceArray) -> DeviceArray:
        """Take in a gradient, and return the descent step for a rate of 1."""
        settings = self._settings
        if self.sgd_sources:
            # The evaluator's loss is half the squared error.
            velocity = settings.position_momentum * self.first[:, OFFSET] + 2 * gradient[:, OFFSET]
        self.first += (1 - settings.momentum) * (gradient - self.first)
        self.second += (1 - settings.variance_decay) * (gradient * gradient - self.second)
        step = self.first * self._aged() / (namespace(gradient).sqrt(self.second) + EPSILON)
        if self.sgd_sources:
            self.first[:, OFFSET] = velocity
            step[:, OFFSET] = velocity / PAPER_AREA
        return step

    def descend(
        self,
        values: DeviceArray,
        gradients: tuple[DeviceArray, DeviceArray],
        limits: Limits,
        factors: tuple[float, float],
    ) -> DeviceArray:
        """Return the values after a step, from the gradients of the geometry and of the colours."""
        (rates, low, high), (factor, position_factor) = limits, factors
        projected = self._settings.bounds == "projection"
        if (
            isinstance(values, np.ndarray)
            and projected
            and not self.sgd_sources
            and factor == position_factor
        ):
            return self._descend_fused(values, gradients, limits, factor)
        gradient = namespace(values).concatenate(gradients, 1)
        if not projected:
            gradient = gradient * activation_slope(values, low, high)
        step = self.direction(gradient) * rates * factor
        step[:, OFFSET] *= position_factor / factor
        return (projected_step if projected else activated_step)(values, step, low, high)

    def _descend_fused(
        self, values: Array, gradients: tuple[Array, Array], limits: Limits, factor: float
    ) -> Array:
        takes = 1 - self._settings.momentum, 1 - self._settings.variance_decay
        unbias = self._aged()[:, 0] * np.float32(factor)
        stepped = np.empty_like(values)

        def work(start: int, stop: int) -> None:
            rows = slice(start, stop)
            gradient, scales = np.empty((2, *values[rows].shape), np.float32)
            _gather(gradients[0][rows], gradients[1][rows], unbias[rows], gradient, scales)
            first, second, old, new, *bounds = (
                array[rows].reshape(-1)
                for array in (self.first, self.second, values, stepped, *limits)
            )
            _descend(
                gradient.ravel(), scales.ravel(), takes, (first, second), Limits(*bounds), old, new
            )

        in_chunks(work, len(values), ROWS_A_THREAD)
        return stepped

    def descend_bases(
        self, bases: DeviceArray, gradient: DeviceArray, rate: float, scalars: int
    ) -> DeviceArray:
        """Return the base colours after a step. Their vectors stay zero."""
        step = self.direction(gradient) * rate
        step[:, scalars:] = 0
        return (bases - step).clip(0, 1)

    def turn(self, columns: slice, turns: Array) -> None:
        """Re-express the momentum of some pairs of columns, after their axes have turned."""
        self.first[:, columns] = like(turned(to_host(self.first[:, columns]), turns), self.first)

    def halt(self, rows: Array) -> None:
        """Take the momentum out of these kernels' places and shapes."""
        self.first[like(rows, self.first), GEOMETRY] = 0

    def select(self, rows: Array) -> None:
        """Keep these rows, in this order; a row past the end starts afresh."""
        xp = namespace(self.first)
        index = like(np.minimum(rows, len(self.first)), self.first)
        for name in ("first", "second", "age"):
            state = getattr(self, name)
            blank = like(np.zeros((1, state.shape[1]), np.float32), state)
            setattr(self, name, xp.concatenate([state, blank])[index])


def projected_step(
    values: DeviceArray, step: DeviceArray, low: DeviceArray, high: DeviceArray
) -> DeviceArray:
    xp = namespace(values)
    return xp.minimum(xp.maximum(values - step, low), high)


def activation_slope(values: DeviceArray, low: DeviceArray, high: DeviceArray) -> DeviceArray:
    """Return d value / d latent, where a bounded value is a sigmoid of an unbounded latent."""
    xp = namespace(values)
    bounded = xp.isfinite(high - low)
    low = xp.where(bounded, low, 0)
    high = xp.where(bounded, high, 1)
    share = ((values - low) / (high - low)).clip(1e-6, 1 - 1e-6)
    return xp.where(bounded, (high - low) * share * (1 - share), 1)


def activated_step(
    values: DeviceArray, step: DeviceArray, low: DeviceArray, high: DeviceArray
) -> DeviceArray:
    """Step the latents of `activation_slope`."""
    xp = namespace(values)
    bounded = xp.isfinite(high - low)
    low = xp.where(bounded, low, 0)
    high = xp.where(bounded, high, 1)
    share = ((values - low) / (high - low)).clip(1e-6, 1 - 1e-6)
    moved = share / (share + (1 - share) * xp.exp(step))
    return xp.where(bounded, low + (high - low) * moved, values - step)
