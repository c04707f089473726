"""Choose the material to export for a slot, and derive plain ones for the glTF add-on."""

from typing import TypeAlias

import bpy

from ..channels import CHANNELS
from ..common import copy_properties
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
)
from ..preview import families, store
from ..preview.families import BAKED, LOST_UVS, ORIGINAL, OWN_LOOK, PREVIEW
from ..preview.materials import copy_of
from ..protocol import LayerFields
from .patterns import exports_truly

Material: TypeAlias = bpy.types.Material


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
        copy_properties(material, plain)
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
