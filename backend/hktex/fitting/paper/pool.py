"""The paper's importance sampling: a fixed pool of points, drawn by their running error."""

import numpy as np

from hktex.fitting.descent.sampling import CellSampler, SamplingSettings
from hktex.shading.fused import Batch
from hktex.utils.arrays import Array
from hktex.utils.simd import WIDTH

WARM_UP_STEPS = 250  # before points are drawn by their error
ERROR_DECAY = 0.99  # the part of a point's running error that outlasts a visit


class PoolSampler:
    """This sampler draws from a fixed pool of points.

    As in the paper, the loss is not reweighted, so it leans towards the hard points.

    A run visits each point about twice, which would hardly move a running error with the paper's
    decay. So a packet's eight points share one, and it is a plain mean for the first 100 visits.
    """

    def __init__(
        self, uniform: CellSampler, settings: SamplingSettings, rng: np.random.Generator
    ) -> None:
        self._pool = uniform.draw(1, settings.pool_size)[0][0]
        self._learns = settings.pool_importance
        self._rng = rng
        self._steps = 0
        self._errors = np.ones(len(self._pool.cells))
        self._visits = np.ones(len(self._pool.cells), np.float32)
        self._mean_error = 1.0

    def _batch(self, packets: Array, singly: bool) -> Batch:
        pool, lanes = self._pool, np.arange(WIDTH)[None]
        if singly:
            # One point fills all the lanes of its packet.
            lanes = self._rng.integers(0, WIDTH, (len(packets), 1)).repeat(WIDTH, 1)
        points = (packets[:, None] * WIDTH + lanes).ravel()
        coordinates, targets, weights = (
            part.take(points, 1) for part in (pool.points, pool.targets, pool.weights)
        )
        weights *= len(pool.cells) / len(packets)
        return Batch(
            pool.cells[packets], pool.faces[packets], coordinates, targets, weights, pool.clamped
        )

    def draw(
        self, batches: int, size: int, watched: Array | None = None
    ) -> list[tuple[Batch, Array]]:
        """Draw batches from the pool.

        A `watched` batch is for pruning. Drawn by error, it would miss the good kernels.
        """
        if watched is not None:
            drawn = np.sort(
                self._rng.integers(0, len(self._errors), (batches, max(size // WIDTH, 1)))
            )
            return [(self._batch(packets, False), packets) for packets in drawn]
        cumulative = np.cumsum(self._errors)
        self._mean_error = cumulative[-1] / len(cumulative)
        quantiles = np.sort(self._rng.random((batches, size)))
        drawn = np.searchsorted(cumulative, quantiles * cumulative[-1])
        return [(self._batch(packets, True), packets) for packets in drawn]

    def record(self, batch: Batch, note: Array, errors: Array) -> float:
        """Return the error over the whole surface, which is less than that of the batch."""
        self._steps += self._learns
        losses = errors.reshape(-1, WIDTH).sum(1) * len(note)
        overall = float((losses * self._mean_error / self._errors[note]).mean())
        if self._steps == WARM_UP_STEPS:
            self._errors[:] = self._mean_error = overall + 1e-12
        elif self._steps > WARM_UP_STEPS:
            self._visits[note] += 1
            update = np.maximum(1 / self._visits[note], 1 - ERROR_DECAY)
            self._errors[note] += update * (losses + 1e-12 - self._errors[note])
        return overall
