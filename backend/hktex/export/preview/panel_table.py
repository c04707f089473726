"""The table that the preview shader reads, and what that shader makes of it."""

from typing import NamedTuple

import numpy as np

from hktex.export.preview.records import Cells
from hktex.utils.arrays import Array, ragged_range
from hktex.utils.parallel import compiled, in_chunks, inlined

# Columns of `PanelTable.steps`.
SHARPNESS, THRESHOLD, GAIN, BIAS, REACH = range(5)
# A cell's entries are weighed at so many points, no two of which share a row or a column.
SAMPLES = 16
SAMPLE_STEP = 5


class PanelTable(NamedTuple):
    """Cell c lists the records `entries[start[c]:start[c + 1]]`, of which there are R."""

    cells: Cells
    start: Array
    entries: Array
    maps: Array  # (R, 2, 3) u and v per x, per y and at the origin; a third row is a gain
    steps: Array  # (R, 5) the terms of the soft step, and the u² + v² at which it ends
    values: Array  # (R, C) with the leans along the panel's axes
    bases: Array  # (P, C) for each panel

    def keeping(self, keep: Array) -> "PanelTable":
        """Return the table with the marked entries alone, and the records that those list."""
        used = np.bincount(self.entries[keep], minlength=len(self.maps)) > 0
        entries = (np.cumsum(used) - 1)[self.entries[keep]]
        start = np.r_[0, np.cumsum(keep)][self.start]
        records = self.maps[used], self.steps[used], self.values[used]
        return PanelTable(self.cells, start, entries, *records, self.bases)


@inlined
def _alpha(table: PanelTable, record: int, x: float, y: float) -> float:
    maps, step = table.maps[record], table.steps[record]
    u = maps[0, 0] * x + maps[0, 1] * y + maps[0, 2]
    v = maps[1, 0] * x + maps[1, 1] * y + maps[1, 2]
    if len(maps) == 2 and u * u + v * v > step[REACH]:
        return 0.0
    heat = np.exp(-min(u * u + v * v, 40.0))
    if len(maps) > 2:
        heat *= maps[2, 0] * x + maps[2, 1] * y + maps[2, 2]
    level = 1 / (1 + np.exp(step[SHARPNESS] * (step[THRESHOLD] - heat)))
    return max(step[GAIN] * level + step[BIAS], 0.0)


@inlined
def _blend(table: PanelTable, cell: int, x: float, y: float, alphas: Array, sums: Array) -> float:
    """Write the alpha of each of a cell's entries, and the sums of their weighted values.

    Returns the sum of the alphas.
    """
    coverage = 0.0
    for channel in range(len(sums)):
        sums[channel] = 0
    for slot, record in enumerate(table.entries[table.start[cell] : table.start[cell + 1]]):
        alpha = alphas[slot] = _alpha(table, record, x, y)
        coverage += alpha
        for channel in range(len(sums) if alpha > 0 else 0):
            sums[channel] += alpha * table.values[record, channel]
    return coverage


@inlined
def _without(table: PanelTable, entry: int, channel: int, alpha: float, sums: Array) -> float:
    """Return a channel's sum without one entry."""
    return sums[channel] - alpha * table.values[table.entries[entry], channel]


@compiled
def _compare(
    table: PanelTable,
    cells: Array,
    places: Array,
    wanted: Array,
    weights: Array,
    errors: Array,
    alphas: Array,
    sums: Array,
    gains: Array,
) -> None:
    for point, cell in enumerate(cells):
        coverage = _blend(table, cell, places[point, 0], places[point, 1], alphas, sums)
        for channel in range(len(sums)):
            error = sums[channel] / max(coverage, 1.0) - wanted[point, channel]
            errors[point] += weights[point, channel] * error**2
        for entry in range(table.start[cell], table.start[cell + 1]):
            alpha = alphas[entry - table.start[cell]]
            if alpha > 0:
                gains[entry] += errors[point]
                for channel in range(len(sums)):
                    value = _without(table, entry, channel, alpha, sums) / max(coverage - alpha, 1)
                    gains[entry] -= weights[point, channel] * (value - wanted[point, channel]) ** 2


class Points(NamedTuple):
    """These n points of the prototypes are where a table is compared with its texture."""

    faces: Array
    barycentrics: Array
    wanted: Array  # (n, C) with the leans along the panels' axes
    weights: Array  # (n, C) of the squared errors


def _located(grids: Cells, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
    """Return the (n,) cells of some points, and their (n, 2) places in their panels' cells."""
    panels = grids.panels[faces]
    places = np.einsum("nc,ncd->nd", barycentrics, grids.corners[faces])
    column, row = places.astype(np.int64).clip(0, grids.counts[panels] - 1).T
    return grids.first[panels] + row * grids.counts[panels, 0] + column, places


def compare(table: PanelTable, points: Points) -> tuple[Array, Array]:
    """Return each point's weighted squared error, and what leaving each entry out would mend."""
    cells, places = _located(table.cells, points.faces, points.barycentrics)
    wanted = points.wanted - table.bases[table.cells.panels[points.faces]]
    errors = np.zeros(len(cells))

    def work(start: int, stop: int) -> Array:
        part = slice(start, stop)
        inputs = cells[part], places[part], wanted[part], points.weights[part]
        scratch = np.empty(np.diff(table.start).max()), np.empty(wanted.shape[1])
        gains = np.zeros(len(table.entries))
        _compare(table, *inputs, errors[part], *scratch, gains)
        return gains

    gains = np.sum(in_chunks(work, len(cells)), 0)
    return errors, gains


@compiled
def _weigh(
    table: PanelTable,
    cells: Array,
    corners: Array,
    weights: Array,
    alphas: Array,
    sums: Array,
    strengths: Array,
) -> None:
    """Add up the squared changes that leaving each entry out would make in its cell."""
    for index, cell in enumerate(cells):
        for sample in range(SAMPLES):
            x = corners[index, 0] + (sample + 0.5) / SAMPLES
            y = corners[index, 1] + (sample * SAMPLE_STEP % SAMPLES + 0.5) / SAMPLES
            coverage = _blend(table, cell, x, y, alphas, sums)
            for entry in range(table.start[cell], table.start[cell + 1]):
                alpha = alphas[entry - table.start[cell]]
                for channel in range(len(sums) if alpha > 0 else 0):
                    value = _without(table, entry, channel, alpha, sums) / max(coverage - alpha, 1)
                    change = sums[channel] / max(coverage, 1.0) - value
                    strengths[entry] += weights[channel] * change**2


def entry_ranks(table: PanelTable, longer_than: int, weights: Array) -> Array:
    """Return each entry's place in its cell, strongest first, where the list is `longer_than` that.

    `weights` (C,) are those of the channels' squared errors.
    """
    grids = table.cells
    counts = np.diff(table.start)
    crowded = np.flatnonzero(counts > longer_than)
    panels = np.searchsorted(grids.first, crowded, "right") - 1
    rows, columns = np.divmod(crowded - grids.first[panels], grids.counts[panels, 0])
    corners = np.column_stack([columns, rows])
    strengths = np.zeros(len(table.entries))

    def work(start: int, stop: int) -> None:
        scratch = np.empty(counts.max()), np.empty(table.bases.shape[1])
        _weigh(table, crowded[start:stop], corners[start:stop], weights, *scratch, strengths)

    in_chunks(work, len(crowded))
    cells, places = ragged_range(counts)
    ranks = np.empty_like(places)
    ranks[np.lexsort((-strengths, cells))] = places
    return ranks
