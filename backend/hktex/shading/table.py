"""The footprint table: all that an evaluator needs, whichever model made it."""

from typing import NamedTuple

from hktex.kernels.model import Geometry
from hktex.shading.binning import Lists
from hktex.surface.grid import Grid
from hktex.utils.arrays import Array, DeviceArray

# A cell's side, in mean distances between kernels. Stored format, for spectral files.
CELL_SIZE = 0.6


class Coefficients(NamedTuple):
    """These are the numbers that fitting changes, or their gradients."""

    geometry: Geometry
    colours: DeviceArray  # (K, C)
    bases: DeviceArray  # (B, C)


class Table(NamedTuple):
    """At a point, value = base + sum(alpha * colour) / max(sum(alpha), 1), over the list of its
    cell.
    """

    grid: Grid
    lists: Lists
    face_base: Array  # (F,) row of `bases`
    coefficients: Coefficients
    has_gains: bool  # the model's trait
    vectors: int  # how many pairs of the last columns are tangent vectors
    turns: Array  # (P, 3) what carries those into each footprint's face


def spacing_of(kernel_count: float) -> float:
    """Return the mean distance between that many kernels on a surface of area 1."""
    return max(kernel_count, 1) ** -0.5
