"""What the loop follows: anything that can turn a table into a gradient."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hktex.fitting.devices import Device
from hktex.shading.fused import Batch
from hktex.shading.table import Coefficients, Table
from hktex.utils.arrays import Array
from hktex.utils.settings import setting

# Points drawn at once: enough to make calls cheap, few enough to stay small.
POINTS_AHEAD, STEPS_AHEAD = 400_000, 10


@dataclass(frozen=True)
class ViewSettings:
    """Fitting from views"""

    view_steps: int = setting(200, "steps of path replay")
    view_rays: int = setting(8192, "pixels a step")
    view_samples: int = setting(4, "paths a pixel")
    view_rate: float = setting(0.3, "a factor on the learning rates")
    warm_start: bool = setting(
        True, "begin with a surface fit of the pictures divided by the shading"
    )


class Target(Protocol):
    @property
    def error(self) -> float:
        """The mean squared error of the last few batches."""

    def gradient(self, table: Table) -> Coefficients:
        """The gradient of the loss on the next batch."""

    def large_batch(self, table: Table, size: int) -> Batch:
        """Surface points with the values wanted there, for density control. `table` is on the
        host.
        """


class PointSampler(Protocol):
    def draw(
        self, batches: int, size: int, watched: Array | None = None
    ) -> list[tuple[Batch, Array]]:
        """Batches, each with a note that `record` gets back. They may favour `watched` cells."""

    def record(self, batch: Batch, note: Array, errors: Array) -> float: ...


class SurfaceTarget:
    """Squared error against a colour function."""

    def __init__(self, sampler: PointSampler, batch_size: int, uses: int, device: Device) -> None:
        self.sampler = sampler
        self._batch_size = batch_size
        self._uses = uses
        self._device = device
        self._ahead: list[tuple[Batch, Array]] = []
        self._errors: deque[float] = deque(maxlen=21)

    @property
    def error(self) -> float:
        return float(np.median(self._errors)) if self._errors else 0.0

    def gradient(self, table: Table) -> Coefficients:
        if not self._ahead:
            pairs = min(
                POINTS_AHEAD // self._batch_size // 2, math.ceil(STEPS_AHEAD / self._uses / 2)
            )
            # Drawing a batch costs as much as a step, and a few steps later it teaches as well.
            self._ahead = self.sampler.draw(max(2 * pairs, 1), self._batch_size) * self._uses
        batch, note = self._ahead.pop()
        gradient, errors = self._device.gradients(table, batch)
        self._errors.append(self.sampler.record(batch, note, errors))
        return gradient

    def large_batch(self, table: Table, size: int) -> Batch:
        # A kernel in a flat region has no error to draw points, and unseen it would look useless.
        return self.sampler.draw(1, size, np.diff(table.lists.start) > 0)[0][0]
