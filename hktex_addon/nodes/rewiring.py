"""Change the wiring of a material's copy, through any groups, and never that of the original."""

from collections.abc import Iterable
from typing import Any

import bpy

from .animation import is_animated
from .plan import constant_of
from .search import (
    Address,
    Node,
    Place,
    Socket,
    find_surface,
    group_output,
    has_nodes,
    matching,
    origin,
    rendered_inputs,
    upstream,
)

OWNED = "hktex_owned"
_INTERFACE_KINDS = {"VALUE": "NodeSocketFloat", "VECTOR": "NodeSocketVector"}


def editable_copy(
    material: bpy.types.Material, made: list[bpy.types.ID], addresses: Iterable[Address] = ()
) -> bpy.types.Material:
    """Copy a material, and the groups around its shader and these sockets, so as to rewire them."""
    copy = material.copy()
    made.append(copy)
    if not has_nodes(copy):
        copy.use_nodes = True
        shader = find_surface(copy).inputs()
        shader["colour"].socket.default_value = material.diffuse_color
        for name in ("roughness", "metallic"):
            shader[name].socket.default_value = getattr(material, name)
    paths = [
        find_surface(copy).inputs()["colour"].address.groups,
        *(address.groups for address in addresses),
    ]
    copied = set()
    for path in paths:
        tree = copy.node_tree
        for depth, name in enumerate(path, 1):
            if path[:depth] not in copied:
                copied.add(path[:depth])
                tree.nodes[name].node_tree = tree.nodes[name].node_tree.copy()
                tree.nodes[name].node_tree[OWNED] = True
                made.append(tree.nodes[name].node_tree)
            tree = tree.nodes[name].node_tree
    return copy


def set_constant(target: Socket, values: list[float]) -> None:
    for link in target.links:
        target.id_data.links.remove(link)
    colour = (values * 3)[:3]
    if target.type in ("RGBA", "VECTOR"):
        target.default_value = [*colour, 1.0][: len(target.default_value)]
    elif target.type == "VALUE":
        target.default_value = sum(colour) / 3


def _new_passage(group: Node, direction: str, kind: str) -> Any:
    socket_type = _INTERFACE_KINDS.get(kind, "NodeSocketColor")
    return group.node_tree.interface.new_socket("HKTex", in_out=direction, socket_type=socket_type)


def brought_out(source: Place) -> Socket:
    """Return an output of the outermost tree that has an output's value.

    The groups on the way gain an output, so they must come from `editable_copy`.
    """
    socket, groups = source
    for group in reversed(groups):
        added = _new_passage(group, "OUTPUT", socket.type)
        group.node_tree.links.new(socket, matching(group_output(group.node_tree).inputs, added))
        socket = matching(group.outputs, added)
    return socket


def feed(source: Place, target: Socket) -> None:
    """Wire what an input has, or an output, to an input of the outermost tree."""
    source = origin(source)
    if source.socket.is_output:
        target.id_data.links.new(brought_out(source), target)
    else:
        set_constant(target, constant_of(source.socket, 3))


def supply(source: Socket, target: Place) -> None:
    """Wire an output of the outermost tree to an input anywhere. The groups gain an input."""
    for group in target.groups:
        added = _new_passage(group, "INPUT", source.type)
        group.id_data.links.new(source, matching(group.inputs, added))
        nodes = group.node_tree.nodes
        entry = next((node for node in nodes if node.type == "GROUP_INPUT"), None)
        source = matching((entry or nodes.new("NodeGroupInput")).outputs, added)
    target.socket.id_data.links.new(source, target.socket)


def clone(node: Node, tree: bpy.types.NodeTree) -> Node:
    """Return a node with the same plain settings and values, and no links."""
    twin = tree.nodes.new(node.bl_idname)
    for member in node.bl_rna.properties:
        is_own = member.identifier not in bpy.types.Node.bl_rna.properties
        if is_own and not member.is_readonly and member.identifier != "is_active_output":
            setattr(twin, member.identifier, getattr(node, member.identifier))
    for sockets, twins in ((node.inputs, twin.inputs), (node.outputs, twin.outputs)):
        for socket, other in zip(sockets, twins, strict=True):
            if hasattr(socket, "default_value"):
                other.default_value = socket.default_value
    if tree == node.id_data:
        twin.parent = node.parent
    twin.location = node.location
    twin.label = node.label
    twin.mute = node.mute
    return twin


def copy_input_links(node: Node, twin: Node) -> None:
    for socket, other in zip(node.inputs, twin.inputs, strict=True):
        for link in socket.links:
            node.id_data.links.new(link.from_socket, other).is_muted = link.is_muted


def _feeders(tree: bpy.types.NodeTree) -> set[Node]:
    """Return the nodes of this tree from which links lead to a node without outputs."""
    sources: dict[Node, list[Node]] = {}
    for link in tree.links:
        sources.setdefault(link.to_node, []).append(link.from_node)
    pending = [node for node in tree.nodes if node.inputs and not node.outputs]
    found = set(pending)
    while pending:
        fresh = set(sources.get(pending.pop(), ())) - found
        found |= fresh
        pending += fresh
    return found


class Pruner:
    """A pruner is made before a rewiring, and afterwards deletes the nodes that have lost their use
    by it.
    """

    def __init__(self, tree: bpy.types.NodeTree) -> None:
        self._tree = tree
        self._outer, self._inner = _feeders(tree), self._inside_groups()

    def _inside_groups(self) -> set[Node]:
        found = upstream(*rendered_inputs(self._tree))
        return {
            place.node
            for place in found
            if place.groups and all(OWNED in group.node_tree for group in place.groups)
        }

    def prune(self) -> None:
        for node in [*self._inner - self._inside_groups(), *self._outer - _feeders(self._tree)]:
            # Deleting a node deletes its keyframes, which a copy shares with its original.
            if not is_animated(node):
                node.id_data.nodes.remove(node)
