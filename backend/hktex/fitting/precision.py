"""How finely each kernel must be quantised.

Each gets the precision at which its quantisation adds the same error as every other's, the
*tolerance*, so faint kernels take few bits and crisp ones many.
"""

from collections.abc import Callable

import numpy as np

from hktex.codec.codes import MAX_LEVEL
from hktex.fitting.fitter import Fitter
from hktex.kernels.model import COLOUR, GEOMETRY
from hktex.shading import fused
from hktex.utils.arrays import Array

SENSITIVITY_ROUNDS = 6
# Of the batch by which quantisation judges the kernels.
POINTS_PER_KERNEL = 24


def sensitivities(fitter: Fitter, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Per kernel, the error that a unit step of its geometry, and of its colour, adds.

    A channel's unit is the inverse root of its entry in `weights`.
    The squared gradient for residuals of random sign estimates the Gauss-Newton diagonal.
    """
    squares = np.zeros(fitter.trainable.shape)
    table, batch = fitter.large_batch(POINTS_PER_KERNEL)
    roots, points = np.sqrt(batch.weights), batch.targets.size
    signs = rng.integers(0, 2, points + 997 * SENSITIVITY_ROUNDS, np.int8) * np.float32(2) - 1
    for start in 997 * np.arange(SENSITIVITY_ROUNDS):
        noise = batch._replace(
            targets=signs[start : start + points].reshape(batch.targets.shape), weights=roots
        )
        d_table, _ = fused.gradients(table, noise, as_upstream=True)
        squares[:, GEOMETRY] += fitter.pull_back(d_table.geometry) ** 2
        squares[:, COLOUR] += d_table.colours**2
    squares[:, GEOMETRY] *= fitter.problem.model.step_units(fitter.kernels.shapes) ** 2
    squares /= SENSITIVITY_ROUNDS
    colours = squares[:, COLOUR] / weights
    return squares[:, GEOMETRY].mean(1), (colours.max(1) + colours.mean(1)) / 2


def levels_for(sensitivity: Array, tolerance: float, least: int) -> Array:
    step = np.sqrt(12 * tolerance / np.maximum(sensitivity, 1e-30))
    return np.clip(np.round(-np.log2(step)), least, MAX_LEVEL).astype(np.int64)


def least_that_fits(fits: Callable[[float], bool], low: float, high: float) -> float:
    """Search the tolerances from `low` up; the answer is usually under `high`."""
    if fits(low):
        return low
    while not fits(high) and high < 1:
        low, high = high, 16 * high
    for _ in range(5):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if fits(middle) else (middle, high)
    return high
