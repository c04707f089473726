"""Draw packets of surface points where the error is, with weights that keep the loss unbiased."""

import numpy as np

from hktex.arrays import Array
from hktex.fitting.goal import Goal
from hktex.lanes import WIDTH
from hktex.parallel import compiled, in_chunks, uint32, uint64
from hktex.shading.fused import Batch
from hktex.surface.grid import Cells, Grid, describe_cells

# Share of a cell's running error that one visit replaces.
ERROR_UPDATE = 0.3
WATCHED_SHARE = 0.4


@compiled
def _systematic(cumulative: Array, shift: float, chosen: Array) -> None:
    """Pick evenly spaced quantiles, which come out sorted by cell."""
    cell, stride = 0, cumulative[-1] / len(chosen)
    for pick in range(len(chosen)):
        quantile, leap = (pick + shift) * stride, 1
        while leap:
            if cell + leap < len(cumulative) and cumulative[cell + leap - 1] <= quantile:
                cell, leap = cell + leap, 2 * leap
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
    points: Array,
    weights: Array,
) -> None:
    """Spread a shifted lattice over the part of each chosen cell that is inside its triangle."""
    one = np.float32(1.0)
    for packet in range(len(chosen)):
        cell = chosen[packet]
        face = cells.face[cell]
        left, right = cells.box[cell, 0], cells.box[cell, 1]
        bottom, top = cells.box[cell, 2], cells.box[cell, 3]
        apex, origin = grid.apex[face], uint32(grid.origin[face])
        following, opposite = uint32((origin + 1) % 3), uint32((origin + 2) % 3)
        rise, fall, stride = one / apex, one / (one - apex), (right - left) / np.float32(WIDTH)
        for lane in range(WIDTH):
            point = uint64(packet * WIDTH + lane)
            x = left + (np.float32(lane) + shifts[packet, 0]) * stride
            height = max(min(top, x * rise, (one - x) * fall) - bottom, np.float32(0.0))
            share = shifts[packet, 1] + np.float32((lane * 3 % WIDTH) / WIDTH)
            y = bottom + (share - np.floor(share)) * height
            second = max(x - apex * y, np.float32(0.0))
            barycentrics[point, origin] = max(one - second - y, np.float32(0.0))
            barycentrics[point, following], barycentrics[point, opposite] = second, y
            faces[point], weights[point] = face, cell_weights[cell] * stride * height
        for point in range(uint64(packet * WIDTH), uint64((packet + 1) * WIDTH)):
            points[0, point], points[1, point] = barycentrics[point, 1], barycentrics[point, 2]


@compiled
def _record(chosen: Array, errors: Array, weights: Array, running: Array) -> float:
    overall = 0.0
    for packet in range(len(chosen)):
        error, weight = 0.0, 1e-30
        for point in range(uint64(packet * WIDTH), uint64((packet + 1) * WIDTH)):
            error, weight = error + errors[point], weight + weights[point]
        running[chosen[packet]] += ERROR_UPDATE * (error / weight - running[chosen[packet]])
        overall += error
    return overall


class CellSampler:
    """Draws cells partly by area and partly by the root of their running error."""

    def __init__(
        self, goal: Goal, grid: Grid, uniform_share: float, rng: np.random.Generator
    ) -> None:
        self.goal, self.grid, self._uniform_share, self._rng = goal, grid, uniform_share, rng
        self.cells = describe_cells(goal.mesh, grid)
        importance = 1.0 if goal.importance is None else goal.importance[self.cells.face]
        self._mass = self.cells.area * importance
        self._square_mass = 2 * goal.mesh.areas[self.cells.face] * importance / self._mass.sum()
        self._mass /= self._mass.sum()
        self._errors = np.full(len(self._mass), 1e-3)

    def restrict(self, active: Array) -> None:
        """Draw from the marked cells alone."""
        self._mass = self._mass * active

    def draw(
        self, batches: int, size: int, watched: Array | None = None
    ) -> list[tuple[Batch, Array]]:
        """Batches of about `size` points, each with the plain weights of its points.

        A share of the points is spread evenly over the `watched` cells, if some are marked.
        """
        by_error = self._mass * np.sqrt(self._errors + 1e-12)
        chances = self._mass * (self._uniform_share / self._mass.sum())
        chances += by_error * ((1 - self._uniform_share) / by_error.sum())
        if watched is not None and (evenly := self._mass * watched).any():
            chances += WATCHED_SHARE * (evenly / evenly.sum() - chances)
        packets = max(size // WIDTH, 1)
        cumulative, count = np.cumsum(chances), packets * WIDTH
        cell_weights = self._square_mass / np.maximum(chances * packets, 1e-30)
        starts, shifts = (
            self._rng.random(batches),
            self._rng.random((batches, packets, 2), np.float32),
        )
        chosen, faces = np.empty((batches, packets), np.int32), np.empty((batches, count), np.int64)
        barycentrics, points = (
            np.empty((batches, count, 3), np.float32),
            np.empty((batches, 2, count), np.float32),
        )
        plain = np.empty((batches, 1, count), np.float32)

        def place(start: int, stop: int) -> None:
            for i in range(start, stop):
                _systematic(cumulative, starts[i], chosen[i])
                outputs = faces[i], barycentrics[i], points[i], plain[i, 0]
                _scatter(self.grid, self.cells, chosen[i], shifts[i], cell_weights, *outputs)

        in_chunks(place, batches, 1)
        values = self.goal.values(faces.ravel(), barycentrics.reshape(-1, 3)).reshape(
            batches, count, -1
        )

        def assemble(start: int, stop: int) -> list[tuple[Batch, Array]]:
            drawn = []
            for i in range(start, stop):
                targets = np.ascontiguousarray(values[i].T)
                weights = self.goal.weighted(plain[i], targets)
                batch = Batch(chosen[i], self.cells.face[chosen[i]], points[i], targets, weights)
                drawn.append((batch, plain[i, 0]))
            return drawn

        return [one for share in in_chunks(assemble, batches, 1) for one in share]

    def record(self, batch: Batch, note: Array, errors: Array) -> float:
        """Learn from a batch's weighted errors. Returns its estimate of the mean squared error."""
        return _record(batch.cells, errors, note, self._errors)
