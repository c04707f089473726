"""Which of its kernels' channels a preview shows as they are, which is what glTF can carry."""

import bpy

from ..channels import CHANNELS, channel_of_output
from ..nodes.search import Place, find_surface, is_kernel_node, origin
from . import families, store


def shown_channels(
    material: bpy.types.Material | None, group: bpy.types.NodeTree
) -> dict[str, float]:
    """Return the channels that feed the shader directly, and the factor on each."""
    if material is None or material.get(store.KEY, {}).get("role") != families.PREVIEW:
        return {}
    surface = find_surface(material)
    shown = dict[str, float]()
    for name, place in surface.inputs().items():
        source = origin(place)
        if (
            source.socket.is_output
            and is_kernel_node(source.node)
            and source.node.node_tree == group
        ):
            channel = channel_of_output(source.socket.name)
            shown |= {name: 1.0} if channel and channel.name == name else {}
    if "emission" in shown:
        strength = Place(surface.shader.inputs[CHANNELS["emission"].needs], surface.groups)
        shown["emission"] = float(origin(strength).socket.default_value)
    if shown and "Occlusion" in group.interface.items_tree:
        shown["occlusion"] = 1.0
    # An unlit material mixes its alpha in behind the shader.
    if shown and "Alpha" in group.interface.items_tree and surface.is_unlit:
        shown["alpha"] = 1.0
    return shown
