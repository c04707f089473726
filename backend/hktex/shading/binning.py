"""List, for every cell, the footprints that reach it."""

from typing import NamedTuple

import numpy as np

from hktex.kernels.model import (
    CHART_X,
    CHART_Y,
    CONSTANT,
    PER_X,
    PER_Y,
    SHARPNESS,
    THRESHOLD,
    WARP_U,
    WARP_V,
    Geometry,
)
from hktex.kernels.profile import least_heat
from hktex.surface.grid import Grid, bound_of, index_along, row_edges_at
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, float64, in_chunks, inlined, uint32

Affine = tuple[float, float, float]
# Columns of a list of pairs.
CELL = 0
FOOTPRINT = 1
GONE = -(1 << 31)


class Lists(NamedTuple):
    """Cell c holds the footprints `entries[start[c]:start[c + 1]]`."""

    start: Array
    entries: Array
    kernel: Array  # (P,) the kernel of each footprint


class Earlier(NamedTuple):
    """These lists' entries hold on for some kernels. Footprints are sorted by kernel."""

    lists: Lists
    start: Array  # of each kernel's footprints then
    new_start: Array  # and now
    rows: Array  # each kernel's number then, or -1 to list it anew


class _Supports(NamedTuple):
    wanted: Array  # per kernel
    kernel: Array
    face: Array
    log_least_heat: Array
    margin: float
    has_gains: bool


class _Ellipse(NamedTuple):
    """Inside the ellipse, xx * dx² + 2 * xy * dx * dy + yy * dy² <= level about the centre."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float
    level: float


@inlined
def _on_square(grid: Grid, face: int, affine: Affine) -> Affine:
    """Rewrite an affine function of barycentrics as one of the face's unit square."""
    corners = affine[0], affine[0] + affine[1], affine[0] + affine[2]
    origin = grid.origin[face]
    per_x = corners[(origin + 1) % 3] - corners[origin]
    per_y = corners[(origin + 2) % 3] - corners[origin] - grid.apex[face] * per_x
    return corners[origin], per_x, per_y


@inlined
def warped(geometry: Geometry, footprint: int, kernel: int, output: int) -> Affine:
    """Return u (output WARP_U) or v (WARP_V) as an affine function of the barycentrics."""
    charts, profiles = geometry.charts, geometry.profiles
    per_x = float64(profiles[kernel, output + PER_X])
    per_y = float64(profiles[kernel, output + PER_Y])
    return (
        profiles[kernel, output]
        + per_x * charts[footprint, CHART_X]
        + per_y * charts[footprint, CHART_Y],
        per_x * charts[footprint, CHART_X + PER_X] + per_y * charts[footprint, CHART_Y + PER_X],
        per_x * charts[footprint, CHART_X + PER_Y] + per_y * charts[footprint, CHART_Y + PER_Y],
    )


@inlined
def _support(grid: Grid, geometry: Geometry, supports: _Supports, footprint: int) -> _Ellipse:
    """Return an ellipse in the unit square outside which the footprint's alpha is zero."""
    kernel = supports.kernel[footprint]
    face = supports.face[footprint]
    u, u_x, u_y = _on_square(grid, face, warped(geometry, footprint, kernel, WARP_U))
    v, v_x, v_y = _on_square(grid, face, warped(geometry, footprint, kernel, WARP_V))
    slope_x = u * u_x + v * v_x
    slope_y = u * u_y + v * v_y
    level = -supports.log_least_heat[kernel] - u * u - v * v
    if supports.has_gains:
        gain = float64(geometry.gains[footprint, CONSTANT])
        second = float64(geometry.gains[footprint, PER_X])
        third = float64(geometry.gains[footprint, PER_Y])
        # The logarithm of the gain lies under its tangent at any value; the largest is the
        # tightest.
        pivot = max(gain + max(0.0, second, third), 1e-20)
        gain, gain_x, gain_y = _on_square(grid, face, (gain, second, third))
        level += np.log(pivot) + gain / pivot - 1.0
        slope_x = slope_x - 0.5 * gain_x / pivot
        slope_y = slope_y - 0.5 * gain_y / pivot
    xx = u_x * u_x + v_x * v_x
    xy = u_x * u_y + v_x * v_y
    yy = u_y * u_y + v_y * v_y
    # A small ridge keeps the ellipse finite where a chart has collapsed to a line.
    ridge = 1e-6 + 1e-12 * (xx + yy)
    xx = xx + ridge
    yy = yy + ridge
    level = level + 2 * ridge
    determinant = xx * yy - xy * xy
    x = (xy * slope_y - yy * slope_x) / determinant
    y = (xy * slope_x - xx * slope_y) / determinant
    level = (level - slope_x * x - slope_y * y) * supports.margin**2
    return _Ellipse(x, y, xx, xy, yy, level)


@inlined
def _edge(ellipse: _Ellipse, bottom: float, top: float, tip: float, sign: float) -> float:
    """Return the ellipse's extreme x between two heights; `tip` is the height of its rightmost
    point.
    """
    dy = min(max(sign * tip, bottom - ellipse.y), top - ellipse.y)
    room = ellipse.xx * (ellipse.level - ellipse.yy * dy * dy) + (ellipse.xy * dy) ** 2
    return ellipse.x + (sign * np.sqrt(max(room, 0.0)) - ellipse.xy * dy) / ellipse.xx


@compiled
def _overlaps(
    grid: Grid, geometry: Geometry, supports: _Supports, start: int, stop: int, pairs: Array
) -> tuple[int, int]:
    """Fill (cell, footprint) `pairs`. Returns the first footprint not done and the rows used."""
    used = 0
    for footprint in range(start, stop):
        if not supports.wanted[supports.kernel[footprint]]:
            continue
        face = supports.face[footprint]
        columns = grid.columns[face]
        rows = grid.rows[face]
        apex = grid.apex[face]
        if used + columns * rows > len(pairs):
            return footprint, used
        if columns * rows == 1 and supports.margin > 1.0:
            # While fitting, a spare entry costs less than this test.
            pairs[used, CELL] = grid.first[face]
            pairs[used, FOOTPRINT] = footprint
            used += 1
            continue
        ellipse = _support(grid, geometry, supports, footprint)
        if not ellipse.level > 0.0:
            continue
        spread = ellipse.level / (ellipse.xx * ellipse.yy - ellipse.xy**2)
        half_height = np.sqrt(spread * ellipse.xx)
        tip = -ellipse.xy * np.sqrt(spread / ellipse.yy)
        low = max(ellipse.y - half_height, 0.0)
        high = min(ellipse.y + half_height, 1.0)
        if not low <= high:
            continue
        columns_at = grid.edges_at[face]
        rows_at = row_edges_at(grid, face)
        last_row = index_along(grid, rows_at, high, rows)
        for row in range(index_along(grid, rows_at, low, rows), last_row + 1):
            bottom = bound_of(grid, rows_at, row, rows)
            top = bound_of(grid, rows_at, row + 1, rows)
            left = max(_edge(ellipse, bottom, top, tip, -1.0), bottom * apex)
            right = min(_edge(ellipse, bottom, top, tip, 1.0), 1.0 - bottom * (1.0 - apex))
            if left <= right:
                last = index_along(grid, columns_at, right, columns)
                for column in range(index_along(grid, columns_at, left, columns), last + 1):
                    pairs[used, CELL] = grid.first[face] + row * columns + column
                    pairs[used, FOOTPRINT] = footprint
                    used += 1
    return stop, used


@compiled
def _carry(lists: Lists, shifts: Array, start: int, stop: int, pairs: Array) -> int:
    """Fill `pairs` with the renumbered entries of some cells. Returns the rows used."""
    used = 0
    for cell in range(start, stop):
        for entry in range(lists.start[cell], lists.start[cell + 1]):
            footprint = uint32(lists.entries[entry])
            shift = shifts[uint32(lists.kernel[footprint])]
            pairs[used, CELL] = cell
            pairs[used, FOOTPRINT] = footprint + shift
            used += shift != GONE
    return used


def _carried(earlier: Earlier, start: int, stop: int) -> Array:
    """Return the (cell, footprint) pairs that hold on, in one share of the cells."""
    lists = earlier.lists
    kept = np.flatnonzero(earlier.rows >= 0)
    shifts = np.full(len(earlier.start), GONE)
    shifts[earlier.rows[kept]] = earlier.new_start[kept] - earlier.start[earlier.rows[kept]]
    pairs = np.empty((lists.start[stop] - lists.start[start], 2), np.int32)
    return pairs[: _carry(lists, shifts, start, stop, pairs)]


@compiled
def _count(pairs: Array, counts: Array) -> None:
    for pair in range(len(pairs)):
        counts[pairs[pair, CELL]] += 1


@compiled
def _scatter(pairs: Array, cursors: Array, entries: Array) -> None:
    for pair in range(len(pairs)):
        cell = pairs[pair, CELL]
        entries[cursors[cell]] = pairs[pair, FOOTPRINT]
        cursors[cell] += 1


def bin_footprints(
    grid: Grid,
    kernel: Array,
    face: Array,
    geometry: Geometry,
    has_gains: bool,
    margin: float = 1.0,
    earlier: Earlier | None = None,
) -> Lists:
    """List footprints by cell, with each support grown by `margin`."""
    profiles = geometry.profiles.astype(np.float64)
    heat = least_heat(profiles[:, SHARPNESS], profiles[:, THRESHOLD])
    wanted = np.ones(len(profiles), bool) if earlier is None else earlier.rows < 0
    supports = _Supports(wanted, kernel, face, np.log(heat), float(margin), has_gains)
    cell_count = int(grid.first[-1])

    def work(start: int, stop: int) -> tuple[list[Array], Array]:
        parts = []
        counts = np.zeros(cell_count, np.int32)
        if earlier is not None and not wanted.all():
            parts.append(
                _carried(earlier, *(cell_count * edge // len(kernel) for edge in (start, stop)))
            )
            _count(parts[-1], counts)
        while start < stop:
            pairs = np.empty((cell_count + 6 * (stop - start), 2), np.int32)
            start, used = _overlaps(grid, geometry, supports, start, stop, pairs)
            parts.append(pairs[:used])
            _count(parts[-1], counts)
        return parts, counts

    shares = in_chunks(work, len(kernel))
    start = np.zeros(cell_count + 1, np.int32)
    np.cumsum(sum(counts for _, counts in shares), out=start[1:])
    entries = np.empty(start[-1], np.int32)
    cursors = [start[:-1].copy()]
    for _, counts in shares[:-1]:
        cursors.append(cursors[-1] + counts)

    def scatter(first: int, last: int) -> None:
        for share in range(first, last):
            for pairs in shares[share][0]:
                _scatter(pairs, cursors[share], entries)

    in_chunks(scatter, len(shares), 1)
    return Lists(start, entries, kernel)
