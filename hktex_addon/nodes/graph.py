"""A few words for writing shader node groups."""

from typing import Any, TypeAlias

import bpy

Socket: TypeAlias = bpy.types.NodeSocket
_KINDS = {"float": "NodeSocketFloat", "vector": "NodeSocketVector", "colour": "NodeSocketColor"}


class Graph:
    """A graph adds nodes to a tree. An operand is a socket or a constant."""

    def __init__(self, tree: bpy.types.NodeTree, left: float = 0, top: float = 0) -> None:
        self.tree = tree
        self._corner = (left, top)
        self._count = 0

    def next_location(self) -> tuple[float, float]:
        column, row = divmod(self._count, 4)
        self._count += 1
        return self._corner[0] + 200 * column, self._corner[1] - 220 * row

    def node(self, kind: str, *operands: Any, **properties: Any) -> bpy.types.Node:
        node = self.tree.nodes.new("ShaderNode" + kind)
        node.location = self.next_location()
        for name, value in properties.items():
            setattr(node, name, value)
        for socket, operand in zip(node.inputs, operands, strict=False):
            self.put(operand, socket)
        return node

    def put(self, operand: Any, socket: Socket) -> None:
        if isinstance(operand, bpy.types.NodeSocket):
            self.tree.links.new(operand, socket)
        elif operand is not None:
            socket.default_value = operand

    def math(self, operation: str, *operands: Any) -> Socket:
        return self.node("Math", *operands, operation=operation).outputs[0]

    def vector(self, operation: str, *operands: Any) -> Socket:
        outputs = self.node("VectorMath", *operands, operation=operation).outputs
        return outputs["Value" if operation in ("DOT_PRODUCT", "DISTANCE", "LENGTH") else "Vector"]

    def split(self, vector: Socket) -> list[Socket]:
        return list(self.node("SeparateXYZ", vector).outputs)

    def call(self, group: bpy.types.NodeTree, *operands: Any) -> list[Socket]:
        return list(self.node("Group", *operands, node_tree=group).outputs)


class Group(Graph):
    """This is a new node group that belongs to one texture."""

    def __init__(self, name: str, **inputs: str) -> None:
        super().__init__(bpy.data.node_groups.new(name, "ShaderNodeTree"))
        self.tree["hktex_owned"] = True
        for label, kind in inputs.items():
            self.tree.interface.new_socket(label, in_out="INPUT", socket_type=_KINDS[kind])
        entry = self.tree.nodes.new("NodeGroupInput")
        entry.location = -200, 0
        self.inputs: list[Socket] = list(entry.outputs)[: len(inputs)]

    def finish(self, outputs: dict[str, tuple[str, Any]]) -> bpy.types.NodeTree:
        """Add the group's outputs. `outputs` maps each label to its kind and its operand."""
        for label, (kind, _) in outputs.items():
            self.tree.interface.new_socket(label, in_out="OUTPUT", socket_type=_KINDS[kind])
        end = self.tree.nodes.new("NodeGroupOutput")
        end.location = 200 * (self._count // 4 + 1), 0
        for socket, (_, operand) in zip(end.inputs, outputs.values(), strict=False):
            self.put(operand, socket)
        return self.tree
