"""Find the kernels behind the difference between two tables."""

import numpy as np

from hktex.shading import fused
from hktex.shading.fused import Batch
from hktex.shading.table import Table
from hktex.utils.arrays import Array


def aimed_at(table: Table, batch: Batch) -> Batch:
    """The batch, with the values of `table` as its targets."""
    return batch._replace(targets=fused.packet_values(table, batch)[0])


def blame_for_change(before: Table, after: Table, batch: Batch) -> Array:
    """Each kernel's share of the error between two tables, on a batch aimed at the first.

    A kernel that has left a place answers for it as much as one that has come.
    """
    return np.maximum(
        fused.usage(after, batch).blame, fused.usage(before, aimed_at(after, batch)).blame
    )
