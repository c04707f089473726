"""Values at rows of nodes in each face, and between them. It needs no UVs and has no gutters."""

from typing import NamedTuple

import numpy as np

from hktex.surface.grid import Grid, make_grid, square_to_barycentrics
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks


class _Layout(NamedTuple):
    grid: Grid
    first: Array  # (F + 1,) each face's first node


@compiled
def _interpolate(
    layout: _Layout, nodes: Array, faces: Array, barycentrics: Array, values: Array
) -> None:
    grid = layout.grid
    for point in range(len(faces)):
        face = faces[point]
        origin, columns, rows = grid.origin[face], grid.columns[face], grid.rows[face]
        y = min(max(barycentrics[point, (origin + 2) % 3], 0.0), 1.0)
        along = min(max(barycentrics[point, (origin + 1) % 3] / (1 - y + 1e-9), 0.0), 1.0)
        column = min(int(along * columns), columns - 1)
        row = min(int(y * rows), rows - 1)
        across = along * columns - column
        up = y * rows - row
        lower = layout.first[face] + row * (columns + 1) + column
        upper = lower + columns + 1
        for channel in range(nodes.shape[1]):
            below = nodes[lower, channel] * (1 - across) + nodes[lower + 1, channel] * across
            above = nodes[upper, channel] * (1 - across) + nodes[upper + 1, channel] * across
            values[point, channel] = below + (above - below) * up


class Lattice:
    """A lattice holds values at nodes that cover each face.

    Each row of nodes runs from side to side, along the face's longest, so all lie in the face.
    """

    def __init__(self, mesh: Mesh, spacings: Array) -> None:
        """Take the (F,) largest gaps between nodes, on a surface of area 1."""
        grid = make_grid(mesh, spacings)
        counts = (grid.columns.astype(np.int64) + 1) * (grid.rows + 1)
        self._layout = _Layout(grid, np.r_[0, np.cumsum(counts)])

    def __len__(self) -> int:
        return int(self._layout.first[-1])

    def points(self, nodes: Array) -> tuple[Array, Array]:
        """Return the faces and barycentrics of some nodes."""
        grid, first = self._layout
        faces = np.searchsorted(first, nodes, "right") - 1
        row, column = np.divmod(nodes - first[faces], grid.columns[faces] + 1)
        y = row / grid.rows[faces]
        x = column / grid.columns[faces] * (1 - y) + grid.apex[faces] * y
        return faces, square_to_barycentrics(grid, faces, x, y)

    def interpolate(self, nodes: Array, faces: Array, barycentrics: Array) -> Array:
        """Interpolate (n, C) values between the (nodes, C) given ones."""
        faces = np.ascontiguousarray(faces, np.int64)
        barycentrics = np.ascontiguousarray(barycentrics, np.float32)
        values = np.empty((len(faces), nodes.shape[1]), np.float32)

        def work(start: int, stop: int) -> None:
            rows = slice(start, stop)
            _interpolate(self._layout, nodes, faces[rows], barycentrics[rows], values[rows])

        in_chunks(work, len(faces), 4096)
        return values
