"""Where faces lie on their sheets, predicted across the mesh's edges in integers alone."""

from typing import NamedTuple

import numpy as np

from hktex.codec.entropy import ColumnReader, ColumnWriter, DamagedStream, within
from hktex.surface.mesh import Mesh
from hktex.surface.sheets import CLAMPED, JOINED, LEAST_SQUARES, MOST_SQUARES, Sheet, SheetMaps
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_TRIANGLES
from hktex.utils.parallel import compiled

# Stored format. A corner is where it was predicted, where its vertex last was, or a residual away.
AS_PREDICTED, AS_BEFORE, RESIDUAL = range(3)
# The roles of a face's corners, in the order in which they come.
TAIL, HEAD, TIP = range(3)
SIZE_RANGE = (-80, 16)
MAX_SHEETS = 1000
MAX_BITS = 20  # of a corner's coordinate within one tile
MAX_CODE = 1 << 40  # the largest coordinate of a corner, over all tiles


class Route(NamedTuple):
    """A route lists the mapped faces in breadth-first order.

    Its members are (n, 3) corner numbers, by role.
    """

    corners: Array
    guides: Array  # those of the face that each was reached from, or of the last start, or -1
    earlier: Array  # the last corner before with the same vertex, or -1


@compiled
def _search(
    welded: Array, radial: Array, numbers: Array, visited: Array, last: Array, route: Route
) -> None:
    corners, guides, earlier = route
    done, queued, root = 0, 0, -1
    for start in range(len(numbers)):
        if numbers[start] < 0 or visited[start]:
            continue
        visited[start] = True
        for role in range(3):
            corners[queued, role] = 3 * start + role
            guides[queued, role] = 3 * root + role if root >= 0 else -1
        queued = queued + 1
        root = start
        while done < queued:
            face = corners[done, TAIL] // 3
            for role in range(3):
                vertex = welded[corners[done, role]]
                earlier[done, role], last[vertex] = last[vertex], corners[done, role]
            for edge in range(3 * face, 3 * face + 3):
                other = radial[edge]
                if numbers[other // 3] == numbers[face] and not visited[other // 3]:
                    visited[other // 3] = True
                    same_way = welded[other] == welded[edge]
                    for role in range(3):
                        corners[queued, role] = other - other % 3 + (other + role) % 3
                        step = role if same_way or role == TIP else 1 - role
                        guides[queued, role] = 3 * face + (edge + step) % 3
                    queued += 1
            done += 1


def _route(mesh: Mesh, numbers: Array) -> Route:
    route = Route(*np.empty((3, np.count_nonzero(numbers >= 0), 3), np.int64))
    visited = np.zeros(len(numbers), bool)
    last = np.full(mesh.welded_count, -1)
    _search(mesh.welded.ravel(), mesh.radial, numbers, visited, last, route)
    return route


@compiled
def _predict(
    route: Route, periods: Array, writing: bool, codes: Array, kinds: Array, residuals: Array
) -> None:
    """Fill `kinds` and `residuals` from the (3F, 2) `codes`, or the other way round.

    While writing, a face moves by whole `periods` to join the face that it was reached from.
    """
    corners, guides, earlier = route
    for row in range(len(corners)):
        tail = corners[row, TAIL]
        has_guide = guides[row, TAIL] >= 0
        for axis in range(2 if writing and has_guide else 0):
            period = periods[tail // 3, axis]
            if period:
                shift = (codes[guides[row, TAIL], axis] - codes[tail, axis] + period // 2) // period
                for role in range(3):
                    codes[corners[row, role], axis] += shift * period
        for role in range(3):
            corner, before = corners[row, role], earlier[row, role]
            # The head continues the guide's edge, and the tip completes a parallelogram.
            start = guides[row, TAIL if role == HEAD else TIP]
            for axis in range(2):
                guess = 0 if role == TAIL else codes[tail, axis]
                if has_guide and role == TAIL:
                    guess = codes[guides[row, TAIL], axis]
                elif has_guide:
                    guess += codes[guides[row, HEAD], axis] - codes[start, axis]
                if writing:
                    residuals[row, role, axis] = codes[corner, axis] - guess
                elif kinds[row, role] == AS_BEFORE:
                    codes[corner, axis] = codes[before, axis]
                else:
                    codes[corner, axis] = guess + residuals[row, role, axis]
            if writing:
                is_guess = residuals[row, role, 0] == 0 and residuals[row, role, 1] == 0
                is_old = (
                    before >= 0
                    and codes[corner, 0] == codes[before, 0]
                    and codes[corner, 1] == codes[before, 1]
                )
                takes_old = is_old and (role == TIP or not is_guess)
                kinds[row, role] = (
                    AS_BEFORE if takes_old else AS_PREDICTED if is_guess else RESIDUAL
                )


def _contexts(route: Route) -> Array:
    return 2 * np.arange(3) + (route.earlier >= 0)


def _predicted(mesh: Mesh, maps: SheetMaps, numbers: Array) -> tuple[Route, Array, Array]:
    route = _route(mesh, numbers)
    table = maps.table
    periods = (np.stack([table.mode_x, table.mode_y], 1) != CLAMPED) << np.c_[table.bits]
    kinds = np.empty_like(route.corners)
    residuals = np.empty((len(route.corners), 3, 2), np.int64)
    _predict(route, periods[numbers], True, maps.codes.reshape(-1, 2).copy(), kinds, residuals)
    return route, kinds, residuals


def map_bits(mesh: Mesh, maps: SheetMaps) -> Array:
    """Estimate the (F,) bits that each face's place adds to the file."""
    route, kinds, residuals = _predicted(mesh, maps, maps.numbers)
    contexts = _contexts(route)
    symbols = 3 * contexts + kinds
    bits = np.log2(np.bincount(contexts.ravel())[contexts] / np.bincount(symbols.ravel())[symbols])
    bits += (kinds == RESIDUAL) * (1.5 + np.log2(1 + 2.0 * np.abs(residuals))).sum(2)
    return np.bincount(route.corners[:, TAIL] // 3, bits.sum(1), len(maps.numbers))


def write_maps(writer: ColumnWriter, mesh: Mesh, maps: SheetMaps, is_prototype: Array) -> None:
    for column in np.array(maps.sheets).T:
        writer.column(column)
    writer.column(np.diff(maps.numbers[is_prototype], prepend=-1))
    route, kinds, residuals = _predicted(mesh, maps, np.where(is_prototype, maps.numbers, -1))
    contexts = _contexts(route)
    writer.column(kinds.ravel(), contexts.ravel())
    for column in residuals[kinds == RESIDUAL].T:
        writer.column(column, contexts[kinds == RESIDUAL])


def read_maps(reader: ColumnReader, mesh: Mesh, count: int, is_prototype: Array) -> SheetMaps:
    squares = (LEAST_SQUARES, MOST_SQUARES)
    modes = (CLAMPED, JOINED)
    limits = squares, squares, modes, modes, SIZE_RANGE, (0, MAX_BITS)
    within(np.array(count), 1, MAX_SHEETS, "the count of sheets")
    members = [within(reader.column(count), low, high, "a sheet").tolist() for low, high in limits]
    sheets = tuple(Sheet(*row) for row in zip(*members, strict=True))
    if sum(2 * sheet.columns * sheet.rows for sheet in sheets) > MAX_TRIANGLES:
        raise DamagedStream("its sheets are too large")
    numbers = np.full(len(is_prototype), -1)
    steps = within(reader.column(int(is_prototype.sum())), -count, count, "a face's sheet")
    numbers[is_prototype] = within(np.cumsum(steps) - 1, -1, count - 1, "a face's sheet")
    route = _route(mesh, numbers)
    contexts = _contexts(route)
    kinds = within(reader.column(contexts.size, contexts.ravel()), 0, RESIDUAL, "a corner").reshape(
        -1, 3
    )
    if (route.earlier[kinds == AS_BEFORE] < 0).any():
        raise DamagedStream("a corner repeats one that has not come")
    residuals = np.zeros((len(kinds), 3, 2), np.int64)
    given = kinds == RESIDUAL
    for axis in range(2):
        residuals[given, axis] = reader.column(int(given.sum()), contexts[given])
    codes = np.zeros((3 * len(numbers), 2), np.int64)
    _predict(route, np.zeros((0, 2), np.int64), False, codes, kinds, residuals)
    return SheetMaps(
        sheets, numbers, within(codes, -MAX_CODE, MAX_CODE, "a corner").reshape(-1, 3, 2)
    )
