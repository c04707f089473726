"""The paper's importance sampling: a fixed pool of points, drawn by their running error."""

import numpy as np

from hktex.fitting.sampling import CellSampler
from hktex.shading.fused import Batch
from hktex.utils.arrays import Array
from hktex.utils.simd import WIDTH

WARM_UP_STEPS, ERROR_DECAY = 250, 0.99


class PoolSampler:
    """As in the paper, the loss is not reweighted, so it leans towards the hard points."""

    def __init__(self, uniform: CellSampler, size: int, rng: np.random.Generator) -> None:
        self._pool = uniform.draw(1, size)[0][0]
        self._rng = rng
        self._steps = 0
        self._errors = np.ones(len(self._pool.cells))

    def draw(
        self, batches: int, size: int, watched: Array | None = None
    ) -> list[tuple[Batch, Array]]:
        cumulative = np.cumsum(self._errors)
        pool = self._pool
        drawn = []
        for quantiles in np.sort(self._rng.random((batches, max(size // WIDTH, 1)))):
            packets = np.searchsorted(cumulative, quantiles * cumulative[-1])
            points = (packets[:, None] * WIDTH + np.arange(WIDTH)).ravel()
            coordinates, targets, weights = (part.take(points, 1) for part in pool[2:])
            weights *= len(pool.cells) / len(packets)
            drawn.append(
                (
                    Batch(pool.cells[packets], pool.faces[packets], coordinates, targets, weights),
                    packets,
                )
            )
        return drawn

    def record(self, batch: Batch, note: Array, errors: Array) -> float:
        self._steps += 1
        if self._steps == WARM_UP_STEPS:
            self._errors[:] = errors.sum() + 1e-12
        elif self._steps > WARM_UP_STEPS:
            losses = errors.reshape(-1, WIDTH).sum(1) * len(note)
            self._errors[note] += (1 - ERROR_DECAY) * (losses - self._errors[note])
        return float(errors.sum())
