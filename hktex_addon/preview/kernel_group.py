"""The node group that evaluates the kernels per pixel from the data image (docs/preview.md)."""

from typing import Any, NamedTuple, TypeAlias

import bpy

from ..channels import listed
from ..nodes.graph import Graph, Group, Socket
from ..nodes.search import KERNELS_MARK
from ..protocol import (
    COUNT_LIMIT,
    ShaderLayout,
)
from .normals import Frame, frame_of, normal_of, turned
from .store import COLOUR_ATTRIBUTE, FACE_ATTRIBUTE, POINT_ATTRIBUTE

LIST_LENGTH = "Kernels"
OUTLINE_LEVEL = 0.4  # the alpha along which an outline runs
OUTLINE_WIDTH = 0.06  # of the band of alpha that it covers
Tree: TypeAlias = bpy.types.NodeTree


class _Cell(NamedTuple):
    point: Socket  # (x, y, 1) in the triangle's cells
    start: Socket
    count: Socket
    bases: list[list[Socket]]  # texels
    turn: list[Socket]  # a 2 x 2 matrix from the prototype's frame into the polygon's plane


def tier_label(label: str, slots: int) -> str:
    return f"{label} {slots}"


def tiers(shader: ShaderLayout) -> list[int]:
    """Return the slot counts short of the whole, for which the group also has outputs."""
    return [slots for slots in (4, 8, 12, 16, 24, 32) if slots < shader["slots"]]


def packing_of(shader: ShaderLayout) -> dict[str, list[int]]:
    """Return the floats of a footprint's values that hold each channel."""
    if "packing" in shader:
        return shader["packing"]
    return {
        name: [4 * texel + first + column for column in range(listed(name).width)]
        for texel, names in enumerate(shader.get("triples", [["colour"]]))
        for first, name in enumerate(names)
    }


def reader_group(image: bpy.types.Image) -> Tree:
    """Make the group that reads the texel at (column as a share of the width, row), moved right by
    `shift` of the width.
    """
    group = Group(".HKTex texel", place="vector", shift="vector")
    place, shift = group.inputs
    uv = group.vector("MULTIPLY_ADD", place, (1, 1 / image.size[1], 0), shift)
    node = group.node(
        "TexImage", uv, image=image, interpolation="Closest", extension="EXTEND", name="Data"
    )
    return group.finish(
        {"xyz": ("vector", node.outputs["Color"]), "w": ("float", node.outputs["Alpha"])}
    )


def _after(graph: Graph, earlier: Socket, value: Socket) -> Socket:
    """Return the value, but not before the other is known.

    Unordered slots overflow Cycles' stack.
    """
    return graph.math("MULTIPLY_ADD", earlier, 1e-30, value)


class _Builder:
    def __init__(self, shader: ShaderLayout, reader: Tree, outlines: bool) -> None:
        self._shader = shader
        self._reader = reader
        self._outlines = outlines
        self._texel = 1 / shader["width"]
        self._packing = {"colour": [0, 1, 2]} if outlines else packing_of(shader)
        self._floats = {place for places in self._packing.values() for place in places}
        self._texels = max(self._floats) // 4 + 1
        # A running sum for the first three floats of each texel, and one for the last if it is used.
        self._sums = [
            (texel, part)
            for texel in range(self._texels)
            for part in (0, 1)
            if 4 * texel + 3 * part in self._floats
        ]

    def _read(
        self, graph: Graph, address: Socket, offsets: range | list[int]
    ) -> list[list[Socket]]:
        place = graph.node(
            "CombineXYZ", graph.math("FRACT", address), graph.math("FLOOR", address)
        ).outputs[0]
        shifts = [
            ((offset + 0.5) * self._texel, 0.5 / self._shader["height"], 0) for offset in offsets
        ]
        return [graph.call(self._reader, place, shift) for shift in shifts]

    def _slot(self) -> Tree:
        """Make the group that adds one footprint to the running sums."""
        sums = {f"sum{texel}{part}": ("vector", "float")[part] for texel, part in self._sums}
        group = Group(".HKTex slot", address="float", point="vector", coverage="float", **sums)
        address, point, coverage, *running = group.inputs
        threshold = self._shader["threshold"]
        offsets = list(range(2 + self._texels))
        last = (
            [3 + max(map(max, packing_of(self._shader).values())) // 4] if threshold is None else []
        )
        texels = self._read(group, _after(group, coverage, address), offsets + last)
        (u_row, half_sharpness), (v_row, gain), (colour, bias) = texels[:3]
        u = group.vector("DOT_PRODUCT", u_row, point)
        v = group.vector("DOT_PRODUCT", v_row, point)
        squared = group.math("MULTIPLY_ADD", u, u, group.math("MULTIPLY", v, v))
        heat = group.math(
            "EXPONENT", group.math("MULTIPLY", group.math("MINIMUM", squared, 40), -1)
        )
        if threshold is None:
            gain_row, threshold = texels.pop()
            heat = group.math("MULTIPLY", heat, group.vector("DOT_PRODUCT", gain_row, point))
        argument = group.math("MULTIPLY", group.math("SUBTRACT", heat, threshold), half_sharpness)
        # Some drivers' tanh overflows to NaN past about 44.
        step = group.math("TANH", group.math("MINIMUM", argument, 15))
        alpha = group.math("MAXIMUM", group.math("MULTIPLY_ADD", step, gain, bias), 0)
        values = [texels[2 + texel][part] for texel, part in self._sums]
        if self._outlines:
            alpha = group.math("COMPARE", alpha, OUTLINE_LEVEL, OUTLINE_WIDTH)
            values = [
                group.node("TexWhiteNoise", colour, gain, noise_dimensions="4D").outputs["Color"]
            ]
        outputs = {"coverage": ("float", group.math("ADD", coverage, alpha))}
        for name, value, total in zip(sums, values, running, strict=True):
            add = group.vector if sums[name] == "vector" else group.math
            outputs[name] = sums[name], add("MULTIPLY_ADD", value, alpha, total)
        return group.finish(outputs)

    def _across_sheet(self, graph: Graph, leaf: Socket, flat: Socket) -> tuple[Socket, Socket]:
        """Return the record of the sheet's triangle that a point shows, and its (x, y, 1) in that
        square.
        """
        *axes, (way, first) = self._read(graph, leaf, range(1, 4))
        *per_periods, stride = graph.split(way)
        squares, shares = [], []
        for (row, count), per_period in zip(axes, per_periods, strict=True):
            place = graph.vector("DOT_PRODUCT", row, flat)
            periods = graph.math("FLOOR", graph.math("MULTIPLY", place, per_period))
            place = graph.math("SUBTRACT", place, graph.math("MULTIPLY", periods, count))
            last = graph.math("SUBTRACT", count, 0.5)
            squares.append(graph.math("FLOOR", graph.node("Clamp", place, 0, last).outputs[0]))
            shares.append(graph.math("SUBTRACT", place, squares[-1]))
        square = graph.math("MULTIPLY_ADD", squares[1], axes[0][1], squares[0])
        triangle = graph.math(
            "MULTIPLY_ADD", square, 2, graph.math("GREATER_THAN", shares[1], shares[0])
        )
        return graph.math("MULTIPLY_ADD", triangle, stride, first), graph.node(
            "CombineXYZ", *shares, 1
        ).outputs[0]

    def _list_of(self, graph: Graph, cell: Socket) -> list[Socket]:
        """Return the address and the length of a cell's list."""
        if "first_cell" not in self._shader:
            return graph.split(self._read(graph, cell, [0])[0][0])[:2]
        number = graph.math("MULTIPLY", cell, self._shader["width"])
        texel = graph.math("FLOOR", graph.math("MULTIPLY_ADD", number, 1 / 3, 1 / 6))
        address = graph.math(
            "MULTIPLY_ADD", texel, self._texel, self._shader["first_cell"] * self._texel
        )
        ((three, start),) = self._read(graph, address, [0])
        away = graph.vector(
            "ABSOLUTE",
            graph.vector("SUBTRACT", graph.math("MULTIPLY_ADD", texel, -3, number), (0, 1, 2)),
        )
        both = graph.vector(
            "DOT_PRODUCT",
            three,
            graph.vector("MAXIMUM", graph.vector("SUBTRACT", (1, 1, 1), away), (0, 0, 0)),
        )
        onward = graph.math("FLOOR", graph.math("MULTIPLY", both, 1 / COUNT_LIMIT))
        return [
            graph.math("MULTIPLY_ADD", onward, self._texel, start),
            graph.math("MULTIPLY_ADD", onward, -COUNT_LIMIT, both),
        ]

    def _locate(self, graph: Graph) -> _Cell:
        """Find the triangle in the polygon, then the cell in the triangle."""
        shader, texel = self._shader, self._texel
        flat = graph.node("Attribute", attribute_name=POINT_ATTRIBUTE).outputs["Vector"]
        polygon = graph.math(
            "ROUND", graph.node("Attribute", attribute_name=FACE_ATTRIBUTE).outputs[2]
        )
        node = graph.math(
            "MULTIPLY_ADD", polygon, shader["node_stride"] * texel, shader["first_node"] * texel
        )
        for _ in range(shader["depth"]):
            ((line, child),) = self._read(graph, node, [0])
            left = graph.math("GREATER_THAN", graph.vector("DOT_PRODUCT", line, flat), 0)
            node = graph.math("MULTIPLY_ADD", left, shader["node_stride"] * texel, child)
        turn = []
        if shader.get("turn_texel") and not self._outlines:
            (turn,) = self._read(graph, node, [shader["turn_texel"]])
        if shader.get("triangle_stride"):
            node, flat = self._across_sheet(graph, node, flat)
        (x_row, columns), (y_row, rows), *bases = self._read(
            graph, node, range(1, 3 + self._texels)
        )
        x = graph.vector("DOT_PRODUCT", x_row, flat)
        y = graph.vector("DOT_PRODUCT", y_row, flat)
        column, row = (
            graph.math(
                "FLOOR",
                graph.node("Clamp", value, 0, graph.math("SUBTRACT", count, 0.5)).outputs[0],
            )
            for value, count in ((x, columns), (y, rows))
        )
        cell = graph.math(
            "MULTIPLY_ADD", graph.math("MULTIPLY_ADD", row, columns, column), texel, bases[0][1]
        )
        start, count = self._list_of(graph, cell)
        return _Cell(
            graph.node("CombineXYZ", x, y, 1).outputs[0],
            start,
            count,
            bases,
            turn,
        )

    def _channels(
        self, graph: Graph, cell: _Cell, sums: list[Any], decode: Tree, frame: Frame | None
    ) -> dict[str, tuple[str, Socket]]:
        share = graph.math("DIVIDE", 1, graph.math("MAXIMUM", sums[0], 1))
        floats: dict[int, Socket] = {}
        for (texel, part), total in zip(self._sums, sums[1:], strict=True):
            base = (0, 0, 0) if self._outlines else cell.bases[texel][part]
            value = (graph.math if part else graph.vector)("MULTIPLY_ADD", total, share, base)
            floats |= enumerate([value] if part else graph.split(value), 4 * texel + 3 * part)
        outputs = {}
        ranges = {} if self._outlines else self._shader.get("ranges", {})
        for name, places in self._packing.items():
            channel = listed(name)
            limits = (-1, 1) if channel.encoding == "vector" else ranges.get(name, (0, 1))
            parts = [graph.node("Clamp", floats[place], *limits).outputs[0] for place in places]
            if channel.encoding == "srgb":
                outputs[channel.output] = (
                    "colour",
                    graph.call(decode, graph.node("CombineXYZ", *parts).outputs[0])[0],
                )
            elif channel.encoding == "vector" and frame is not None:
                outputs[channel.output] = (
                    "vector",
                    normal_of(graph, frame, turned(graph, parts, cell.turn)),
                )
            else:
                outputs[channel.output] = "float", parts[0]
        return outputs

    def build(self, name: str, tiered: bool) -> Tree:
        group = Group(name)
        slot = self._slot()
        decode = _decode_group()
        cell = self._locate(group)
        frame = frame_of(group) if cell.turn else None
        partial: dict[str, tuple[str, Socket]] = {}
        sums: list[Any] = [0.0, *[((0, 0, 0), 0.0)[part] for _, part in self._sums]]
        for first in range(0, self._shader["slots"], 4):
            if tiered and first in tiers(self._shader):
                channels = self._channels(group, cell, sums, decode, frame)
                partial |= {tier_label(label, first): output for label, output in channels.items()}
            # Cycles works out one input of a shader at a time, and would hold every slot for the next.
            start = cell.start
            if first:
                for total in sums:
                    start = _after(group, total, start)
            address = group.math("ADD", start, first // 4 * self._texel)
            address = group.math(
                "MULTIPLY", address, group.math("GREATER_THAN", cell.count, first + 0.5)
            )
            ((three, fourth),) = self._read(group, address, [0])
            for footprint in (*group.split(three), fourth)[: self._shader["slots"] - first]:
                sums = group.call(slot, footprint, cell.point, *sums)
        extras = {LIST_LENGTH: ("float", cell.count), **partial} if tiered else {}
        return group.finish({**self._channels(group, cell, sums, decode, frame), **extras})


def _decode_group() -> Tree:
    """Make the group that turns sRGB into linear light, exactly."""
    group = Group(".HKTex sRGB", encoded="vector")
    (encoded,) = group.inputs
    curve = group.node(
        "Gamma", group.vector("MULTIPLY_ADD", encoded, (1 / 1.055,) * 3, (0.055 / 1.055,) * 3), 2.4
    )
    toe = group.vector("MULTIPLY", encoded, (1 / 12.92,) * 3)
    past_toe = group.vector(
        "MINIMUM",
        group.vector("CEIL", group.vector("SUBTRACT", encoded, (0.04045,) * 3)),
        (1, 1, 1),
    )
    linear = group.vector(
        "MULTIPLY_ADD", group.vector("SUBTRACT", curve.outputs[0], toe), past_toe, toe
    )
    return group.finish({"linear": ("colour", linear)})


def marked(group: Tree, kernels: int) -> Tree:
    """Mark a kernel group with its count, for when its mesh has been joined to another."""
    group[KERNELS_MARK] = kernels
    return group


def reader_of(group: Tree) -> Tree | None:
    # Not kept in a property: EEVEE takes a user from what a group's properties point to.
    inner = (node.node_tree for node in group.nodes if node.type == "GROUP" and node.node_tree)
    return next((tree for tree in inner if "Data" in tree.nodes), None)


def build(
    name: str, shader: ShaderLayout, reader: Tree, tiered: bool = False, outlines: bool = False
) -> Tree:
    return _Builder(shader, reader, outlines).build(name, tiered)


def attribute_group(name: str) -> Tree:
    """Make the group for a mesh too dense for a data image, where the corners' colours show nearly
    everything.
    """
    group = Group(name)
    return group.finish(
        {
            "Color": (
                "colour",
                group.node("Attribute", attribute_name=COLOUR_ATTRIBUTE).outputs["Color"],
            )
        }
    )
