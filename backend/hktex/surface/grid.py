"""The cells that each face is cut into.

A face's grid lies in a unit square: the longest side runs along the bottom, and the opposite
corner, the apex, touches the top.
"""

from typing import NamedTuple

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, ragged_range
from hktex.utils.parallel import compiled, inlined

# Stored format, for spectral files, whose lists are cut short cell by cell.
MAX_CELLS_ALONG = 4096
# It settles isosceles faces the same way whatever the rounding.
LONGEST_SIDE_BIAS = (1 + 2e-4, 1 + 1e-4, 1)
# Columns of `Cells.box`.
LEFT, RIGHT, BOTTOM, TOP = range(4)


class Grid(NamedTuple):
    """A grid holds, for each face, the corner where the longest side starts, the apex's x, and the
    cell counts.
    """

    origin: Array
    apex: Array
    columns: Array
    rows: Array
    first: Array  # (F + 1,) number of the face's first cell; cells are counted row by row
    # A graded face's cells differ in size. From its entry of `edges_at` on, `edges` has the bounds of
    # its columns and then of its rows, each from 0 to 1. The entry of an even face is 0.
    edges_at: Array
    edges: Array


class Cells(NamedTuple):
    """These hold each cell's face, the box around the part of it in the triangle, and that part's
    area.
    """

    face: Array
    box: Array  # left, right, bottom, top, in the unit square
    area: Array


def make_grid(mesh: Mesh, cell_size: float | Array) -> Grid:
    """Cut faces into cells no larger than `cell_size`, which may differ from face to face."""
    lengths = mesh.edge_lengths
    origin = (lengths * LONGEST_SIDE_BIAS).argmax(1)
    faces = np.arange(len(lengths))
    base, right, left = (lengths[faces, (origin + step) % 3] for step in range(3))
    base = np.maximum(base, 1e-100)
    apex = np.clip((base**2 + left**2 - right**2) / (2 * base**2), 1e-6, 1 - 1e-6)
    columns, rows = (
        np.clip(np.ceil(extent / cell_size - 1e-3), 1, MAX_CELLS_ALONG).astype(np.int32)
        for extent in (base, 2 * mesh.areas / base)
    )
    first = np.r_[0, np.cumsum(columns * rows)].astype(np.int32)
    evenly = np.zeros(len(faces), np.int32), np.zeros(1, np.float32)
    return Grid(origin.astype(np.int32), apex.astype(np.float32), columns, rows, first, *evenly)


def _bounds(grid: Grid, at: Array, index: Array, count: Array) -> Array:
    """Return where columns or rows begin. `at` is that of their edges, or 0 for even ones."""
    return np.where(at > 0, grid.edges[np.where(at > 0, at + index, 0)], index / count)


def describe_cells(mesh: Mesh, grid: Grid) -> Cells:
    face, rank = ragged_range(np.diff(grid.first))
    columns = grid.columns[face]
    rows = grid.rows[face]
    apex = grid.apex[face].astype(np.float64)
    row, column = np.divmod(rank, columns)
    columns_at = grid.edges_at[face]
    rows_at = np.where(columns_at > 0, columns_at + columns + 1, 0)
    bottom = _bounds(grid, rows_at, row, rows)
    top = _bounds(grid, rows_at, row + 1, rows)
    left = np.maximum(_bounds(grid, columns_at, column, columns), bottom * apex)
    right = np.minimum(_bounds(grid, columns_at, column + 1, columns), 1 - bottom * (1 - apex))
    right = np.maximum(right, left)

    def area_above(level: Array) -> Array:
        """Return the area of the triangle between `left` and `right` that lies over `level`."""
        start = level * apex
        end = 1 - level * (1 - apex)
        rising = [(np.clip(x, start, apex) - start) ** 2 / apex for x in (left, right)]
        falling = [(end - np.clip(x, apex, end)) ** 2 / (1 - apex) for x in (left, right)]
        return (rising[1] - rising[0] + falling[0] - falling[1]) / 2

    area = np.maximum(area_above(bottom) - area_above(top), 0) * 2 * mesh.areas[face]
    box = np.stack([left, right, bottom, top], 1).astype(np.float32)
    return Cells(face.astype(np.int32), box, area)


def square_to_barycentrics(grid: Grid, faces: Array, x: Array, y: Array) -> Array:
    """Return the (n, 3) barycentrics of points given in their faces' unit squares."""
    second = x - grid.apex[faces] * y
    weights = np.stack([1 - second - y, second, y], 1)
    return np.take_along_axis(weights, (np.arange(3) - grid.origin[faces][:, None]) % 3, 1)


def barycentrics_to_square(grid: Grid, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
    """Return the (n,) x and y of points in their faces' unit squares."""
    from_origin = (np.arange(3) + grid.origin[faces][:, None]) % 3
    _, second, y = np.take_along_axis(barycentrics, from_origin, 1).T
    return second + grid.apex[faces] * y, y


@inlined
def row_edges_at(grid: Grid, face: int) -> int:
    """Return where the bounds of a face's rows are in `edges`, or 0 if they are even."""
    return grid.edges_at[face] + grid.columns[face] + 1 if grid.edges_at[face] else 0


@inlined
def bound_of(grid: Grid, at: int, index: int, count: int) -> float:
    """Return where one of `count` columns or rows begins. `at` is that of their edges."""
    return grid.edges[at + index] if at else index / count


@inlined
def index_along(grid: Grid, at: int, share: float, count: int) -> int:
    """Return the column or row that holds a coordinate. `at` is that of their edges."""
    if at == 0:
        return min(max(int(share * count), 0), count - 1)
    low, high = 0, count - 1
    while low < high:
        middle = (low + high + 1) // 2
        if grid.edges[at + middle] <= share:
            low = middle
        else:
            high = middle - 1
    return low


@inlined
def cell_of(grid: Grid, face: int, barycentrics: Array, point: int) -> int:
    origin = grid.origin[face]
    columns = grid.columns[face]
    y = barycentrics[point, origin - 1 if origin else 2]
    x = barycentrics[point, origin + 1 if origin < 2 else 0] + grid.apex[face] * y
    column = index_along(grid, grid.edges_at[face], x, columns)
    row = index_along(grid, row_edges_at(grid, face), y, grid.rows[face])
    return grid.first[face] + row * columns + column


@compiled
def _locate(grid: Grid, faces: Array, barycentrics: Array, cells: Array) -> None:
    for point in range(len(faces)):
        cells[point] = cell_of(grid, faces[point], barycentrics, point)


def locate(grid: Grid, faces: Array, barycentrics: Array) -> Array:
    """Return the (n,) cell of each point."""
    cells = np.empty(len(faces), np.int32)
    weights = np.ascontiguousarray(barycentrics, np.float32)
    _locate(grid, np.ascontiguousarray(faces, np.int64), weights, cells)
    return cells


def cell_centres(grid: Grid, cells: Cells) -> tuple[Array, Array]:
    """Return the face and barycentrics of the middle of each cell's box."""
    x = cells.box[:, :BOTTOM].mean(1)
    y = cells.box[:, BOTTOM:].mean(1)
    return cells.face, square_to_barycentrics(grid, cells.face, x, y)
