"""A loss is what the loop follows: anything that can turn a table into a gradient."""

from collections import deque
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hktex.fitting.devices.cpu import Device, DeviceBatch, DeviceTable
from hktex.utils.arrays import Array
from hktex.utils.settings import setting
from hktex.utils.simd import WIDTH

# Points drawn at once: enough to make calls cheap, few enough to stay small.
POINTS_AHEAD = 400_000
RING = 6  # batches that the steps go round
LARGE_USES = 5  # rounds of density control that share one large batch
REMEMBERED_ERRORS = 21


@dataclass(frozen=True)
class ViewSettings:
    """Fitting from views"""

    view_steps: int = setting(150, "steps on the pictures' own pixels")
    view_rays: int = setting(8192, "pixels a step at 5,000 kernels; it grows with the count")
    view_samples: int = setting(4, "paths a pixel")
    view_rate: float = setting(0.2, "a factor on the learning rates")
    warm_start: bool = setting(
        True, "begin with a surface fit of the pictures divided by the shading"
    )
    refine_cameras: bool = setting(True, "whether poses are corrected, and strays left out")
    warp_pictures: bool = setting(True, "whether a smooth warp takes up the mesh's errors")
    match_exposure: bool = setting(True, "whether exposure and white balance are evened out")


class Loss(Protocol):
    @property
    def error(self) -> float:
        """Return the mean squared error of the last few batches."""

    def gradient(self, table: DeviceTable) -> Any:
        """Return the gradient of the loss on the next batch."""

    def large_batch(self, table: DeviceTable, size: int) -> DeviceBatch:
        """Return surface points with the values wanted there, for density control."""


class PointSampler(Protocol):
    def draw(
        self, batches: int, size: int, watched: Array | None = None
    ) -> list[tuple[DeviceBatch, Array]]:
        """Draw batches, each with a note that `record` gets back.

        They may favour the cells with a list, if the lists' starts are `watched`.
        """

    def record(self, batch: DeviceBatch, note: Array, errors: Array) -> Any:
        """Learn from a batch's weighted errors, and return their sum."""


class SurfaceLoss:
    """This loss is the squared error against a colour function.

    Drawing a batch costs more than a step, and a few steps later it teaches as well. So steps go
    round a ring of batches, and each makes way for a new one once it has had its uses.
    """

    def __init__(self, sampler: PointSampler, batch_size: int, uses: int, device: Device) -> None:
        self.sampler = sampler
        self._batch_size = batch_size
        self._uses = uses
        self._device = device
        self._ring: deque[tuple[DeviceBatch, Array, int]] = deque()
        self._ahead: list[tuple[DeviceBatch, Array]] = []
        self._large: list[DeviceBatch] = []
        self._large_size = 0
        self._errors: deque[Any] = deque(maxlen=REMEMBERED_ERRORS)
        self._error: float | None = 0.0

    @property
    def error(self) -> float:
        if self._error is None:
            self._error = float(np.median(self._device.numbers(self._errors)))
        return self._error

    def forget_batches(self) -> None:
        self._ring.clear()
        self._ahead = []
        self._large = []

    def start_at(self, error: float) -> None:
        self._errors.append(error)
        self._error = error

    def resize(self, batch_size: int) -> None:
        """Set the size of the batches that are still to be drawn."""
        self._batch_size = batch_size

    def _fresh(self) -> tuple[DeviceBatch, Array]:
        if not self._ahead:
            pairs = min(POINTS_AHEAD // self._batch_size // 2, RING // 2)
            self._ahead = self.sampler.draw(2 * max(pairs, 1), self._batch_size)
        return self._ahead.pop()

    def gradient(self, table: DeviceTable) -> Any:
        if len(self._ring) < (RING if self._uses > 1 else 1):
            # The first batches leave at different times, so that the ring is renewed evenly.
            uses = self._uses if len(self._errors) >= RING else 1 + len(self._ring) % self._uses
            batch, note = self._fresh()
        else:
            batch, note, uses = self._ring.popleft()
        if uses > 1:
            self._ring.append((batch, note, uses - 1))
        gradient, errors = self._device.gradients(table, batch)
        self._errors.append(self.sampler.record(batch, note, errors))
        self._error = None
        return gradient

    def large_batch(self, table: DeviceTable, size: int) -> DeviceBatch:
        if not self._large or abs(self._large_size - size) >= WIDTH:
            # A kernel in a flat region has no error to draw points, and unseen it would look useless.
            self._large = [self.sampler.draw(1, size, table.lists.start)[0][0]] * LARGE_USES
            self._large_size = size // WIDTH * WIDTH
        return self._large.pop()
