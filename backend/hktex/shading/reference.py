"""The plain torch evaluator, which the fused ones are tested against."""

import torch

from hktex.arrays import Array, ragged_range
from hktex.kernels.model import SHARPNESS, THRESHOLD
from hktex.kernels.profile import soft_step
from hktex.shading.table import Table
from hktex.surface.grid import locate


def _affine(rows: torch.Tensor, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return rows[:, 0] + rows[:, 1] * x + rows[:, 2] * y


def evaluate(table: Table, faces: Array, barycentrics: Array) -> torch.Tensor:
    """(n, C) unclamped values. The table's coefficients are tensors, and may require gradients."""
    lists, (geometry, colours, bases) = table.lists, table.coefficients
    cells = locate(table.grid, faces, barycentrics)
    point, rank = ragged_range(lists.start[cells + 1] - lists.start[cells])
    footprint = lists.entries[lists.start[cells][point] + rank]
    kernel = lists.kernel[footprint]

    _, x, y = colours.new_tensor(barycentrics[point]).T
    charts, shapes = geometry.charts[footprint], geometry.shapes[kernel]
    chart_x, chart_y = _affine(charts[:, :3], x, y), _affine(charts[:, 3:], x, y)
    u, v = _affine(shapes[:, :3], chart_x, chart_y), _affine(shapes[:, 3:], chart_x, chart_y)
    heat = torch.exp(-(u**2) - v**2)
    if len(geometry.gains):
        heat = heat * _affine(geometry.gains[footprint], x, y)
    alpha = soft_step(heat, shapes[:, SHARPNESS], shapes[:, THRESHOLD])[:, None]

    owner = torch.as_tensor(point, device=colours.device)
    coverage = colours.new_zeros(len(faces), 1).index_add(0, owner, alpha)
    blend = colours.new_zeros(len(faces), colours.shape[1]).index_add(
        0, owner, alpha * colours[kernel]
    )
    return bases[table.face_base[faces]] + blend / coverage.clamp(min=1)
