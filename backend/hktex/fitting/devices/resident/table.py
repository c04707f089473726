"""The footprint table on the device, and the blend over a cell's list."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import drjit as dr

from hktex.kernels.local import FIXED_THRESHOLD
from hktex.kernels.model import GEOMETRY_WIDTH
from hktex.kernels.profile import CUTOFF
from hktex.surface.grid import Grid
from hktex.utils.jit import Backend, Float, UInt, as_float, as_uint, at, indices, replayed, row_at


class FaceCells(NamedTuple):
    """These are one face's entries of a grid."""

    origin: UInt
    apex: Float
    columns: UInt
    rows: UInt
    first: UInt
    columns_at: UInt
    rows_at: UInt


@dataclass
class JitGrid:
    origin: UInt
    apex: Float
    columns: UInt
    rows: UInt
    first: UInt
    edges_at: UInt
    edges: Float

    @staticmethod
    def of(backend: Backend, grid: Grid) -> "JitGrid":
        return JitGrid(
            *(backend.floats(one) if one.dtype.kind == "f" else backend.uints(one) for one in grid)
        )

    def cells_of(self, face: UInt) -> FaceCells:
        members = self.origin, self.apex, self.columns, self.rows, self.first, self.edges_at
        origin, apex, columns, rows, first, columns_at = (at(one, face) for one in members)
        rows_at = dr.select(columns_at > 0, columns_at + columns + 1, 0)
        return FaceCells(origin, apex, columns, rows, first, columns_at, rows_at)

    def bound_of(self, edges_at: UInt, index: UInt, count: UInt) -> Float:
        """Return where a column or a row begins, as `grid.bound_of` does."""
        graded = at(self.edges, edges_at + index, edges_at > 0)
        return dr.select(edges_at > 0, graded, as_float(index) / as_float(count))

    def index_along(self, edges_at: UInt, share: Float, count: UInt) -> UInt:
        """Return the column or row that holds a coordinate, as `grid.index_along` does."""
        even = dr.minimum(as_uint(dr.clip(share, 0, 1) * as_float(count)), count - 1)

        def halve(low: UInt, high: UInt) -> tuple[UInt, UInt]:
            middle = (low + high + 1) >> 1
            is_past = at(self.edges, edges_at + middle) <= share
            return dr.select(is_past, middle, low), dr.select(is_past, high, middle - 1)

        ends = dr.select(edges_at > 0, 0, even), dr.select(edges_at > 0, count - 1, even)
        return dr.while_loop(ends, lambda low, high: low < high, halve)[0]


@dataclass
class Charts:
    """These footprints are in no order, and have room to spare. Those of one kernel are linked."""

    kernel: UInt
    face: UInt
    previous: UInt
    maps: list[Float]
    turns: list[Float]  # none without vectors


@dataclass
class Profiles:
    """For each kernel, these hold the soft step, and u = u_x (x - source's x) + u_y (y - source's
    y) and v likewise.
    """

    x: Float
    y: Float
    u_x: Float
    u_y: Float
    v_x: Float
    v_y: Float
    slimness: Float
    sharpness: Float
    gain: Float
    bias: Float
    gain_by_sharpness: Float
    bias_by_sharpness: Float
    reach: Float  # the length of (u, v) at which alpha ends

    def rows(self, kernel: UInt) -> "Profiles":
        return Profiles(*(at(column, kernel) for column in vars(self).values()))


@dataclass
class Lists:
    start: UInt
    entries: UInt


@dataclass
class Table:
    grid: JitGrid
    lists: Lists
    charts: Charts
    profiles: Profiles
    values: Float
    bases: Float
    face_base: UInt
    channels: int
    vectors: int

    @property
    def width(self) -> int:
        return GEOMETRY_WIDTH + self.channels


def _sigmoid(x: Float) -> Float:
    return dr.rcp(1 + dr.exp(dr.minimum(-x, 60)))


def soft_step(sharpness: Float) -> list[Float]:
    """Return the members of `Profiles` from the gain on."""
    low = _sigmoid(-sharpness * FIXED_THRESHOLD)
    high = _sigmoid(sharpness * (1 - FIXED_THRESHOLD))
    gain = 1 / (high - low)
    d_low = -FIXED_THRESHOLD * low * (1 - low)
    d_gain = gain * gain * (d_low - (1 - FIXED_THRESHOLD) * high * (1 - high))
    level = low + (high - low) * CUTOFF
    reach = dr.sqrt(-dr.log(FIXED_THRESHOLD + dr.log(level / (1 - level)) / sharpness))
    return [gain, -low * gain - CUTOFF, d_gain, -d_low * gain - low * d_gain, reach]


@replayed
def profiles_of(values: Float, chart_angles: Float, width: int) -> Profiles:
    first = indices(chart_angles) * width
    x, y, angle, *logs = (at(values, first + column) for column in range(GEOMETRY_WIDTH))
    sin, cos = dr.sincos(angle - chart_angles)
    per_along = dr.exp(-logs[0])
    per_across = dr.exp(-logs[1])
    sharpness = dr.exp(logs[2])
    warp = cos * per_along, sin * per_along, -sin * per_across, cos * per_across
    return Profiles(x, y, *warp, per_along / per_across, sharpness, *soft_step(sharpness))


def warped(charts: Charts, footprint: UInt, profile: Profiles) -> tuple[list[Float], list[Float]]:
    """Return u and v as affine functions of the barycentrics."""
    maps = [at(column, footprint) for column in charts.maps]
    pairs = (maps[0] - profile.x, maps[3] - profile.y), (maps[1], maps[4]), (maps[2], maps[5])
    return (
        [profile.u_x * x + profile.u_y * y for x, y in pairs],
        [profile.v_x * x + profile.v_y * y for x, y in pairs],
    )


def cell_of(grid: JitGrid, face: UInt, second: Float, third: Float) -> UInt:
    origin, apex, columns, rows, first, columns_at, rows_at = grid.cells_of(face)
    rest = 1 - second - third
    y = dr.select(origin == 0, third, dr.select(origin == 1, rest, second))
    x = dr.select(origin == 0, second, dr.select(origin == 1, third, rest)) + apex * y
    row = grid.index_along(rows_at, y, rows)
    return first + row * columns + grid.index_along(columns_at, x, columns)


class Entry(NamedTuple):
    """An entry is one footprint at one point."""

    kernel: UInt
    profile: Profiles
    u: Float
    v: Float
    heat: Float
    step: Float
    alpha: Float
    colours: list[Float]  # with the vectors in the face's frame
    turn: list[Float]


def _entry(table: Table, footprint: UInt, x: Float, y: Float) -> Entry:
    kernel = at(table.charts.kernel, footprint)
    profile = table.profiles.rows(kernel)
    u, v = (
        constant + per_x * x + per_y * y
        for constant, per_x, per_y in warped(table.charts, footprint, profile)
    )
    heat = dr.exp(-dr.minimum(u * u + v * v, 30))
    step = _sigmoid(profile.sharpness * (heat - FIXED_THRESHOLD))
    alpha = dr.maximum(step * profile.gain + profile.bias, 0)
    first = kernel * table.width + GEOMETRY_WIDTH
    colours = [at(table.values, first + channel, alpha > 0) for channel in range(table.channels)]
    turn = [at(column, footprint, alpha > 0) for column in table.charts.turns]
    for pair in range(table.channels - 2 * table.vectors, table.channels, 2):
        cos, sin, handedness = turn
        along = colours[pair]
        across = colours[pair + 1] * handedness
        colours[pair : pair + 2] = cos * along - sin * across, sin * along + cos * across
    return Entry(kernel, profile, u, v, heat, step, alpha, colours, turn)


def over_list(
    table: Table, cell: UInt, x: Float, y: Float, visit: Callable[..., Any], *state: Float
) -> list[Float]:
    """Call `visit(entry, *state)`, which returns the next state, for each footprint of a cell."""
    end = at(table.lists.start, cell + 1)

    def body(entry: UInt, *state: Float) -> tuple[Any, ...]:
        found = _entry(table, at(table.lists.entries, entry), x, y)
        return entry + 1, *(visit(found, *state) or ())

    start = at(table.lists.start, cell)
    return list(dr.while_loop((start, *state), lambda entry, *_: entry < end, body)[1:])


class Blend(NamedTuple):
    coverage: Float
    blends: list[Float]  # the values less the base
    values: list[Float]
    base: UInt


def blend_at(table: Table, face: UInt, cell: UInt, x: Float, y: Float) -> Blend:
    def add(entry: Entry, coverage: Float, *sums: Float) -> list[Float]:
        pairs = zip(sums, entry.colours, strict=True)
        return [coverage + entry.alpha, *(total + entry.alpha * colour for total, colour in pairs)]

    zeros = (type(x)(0) for _ in range(table.channels + 1))
    coverage, *sums = over_list(table, cell, x, y, add, *zeros)
    share = 1 / dr.maximum(coverage, 1)
    base = at(table.face_base, face)
    blends = [total * share for total in sums]
    pairs = zip(blends, row_at(table.bases, base, table.channels), strict=True)
    return Blend(coverage, blends, [blend + offset for blend, offset in pairs], base)


@replayed
def values_at(table: Table, face: UInt, x: Float, y: Float) -> list[Float]:
    return blend_at(table, face, cell_of(table.grid, face, x, y), x, y).values
