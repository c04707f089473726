"""Draw packets of surface points where the error is, with weights that keep the loss unbiased."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hktex.look.source_field import SourceField
from hktex.shading.fused import Batch
from hktex.sources.sampler import POINTS_IN_CACHE
from hktex.surface.grid import (
    BOTTOM,
    LEFT,
    RIGHT,
    TOP,
    Cells,
    Grid,
    cell_centres,
    describe_cells,
    locate,
)
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks, uint32, uint64
from hktex.utils.settings import setting
from hktex.utils.simd import WIDTH

# Share of a cell's running error that one visit replaces.
ERROR_UPDATE = 0.3
WATCHED_SHARE = 0.4
# The count for which the setting `batch` is given.
BATCH_KERNELS = 5000


@dataclass(frozen=True)
class SamplingSettings:
    """Sampling"""

    batch: int = setting(24576, "points a step at 5,000 kernels; it grows with the count")
    batch_uses: int = setting(3, "how many steps see each batch, a few steps apart")
    sampling: str = setting(
        "cells",
        "by each cell's error, from the paper's pool, or by area",
        "cells",
        "pool",
        "uniform",
    )
    uniform_share: float = setting(0.19, "the part of the cells that is drawn by area", share=True)
    pool_size: int = setting(10_000_000, "points in the paper's pool")
    pool_importance: bool = setting(True, "whether the pool's points are drawn by their error")
    clamped_loss: bool = setting(False, "take errors after the clamp to 0..1")
    material_weight: float = setting(
        0.25, "the weight of a channel such as roughness beside a colour channel"
    )

    def points_per_step(self, kernels: int) -> int:
        scaled = self.batch * (kernels / BATCH_KERNELS) ** 0.8
        return self.batch if self.sampling == "pool" else int(max(scaled, self.batch / 4))


@compiled
def _systematic(cumulative: Array, shift: float, chosen: Array) -> None:
    """Pick evenly spaced quantiles, which come out sorted by cell."""
    cell = 0
    stride = cumulative[-1] / len(chosen)
    for pick in range(len(chosen)):
        quantile = (pick + shift) * stride
        leap = 1
        while leap:
            if cell + leap < len(cumulative) and cumulative[cell + leap - 1] <= quantile:
                cell = cell + leap
                leap = 2 * leap
            else:
                leap //= 2
        chosen[pick] = cell


@compiled
def _scatter(
    grid: Grid,
    cells: Cells,
    chosen: Array,
    shifts: Array,
    cell_weights: Array,
    faces: Array,
    barycentrics: Array,
    weights: Array,
) -> None:
    """Spread a shifted lattice over the part of each chosen cell that is inside its triangle."""
    one = np.float32(1.0)
    for packet in range(len(chosen)):
        cell = chosen[packet]
        face = cells.face[cell]
        left, right = cells.box[cell, LEFT], cells.box[cell, RIGHT]
        bottom, top = cells.box[cell, BOTTOM], cells.box[cell, TOP]
        apex = grid.apex[face]
        origin = uint32(grid.origin[face])
        following = uint32((origin + 1) % 3)
        opposite = uint32((origin + 2) % 3)
        rise = one / apex
        fall = one / (one - apex)
        stride = (right - left) / np.float32(WIDTH)
        for lane in range(WIDTH):
            point = uint64(packet * WIDTH + lane)
            x = left + (np.float32(lane) + shifts[packet, 0]) * stride
            height = max(min(top, x * rise, (one - x) * fall) - bottom, np.float32(0.0))
            share = shifts[packet, 1] + np.float32((lane * 3 % WIDTH) / WIDTH)
            y = bottom + (share - np.floor(share)) * height
            second = max(x - apex * y, np.float32(0.0))
            barycentrics[point, origin] = max(one - second - y, np.float32(0.0))
            barycentrics[point, following] = second
            barycentrics[point, opposite] = y
            faces[point] = face
            weights[point] = cell_weights[cell] * stride * height


@compiled
def _record(chosen: Array, errors: Array, weights: Array, running: Array) -> float:
    overall = 0.0
    for packet in range(len(chosen)):
        error, weight = 0.0, 1e-30
        for point in range(uint64(packet * WIDTH), uint64((packet + 1) * WIDTH)):
            error = error + errors[point]
            weight = weight + weights[point]
        running[chosen[packet]] += ERROR_UPDATE * (error / weight - running[chosen[packet]])
        overall += error
    return overall


class CellSampler:
    """This sampler draws cells partly by area and partly by the root of their running error."""

    def __init__(
        self, field: SourceField, grid: Grid, uniform_share: float, rng: np.random.Generator
    ) -> None:
        self.field = field
        self.grid = grid
        self._uniform_share = uniform_share
        self._rng = rng
        self.cells = describe_cells(field.mesh, grid)
        importance = 1.0 if field.importance is None else field.importance[self.cells.face]
        self._mass = self.cells.area * importance
        self._square_mass = 2 * field.mesh.areas[self.cells.face] * importance / self._mass.sum()
        self._mass /= self._mass.sum()
        self._errors = np.full(len(self._mass), 1e-3)

    def running_errors(self) -> Array:
        return self._errors

    def _masses_changed(self) -> None:
        """Tell a sampler that keeps a copy of the cells' masses that they have changed."""

    def learn_from(self, other: "CellSampler") -> None:
        """Take over the running errors from another grid on the same mesh."""
        self._errors = other.running_errors()[
            locate(other.grid, *cell_centres(self.grid, self.cells))
        ]

    def emphasise(self, faces: Array, barycentrics: Array, factor: float) -> None:
        """Let the error in the cells of these points count more."""
        cells = locate(self.grid, faces, barycentrics)
        self._mass[cells] *= factor
        self._square_mass[cells] *= factor
        self._masses_changed()

    def restrict(self, active: Array) -> None:
        """Draw from the marked cells alone."""
        self._mass = self._mass * active
        self._masses_changed()

    def draw(
        self, batches: int, size: int, watched: Array | None = None
    ) -> list[tuple[Batch, Array]]:
        """Draw batches of about `size` points, each with the plain weights of its points.

        With the `watched` starts of lists, a share is spread evenly over the cells that have one.
        """
        by_error = self._mass * np.sqrt(self._errors + 1e-12)
        chances = self._mass * (self._uniform_share / self._mass.sum())
        chances += by_error * ((1 - self._uniform_share) / by_error.sum())
        if watched is not None and (evenly := self._mass * (np.diff(watched) > 0)).any():
            chances += WATCHED_SHARE * (evenly / evenly.sum() - chances)
        packets = max(size // WIDTH, 1)
        cumulative = np.cumsum(chances)
        cell_weights = self._square_mass / np.maximum(chances * packets, 1e-30)
        chosen = np.empty((batches, packets), np.int32)
        for row, start in zip(chosen, self._rng.random(batches), strict=True):
            _systematic(cumulative, start, row)
        cells = chosen.ravel()
        count = chosen.size * WIDTH
        shifts = self._rng.random((len(cells), 2), np.float32)
        faces = np.empty(count, np.int64)
        barycentrics = np.empty((count, 3), np.float32)
        plain = np.empty(count, np.float32)

        def place(start: int, stop: int) -> None:
            part = slice(start, stop)
            lanes = slice(start * WIDTH, stop * WIDTH)
            _scatter(
                self.grid,
                self.cells,
                cells[part],
                shifts[part],
                cell_weights,
                faces[lanes],
                barycentrics[lanes],
                plain[lanes],
            )

        in_chunks(place, len(cells), 1024)
        values = self.field.values(faces, barycentrics)
        width = values.shape[1]
        points, targets = (
            np.empty((batches, rows, packets * WIDTH), np.float32) for rows in (2, width)
        )
        weights = np.empty(
            (batches, width if self.field.weighs_channels else 1, packets * WIDTH), np.float32
        )

        def assemble(start: int, stop: int) -> None:
            for batch in range(batches):
                for first in range(start, stop, POINTS_IN_CACHE):
                    lanes = slice(first, min(first + POINTS_IN_CACHE, stop))
                    rows = slice(
                        batch * packets * WIDTH + lanes.start, batch * packets * WIDTH + lanes.stop
                    )
                    points[batch, :, lanes] = barycentrics[rows, 1:].T
                    targets[batch, :, lanes] = values[rows].T
                    weights[batch, :, lanes] = self.field.weighted(
                        plain[None, rows], targets[batch, :, lanes]
                    )

        in_chunks(assemble, packets * WIDTH, 8192)
        parts = zip(chosen, points, targets, weights, plain.reshape(batches, -1), strict=True)
        return [
            (Batch(row, self.cells.face[row], places, wanted, shares, self.field.clamped), note)
            for row, places, wanted, shares, note in parts
        ]

    def record(self, batch: Batch, note: Array, errors: Array) -> Any:
        """Learn from a batch's weighted errors. Returns its estimate of the mean squared error."""
        return _record(batch.cells, errors, note, self._errors)
