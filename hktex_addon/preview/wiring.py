"""Rewire copies of materials: to kernels, to baked images, or to a view for inspection."""

from typing import Any

import bpy
import numpy as np

from ..channels import Channel, channel_of_output, listed
from ..common import Array
from ..nodes.graph import Graph, Socket
from ..nodes.plan import Plan
from ..nodes.rewiring import OWNED, Pruner, feed, set_constant, supply
from ..nodes.search import Place, find_surface, gltf_inputs, is_fed, is_kernel_node

KERNEL_NODE = "HKTex"
# The difference in sRGB that the heat map shows as its hottest colour.
HOTTEST_ERROR = 0.1
_HEAT_COLOURS = ((0, 0, 0.02, 1), (0.1, 0.01, 0.3, 1), (0.8, 0.05, 0.03, 1), (1, 0.9, 0.2, 1))
# What brings a distance between two values to the scale of one colour channel's error.
_ERROR_SCALES = {"srgb": 3**-0.5, "linear": 0.5 * 3**-0.5, "vector": 0.5}


def _graph_beside(node: bpy.types.Node) -> Graph:
    return Graph(node.id_data, node.location.x - 320, node.location.y)


def _linear(encoded: Array) -> Array:
    return np.where(encoded <= 0.04045, encoded / 12.92, ((np.abs(encoded) + 0.055) / 1.055) ** 2.4)


def kernel_nodes(material: bpy.types.Material) -> list[bpy.types.Node]:
    """Return a material's kernel nodes, usually one.

    Version 1 put it beside the shader, which may be inside a group.
    """
    trees = [material.node_tree]
    found = []
    for tree in trees:
        for node in tree.nodes:
            if is_kernel_node(node):
                found.append(node)
            elif node.type == "GROUP" and node.node_tree and OWNED in node.node_tree:
                trees.append(node.node_tree)
    return found


def wire_kernels(
    material: bpy.types.Material,
    plan: Plan,
    group: bpy.types.NodeTree,
    constants: dict[str, list[float]] | None,
) -> None:
    """Feed a plan's inputs from the kernels, and delete the nodes that only fed them.

    An input that has no channel is set to its constant, or without `constants` left as it is.
    """
    tree = material.node_tree
    surface = find_surface(material)
    targets = {
        name: [address.resolve(tree) for address in cut.targets] for name, cut in plan.cuts.items()
    }
    pruner = Pruner(tree)
    for name, place in gltf_inputs(tree).items():
        # The exporter would search the kernels' nodes for ever. The fallback feeds these.
        if name in plan.cuts:
            for link in place.socket.links:
                tree.links.remove(link)
    graph = _graph_beside(surface.groups[0] if surface.groups else surface.shader)
    node = graph.node("Group", node_tree=group, label=KERNEL_NODE)
    for name, places in targets.items():
        channel = listed(name)
        for place in places:
            if channel.output in node.outputs:
                supply(node.outputs[channel.output], place)
            elif constants is not None and channel.encoding == "vector":
                supply(graph.node("NewGeometry").outputs["Normal"], place)
            elif constants is not None:
                values = np.resize(constants.get(name, channel.default), channel.width)
                is_encoded = channel.encoding == "srgb" and name in constants
                set_constant(place.socket, (_linear(values) if is_encoded else values).tolist())
    pruner.prune()
    node.name = KERNEL_NODE


def swap_kernels(material: bpy.types.Material, group: bpy.types.NodeTree) -> None:
    for node in kernel_nodes(material):
        links = [(socket.name, link.to_socket) for socket in node.outputs for link in socket.links]
        node.node_tree = group
        for link in [link for socket in node.outputs for link in socket.links]:
            node.id_data.links.remove(link)
        for label, target in links:
            if label in node.outputs:
                node.id_data.links.new(node.outputs[label], target)


class _BakedNodes:
    """These image nodes are laid out as the glTF exporter expects."""

    def __init__(
        self,
        graph: Graph,
        images: dict[str, bpy.types.Image],
        ranges: dict[str, list[float]],
        uv_map: str,
    ) -> None:
        self._graph = graph
        self._images = images
        self._ranges = ranges
        self._uv_map = uv_map
        self._uv = graph.node("UVMap", uv_map=uv_map).outputs[0]
        self._outputs: dict[str, Any] = {}
        self._separated: dict[str, Any] = {}

    def socket(self, channel: Channel) -> Socket:
        graph, name = self._graph, channel.image
        if name not in self._outputs:
            self._outputs[name] = graph.node("TexImage", self._uv, image=self._images[name]).outputs
        socket = self._outputs[name]["Alpha" if channel.column == 3 else "Color"]
        if channel.encoding == "vector":
            return graph.node("NormalMap", 1, socket, uv_map=self._uv_map).outputs[0]
        if channel.width == 1 and channel.column < 3:
            if name not in self._separated:
                self._separated[name] = graph.node("SeparateColor", socket).outputs
            socket = self._separated[name][channel.column]
        if channel.name not in self._ranges:
            return socket
        low, high = self._ranges[channel.name]
        if channel.width == 1:
            return graph.math("MULTIPLY_ADD", socket, high - low, low)
        return graph.vector("MULTIPLY_ADD", socket, (high - low,) * 3, (low,) * 3)


def wire_images(
    material: bpy.types.Material,
    images: dict[str, bpy.types.Image],
    ranges: dict[str, list[float]],
    uv_map: str,
) -> None:
    """Put image nodes where the kernels were."""
    for kernels in kernel_nodes(material):
        tree = kernels.id_data
        baked = _BakedNodes(_graph_beside(kernels), images, ranges, uv_map)
        unshown = gltf_inputs(tree)
        for output in kernels.outputs:
            channel = channel_of_output(output.name)
            targets = [link.to_socket for link in output.links]
            if channel and channel.name in unshown:
                targets.append(unshown[channel.name].socket)
            if channel and targets and channel.image in images:
                socket = baked.socket(channel)
                for target in targets:
                    tree.links.new(socket, target)
        tree.nodes.remove(kernels)


def wire_shader(
    material: bpy.types.Material,
    images: dict[str, bpy.types.Image],
    ranges: dict[str, list[float]],
    uv_map: str,
) -> None:
    """Feed a flattened material's shader from images where nodes did, and delete all other nodes."""
    tree, surface = material.node_tree, find_surface(material)
    fed = {name: place.socket for name, place in surface.inputs().items() if is_fed(place)}
    for node in [node for node in tree.nodes if node not in (surface.shader, surface.output)]:
        tree.nodes.remove(node)
    surface.shader.location, surface.output.location = (0, 0), (300, 0)
    baked = _BakedNodes(Graph(tree, -900), images, ranges, uv_map)
    for name, socket in fed.items():
        if listed(name).image in images:
            tree.links.new(baked.socket(listed(name)), socket)


def _emit(graph: Graph, colour: Socket) -> None:
    for node in [other for other in graph.tree.nodes if other.type == "OUTPUT_MATERIAL"]:
        graph.tree.nodes.remove(node)
    graph.node("OutputMaterial", graph.node("Emission", colour).outputs[0])


def wire_outlines(material: bpy.types.Material, group: bpy.types.NodeTree) -> None:
    graph = Graph(material.node_tree)
    _emit(graph, graph.call(group)[0])


def _distance(graph: Graph, wanted: Place, fitted: Socket, channel: Channel) -> Socket:
    if channel.encoding == "srgb":
        nodes = [graph.node("Gamma", colour, 1 / 2.2) for colour in (None, fitted)]
    elif channel.encoding == "linear":
        nodes = [graph.node("Math", value, 0, operation="ADD") for value in (None, fitted)]
    else:
        nodes = [
            graph.node("VectorMath", normal, operation="NORMALIZE") for normal in (None, fitted)
        ]
    feed(wanted, nodes[0].inputs[0])
    distance = graph.vector("DISTANCE", *(node.outputs[0] for node in nodes))
    return graph.math("MULTIPLY", distance, _ERROR_SCALES[channel.encoding] / HOTTEST_ERROR)


def _emit_heat(graph: Graph, error: Socket | float) -> None:
    ramp = graph.node("ValToRGB", error)
    stops = ramp.color_ramp.elements
    for index in (1, 2):
        stops.new(index / 3)
    for stop, colour in zip(stops, _HEAT_COLOURS, strict=True):
        stop.color = colour
    _emit(graph, ramp.outputs[0])


def wire_error(material: bpy.types.Material, plan: Plan, group: bpy.types.NodeTree) -> None:
    """Show, in a copy of the original material, how far the kernels' worst channel is from it."""
    graph = Graph(material.node_tree)
    sources = {
        name: cut.source.resolve(graph.tree) for name, cut in plan.cuts.items() if cut.targets
    }
    kernels, error = graph.node("Group", node_tree=group).outputs, 0.0
    for name, source in sources.items():
        if listed(name).output in kernels:
            error = graph.math(
                "MAXIMUM",
                error,
                _distance(graph, source, kernels[listed(name).output], listed(name)),
            )
    _emit_heat(graph, error)


def wire_stored_error(material: bpy.types.Material, attribute: str) -> None:
    """Show the errors that an attribute holds."""
    graph = Graph(material.node_tree)
    error = graph.node("Attribute", attribute_name=attribute).outputs["Fac"]
    _emit_heat(graph, graph.math("DIVIDE", error, HOTTEST_ERROR))
