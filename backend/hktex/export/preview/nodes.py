"""The records that lead the preview shader from a polygon to a triangle's cells (docs/preview.md)."""

from typing import NamedTuple

import numpy as np

from hktex.export.preview.polygons import Tree
from hktex.surface.grid import Grid
from hktex.surface.instancing import Instancing
from hktex.surface.normals import nearest_turns, turned
from hktex.surface.sheets import CLAMPED, TRIANGLES
from hktex.texture import Texture
from hktex.utils.arrays import Array

# An address is a texel's number divided by this.
IMAGE_WIDTH = 2048
# A node's texels: its line, then two affine maps. Bases follow, or with sheets the way on.
LINE, MAP_X, MAP_Y, AFTER_MAPS = range(4)


def _power_of_two(count: int) -> int:
    """Round a count of texels up to a power of two.

    Records of such a size never cross the end of a row.
    """
    return 1 << (count - 1).bit_length()


class Records(NamedTuple):
    """This says where the records are, in texels.

    Only a texture with sheets has records of triangles.
    """

    first_node: int
    node_stride: int
    turn_texel: int  # 0 without vectors
    first_triangle: int
    triangle_stride: int
    end: int

    @staticmethod
    def of(texture: Texture, value_texels: int, nodes: int, start: int) -> "Records":
        has_sheets = bool(texture.instancing.maps.sheets)
        has_vectors = texture.layout.vectors > 0
        used = AFTER_MAPS + (1 if has_sheets else value_texels)
        node_stride = _power_of_two(used + has_vectors)
        first_node = max(start, node_stride)
        end = first_node + nodes * node_stride
        if not has_sheets:
            return Records(first_node, node_stride, used * has_vectors, end, 0, end)
        stride = _power_of_two(AFTER_MAPS + value_texels)
        first = -(-end // stride) * stride
        end = first + stride * len(texture.kernel_model.mesh.faces)
        return Records(first_node, node_stride, used * has_vectors, first, stride, end)


def _affine(corners: Array, values: Array) -> Array:
    """Return the (n, 2, 3) rows of the maps that take (n, 3, 2) corners, with a 1 added, to (n, 3,
    2) values.
    """
    base = corners[:, 1] - corners[:, 0]
    side = corners[:, 2] - corners[:, 0]
    determinant = (base[:, 0] * side[:, 1] - base[:, 1] * side[:, 0])[:, None, None]
    determinant = np.where(np.abs(determinant) < 1e-30, np.inf, determinant)
    inverse = np.stack([side[:, ::-1] * [1, -1], base[:, ::-1] * [-1, 1]], 1) / determinant
    slopes = (values[:, 1:] - values[:, :1]).transpose(0, 2, 1) @ inverse
    return np.dstack([slopes, values[:, 0] - np.einsum("nij,nj->ni", slopes, corners[:, 0])])


def _fill_triangles(records: Array, grid: Grid, faces: Array, corners: Array, bases: Array) -> None:
    """Write the records of some triangles.

    `corners` are those of these faces of the prototype mesh, where the shader will have them.
    """
    counts = np.stack([grid.columns[faces], grid.rows[faces]], 1)
    square = np.zeros((len(faces), 3, 2))
    square[:, 1, 0], square[:, 2, 0], square[:, 2, 1] = 1, grid.apex[faces], 1
    from_origin = (grid.origin[faces, None] + np.arange(3)) % 3
    ordered = np.take_along_axis(corners, from_origin[..., None], 1)
    records[:, MAP_X:AFTER_MAPS] = np.dstack([_affine(ordered, square * counts[:, None]), counts])
    records[:, AFTER_MAPS : AFTER_MAPS + bases.shape[1]] = bases[faces]
    records[:, AFTER_MAPS, 3] = grid.first[faces] / IMAGE_WIDTH


def _fill_ways_on(
    leaves: Array, records: Records, instancing: Instancing, faces: Array, flat: Array
) -> None:
    """Write, for each leaf, how to find the triangle that its point shows.

    A face on no sheet counts as the lower triangle of a sheet of one square.
    """
    maps = instancing.maps
    numbers = instancing.maps.numbers[faces]
    on_sheet = instancing.on_sheet[faces]
    places = np.where(
        on_sheet[:, None, None], maps.points[faces], TRIANGLES[0][instancing.corners[faces]]
    )
    table = np.array(maps.table)[:, numbers].T
    counts = table[:, :2]
    repeats = table[:, 2:4] != CLAMPED
    leaves[:, MAP_X:AFTER_MAPS] = np.dstack([_affine(flat, places), counts])
    first = np.where(
        on_sheet,
        len(instancing.prototype_faces) + maps.starts[numbers],
        instancing.prototype_rows[faces],
    )
    address = (records.first_triangle + first * records.triangle_stride) / IMAGE_WIDTH
    leaves[:, AFTER_MAPS] = np.column_stack(
        [repeats / counts, on_sheet * records.triangle_stride / IMAGE_WIDTH, address]
    )


def write_nodes(
    texels: Array,
    records: Records,
    instancing: Instancing,
    grid: Grid,
    tree: Tree,
    flat: Array,
    bases: Array,
) -> None:
    """Write the records by which the shader finds a point's cell.

    `flat` holds the (F, 3, 2) positions of each face's corners in its polygon.
    """
    nodes = texels[records.first_node :][: len(tree.child) * records.node_stride].reshape(
        len(tree.child), -1, 4
    )
    children = (records.first_node + tree.child * records.node_stride) / IMAGE_WIDTH
    nodes[:, LINE] = np.column_stack([tree.lines, children])
    is_leaf = tree.triangle >= 0
    faces, leaves = tree.triangle[is_leaf], nodes[is_leaf]
    if records.triangle_stride:
        _fill_ways_on(leaves, records, instancing, faces, flat[faces])
        triangles = texels[records.first_triangle : records.end].reshape(
            -1, records.triangle_stride, 4
        )
        rows = np.arange(len(triangles))
        _fill_triangles(
            triangles,
            grid,
            rows,
            TRIANGLES[(instancing.half_turns(rows) < 0) * 1],
            bases,
        )
    else:
        # An instance's leaf leads to the cells of its prototype.
        corners = np.take_along_axis(
            flat[faces], np.argsort(instancing.corners[faces], 1)[..., None], 1
        )
        _fill_triangles(leaves, grid, instancing.prototype_rows[faces], corners, bases)
    if records.turn_texel:
        axes = turned(np.tile([1.0, 0, 0, 1], (len(faces), 1)), instancing.turns[faces])
        leaves[:, records.turn_texel] = turned(
            axes, nearest_turns(instancing.mesh, faces, flat[faces])
        )
    nodes[is_leaf] = leaves
