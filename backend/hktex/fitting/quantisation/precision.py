"""How finely each kernel must be quantised.

Each gets the precision at which its quantisation adds the same error as every other's, the
*tolerance*, so faint kernels take few bits and crisp ones many.
"""

from collections.abc import Callable

import numpy as np

from hktex.codec.codes import MAX_LEVEL
from hktex.fitting.devices.cpu import Device, DeviceBatch, DeviceTable
from hktex.fitting.fitter import Fitter
from hktex.kernels.model import COLOUR, GEOMETRY
from hktex.utils.arrays import Array

SENSITIVITY_ROUNDS = 6
# Of the batch by which quantisation judges the kernels.
POINTS_PER_KERNEL = 24


def sensitivities(fitter: Fitter, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return, for each kernel, the error that a unit step of its geometry, and of its colour, adds.

    A channel's unit is the inverse root of its entry in `weights`.
    """
    squares = fitter.problem.device.curvatures(
        *fitter.large_batch(POINTS_PER_KERNEL), fitter.pull_back, SENSITIVITY_ROUNDS, rng
    )
    geometry = squares[:, GEOMETRY] * fitter.problem.model.step_units(fitter.kernels.shapes) ** 2
    colours = squares[:, COLOUR] / weights
    return geometry.mean(1), (colours.max(1) + colours.mean(1)) / 2


def blame_for_change(
    device: Device, before: DeviceTable, after: DeviceTable, batch: DeviceBatch
) -> Array:
    """Return each kernel's share of the error between two tables, on a batch aimed at the first.

    A kernel that has left a place answers for it as much as one that has come.
    """
    return np.maximum(
        device.blame(after, batch), device.blame(before, device.aimed_at(after, batch))
    )


def levels_for(sensitivity: Array, tolerance: float, least: int) -> Array:
    step = np.sqrt(12 * tolerance / np.maximum(sensitivity, 1e-30))
    return np.clip(np.round(-np.log2(step)), least, MAX_LEVEL).astype(np.int64)


def least_that_fits(fits: Callable[[float], bool], low: float, high: float) -> float:
    """Search the tolerances from `low` up; the answer is usually under `high`."""
    if fits(low):
        return low
    while not fits(high) and high < 1:
        low = high
        high = 16 * high
    for _ in range(5):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if fits(middle) else (middle, high)
    return high
