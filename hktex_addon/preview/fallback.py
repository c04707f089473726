"""A plain shader for exporters, beside the kernels' one for Cycles and EEVEE.

The glTF exporter follows every path through the nodes of the active output, which in the kernel
group never ends. The other exporters take the first shader or output that they find.
"""

import bpy

from ..channels import CHANNELS
from ..nodes.animation import is_animated
from ..nodes.graph import Graph
from ..nodes.plan import constant_of
from ..nodes.rewiring import clone, copy_input_links, set_constant
from ..nodes.search import (
    ENGINES,
    Node,
    Place,
    Socket,
    find_surface,
    gltf_inputs,
    has_nodes,
    is_fed,
    matching,
    origin,
    upstream,
)
from .store import COLOUR_ATTRIBUTE

# Stored format: the property of its nodes, and its values.
MARK = "hktex_fallback"
SHADER = "shader"
OUTPUT = "output"
FEEDER = "feeder"
CUT_OUT = "hktex_cut_out"  # stored format: the property of a preview whose alpha has a cut-off
# What exporters make sense of.
_EXPORTABLE = {
    *("TEX_IMAGE", "UVMAP", "TEX_COORD", "MAPPING", "VERTEX_COLOR", "NORMAL_MAP", "RGB", "VALUE"),
    *("SEPARATE_COLOR", "COMBINE_COLOR", "MATH", "MIX"),
}
_CUTTING = ("ROUND", "LESS_THAN", "GREATER_THAN")
_TAKEN_FOR_THE_SHADER = ("BSDF_PRINCIPLED", "BSDF_DIFFUSE")


def _marked(tree: bpy.types.NodeTree, *kinds: str) -> list[Node]:
    return [node for node in tree.nodes if node.get(MARK) in kinds]


def _move_last(node: Node) -> Node:
    """Move a node to the end of its tree, by making it anew. Only a new node comes last."""
    tree, name = node.id_data, node.name
    twin = clone(node, tree)
    copy_input_links(node, twin)
    for socket, other in zip(node.outputs, twin.outputs, strict=True):
        for target, is_muted in [(link.to_socket, link.is_muted) for link in socket.links]:
            tree.links.new(other, target).is_muted = is_muted
    tree.nodes.remove(node)
    twin.name = name
    return twin


def _add(material: bpy.types.Material) -> Node:
    tree = material.node_tree
    old_outputs = [node for node in tree.nodes if node.type == "OUTPUT_MATERIAL"]
    shaders = [node for node in tree.nodes if node.type in _TAKEN_FOR_THE_SHADER]
    used = {engine: tree.get_output_node(engine) for engine in ENGINES}
    left, top = find_surface(material).output.location
    graph = Graph(tree, left - 400, top - 900)
    shader = graph.node("BsdfPrincipled", name="For exporters", label="For exporters")
    output = graph.node(
        "OutputMaterial", shader.outputs[0], name="Exporters' Output", location=(left, top - 900)
    )
    shader[MARK], output[MARK] = SHADER, OUTPUT
    for node in shaders:
        # Deleting a node deletes its keyframes, which a copy shares with its original.
        if not is_animated(node):
            _move_last(node)
    for index, (engine, old) in enumerate(used.items()):
        new = graph.node(
            "OutputMaterial",
            target=engine,
            name=f"{engine.title()} Output",
            location=(left, top - 170 * index),
        )
        if old is not None:
            copy_input_links(old, new)
    for old in old_outputs:
        tree.nodes.remove(old)
    output.is_active_output = True
    return shader


def _cloned(place: Place, graph: Graph, twins: dict[tuple[Node, ...], Node]) -> Socket:
    """Return the output of a copy of the chain behind an input, without its groups."""
    source = origin(place)
    key = (*source.groups, source.node)
    if key not in twins:
        twin = twins[key] = clone(source.node, graph.tree)
        twin[MARK] = FEEDER
        twin.location = graph.next_location()
        for needed in source.inputs():
            target = matching(twin.inputs, needed.socket)
            if is_fed(needed):
                graph.put(_cloned(needed, graph, twins), target)
            elif origin(needed) != needed:
                set_constant(target, constant_of(origin(needed).socket, 3))
    return matching(twins[key].outputs, source.socket)


def show(preview: bpy.types.Material, plain: bpy.types.Material | None) -> None:
    """Give exporters the images of a `plain` material, or without one the corners' colours."""
    tree = preview.node_tree
    shader = next(iter(_marked(tree, SHADER)), None) or _add(preview)
    for node in _marked(tree, FEEDER):
        tree.nodes.remove(node)
    live = find_surface(preview)
    if live.shader.type == shader.type:
        for socket, other in zip(live.shader.inputs, shader.inputs, strict=True):
            other.default_value = socket.default_value
    targets = {name: shader.inputs[row.socket] for name, row in CHANNELS.items() if row.socket}
    targets |= {name: place.socket for name, place in gltf_inputs(tree).items()}
    graph = Graph(tree, shader.location.x - 900, shader.location.y)
    twins: dict[tuple[Node, ...], Node] = {}
    inputs = find_surface(plain).inputs() | gltf_inputs(plain.node_tree) if has_nodes(plain) else {}
    for name, place in inputs.items():
        if (
            name in targets
            and is_fed(place)
            and all(found.node.type in _EXPORTABLE for found in upstream(place))
        ):
            graph.put(_cloned(place, graph, twins), targets[name])
    if "colour" in inputs and not is_fed(inputs["colour"]):
        set_constant(targets["colour"], constant_of(origin(inputs["colour"]).socket, 3))
    elif not targets["colour"].is_linked:
        colours = graph.node("VertexColor", layer_name=COLOUR_ATTRIBUTE)
        colours[MARK] = FEEDER
        graph.put(colours.outputs["Color"], targets["colour"])
    if (
        not targets["emission"].is_linked
        and live.shader.type == shader.type
        and is_fed(live.inputs()["emission"])
    ):
        shader.inputs["Emission Strength"].default_value = 0


def note_cut_off(preview: bpy.types.Material, original: bpy.types.Material | None) -> None:
    """Remember whether glTF would call the original a cut-out, for when the original is gone."""
    nodes = original.node_tree.nodes if has_nodes(original) else ()
    shaders = [node for node in nodes if node.type == "BSDF_PRINCIPLED"]
    nodes = [source.node for source in upstream(*(Place(one.inputs["Alpha"]) for one in shaders))]
    if any(node.type == "MATH" and node.operation in _CUTTING for node in nodes):
        preview[CUT_OUT] = True


def remove(material: bpy.types.Material) -> None:
    """Leave one output for both engines, where they show the same."""
    tree = material.node_tree
    for node in _marked(tree, SHADER, OUTPUT, FEEDER):
        tree.nodes.remove(node)
    first, second = map(tree.get_output_node, ENGINES)
    sources = [
        [origin(Place(socket)) if socket.is_linked else None for socket in node.inputs]
        for node in (first, second)
        if node
    ]
    if first != second and len(sources) == 2 and sources[0] == sources[1]:
        tree.nodes.remove(second)
        first.target = "ALL"
        first.name = "Material Output"
    (first or second).is_active_output = True
