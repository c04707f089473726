"""The records that lead the preview shader from a polygon to a panel's cells (docs/preview.md)."""

from typing import NamedTuple

import numpy as np

from hktex.export.preview.panels import Panels
from hktex.export.preview.polygons import Tree, lay_out
from hktex.export.preview.records import Cells
from hktex.surface.instancing import Instancing
from hktex.surface.normals import inverted, nearest_turns, turned
from hktex.surface.sheets import CLAMPED
from hktex.utils.arrays import Array, affine_maps

# An address is a texel's number divided by this.
IMAGE_WIDTH = 2048
# Zeros at the start serve as the empty list and the empty record.
BLANK_TEXELS = 8
# A node's texels: its line, then two affine maps. Bases follow, or with sheets the way on.
LINE, MAP_X, MAP_Y, AFTER_MAPS = range(4)
# The shader takes a panel's axes for a frame of the leans, which they are only while they are at
# about right angles. This is the most that their cosine may be. Stored format.
MOST_SKEW = 0.15
IDENTITY = (1.0, 0.0, 0.0, 1.0)


def power_of_two(count: int) -> int:
    """Round a count of texels up to a power of two.

    Records of such a size never cross the end of a row.
    """
    return 1 << (count - 1).bit_length()


class Roots(NamedTuple):
    """These say where each polygon starts its search, and what the shader knows of its corners.

    A polygon that lies in one panel has its place there as its points, and that panel's node as its
    root. Any other lies in a plane of its own, where a tree leads to each triangle's panel.
    """

    points: Array  # (L, 2) for each corner
    nodes: Array  # for each polygon
    tree: Tree  # of all nodes; a leaf has a face that shows its panel
    shared: int  # how many of the first nodes are those of panels


def skewed_faces(instancing: Instancing, panels: Panels) -> Array:
    """Mark the (F,) faces on which a panel's axes are no frame for leans."""
    _, shown = panels.shown(instancing)
    base, along, height = instancing.mesh.frames.astype(np.float64).T
    own = np.stack([0 * base, 0 * base, base, 0 * base, along, height], 1).reshape(-1, 3, 2)
    per_x, per_y = affine_maps(own, shown)[..., :2].transpose(1, 0, 2)
    lengths = np.linalg.norm(per_x, axis=1) * np.linalg.norm(per_y, axis=1)
    return np.abs((per_x * per_y).sum(1)) > MOST_SKEW * lengths


def find_roots(
    instancing: Instancing, panels: Panels, corners: Array, polygons: Array, is_barred: Array
) -> Roots:
    """Return the roots of the polygons. Those with one of the (F,) barred faces get trees."""
    face_panels, shown = panels.shown(instancing)
    points = np.zeros((corners.max() + 1, 2))
    points[corners] = shown
    first_faces = np.unique(polygons, return_index=True)[1]
    is_apart = (face_panels != face_panels[first_faces[polygons]]) | is_barred
    is_apart |= (points[corners] != shown).any((1, 2))
    has_tree = np.bincount(polygons, is_apart) > 0
    _, examples, places = np.unique(
        face_panels[first_faces[~has_tree]], return_index=True, return_inverse=True
    )
    shared = len(examples)
    nodes = shared + np.cumsum(has_tree) - 1
    nodes[~has_tree] = places
    lines = np.tile([0.0, 0.0, -1.0], (shared, 1))
    tree = Tree(lines, np.arange(shared), first_faces[~has_tree][examples], 0)
    faces = np.flatnonzero(has_tree[polygons])
    if len(faces):
        lengths = instancing.mesh.edge_lengths[faces]
        own_points, own = lay_out(lengths, corners[faces], nodes[polygons[faces]] - shared)
        points[corners[faces]] = own_points[corners[faces]]
        tree = Tree(
            np.concatenate([lines, own.lines]),
            np.r_[tree.child, shared + own.child],
            np.r_[tree.triangle, np.where(own.triangle < 0, -1, faces[own.triangle])],
            own.depth,
        )
    return Roots(points, nodes, tree, shared)


class Addresses(NamedTuple):
    """This says where the nodes are, in texels.

    Only a texture with sheets has records of panels. Its leaves lead to those, and wrap on the way.
    """

    first_node: int
    node_stride: int
    turn_texel: int  # 0 without vectors
    first_panel: int
    panel_stride: int
    end: int

    @staticmethod
    def of(
        nodes: int, panels: int, value_texels: int, has_vectors: bool, start: int
    ) -> "Addresses":
        """Return the addresses of so many nodes and records of panels, from `start` on."""
        used = AFTER_MAPS + (1 if panels else value_texels)
        node_stride = power_of_two(used + has_vectors)
        first_node = max(start, node_stride)
        end = first_node + nodes * node_stride
        if not panels:
            return Addresses(first_node, node_stride, used * has_vectors, end, 0, end)
        stride = power_of_two(AFTER_MAPS + value_texels)
        first = -(-end // stride) * stride
        end = first + stride * panels
        return Addresses(first_node, node_stride, used * has_vectors, first, stride, end)


def _fill_cells(records: Array, cells: Cells, panels: Array, maps: Array, bases: Array) -> None:
    """Write records that lead to the cells of these panels, by (n, 2, 3) maps into their boxes."""
    counts = cells.counts[panels]
    records[:, MAP_X:AFTER_MAPS] = np.dstack([maps * counts[..., None], counts])
    records[:, AFTER_MAPS : AFTER_MAPS + bases.shape[1]] = bases[panels]
    records[:, AFTER_MAPS, 3] = cells.first[panels] / IMAGE_WIDTH


def write_nodes(
    texels: Array,
    addresses: Addresses,
    roots: Roots,
    corners: Array,
    instancing: Instancing,
    panels: Panels,
    cells: Cells,
    bases: Array,
) -> None:
    """Write the records by which the shader finds a point's cell. `bases` are (P, texels, 4)."""
    tree = roots.tree
    stride = addresses.node_stride
    nodes = texels[addresses.first_node :][: len(tree.child) * stride].reshape(-1, stride, 4)
    children = (addresses.first_node + tree.child * stride) / IMAGE_WIDTH
    nodes[:, LINE] = np.column_stack([tree.lines, children])
    is_leaf = tree.triangle >= 0
    faces, leaves = tree.triangle[is_leaf], nodes[is_leaf]
    shown_panels, shown = (part[faces] for part in panels.shown(instancing))
    flat = roots.points[corners[faces]]
    # These maps lead into the panel's box, which is the unit square.
    maps = affine_maps(flat, shown)
    maps[: roots.shared] = np.eye(2, 3)
    maps[..., 2] -= panels.low[shown_panels]
    maps /= panels.sizes[shown_panels, :, None]
    if addresses.panel_stride:
        modes = np.array(instancing.maps.table)[2:4, instancing.maps.numbers[faces]].T
        onward = (addresses.first_panel + shown_panels * addresses.panel_stride) / IMAGE_WIDTH
        leaves[:, MAP_X:AFTER_MAPS] = np.dstack([maps, np.ones((len(maps), 2))])
        leaves[:, AFTER_MAPS] = np.column_stack([modes != CLAMPED, 0 * onward, onward])
        records = texels[addresses.first_panel : addresses.end].reshape(len(panels.low), -1, 4)
        _fill_cells(records, cells, np.arange(len(records)), np.eye(2, 3), bases)
    else:
        _fill_cells(leaves, cells, shown_panels, maps, bases)
    if addresses.turn_texel:
        mesh = instancing.mesh
        axes = np.tile(IDENTITY, (len(faces), 1))
        axes = turned(axes, inverted(nearest_turns(mesh, faces, shown)))
        leaves[:, addresses.turn_texel] = turned(axes, nearest_turns(mesh, faces, flat))
        leaves[: roots.shared, addresses.turn_texel] = IDENTITY
    nodes[is_leaf] = leaves
