"""The plain torch evaluator, which the fused ones are tested against."""

import torch

from hktex.kernels.model import (
    CHART_X,
    CHART_Y,
    CONSTANT,
    PER_X,
    PER_Y,
    SHARPNESS,
    THRESHOLD,
    WARP_U,
    WARP_V,
)
from hktex.kernels.profile import soft_step
from hktex.shading.table import Table
from hktex.surface.grid import locate
from hktex.utils.arrays import Array, ragged_range


def _affine(rows: torch.Tensor, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return rows[:, CONSTANT] + rows[:, PER_X] * x + rows[:, PER_Y] * y


def evaluate(table: Table, faces: Array, barycentrics: Array) -> torch.Tensor:
    """Return the (n, C) unclamped values.

    The table's coefficients are tensors, and may require gradients.
    """
    lists, (geometry, colours, bases) = table.lists, table.coefficients
    cells = locate(table.grid, faces, barycentrics)
    point, rank = ragged_range(lists.start[cells + 1] - lists.start[cells])
    footprint = lists.entries[lists.start[cells][point] + rank]
    kernel = lists.kernel[footprint]

    _, x, y = colours.new_tensor(barycentrics[point]).T
    charts = geometry.charts[footprint]
    profiles = geometry.profiles[kernel]
    chart_x = _affine(charts[:, CHART_X:], x, y)
    chart_y = _affine(charts[:, CHART_Y:], x, y)
    u = _affine(profiles[:, WARP_U:], chart_x, chart_y)
    v = _affine(profiles[:, WARP_V:], chart_x, chart_y)
    heat = torch.exp(-(u**2) - v**2)
    if table.has_gains:
        heat = heat * _affine(geometry.gains[footprint], x, y)
    alpha = soft_step(heat, profiles[:, SHARPNESS], profiles[:, THRESHOLD])[:, None]

    values = colours[kernel]
    if table.vectors:
        scalars, vectors = values.tensor_split([-2 * table.vectors], 1)
        cos, sin, handedness = colours.new_tensor(table.turns[footprint]).T[..., None]
        along = vectors[:, 0::2]
        across = vectors[:, 1::2] * handedness
        leans = torch.stack([cos * along - sin * across, sin * along + cos * across], 2)
        values = torch.cat([scalars, leans.flatten(1)], 1)
    owner = torch.as_tensor(point, device=colours.device)
    coverage = colours.new_zeros(len(faces), 1).index_add(0, owner, alpha)
    blend = colours.new_zeros(len(faces), colours.shape[1]).index_add(0, owner, alpha * values)
    return bases[table.face_base[faces]] + blend / coverage.clamp(min=1)
