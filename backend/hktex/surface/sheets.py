"""Flat sheets that carry the kernels of faces which overlap in part, or which tile a picture.

A sheet is a grid of squares, each cut along its rising diagonal. All of this is stored format.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hktex.utils.arrays import Array

# What an axis does at its ends: stop; start again; or start again with kernels reaching across.
CLAMPED, REPEATED, JOINED = range(3)
# A square's side is 2 ** (size / SIZE_STEPS), where the whole mesh has area 1.
SIZE_STEPS = 4
LEAST_SQUARES = 3  # along each side of a sheet
MOST_SQUARES = 256
# The corners of a square's two triangles. The second's frame is the first's, turned half round.
TRIANGLES = np.array([[[0, 0], [1, 0], [1, 1]], [[1, 1], [0, 1], [0, 0]]])


class Sheet(NamedTuple):
    columns: int
    rows: int
    mode_x: int
    mode_y: int
    size: int
    bits: int  # a corner's coordinates count in 2 ** -bits of the sheet's width and height

    def corners(self) -> Array:
        """Return the sheet's (2 * columns * rows, 3, 2) triangles, square by square and row by row."""
        rows, columns = np.divmod(np.arange(self.columns * self.rows), self.columns)
        return (np.stack([columns, rows], 1)[:, None, None] + TRIANGLES).reshape(-1, 3, 2)

    def welded(self) -> Array:
        x, y = np.moveaxis(self.corners(), 2, 0)
        x = x % self.columns if self.mode_x == JOINED else x
        y = y % self.rows if self.mode_y == JOINED else y
        return y * (self.columns + 1) + x


@dataclass(frozen=True)
class SheetMaps:
    """Sheet maps say where faces lie on sheets."""

    sheets: tuple[Sheet, ...]
    numbers: Array  # (F,) each face's sheet, or -1
    codes: Array  # (F, 3, 2) integers

    @staticmethod
    def none(faces: int) -> "SheetMaps":
        return SheetMaps((), np.full(faces, -1), np.broadcast_to(np.int64(0), (faces, 3, 2)))

    @cached_property
    def table(self) -> Sheet:
        """Return the sheets' members as arrays, with a last entry of one square for the faces on
        none.
        """
        return Sheet(*np.array([*self.sheets, Sheet(1, 1, CLAMPED, CLAMPED, 0, 0)]).T)

    @cached_property
    def starts(self) -> Array:
        """Return the number of each sheet's first triangle, and then their count."""
        return np.r_[
            0, np.cumsum([2 * sheet.columns * sheet.rows for sheet in self.sheets], dtype=int)
        ]

    @cached_property
    def points(self) -> Array:
        """Return the (F, 3, 2) corners, in squares."""
        scales = np.stack([self.table.columns, self.table.rows], 1) / 2.0 ** np.c_[self.table.bits]
        return self.codes * scales[self.numbers, None]

    def locate(self, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
        """Return the sheets' triangles, and the barycentrics there, of points on faces that have a
        sheet.
        """
        sheet = self.numbers[faces]
        table = np.array(self.table)
        counts, modes = table[:2, sheet].T, table[2:4, sheet].T
        corners = self.points[faces]
        places = corners[:, 0] + np.einsum(
            "nc,ncd->nd", barycentrics[:, 1:], corners[:, 1:] - corners[:, :1]
        )
        places = np.where(modes == CLAMPED, places.clip(0, counts), places % counts)
        squares = np.minimum(places.astype(np.int64), counts - 1)
        x, y = (places - squares).T
        upper = y > x
        x = np.where(upper, 1 - x, x)
        y = np.where(upper, 1 - y, y)
        triangles = self.starts[sheet] + 2 * (squares[:, 1] * counts[:, 0] + squares[:, 0]) + upper
        return triangles, np.stack([1 - x, x - y, y], 1)
