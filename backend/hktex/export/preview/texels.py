"""Pack a panel table into the float image that the preview shader reads (docs/preview.md)."""

from typing import NamedTuple

import numpy as np

from hktex.channels import channel_named, channel_slices
from hktex.export.preview.nodes import (
    BLANK_TEXELS,
    IMAGE_WIDTH,
    Addresses,
    Roots,
    power_of_two,
    write_nodes,
)
from hktex.export.preview.panel_table import BIAS, GAIN, SHARPNESS, THRESHOLD, PanelTable
from hktex.export.preview.panels import Panels
from hktex.texture import Texture
from hktex.utils.arrays import Array, ragged_range
from hktex.utils.protocol import COUNT_LIMIT, ShaderLayout

TEXEL_BYTES = 16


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


def packed_values(texture: Texture, values: Array) -> Array:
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


def _record_texels(texture: Texture) -> int:
    return 2 + _texel_count(_packing(texture)) + texture.table.has_gains


def _records(texture: Texture, table: PanelTable) -> Array:
    """Return the (R, texels, 4) records."""
    steps = table.steps
    colour, *others = packed_values(texture, table.values).transpose(1, 0, 2)
    # sigmoid(x) is (tanh(x / 2) + 1) / 2, and tanh is one node.
    texels = [
        (table.maps[:, 0], steps[:, SHARPNESS] / 2),
        (table.maps[:, 1], steps[:, GAIN] / 2),
        (colour[:, :3], steps[:, BIAS] + steps[:, GAIN] / 2),
    ]
    texels += [(other[:, :3], other[:, 3]) for other in others]
    if texture.table.has_gains:
        texels.append((table.maps[:, 2], steps[:, THRESHOLD]))
    return np.stack([np.column_stack(texel) for texel in texels], 1)


class Image(NamedTuple):
    """This is a data image that has been laid out, but not yet written."""

    texture: Texture
    panels: Panels
    table: PanelTable
    roots: Roots
    addresses: Addresses
    first_cell: int
    list_starts: Array  # for each cell, the texel where its list starts
    record_starts: Array
    height: int

    @staticmethod
    def of(
        texture: Texture, panels: Panels, table: PanelTable, roots: Roots, first_cell: int = 0
    ) -> "Image":
        """Lay an image out. Its cells start after the nodes, or at `first_cell` if that is later."""
        stride = _record_texels(texture)
        addresses = Addresses.of(
            nodes=len(roots.tree.child),
            panels=len(panels.low) if texture.instancing.maps.sheets else 0,
            value_texels=_texel_count(_packing(texture)),
            has_vectors=texture.layout.vectors > 0,
            start=max(BLANK_TEXELS, power_of_two(stride)),
        )
        first_cell = max(first_cell, addresses.end)
        quads = (np.diff(table.start) + 3) // 4
        list_ends = first_cell + (len(quads) + 2) // 3 + np.cumsum(quads)
        # A record's texels stay in one row, so that the shader finds them by a shift.
        per_row = IMAGE_WIDTH // stride
        full_rows, rest = divmod(int(list_ends[-1]), IMAGE_WIDTH)
        first = full_rows * per_row + min(-(-rest // stride), per_row)
        rows, columns = np.divmod(first + np.arange(len(table.maps)), per_row)
        record_starts = rows * IMAGE_WIDTH + columns * stride
        height = int(rows.max(initial=full_rows)) + 1
        starts = first_cell, list_ends - quads, record_starts
        return Image(texture, panels, table, roots, addresses, *starts, height)

    def texels(self, corners: Array, height: int) -> Array:
        """Return the (n, 4) texels of so many rows. `corners` (F, 3) are the polygons' corners."""
        texture, table = self.texture, self.table
        texels = np.zeros((height * IMAGE_WIDTH, 4), np.float32)
        bases = packed_values(texture, table.bases)
        places = self.roots, corners, texture.instancing, self.panels, table.cells
        write_nodes(texels, self.addresses, *places, bases)
        counts = np.diff(table.start)
        texels[self.first_cell : self.list_starts[0]] = _cell_texels(counts, self.list_starts)
        cell, rank = ragged_range(counts)
        addresses = self.record_starts[table.entries] / IMAGE_WIDTH
        texels.ravel()[4 * self.list_starts[cell] + rank] = addresses
        records = _records(texture, table)
        texels[self.record_starts[:, None] + np.arange(records.shape[1])] = records
        return texels

    def description(self) -> ShaderLayout:
        """Return what the shader must know to read the image, but for its slots and height."""
        texture = self.texture
        thresholds = self.table.steps[:, THRESHOLD]
        return {
            "depth": self.roots.tree.depth,
            "first_node": self.addresses.first_node,
            "node_stride": self.addresses.node_stride,
            "triangle_stride": self.addresses.panel_stride,
            "turn_texel": self.addresses.turn_texel,
            "ranges": texture.layout.ranges,
            "packing": _packing(texture),
            "first_cell": self.first_cell,
            "threshold": None if texture.table.has_gains else float(thresholds.max(initial=0)),
            "width": IMAGE_WIDTH,
        }
