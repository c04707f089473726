"""Fast in Cycles: copies of a preview's shader that read fewer slots."""

from typing import Any

import bpy

from ..nodes.graph import Graph
from ..nodes.rewiring import OWNED
from ..nodes.search import Surface, is_kernel_node
from .kernel_group import LIST_LENGTH, tier_label

TIER_MARK = "hktex_tier"


def add_tiers(surface: Surface, counts: list[int]) -> None:
    """Choose among copies of the shader by the cell's kernel count: Cycles skips the others'
    nodes.
    """
    shader = surface.shader
    kernels = next(filter(is_kernel_node, shader.id_data.nodes), None)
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
                and OWNED in node.node_tree
                and not is_kernel_node(node)
            ):
                node.node_tree = node.node_tree.copy()
                trees.append(node.node_tree)
        for node in [other for other in tree.nodes if TIER_MARK in other]:
            if node.type == "MIX_SHADER" and node.inputs[2].is_linked:
                for target in [link.to_socket for link in node.outputs[0].links]:
                    tree.links.new(node.inputs[2].links[0].from_socket, target)
            tree.nodes.remove(node)
