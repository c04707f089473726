"""Fit the footprint table into the fixed number of slots that a node shader has."""

import numpy as np

from hktex.shading import fused
from hktex.shading.binning import bin_footprints
from hktex.shading.ranking import entry_ranks, keeping
from hktex.shading.table import CELL_SIZE, Table, spacing_of
from hktex.surface.grid import describe_cells, make_grid
from hktex.texture import Texture
from hktex.utils.colour import psnr

SLOT_COUNTS = (4, 8, 12, 16, 20, 24, 28, 32, 40, 48, 64)
# The preview takes the fewest slots with which it agrees this well with the sampler.
AGREEMENT = 55.0
# Faces with lists longer than this get finer cells.
CROWDED = 32


def _refined(texture: Texture) -> Table:
    table, mesh = texture.table, texture.instancing.prototype_mesh
    if texture.kernel_model.blend_limit is not None:
        # Which kernels blend was decided cell by cell, so the cells must stay.
        return table
    counts = np.diff(table.lists.start)
    faces = np.zeros(len(table.lists.kernel), np.int32)
    faces[table.lists.entries] = np.repeat(describe_cells(mesh, table.grid).face, counts)
    listed = np.zeros(len(faces), bool)
    listed[table.lists.entries] = True
    crowded = np.maximum.reduceat(counts, table.grid.first[:-1]) > CROWDED
    grid = make_grid(mesh, CELL_SIZE * spacing_of(texture.kernels) * np.where(crowded, 0.5, 1.0))
    lists = bin_footprints(
        grid, table.lists.kernel, faces, table.coefficients.geometry, table.has_gains
    )
    return keeping(table._replace(grid=grid, lists=lists), listed[lists.entries])


def bounded_table(texture: Texture) -> tuple[Table, int, float]:
    """Return a table with short lists, their greatest length, and its PSNR against the whole table."""
    table = _refined(texture)
    ranks = entry_ranks(
        table,
        describe_cells(texture.instancing.prototype_mesh, table.grid),
        SLOT_COUNTS[0],
        by_colour=True,
    )
    points = texture.instancing.to_prototypes(
        *texture.mesh.random_points(100_000, np.random.default_rng(0))
    )
    layout = texture.layout
    wanted = layout.to_fitted(fused.evaluate(texture.table, *points).clip(*layout.limits()))
    for slots in SLOT_COUNTS:
        bounded = keeping(table, ranks < slots)
        agreement = psnr(
            float(
                (
                    (
                        layout.to_fitted(fused.evaluate(bounded, *points).clip(*layout.limits()))
                        - wanted
                    )
                    ** 2
                )
                .mean(0)
                .max()
            )
        )
        if agreement >= AGREEMENT:
            break
    return bounded, slots, agreement
