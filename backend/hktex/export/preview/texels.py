"""The footprint table as the float image that the preview shader reads (docs/preview.md)."""

import numpy as np

from hktex.channels import channel_named, channel_slices
from hktex.export.preview.nodes import IMAGE_WIDTH, Records, write_nodes
from hktex.export.preview.polygons import lay_out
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
from hktex.surface.normals import turned
from hktex.texture import Texture
from hktex.utils.arrays import Array, ragged_range
from hktex.utils.protocol import COUNT_LIMIT, ShaderLayout

# Float32 holds an address exactly up to this.
MAX_TEXELS = 1 << 24
# Zeros at the start serve as the empty list and the empty footprint.
BLANK_TEXELS = 8


def _packing(texture: Texture) -> dict[str, list[int]]:
    """Return where each channel that Blender can show lies in a row of texels, counted in floats.

    The colour has the first texel, but for its last float. The others follow without gaps.
    """
    vectors, used = texture.layout.vector_names, 4
    packing = {"colour": [0, 1, 2]}
    shown = [
        (name, width)
        for name, width in texture.channels[1:]
        if (listed := channel_named(name))
        and name != "colour"
        and listed.width == width
        and (listed.encoding == "vector") == (name in vectors)
    ]
    for name, width in shown:
        packing[name] = list(range(used, used + width))
        used = used + width
    return packing


def _packed(texture: Texture, values: Array) -> Array:
    """Pack (n, C) values as (n, texels, 4)."""
    slices = channel_slices(texture.channels) | {"colour": texture.columns()}
    packing = _packing(texture)
    packed = np.zeros((len(values), _texel_count(packing), 4), np.float32)
    for name, places in packing.items():
        columns = values[:, slices[name]]
        packed[:, np.array(places) // 4, np.array(places) % 4] = columns[
            :, np.arange(len(places)) % columns.shape[1]
        ]
    return packed


def _texel_count(packing: dict[str, list[int]]) -> int:
    return max(map(max, packing.values())) // 4 + 1


def _cell_texels(counts: Array, list_starts: Array) -> Array:
    """Pack three cells into each texel: each one's count and list's offset, and the first list's
    address.
    """
    counts, starts = (
        np.pad(cells, (0, -len(cells) % 3), "edge").reshape(-1, 3)
        for cells in (counts, list_starts)
    )
    return np.column_stack(
        [(starts - starts[:, :1]) * COUNT_LIMIT + counts, starts[:, 0] / IMAGE_WIDTH]
    )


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
    values = colours[kernel]
    if table.vectors:
        leans = values[:, -2 * table.vectors :]
        leans[:] = (
            turned(leans, table.turns[footprints]) * texture.instancing.half_turns(faces)[:, None]
        )
    colour, *others = _packed(texture, values).transpose(1, 0, 2)
    # sigmoid(x) is (tanh(x / 2) + 1) / 2, and tanh is one node.
    texels = [(u, profiles[:, SHARPNESS] / 2), (v, gain / 2), (colour[:, :3], bias + gain / 2)]
    texels += [(other[:, :3], other[:, 3]) for other in others]
    if table.has_gains:
        texels.append(
            (_on_grid(table.grid, faces, geometry.gains[footprints]), profiles[:, THRESHOLD])
        )
    return np.stack([np.column_stack(texel).astype(np.float32) for texel in texels], 1)


def _corner_colours(texture: Texture, corners: Array) -> Array:
    """Return (L, 3) sRGB colours for Solid view, from a little inside each triangle."""
    faces = np.arange(len(corners))
    colours = np.zeros((corners.max() + 1, 3), np.float32)
    for index, weights in enumerate(0.85 * np.eye(3) + 0.05):
        values = texture.sample_all(faces, np.broadcast_to(weights, (len(faces), 3)))
        colours[corners[:, index]] = _packed(texture, values)[:, 0, :3].clip(0, 1)
    return colours


def build_preview(
    texture: Texture, corners: Array, polygons: Array
) -> tuple[ShaderLayout, dict[str, Array]]:
    """Return the shader's description and its arrays.

    Past MAX_TEXELS there are only corner colours.
    """
    arrays = {"colours": _corner_colours(texture, corners)}
    if 5 * len(corners) + 2 * len(texture.table.lists.kernel) > MAX_TEXELS:
        return {}, arrays
    table, slots, agreement = bounded_table(texture)
    points, tree = lay_out(texture.mesh, corners, polygons)
    packing = _packing(texture)
    has_gains = table.has_gains
    stride = 2 + _texel_count(packing) + has_gains
    records = Records.of(
        texture,
        _texel_count(packing),
        len(tree.child),
        max(BLANK_TEXELS, 1 << (stride - 1).bit_length()),
    )

    counts = np.diff(table.lists.start)
    quads = (counts + 3) // 4
    footprints, first_entry, record = np.unique(
        table.lists.entries, return_index=True, return_inverse=True
    )
    cells_at = records.end
    lists_at = cells_at - (-len(counts) // 3)
    first_row = -(-(lists_at + int(quads.sum())) // IMAGE_WIDTH)
    per_row = IMAGE_WIDTH // stride
    height = first_row - (-len(footprints) // per_row)
    if height * IMAGE_WIDTH > MAX_TEXELS:
        return {}, arrays

    texels = np.zeros((height * IMAGE_WIDTH, 4), np.float32)
    bases = _packed(texture, table.coefficients.bases[table.face_base])
    write_nodes(texels, records, texture.instancing, table.grid, tree, points[corners], bases)
    list_starts = lists_at + np.cumsum(quads) - quads
    texels[cells_at:lists_at] = _cell_texels(counts, list_starts)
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
        "first_node": records.first_node,
        "node_stride": records.node_stride,
        "triangle_stride": records.triangle_stride,
        "turn_texel": records.turn_texel,
        "ranges": texture.layout.ranges,
        "packing": packing,
        "first_cell": cells_at,
        "threshold": None if has_gains else float(thresholds.max(initial=0)),
        "width": IMAGE_WIDTH,
        "height": height,
        "agreement": agreement,
    }
    return shader, {**arrays, "points": points.astype(np.float32), "texels": texels}
