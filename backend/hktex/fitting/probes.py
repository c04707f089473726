"""Look at a fit between its steps: large batches of points, and where the sources are."""

import numpy as np

from hktex.arrays import Array
from hktex.fitting.fitter import Fitter
from hktex.lanes import WIDTH
from hktex.shading import fused
from hktex.shading.fused import Batch
from hktex.shading.table import Table

POINTS_PER_KERNEL = 16


def probe(fitter: Fitter, points_per_kernel: int = POINTS_PER_KERNEL) -> tuple[Table, Batch]:
    table = fitter.host_table()
    return table, fitter.target.probe(
        table, max(points_per_kernel * fitter.settings.kernels, 16384)
    )


def batch_points(batch: Batch) -> tuple[Array, Array]:
    """The faces and barycentrics of a batch's points."""
    second, third = batch.points
    return np.repeat(batch.faces, WIDTH), np.stack([1 - second - third, second, third], 1)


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


def source_places(fitter: Fitter) -> Array:
    """(K, 3) positions of the sources, on a surface of area 1."""
    mesh, kernels = fitter.model.mesh, fitter.kernels
    return (
        mesh.positions(kernels.faces, mesh.to_barycentrics(kernels.faces, kernels.points))
        / mesh.scale
    )
