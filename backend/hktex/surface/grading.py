"""Let a grid's cells follow the kernels, on faces where those crowd together.

A step costs as much as the lists of its cells are long. On a plain wall with one small label,
even cells would put most kernels into one list.
"""

import numpy as np

from hktex.surface.grid import Grid, barycentrics_to_square, locate
from hktex.utils.arrays import Array

# A face is crowded if the usual kernel on it shares its cell with this many. Evenly spread, it is 1.4.
CROWDED = 6
# With fewer kernels, even one list of them all is short.
LEAST_KERNELS = 32
# Where they crowd, a graded face gets about this many cells for each kernel.
CELLS_A_KERNEL = 2


def crowded_faces(grid: Grid, faces: Array, barycentrics: Array) -> Array:
    """Return the faces on which the kernels at these (K,) faces and (K, 3) barycentrics crowd."""
    cells = locate(grid, faces, barycentrics)
    cell_mates = np.bincount(cells)[cells]
    counts = np.bincount(faces)
    is_crowded = np.bincount(faces, cell_mates) > CROWDED * counts
    return np.flatnonzero(is_crowded & (counts >= LEAST_KERNELS))


def _edges(even_count: int, coordinates: Array) -> Array:
    """Return the bounds of even columns or rows, with more at the quantiles of the coordinates."""
    count = int(np.sqrt(CELLS_A_KERNEL * len(coordinates)))
    quantiles = np.quantile(coordinates.clip(0, 1), np.linspace(0, 1, count + 1))
    return np.unique(np.r_[np.linspace(0, 1, even_count + 1), quantiles].astype(np.float32))


def graded(grid: Grid, faces: Array, barycentrics: Array) -> Grid:
    """Return an even grid with its crowded faces cut finer where these kernels are."""
    columns = grid.columns.copy()
    rows = grid.rows.copy()
    edges_at = grid.edges_at.copy()
    edges = [grid.edges]
    used = len(grid.edges)
    x, y = barycentrics_to_square(grid, faces, barycentrics)
    order = np.argsort(faces, kind="stable")
    starts = np.searchsorted(faces[order], np.arange(len(columns) + 1))
    for face in crowded_faces(grid, faces, barycentrics):
        own = order[starts[face] : starts[face + 1]]
        across = _edges(columns[face], x[own])
        up = _edges(rows[face], y[own])
        columns[face] = len(across) - 1
        rows[face] = len(up) - 1
        edges_at[face] = used
        edges += [across, up]
        used += len(across) + len(up)
    first = np.r_[0, np.cumsum(columns * rows)].astype(np.int32)
    return Grid(grid.origin, grid.apex, columns, rows, first, edges_at, np.concatenate(edges))
