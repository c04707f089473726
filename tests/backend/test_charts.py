"""The rule by which faces are laid into a kernel's chart."""

import numpy as np
import pytest
import shapes

from hktex.kernels.local import LocalModel
from hktex.surface.grid import locate
from hktex.utils.arrays import ragged_range


def farthest_reach(mesh, version):
    """How far from its source, in its own length, any of many kernels has a heat over 1 / e."""
    model = LocalModel(mesh, mesh.radial, version=version)
    kernels = shapes.random_kernels(model, 20_000, 1)
    (faces, weights) = shapes.points(mesh, 300_000)
    table = shapes.table_of(model, kernels)
    cells, starts = locate(table.grid, faces, weights), table.lists.start
    point, rank = ragged_range(starts[cells + 1] - starts[cells])
    footprint = table.lists.entries[starts[cells][point] + rank]
    kernel, geometry = table.lists.kernel[footprint], table.coefficients.geometry
    place = weights[point, 1:]
    for rows in (geometry.charts[footprint], geometry.profiles[kernel, :6]):
        place = np.einsum("nij,nj->ni", rows.reshape(-1, 2, 3), np.insert(place, 0, 1, 1))
    away = mesh.positions(faces, weights)[point] / mesh.scale - kernels.places(mesh)[kernel]
    lengths = np.linalg.norm(away, axis=1) / np.exp(kernels.shapes[kernel, 1:3].max(1))
    return lengths[(place**2).sum(1) < 1].max()


@pytest.mark.slow
def test_no_streak_runs_from_a_corner_across_a_large_face():
    assert farthest_reach(shapes.cube(), version=2) > 10
    assert farthest_reach(shapes.cube(), version=3) < 1.5
