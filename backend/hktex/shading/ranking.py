"""Bound the length of the cells' lists by keeping their strongest entries."""

import numpy as np

from hktex.shading import packet
from hktex.shading.binning import Lists
from hktex.shading.packet import Scratch
from hktex.shading.table import Table
from hktex.surface.grid import Cells, square_to_barycentrics
from hktex.utils import simd
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks, uint64
from hktex.utils.simd import WIDTH, load

# Points at which a cell's entries are weighed. Stored format, for spectral files.
SAMPLES = 3 * WIDTH


@compiled
def _strengths(
    table: Table,
    steps: Array,
    cells: Array,
    xs: Array,
    ys: Array,
    by_colour: bool,
    scratch: Scratch,
    strengths: Array,
) -> None:
    colours = table.coefficients.colours
    for index in range(len(cells)):
        for lane in range(0, SAMPLES, WIDTH):
            x = load(xs, index, lane)
            y = load(ys, index, lane)
            active, coverage = packet.forward(table, steps, cells[index], x, y, scratch)
            entry = table.lists.start[cells[index]]
            for slot in range(active):
                while table.lists.entries[entry] != scratch.footprints[slot]:
                    entry += 1
                strength = load(scratch.saved, slot, packet.ALPHA)
                if by_colour:
                    strength = simd.splat(0.0)
                    for channel in range(colours.shape[1]):
                        change = packet.change_without(scratch, colours, slot, channel, coverage)
                        strength = strength + change * change
                strengths[entry] += simd.total(strength)


@compiled
def _rank(start: Array, cells: Array, strengths: Array, ranks: Array) -> None:
    """Count the stronger entries of each cell; of equal ones, the earlier is the stronger."""
    for cell in cells:
        first = uint64(start[cell])
        stop = uint64(start[cell + 1])
        for entry in range(first, stop):
            stronger, strength = 0, strengths[entry]
            for other in range(first, stop):
                stronger += (strengths[other] > strength) | (strengths[other] == strength) & (
                    other < entry
                )
            ranks[entry] = stronger


def entry_ranks(table: Table, cells: Cells, longer_than: int, by_colour: bool) -> Array:
    """Return each entry's place in its cell, strongest first, where the list is `longer_than` that.

    Strength is alpha, or with `by_colour` the change that leaving the entry out would make.
    """
    counts = np.diff(table.lists.start)
    crowded = np.flatnonzero(counts > longer_than)
    left, right, bottom, top = cells.box[crowded].T[..., None]
    x = left + (right - left) * (np.arange(SAMPLES) + 0.5) / SAMPLES
    apex = table.grid.apex[cells.face[crowded], None]
    ceiling = np.minimum(top, np.minimum(x / apex, (1 - x) / (1 - apex)))
    y = bottom + (ceiling - bottom) * (np.arange(SAMPLES) * 7 % SAMPLES + 0.5) / SAMPLES
    weights = square_to_barycentrics(
        table.grid, np.repeat(cells.face[crowded], SAMPLES), x.ravel(), y.ravel()
    )
    xs, ys = (np.ascontiguousarray(weights[:, i].reshape(-1, SAMPLES), np.float32) for i in (1, 2))
    strengths = np.zeros(len(table.lists.entries), np.float32)
    steps = packet.step_table(table)
    ranks = np.zeros(len(strengths), np.int32)

    def work(start: int, stop: int) -> None:
        part = slice(start, stop)
        scratch = packet.make_scratch(table)
        _strengths(table, steps, crowded[part], xs[part], ys[part], by_colour, scratch, strengths)
        _rank(table.lists.start, crowded[part], strengths, ranks)

    in_chunks(work, len(crowded))
    return ranks


def keeping(table: Table, keep: Array) -> Table:
    """Return the table with the marked entries alone."""
    lists = table.lists
    start = np.r_[0, np.cumsum(keep)][lists.start].astype(np.int32)
    return table._replace(lists=Lists(start, lists.entries[keep], lists.kernel))


def limited(table: Table, cells: Cells, limit: int) -> Table:
    """Apply the paper's top-K colour formation, cell by cell."""
    return keeping(table, entry_ranks(table, cells, limit, by_colour=False) < limit)
