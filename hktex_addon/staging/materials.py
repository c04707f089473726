"""Which materials the glTF add-on exports truly, and plain ones that stand in for the others."""

from typing import TypeAlias

import bpy

from ..channels import CHANNELS
from ..common import Refusal
from ..nodes.graph import Graph
from ..nodes.plan import constant_of
from ..nodes.rewiring import set_constant
from ..nodes.search import (
    Place,
    find_surface,
    has_nodes,
    inputs_on_uvs,
    is_fed,
    origin,
    upstream,
)
from ..preview import families, store
from ..preview.families import BAKED, LOST_UVS, ORIGINAL, OWN_LOOK, PREVIEW
from ..preview.materials import copy_of
from ..protocol import LayerFields

Material: TypeAlias = bpy.types.Material
_PLAIN_NODES = {"UVMAP", "RGB", "VALUE"}
# The glTF add-on reads these as a cut-off.
_CUTTING = {"ROUND", "LESS_THAN", "GREATER_THAN", "SUBTRACT"}
_COLOURS = {row.socket for row in CHANNELS.values() if row.encoding == "srgb"} | {
    "Color",
    "Surface",
}


def _is_plain_image(source: Place, input_name: str) -> bool:
    node, image = source.node, source.node.image
    if image is None or image.source not in ("FILE", "GENERATED") or node.projection != "FLAT":
        return False
    is_colour = not image.colorspace_settings.is_data
    has_right_space = source.socket.name == "Alpha" or is_colour == (input_name in _COLOURS)
    return has_right_space and node.extension != "CLIP" and not (image.is_float and is_colour)


def _is_plain(source: Place, input_name: str) -> bool:
    """Return whether glTF has a way to say what a node does on the way to an input."""
    node = source.node
    fed = [place for place in source.inputs() if is_fed(place)]
    match node.type:
        case "TEX_IMAGE":
            return _is_plain_image(source, input_name)
        case "TEX_COORD":
            return bool(source.socket.name == "UV")
        case "MAPPING":
            is_flat = not any(node.inputs["Rotation"].default_value[:2])
            return is_flat and node.vector_type == "POINT" and len(fed) == 1
        case "VERTEX_COLOR":
            return input_name in ("Base Color", "Color", "Surface", "Alpha")
        case "NORMAL_MAP":
            return bool(node.space == "TANGENT" and len(fed) <= 1)
        case "SEPARATE_COLOR":
            return bool(node.mode == "RGB")
        case "MATH":
            return (
                node.operation == "MULTIPLY" or input_name == "Alpha" and node.operation in _CUTTING
            )
        case "MIX":
            factor = source.inputs()[0]
            is_whole = not is_fed(factor) and factor.socket.default_value == 1
            return is_whole and (node.data_type, node.blend_type) == ("RGBA", "MULTIPLY")
    return node.type in _PLAIN_NODES


def _is_plain_chain(place: Place) -> bool:
    sources = list(upstream(place))
    images = {source.node for source in sources if source.node.type == "TEX_IMAGE"}
    # Paint alone is smaller as kernels than as a colour for each vertex.
    is_paint = not images and any(source.node.type == "VERTEX_COLOR" for source in sources)
    is_plain = all(_is_plain(source, place.socket.name) for source in sources)
    return is_plain and len(images) <= 1 and not is_paint


def exports_truly(material: Material | None) -> bool:
    """Return whether the glTF add-on writes all that a material shows on its surface."""
    if not has_nodes(material):
        return True
    try:
        surface = find_surface(material)
    except Refusal:
        return True
    if surface.is_unlit:
        return _is_plain_chain(surface.inputs()["colour"])
    is_alone = origin(Place(surface.output.inputs["Surface"])).node == surface.shader
    places = (Place(socket, surface.groups) for socket in surface.shader.inputs)
    return (
        is_alone and surface.shader.type == "BSDF_PRINCIPLED" and all(map(_is_plain_chain, places))
    )


def to_export(shown: Material | None, mesh: bpy.types.Mesh) -> Material | None:
    """Return the material to export for one that a slot shows.

    For kernels that is their original, unless they hold more than it does, or glTF cannot hold it.
    """
    tag = shown.get(store.KEY) if shown else None
    if not tag or tag["role"] == BAKED:
        return shown
    preview = shown if tag["role"] == PREVIEW else tag.get(PREVIEW)
    original = tag.get(ORIGINAL)
    if preview is None or original is None:
        return preview or original
    has_own_look = any(families.has_flag(preview, flag) for flag in (LOST_UVS, OWN_LOOK))
    lacks_uvs = not mesh.uv_layers and inputs_on_uvs(original, mesh)
    if has_own_look or lacks_uvs or families.is_edited(preview) or not exports_truly(original):
        return preview
    return original


def real_name(material: Material) -> str:
    """Return the name that a material had before it was converted."""
    original = material.get(store.KEY, {}).get(ORIGINAL)
    return str(original.name if original else material.name.removesuffix(" HKTex"))


def constant_layers(material: Material) -> dict[str, LayerFields]:
    """Return the inputs of a material's shader that no node feeds."""
    surface = find_surface(material)
    layers: dict[str, LayerFields] = {"unlit": {"factor": [1.0]}} if surface.is_unlit else {}
    for name, place in surface.inputs().items():
        channel = CHANNELS[name]
        switch = place.node.inputs.get(channel.needs)
        strength = 1.0 if switch is None or switch.is_linked else switch.default_value
        if not is_fed(place) and channel.encoding != "vector" and strength:
            scale = strength if name == "emission" else 1
            values = constant_of(origin(place).socket, channel.width)
            layers[name] = {"factor": [scale * value for value in values]}
    return layers


def constants_only(
    material: Material | None, layers: dict[str, LayerFields], varying: set[str]
) -> Material:
    """Return a new material with another's settings and constants, without its `varying` inputs."""
    plain = copy_of(None, "HKTex staged")
    surface = find_surface(plain)
    shader = surface.shader
    if material is not None:
        plain.use_backface_culling = material.use_backface_culling
    if has_nodes(material) and (live := find_surface(material)).shader.type == shader.type:
        for socket, other in zip(live.shader.inputs, shader.inputs, strict=True):
            given = origin(Place(socket, live.groups)).socket
            if not given.is_output and hasattr(other, "default_value"):
                set_constant(other, constant_of(given, 3))
    if "unlit" in layers:
        graph = Graph(plain.node_tree)
        graph.put(graph.node("Background").outputs[0], surface.output.inputs["Surface"])
        plain.node_tree.nodes.remove(shader)
    for name, place in find_surface(plain).inputs().items():
        if (name in layers or name in varying) and CHANNELS[name].encoding != "vector":
            # A factor of 0 would make the exporter leave the feature out.
            set_constant(place.socket, [1.0] if name in varying else layers[name]["factor"])
            if name == "emission":
                # The layer holds the strength.
                place.sibling(CHANNELS[name].needs).socket.default_value = 1
    return plain
