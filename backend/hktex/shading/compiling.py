"""Build the footprint table of a finished texture."""

from hktex.kernels.model import KernelModel, Kernels
from hktex.shading.binning import bin_footprints
from hktex.shading.ranking import limited
from hktex.shading.table import CELL_SIZE, Coefficients, Table, spacing_of
from hktex.surface.grid import describe_cells, make_grid
from hktex.utils.arrays import Array


def compile_table(model: KernelModel, kernels: Kernels, face_base: Array, bases: Array) -> Table:
    grid = make_grid(model.mesh, CELL_SIZE * spacing_of(len(kernels)))
    values = kernels.values()
    footprints = model.footprints(kernels, values)
    geometry = footprints.geometry(values)
    lists = bin_footprints(grid, footprints.kernel, footprints.face, geometry, model.has_gains)
    colours = kernels.colours.astype("float32", order="C")
    coefficients = Coefficients(geometry, colours, bases.astype("float32", order="C"))
    table = Table(
        grid, lists, face_base, coefficients, model.has_gains, model.vectors, footprints.turns
    )
    return (
        table
        if model.blend_limit is None
        else limited(table, describe_cells(model.mesh, grid), model.blend_limit)
    )
