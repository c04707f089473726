"""List, for every cell, the footprints that reach it. A footprint to a thread."""

from typing import Any

import drjit as dr

from hktex.fitting.descent.rebuild import LIST_MARGIN
from hktex.fitting.devices.resident.table import (
    Charts,
    JitGrid,
    Lists,
    Profiles,
    warped,
)
from hktex.utils import jit
from hktex.utils.jit import Backend, Float, UInt, at, replayed

# Under this, against its sides, a chart has collapsed to a line and may reach all of its face.
LEAST_DETERMINANT = 1e-6


def _on_square(origin: UInt, apex: Float, affine: list[Float]) -> tuple[Float, Float, Float]:
    constant, second, third = affine
    start = dr.select(origin == 0, 0, dr.select(origin == 1, second, third))
    following = dr.select(origin == 0, second, dr.select(origin == 1, third, 0))
    opposite = dr.select(origin == 0, third, dr.select(origin == 1, 0, second))
    per_x = following - start
    return constant + start, per_x, opposite - start - apex * per_x


@replayed
def _overlaps(
    footprint: UInt, grid: JitGrid, charts: Charts, profiles: Profiles, counts: UInt, lists: Lists
) -> tuple[UInt, Lists]:
    """Count each cell's footprints, and enter those for which `lists` has room.

    The ellipse comes from the inverse of (x, y) -> (u, v), which single precision can bear.
    """
    origin, apex, columns, rows, first, columns_at, rows_at = grid.cells_of(
        at(charts.face, footprint)
    )
    profile = profiles.rows(at(charts.kernel, footprint))
    (u, u_x, u_y), (v, v_x, v_y) = (
        _on_square(origin, apex, affine) for affine in warped(charts, footprint, profile)
    )
    reach = LIST_MARGIN * profile.reach
    determinant = u_x * v_y - u_y * v_x
    xx = u_x * u_x + v_x * v_x
    xy = u_x * u_y + v_x * v_y
    yy = u_y * u_y + v_y * v_y
    whole = (columns * rows == 1) | ~(dr.abs(determinant) > LEAST_DETERMINANT * dr.sqrt(xx * yy))
    x = (u_y * v - v_y * u) / determinant
    y = (v_x * u - u_x * v) / determinant
    extent = reach / dr.abs(determinant)
    half_height = extent * dr.sqrt(xx)
    tip = -xy * extent * dr.rsqrt(yy)
    meets = whole | (y - half_height <= 1) & (y + half_height >= 0)
    last_row = dr.select(whole, rows - 1, grid.index_along(rows_at, y + half_height, rows))

    def edge(bottom: Float, top: Float, sign: int) -> Float:
        dy = dr.clip(sign * tip, bottom - y, top - y)
        room = dr.safe_sqrt(xx * reach * reach - dr.square(determinant * dy))
        return dr.select(whole, sign, x + (sign * room - xy * dy) / xx)

    def enter_row(row: UInt) -> tuple[UInt]:
        bottom = grid.bound_of(rows_at, row, rows)
        top = grid.bound_of(rows_at, row + 1, rows)
        left = dr.maximum(edge(bottom, top, -1), bottom * apex)
        right = dr.minimum(edge(bottom, top, 1), 1 - bottom * (1 - apex))
        last = grid.index_along(columns_at, right, columns)

        def enter(column: UInt) -> tuple[Any]:
            cell = first + row * columns + column
            rank = dr.scatter_inc(counts, cell)
            place = at(lists.start, cell) + rank
            dr.scatter(lists.entries, footprint, place, place < at(lists.start, cell + 1))
            return (column + 1,)

        first_column = grid.index_along(columns_at, left, columns)
        dr.while_loop((first_column,), lambda column: (left <= right) & (column <= last), enter)
        return (row + 1,)

    first_row = dr.select(whole, 0, grid.index_along(rows_at, y - half_height, rows))
    dr.while_loop((first_row,), lambda row: meets & (row <= last_row), enter_row)
    return counts, lists


def bin_footprints(
    backend: Backend, grid: JitGrid, cells: int, charts: Charts, count: int, profiles: Profiles
) -> Lists:
    lists = Lists(backend.whole_zeros(cells + 1), backend.whole_zeros(2))
    if count == 0:
        return lists
    footprints = backend.counting(count), grid, charts, profiles
    counts, _ = _overlaps(*footprints, backend.whole_zeros(cells + 1), lists)
    start = dr.prefix_sum(counts)
    lists = Lists(
        start, backend.whole_zeros(int(jit.fetch(at(start, backend.whole(cells)))[0]) + 3)
    )
    return _overlaps(*footprints, backend.whole_zeros(cells + 1), lists)[1]
