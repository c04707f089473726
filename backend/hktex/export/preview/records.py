"""List each kernel in the cells that it reaches, and give it as few records as it needs.

A record holds a kernel's u and v as affine maps of the place in a panel's cells. A panel is nearly
flat, so one record serves many footprints. It is fitted to them by least squares, and halved for as
long as that mends enough.
"""

from typing import NamedTuple

import numpy as np

from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks, inlined

# Columns of a polygon's corners.
X, Y, U, V = range(4)
# Columns of the sums over a part of a kernel, each weighted by area. The maps' slopes and the
# product of U or V with (1, X, Y) come in that order, first for u and then for v.
WEIGHT, SUM_X, SUM_Y, XX, XY, YY, SQUARES = range(7)
PRODUCTS = 7
SLOPES = 13
SUMS_WIDTH = 17
# Columns of a kernel's visit to a cell.
PANEL, COLUMN, ROW, CELL, FOOTPRINT = range(5)
# A kernel counts as the octagon round its reach. These are the normals of the sides.
OCTAGON = np.array([[np.cos(turn), np.sin(turn)] for turn in np.arange(8) * np.pi / 4])
# A triangle is clipped side by side. After so many it is within that, a row of cells, and one cell.
IN_KERNEL = len(OCTAGON)
IN_ROW = IN_KERNEL + 2
IN_CELL = IN_ROW + 2
MOST_CORNERS = 16
# Across a sliver the points say nothing, so the footprints' own slopes count this much.
RIDGE = 1e-4


class Reached(NamedTuple):
    """These are the faces that K kernels reach, as P footprints in the order of their kernels."""

    starts: Array  # (K + 1,) each kernel's first footprint
    radii: Array  # (K,) the distance in u and v at which a kernel ends
    tolerances: Array  # (K,) the squared error in u and v, times area, that a record must mend
    faces: Array  # (P,)
    uvs: Array  # (P, 3, 2) at the face's corners


class Cells(NamedTuple):
    """Each of P panels has a grid of cells, which are counted row by row."""

    counts: Array  # (P, 2) columns and rows
    first: Array  # (P + 1,) the number of each panel's first cell
    areas: Array  # (P,) of one cell
    panels: Array  # (F,) each face's panel
    corners: Array  # (F, 3, 2) each face's corners, in cells


class Listed(NamedTuple):
    pairs: Array  # (n, 2) a cell, and a record that it lists
    maps: Array  # (R, 2, 3) each record's u and v per x, per y, and at the origin
    footprints: Array  # (R,) one of those that each record stands for


class _Scratch(NamedTuple):
    polygons: Array  # (IN_CELL + 1, MOST_CORNERS, 4) a polygon after each clip
    slopes: Array  # (4,) of the footprint at hand
    cell_visits: Array  # for each cell, the last visit to it
    visits: Array
    sums: Array  # of each visit
    total: Array  # (SUMS_WIDTH,)
    order: Array  # of the visits, in which each record's are together
    pending: Array  # (n, 2) ranges of that order


@inlined
def _clip(polygons: Array, stage: int, count: int, axis: int, a: float, b: float, c: float) -> int:
    """Write the next stage: the part where a x + b y <= c, or a u + b v for the `axis` U.

    Returns its count of corners.
    """
    kept = 0
    for tail in range(min(count, MOST_CORNERS - 1)):
        head = tail + 1 if tail + 1 < count else 0
        before = a * polygons[stage, tail, axis] + b * polygons[stage, tail, axis + 1] - c
        after = a * polygons[stage, head, axis] + b * polygons[stage, head, axis + 1] - c
        if before <= 0 and kept < MOST_CORNERS:
            for column in range(4):
                polygons[stage + 1, kept, column] = polygons[stage, tail, column]
            kept += 1
        if before * after < 0 and kept < MOST_CORNERS:
            share = before / (before - after)
            for column in range(4):
                start = polygons[stage, tail, column]
                step = polygons[stage, head, column] - start
                polygons[stage + 1, kept, column] = start + share * step
            kept += 1
    return kept


@inlined
def _span(polygon: Array, count: int, axis: int, cells: int) -> tuple[int, int]:
    """Return the first column or row that a polygon meets, and the one after the last."""
    low, high = np.inf, -np.inf
    for corner in range(count):
        low = min(low, polygon[corner, axis])
        high = max(high, polygon[corner, axis])
    return min(max(int(low), 0), cells - 1), min(max(int(high), 0), cells - 1) + 1


@inlined
def _area(polygon: Array, count: int) -> float:
    doubled = 0.0
    for corner in range(2, count):
        first_x = polygon[corner - 1, X] - polygon[0, X]
        first_y = polygon[corner - 1, Y] - polygon[0, Y]
        doubled += first_x * (polygon[corner, Y] - polygon[0, Y])
        doubled -= first_y * (polygon[corner, X] - polygon[0, X])
    return doubled / 2


@inlined
def _add_corners(polygon: Array, count: int, area: float, slopes: Array, sums: Array) -> None:
    """Add a polygon's corners to the sums, as points that share its area."""
    weight = area / count
    for corner in range(count):
        x, y = polygon[corner, X], polygon[corner, Y]
        sums[WEIGHT] += weight
        sums[SUM_X] += weight * x
        sums[SUM_Y] += weight * y
        sums[XX] += weight * x * x
        sums[XY] += weight * x * y
        sums[YY] += weight * y * y
        for output in range(2):
            value = polygon[corner, U + output]
            sums[SQUARES] += weight * value * value
            sums[PRODUCTS + 3 * output] += weight * value
            sums[PRODUCTS + 3 * output + 1] += weight * value * x
            sums[PRODUCTS + 3 * output + 2] += weight * value * y
    for slope in range(4):
        sums[SLOPES + slope] += area * slopes[slope]


@inlined
def _take_face(reached: Reached, cells: Cells, footprint: int, scratch: _Scratch) -> bool:
    """Make a footprint's face the first polygon, and find its slopes. False if it has no area."""
    triangle = scratch.polygons[0]
    for corner in range(3):
        for axis in range(2):
            triangle[corner, X + axis] = cells.corners[reached.faces[footprint], corner, axis]
            triangle[corner, U + axis] = reached.uvs[footprint, corner, axis]
    doubled = 2 * _area(triangle, 3)
    for output in range(2):
        second = (triangle[1, U + output] - triangle[0, U + output]) / doubled
        third = (triangle[2, U + output] - triangle[0, U + output]) / doubled
        for axis in range(2):
            to_second = triangle[1, 1 - axis] - triangle[0, 1 - axis]
            to_third = triangle[2, 1 - axis] - triangle[0, 1 - axis]
            slope = second * to_third - third * to_second
            scratch.slopes[2 * output + axis] = -slope if axis else slope
    return abs(doubled) > 1e-12


@compiled
def _visit(
    reached: Reached, cells: Cells, radius: float, footprint: int, scratch: _Scratch, visits: int
) -> int:
    """Add a footprint to the sums of each cell that it meets. Returns the new count of visits."""
    polygons = scratch.polygons
    panel = cells.panels[reached.faces[footprint]]
    columns, rows = cells.counts[panel, 0], cells.counts[panel, 1]
    count = 3 if _take_face(reached, cells, footprint, scratch) else 0
    for side in range(IN_KERNEL):
        count = _clip(polygons, side, count, U, OCTAGON[side, 0], OCTAGON[side, 1], radius)
    if count < 3:
        return visits
    for row in range(*_span(polygons[IN_KERNEL], count, Y, rows)):
        in_row = _clip(polygons, IN_KERNEL, count, X, 0.0, -1.0, -float(row))
        in_row = _clip(polygons, IN_KERNEL + 1, in_row, X, 0.0, 1.0, row + 1.0)
        if in_row < 3:
            continue
        for column in range(*_span(polygons[IN_ROW], in_row, X, columns)):
            in_cell = _clip(polygons, IN_ROW, in_row, X, -1.0, 0.0, -float(column))
            in_cell = _clip(polygons, IN_ROW + 1, in_cell, X, 1.0, 0.0, column + 1.0)
            area = abs(_area(polygons[IN_CELL], in_cell)) * cells.areas[panel]
            if not area > 0:
                continue
            cell = cells.first[panel] + row * columns + column
            visit = scratch.cell_visits[cell]
            if visit >= visits or scratch.visits[visit, CELL] != cell:
                visit = scratch.cell_visits[cell] = scratch.order[visits] = visits
                visits += 1
                for at, number in enumerate((panel, column, row, cell, footprint)):
                    scratch.visits[visit, at] = number
                for at in range(SUMS_WIDTH):
                    scratch.sums[visit, at] = 0
            _add_corners(polygons[IN_CELL], in_cell, area, scratch.slopes, scratch.sums[visit])
    return visits


@compiled
def _fit(scratch: _Scratch, start: int, stop: int, maps: Array) -> float:
    """Fit the (2, 3) maps to a range of the visits. Returns the squared error times area."""
    total = scratch.total
    for at in range(SUMS_WIDTH):
        total[at] = 0
    for place in range(start, stop):
        for at in range(SUMS_WIDTH):
            total[at] += scratch.sums[scratch.order[place], at]
    weight = total[WEIGHT]
    x, y = total[SUM_X] / weight, total[SUM_Y] / weight
    xx = total[XX] - weight * x * x
    xy = total[XY] - weight * x * y
    yy = total[YY] - weight * y * y
    ridge = RIDGE * abs(xx + yy) + 1e-8 * weight
    determinant = (xx + ridge) * (yy + ridge) - xy * xy
    error = total[SQUARES]
    for output in range(2):
        mean = total[PRODUCTS + 3 * output] / weight
        with_x = total[PRODUCTS + 3 * output + 1] - weight * mean * x
        with_y = total[PRODUCTS + 3 * output + 2] - weight * mean * y
        pull_x = with_x + ridge * total[SLOPES + 2 * output] / weight
        pull_y = with_y + ridge * total[SLOPES + 2 * output + 1] / weight
        per_x = ((yy + ridge) * pull_x - xy * pull_y) / determinant
        per_y = ((xx + ridge) * pull_y - xy * pull_x) / determinant
        maps[output, 0] = per_x
        maps[output, 1] = per_y
        maps[output, 2] = mean - per_x * x - per_y * y
        error -= weight * mean * mean + 2 * (per_x * with_x + per_y * with_y)
        error += xx * per_x * per_x + 2 * xy * per_x * per_y + yy * per_y * per_y
    return error


@inlined
def _extent(scratch: _Scratch, start: int, stop: int, key: int) -> tuple[int, int]:
    """Return the least of one column in a range of the visits, and how far the greatest is above."""
    low = high = scratch.visits[scratch.order[start], key]
    for place in range(start, stop):
        low = min(low, scratch.visits[scratch.order[place], key])
        high = max(high, scratch.visits[scratch.order[place], key])
    return low, high - low


@compiled
def _halved(scratch: _Scratch, start: int, stop: int, key: int) -> int:
    """Bring the lower half by one column to the front of a range. Returns where the rest start."""
    order = scratch.order
    low, extent = _extent(scratch, start, stop, key)
    middle = start
    for place in range(start, stop):
        if scratch.visits[order[place], key] <= low + extent // 2:
            order[middle], order[place] = order[place], order[middle]
            middle += 1
    return middle


@inlined
def _split(scratch: _Scratch, start: int, stop: int, tolerance: float, maps: Array) -> int:
    """Return where to part a range of the visits, or its end if one record will do."""
    middle = _halved(scratch, start, stop, PANEL)
    if middle < stop:
        return middle
    error = _fit(scratch, start, stop, maps)
    if error <= tolerance or stop - start == 1:
        return stop
    is_wide = _extent(scratch, start, stop, COLUMN)[1] >= _extent(scratch, start, stop, ROW)[1]
    middle = _halved(scratch, start, stop, COLUMN if is_wide else ROW)
    left = _fit(scratch, start, middle, maps) + _fit(scratch, middle, stop, maps)
    return middle if error - left > tolerance else stop


@compiled
def _list_kernels(
    reached: Reached, cells: Cells, first: int, last: int, scratch: _Scratch, listed: Listed
) -> tuple[int, int, int]:
    """Fill `listed`. Returns the first kernel not done, and the pairs and records used."""
    pairs = records = 0
    pending = scratch.pending
    for kernel in range(first, last):
        visits = 0
        for footprint in range(reached.starts[kernel], reached.starts[kernel + 1]):
            visits = _visit(reached, cells, reached.radii[kernel], footprint, scratch, visits)
        if pairs + visits > len(listed.pairs):
            return kernel, pairs, records
        pending[0, 0], pending[0, 1] = 0, visits
        depth = min(visits, 1)
        while depth:
            depth -= 1
            start, stop = pending[depth, 0], pending[depth, 1]
            middle = _split(scratch, start, stop, reached.tolerances[kernel], listed.maps[records])
            if middle < stop:
                pending[depth, 1] = pending[depth + 1, 0] = middle
                pending[depth + 1, 1] = stop
                depth += 2
                continue
            _fit(scratch, start, stop, listed.maps[records])
            heaviest = scratch.order[start]
            for visit in scratch.order[start:stop]:
                if scratch.sums[visit, WEIGHT] > scratch.sums[heaviest, WEIGHT]:
                    heaviest = visit
                listed.pairs[pairs, 0] = scratch.visits[visit, CELL]
                listed.pairs[pairs, 1] = records
                pairs += 1
            listed.footprints[records] = scratch.visits[heaviest, FOOTPRINT]
            records += 1
    return last, pairs, records


def list_records(reached: Reached, cells: Cells) -> Listed:
    """Return the kernels' records, and the cells that list each."""
    count = int(cells.first[-1])

    def work(start: int, stop: int) -> list[Listed]:
        scratch = _Scratch(
            polygons=np.empty((IN_CELL + 1, MOST_CORNERS, 4)),
            slopes=np.empty(4),
            cell_visits=np.zeros(count, np.int64),
            visits=np.empty((count, FOOTPRINT + 1), np.int64),
            sums=np.empty((count, SUMS_WIDTH)),
            total=np.empty(SUMS_WIDTH),
            order=np.empty(count, np.int64),
            pending=np.empty((count + 1, 2), np.int64),
        )
        parts: list[Listed] = []
        # A kernel visits a cell at most once, so every pass finishes at least one.
        while start < stop or not parts:
            room = Listed(
                np.empty((count, 2), np.int64), np.empty((count, 2, 3)), np.empty(count, np.int64)
            )
            start, pairs, records = _list_kernels(reached, cells, start, stop, scratch, room)
            parts.append(Listed(room.pairs[:pairs], room.maps[:records], room.footprints[:records]))
        return parts

    parts = [part for share in in_chunks(work, len(reached.radii), 64) for part in share]
    records = 0
    for part in parts:
        part.pairs[:, 1] += records
        records += len(part.maps)
    return Listed(*(np.concatenate(column) for column in zip(*parts, strict=True)))
