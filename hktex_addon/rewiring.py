"""Change the wiring of a material's copy, through any groups, and never that of the original."""

from typing import Any

import bpy

from .node_search import Place, Socket, Surface, find_surface, group_output, has_nodes, matching


def editable_copy(
    material: bpy.types.Material, made: list[bpy.types.ID]
) -> tuple[bpy.types.Material, Surface]:
    """Copy a material, and the groups around its shader, so that rewiring it touches nothing else."""
    copy = material.copy()
    made.append(copy)
    if not has_nodes(copy):
        copy.use_nodes = True
        shader = find_surface(copy).inputs()
        shader["colour"].socket.default_value = material.diffuse_color
        for name in ("roughness", "metallic"):
            shader[name].socket.default_value = getattr(material, name)
    tree = copy.node_tree
    for name in [group.name for group in find_surface(copy).groups]:
        group = tree.nodes[name]
        tree = group.node_tree = group.node_tree.copy()
        tree["hktex_owned"] = True
        made.append(tree)
    return copy, find_surface(copy)


def feed(source: Place, target: Socket) -> None:
    """Wire an output, or the constant of an unlinked input, to an input of the outermost tree.

    The groups on the way gain an output, so they must come from `editable_copy`.
    """
    socket = source.socket
    if not socket.is_output and not socket.is_linked:
        value: Any = getattr(socket, "default_value", 0.0)
        numbers = [*value, 1.0][:4] if hasattr(value, "__len__") else [value] * 3 + [1.0]
        target.default_value = numbers if target.type == "RGBA" else sum(numbers[:3]) / 3
        return
    socket = socket if socket.is_output else socket.links[0].from_socket
    for group in reversed(source.groups):
        tree = group.node_tree
        kind = "NodeSocketFloat" if target.type == "VALUE" else "NodeSocketColor"
        added = tree.interface.new_socket("HKTex", in_out="OUTPUT", socket_type=kind)
        tree.links.new(socket, matching(group_output(tree).inputs, added))
        socket = matching(group.outputs, added)
    target.id_data.links.new(socket, target)
