"""Rewire copies of materials: to kernels, to baked images, or to a view for inspection."""

from typing import Any

import bpy
from mathutils import Color

from ..channels import CHANNELS
from ..node_search import Surface
from ..rewiring import feed
from .graph import Graph, Socket
from .kernel_group import LIST_LENGTH, tier_label

KERNEL_NODE, TIER_MARK = "HKTex", "hktex_tier"
# The difference in sRGB that the heat map shows as its hottest colour.
HOTTEST_ERROR = 0.1
_HEAT_COLOURS = ((0, 0, 0.02, 1), (0.1, 0.01, 0.3, 1), (0.8, 0.05, 0.03, 1), (1, 0.9, 0.2, 1))


def _graph_beside(node: bpy.types.Node) -> Graph:
    return Graph(node.id_data, node.location.x - 320, node.location.y)


def _feeders(tree: bpy.types.NodeTree) -> set[bpy.types.Node]:
    """The nodes that reach an output of the tree."""
    sources: dict[bpy.types.Node, list[bpy.types.Node]] = {}
    for link in tree.links:
        sources.setdefault(link.to_node, []).append(link.from_node)
    pending = [
        node
        for node in tree.nodes
        if node.type in ("OUTPUT_MATERIAL", "OUTPUT_AOV", "GROUP_OUTPUT")
    ]
    found = set(pending)
    while pending:
        fresh = set(sources.get(pending.pop(), ())) - found
        found |= fresh
        pending += fresh
    return found


def wire_kernels(
    surface: Surface,
    group: bpy.types.NodeTree,
    channels: list[str],
    constants: dict[str, list[float]],
) -> None:
    """Feed inputs from the kernels or set them to constants, and delete the nodes that only fed
    them.
    """
    tree = surface.shader.id_data
    inputs = surface.inputs()
    before = _feeders(tree)
    node = _graph_beside(surface.shader).node(
        "Group", node_tree=group, name=KERNEL_NODE, label=KERNEL_NODE
    )
    for name in channels:
        tree.links.new(node.outputs[CHANNELS[name].output], inputs[name].socket)
    for name, values in constants.items():
        for link in inputs[name].socket.links:
            tree.links.remove(link)
        is_colour = CHANNELS[name].encoding == "srgb"
        inputs[name].socket.default_value = (
            [*Color(values).from_srgb_to_scene_linear(), 1] if is_colour else values[0]
        )
    for unused in before - _feeders(tree):
        if unused.type != "GROUP_INPUT":
            tree.nodes.remove(unused)


def kernel_node(surface: Surface) -> bpy.types.Node | None:
    return surface.shader.id_data.nodes.get(KERNEL_NODE)


def add_tiers(surface: Surface, counts: list[int]) -> None:
    """Choose among copies of the shader by the cell's kernel count: Cycles skips the others'
    nodes.
    """
    shader = surface.shader
    kernels = kernel_node(surface)
    if kernels is None or not shader.outputs:
        return
    graph = Graph(shader.id_data, shader.location.x + 300, shader.location.y - 700)
    targets = [link.to_socket for link in shader.outputs[0].links]
    result = shader.outputs[0]
    options = {
        name: getattr(shader, name)
        for name in ("distribution", "subsurface_method")
        if hasattr(shader, name)
    }
    for slots in reversed(counts):
        twin = graph.node(shader.bl_idname.removeprefix("ShaderNode"), hide=True, **options)
        for copied, theirs in zip(twin.inputs, shader.inputs, strict=True):
            source: Any = (
                theirs.links[0].from_socket
                if theirs.is_linked
                else getattr(theirs, "default_value", None)
            )
            from_kernels = theirs.is_linked and source.node == kernels
            graph.put(
                kernels.outputs[tier_label(source.name, slots)] if from_kernels else source, copied
            )
        longer = graph.math("GREATER_THAN", kernels.outputs[LIST_LENGTH], slots + 0.5)
        result = graph.node("MixShader", longer, twin.outputs[0], result).outputs[0]
        twin[TIER_MARK] = longer.node[TIER_MARK] = result.node[TIER_MARK] = True
    for target in targets:
        graph.put(result, target)


def remove_tiers(material: bpy.types.Material) -> None:
    """Undo `add_tiers` in a fresh copy of a preview, which also gets its own copies of the groups
    around the shader.
    """
    trees = [material.node_tree]
    for tree in trees:
        for node in tree.nodes:
            if (
                node.type == "GROUP"
                and node.node_tree
                and "hktex_owned" in node.node_tree
                and node.name != KERNEL_NODE
            ):
                node.node_tree = node.node_tree.copy()
                trees.append(node.node_tree)
        for node in [other for other in tree.nodes if TIER_MARK in other]:
            if node.type == "MIX_SHADER" and node.inputs[2].is_linked:
                for target in [link.to_socket for link in node.outputs[0].links]:
                    tree.links.new(node.inputs[2].links[0].from_socket, target)
            tree.nodes.remove(node)


def wire_images(surface: Surface, images: dict[str, bpy.types.Image], uv_map: str) -> None:
    """Put image nodes where the kernels were, laid out as the glTF exporter expects."""
    kernels = kernel_node(surface)
    graph = _graph_beside(surface.shader)
    if kernels is None:
        return
    uv = graph.node("UVMap", uv_map=uv_map).outputs[0]
    outputs = {
        name: graph.node("TexImage", uv, image=image).outputs for name, image in images.items()
    }
    separated: dict[str, Any] = {}
    for channel in CHANNELS.values():
        if channel.image not in outputs or channel.output not in kernels.outputs:
            continue
        socket = outputs[channel.image]["Alpha" if channel.column == 3 else "Color"]
        if channel.width == 1 and channel.column < 3:
            if channel.image not in separated:
                separated[channel.image] = graph.node("SeparateColor", socket).outputs
            socket = separated[channel.image][channel.column]
        for target in [link.to_socket for link in kernels.outputs[channel.output].links]:
            graph.put(socket, target)
    graph.tree.nodes.remove(kernels)


def _emit(graph: Graph, colour: Socket) -> None:
    for node in [other for other in graph.tree.nodes if other.type == "OUTPUT_MATERIAL"]:
        graph.tree.nodes.remove(node)
    graph.node("OutputMaterial", graph.node("Emission", colour).outputs[0])


def wire_outlines(surface: Surface, group: bpy.types.NodeTree) -> None:
    graph = Graph(surface.output.id_data)
    _emit(graph, graph.call(group)[0])


def wire_error(surface: Surface, group: bpy.types.NodeTree) -> None:
    """Show, in a copy of the original material, how far the kernels' colour is from its own."""
    graph = Graph(surface.output.id_data)
    wanted, fitted = (
        graph.node("Gamma", colour, 1 / 2.2) for colour in (None, graph.call(group)[0])
    )
    feed(surface.inputs()["colour"], wanted.inputs[0])
    error = graph.vector("DISTANCE", wanted.outputs[0], fitted.outputs[0])
    ramp = graph.node("ValToRGB", graph.math("DIVIDE", error, HOTTEST_ERROR * 3**0.5))
    stops = ramp.color_ramp.elements
    for index in (1, 2):
        stops.new(index / 3)
    for stop, colour in zip(stops, _HEAT_COLOURS, strict=True):
        stop.color = colour
    _emit(graph, ramp.outputs[0])
