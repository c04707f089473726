"""The footprint table as the float image that the preview shader reads (docs/preview.md)."""

import numpy as np

from hktex.channels import CHANNELS, channel_slices
from hktex.export.preview.polygons import Tree, lay_out
from hktex.export.preview.short_lists import bounded_table
from hktex.kernels.model import (
    CHART_Y,
    PER_X,
    PER_Y,
    SHARPNESS,
    THRESHOLD,
    WARP_U,
    WARP_V,
)
from hktex.kernels.profile import step_terms
from hktex.shading.table import Table
from hktex.surface.grid import Grid
from hktex.texture import Texture
from hktex.utils.arrays import Array, ragged_range
from hktex.utils.protocol import ShaderLayout

# An address is a texel's number divided by this, which float32 holds exactly up to MAX_TEXELS.
IMAGE_WIDTH = 2048
MAX_TEXELS = 1 << 24
# Zeros at the start serve as the empty list and the empty footprint.
BLANK_TEXELS = 8


def _triples(texture: Texture, values: Array) -> tuple[list[list[str]], list[Array]]:
    """Group (n, C) values in threes, as vector nodes take them, and name what is in each."""
    slices = channel_slices(texture.channels) | {"colour": texture.columns()}
    others = [CHANNELS[name] for name in CHANNELS if name in slices and name != "colour"]
    scalars = [channel.name for channel in others if channel.width == 1]
    names = [["colour"], *(scalars[start : start + 3] for start in range(0, len(scalars), 3))]
    names += [[channel.name] for channel in others if channel.width > 1]
    triples = []
    for group in names:
        columns = np.concatenate([values[:, slices[name]] for name in group], 1)
        triples.append(columns[:, np.arange(3) % columns.shape[1]])
    return names, triples


def _on_grid(grid: Grid, faces: Array, affine: Array) -> Array:
    """Rewrite (n, 3) affine maps of barycentrics as (per x, per y, constant), x and y in cells."""
    corners = affine[:, :1] + affine * [0, 1, 1]
    origin, following, apex = np.take_along_axis(
        corners, (grid.origin[faces, None] + np.arange(3)) % 3, 1
    ).T
    per_x = following - origin
    return np.stack(
        [
            per_x / grid.columns[faces],
            (apex - origin - grid.apex[faces] * per_x) / grid.rows[faces],
            origin,
        ],
        1,
    )


def _footprint_texels(texture: Texture, table: Table, footprints: Array, faces: Array) -> Array:
    geometry, colours, _ = table.coefficients
    kernel = table.lists.kernel[footprints]
    profiles = geometry.profiles[kernel].astype(np.float64)
    charts = geometry.charts[footprints]
    gain, bias = step_terms(profiles[:, SHARPNESS], profiles[:, THRESHOLD])
    u, v = (
        _on_grid(
            table.grid,
            faces,
            profiles[:, [i]] * [1, 0, 0]
            + profiles[:, [i + PER_X]] * charts[:, :CHART_Y]
            + profiles[:, [i + PER_Y]] * charts[:, CHART_Y:],
        )
        for i in (WARP_U, WARP_V)
    )
    colour, *others = _triples(texture, colours[kernel])[1]
    # sigmoid(x) is (tanh(x / 2) + 1) / 2, and tanh is one node.
    texels = [(u, profiles[:, SHARPNESS] / 2), (v, gain / 2), (colour, bias + gain / 2)]
    texels += [(other, 0 * gain) for other in others]
    if table.has_gains:
        texels.append(
            (_on_grid(table.grid, faces, geometry.gains[footprints]), profiles[:, THRESHOLD])
        )
    return np.stack([np.column_stack(texel).astype(np.float32) for texel in texels], 1)


def _node_texels(
    texture: Texture, table: Table, tree: Tree, flat: Array, stride: int, cells_at: int
) -> Array:
    """`flat` holds the (F, 3, 2) positions of each triangle's corners in its polygon."""
    grid = table.grid
    texels = np.zeros((len(tree.child), stride, 4), np.float32)
    texels[:, 0] = np.column_stack([tree.lines, (BLANK_TEXELS + tree.child * stride) / IMAGE_WIDTH])
    leaves = np.flatnonzero(tree.triangle >= 0)
    triangles = tree.triangle[leaves]
    # An instance's leaf leads to the cells of its prototype.
    faces = texture.instancing.prototype_rows[triangles]
    own_corner = np.argsort(texture.instancing.corners[triangles], 1)
    origin, following, apex = (
        flat[triangles, own_corner[np.arange(len(faces)), (grid.origin[faces] + step) % 3]]
        for step in range(3)
    )
    base, side = following - origin, apex - origin
    determinant = (base[:, 0] * side[:, 1] - base[:, 1] * side[:, 0])[:, None]
    determinant[np.abs(determinant) < 1e-30] = np.inf
    y = np.stack([-base[:, 1], base[:, 0]], 1) / determinant
    x = np.stack([side[:, 1], -side[:, 0]], 1) / determinant + grid.apex[faces, None] * y
    for row, (slope, count) in enumerate(((x, grid.columns[faces]), (y, grid.rows[faces])), 1):
        slope = slope * count[:, None]
        texels[leaves, row] = np.column_stack([slope, -(slope * origin).sum(1), count])
    for row, triple in enumerate(
        _triples(texture, table.coefficients.bases[table.face_base[faces]])[1], 3
    ):
        texels[leaves, row, :3] = triple
    texels[leaves, 3, 3] = (cells_at + grid.first[faces]) / IMAGE_WIDTH
    return texels


def _corner_colours(texture: Texture, corners: Array) -> Array:
    """(L, 3) sRGB for Solid view, from a little inside each triangle."""
    faces = np.arange(len(corners))
    colours = np.zeros((corners.max() + 1, 3), np.float32)
    for index, weights in enumerate(0.85 * np.eye(3) + 0.05):
        values = texture.sample_all(faces, np.broadcast_to(weights, (len(faces), 3)))
        colours[corners[:, index]] = _triples(texture, values)[1][0]
    return colours


def build_preview(
    texture: Texture, corners: Array, polygons: Array
) -> tuple[ShaderLayout, dict[str, Array]]:
    """The shader's description and its arrays. Past MAX_TEXELS there are only corner colours."""
    arrays = {"colours": _corner_colours(texture, corners)}
    if 5 * len(corners) + 2 * len(texture.table.lists.kernel) > MAX_TEXELS:
        return {}, arrays
    table, slots, agreement = bounded_table(texture)
    points, tree = lay_out(texture.mesh, corners, polygons)
    names, _ = _triples(texture, table.coefficients.bases)
    has_gains = table.has_gains
    node_stride = 4 if len(names) == 1 else 8
    stride = 2 + len(names) + has_gains

    counts = np.diff(table.lists.start)
    quads = (counts + 3) // 4
    footprints, first_entry, record = np.unique(
        table.lists.entries, return_index=True, return_inverse=True
    )
    cells_at = BLANK_TEXELS + len(tree.child) * node_stride
    lists_at = cells_at + len(counts)
    first_row = -(-(lists_at + int(quads.sum())) // IMAGE_WIDTH)
    per_row = IMAGE_WIDTH // stride
    height = first_row - (-len(footprints) // per_row)
    if height * IMAGE_WIDTH > MAX_TEXELS:
        return {}, arrays

    texels = np.zeros((height * IMAGE_WIDTH, 4), np.float32)
    texels[BLANK_TEXELS:cells_at] = _node_texels(
        texture, table, tree, points[corners], node_stride, cells_at
    ).reshape(-1, 4)
    list_starts = lists_at + np.cumsum(quads) - quads
    texels[cells_at:lists_at, 0] = list_starts / IMAGE_WIDTH
    texels[cells_at:lists_at, 1] = counts
    # A footprint's texels stay in one row, so that the shader finds them by a shift.
    row, column = np.divmod(np.arange(len(footprints)), per_row)
    places = (first_row + row) * IMAGE_WIDTH + column * stride
    cell, rank = ragged_range(counts)
    texels.ravel()[4 * list_starts[cell] + rank] = places[record] / IMAGE_WIDTH
    faces = np.searchsorted(table.grid.first, cell[first_entry], "right") - 1
    texels[places[:, None] + np.arange(stride)] = _footprint_texels(
        texture, table, footprints, faces
    )

    thresholds = table.coefficients.geometry.profiles[:, THRESHOLD]
    shader: ShaderLayout = {
        "slots": slots,
        "depth": tree.depth,
        "first_node": BLANK_TEXELS,
        "node_stride": node_stride,
        "triples": names,
        "threshold": None if has_gains else float(thresholds.max(initial=0)),
        "width": IMAGE_WIDTH,
        "height": height,
        "agreement": agreement,
    }
    return shader, {**arrays, "points": points.astype(np.float32), "texels": texels}
