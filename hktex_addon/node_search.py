"""Find the shader node that colours a material, and what feeds its inputs."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import bpy

from .channels import CHANNELS
from .common import Refusal

Node: TypeAlias = bpy.types.Node
Socket: TypeAlias = bpy.types.NodeSocket
_COLOURED_SHADERS = {
    "BSDF_DIFFUSE",
    "BSDF_GLOSSY",
    "BSDF_TOON",
    "EMISSION",
    "BACKGROUND",
    "SUBSURFACE_SCATTERING",
    "BSDF_GLASS",
}
_VIEW_NODES = {"FRESNEL", "LAYER_WEIGHT", "CAMERA", "LIGHT_PATH", "SHADERTORGB", "PARTICLE_INFO"}
_VIEW_OUTPUTS = {
    "TEX_COORD": {"Camera", "Window", "Reflection"},
    "NEW_GEOMETRY": {"Incoming", "Backfacing"},
    "OBJECT_INFO": {"Random"},
}


class Place(NamedTuple):
    """A socket, and the group nodes, outermost first, that lead to its tree."""

    socket: Socket
    groups: tuple[Node, ...] = ()


class Surface(NamedTuple):
    output: Node
    shader: Node
    groups: tuple[Node, ...]

    def inputs(self) -> dict[str, Place]:
        """The shader's inputs by channel."""
        if self.shader.type != "BSDF_PRINCIPLED":
            return {"colour": Place(self.shader.inputs[0], self.groups)}
        return {
            name: Place(self.shader.inputs[channel.socket], self.groups)
            for name, channel in CHANNELS.items()
        }


def has_nodes(material: bpy.types.Material | None) -> TypeGuard[bpy.types.Material]:
    if material is None or material.node_tree is None:
        return False
    return bpy.app.version >= (5, 0) or material.use_nodes


def group_output(tree: bpy.types.NodeTree) -> Any:
    """The active Group Output node, or None."""
    return next(
        (node for node in tree.nodes if node.type == "GROUP_OUTPUT" and node.is_active_output), None
    )


def matching(sockets: bpy.types.bpy_prop_collection, socket: Socket) -> Any:
    """The socket that stands for `socket` on the other side of a group's wall, or None."""
    return next((other for other in sockets if other.identifier == socket.identifier), None)


def origin(place: Place) -> Place:
    """Follow an input through reroutes, muted nodes and groups: to an output, or an unlinked
    input.
    """
    socket, groups = place
    while link := next(
        (wire for wire in socket.links if wire.is_valid and not wire.is_muted), None
    ):
        node, output = link.from_node, link.from_socket
        if node.type == "REROUTE":
            following = node.inputs[0]
        elif node.mute:
            following = next(
                (wire.from_socket for wire in node.internal_links if wire.to_socket == output), None
            )
        elif node.type == "GROUP" and node.node_tree and (inner := group_output(node.node_tree)):
            following = matching(inner.inputs, output)
            groups = (*groups, node)
        elif node.type == "GROUP_INPUT" and groups:
            following = matching(groups[-1].inputs, output)
            groups = groups[:-1]
        else:
            return Place(output, groups)
        if following is None:
            break
        socket = following
    return Place(socket, groups)


def upstream(place: Place) -> Iterator[Place]:
    """Every output that an input depends on."""
    pending = [place]
    seen = set()
    while pending:
        source = origin(pending.pop())
        if source.socket.is_output and source not in seen:
            seen.add(source)
            yield source
            pending += [
                Place(socket, source.groups)
                for socket in source.socket.node.inputs
                if socket.enabled
            ]


def is_fed(place: Place) -> bool:
    return origin(place).socket.is_output


def active_output(tree: bpy.types.NodeTree) -> Node | None:
    engine = "CYCLES" if bpy.context.scene.render.engine == "CYCLES" else "EEVEE"
    return (
        tree.get_output_node(engine)
        or tree.get_output_node("CYCLES")
        or tree.get_output_node("EEVEE")
    )


def find_surface(material: bpy.types.Material) -> Surface:
    """The one shader of a node material whose colour is to be replaced."""
    output = active_output(material.node_tree)
    if output is None or not is_fed(Place(output.inputs["Surface"])):
        raise Refusal(
            f'material "{material.name}" has nothing on its Surface output. Connect a shader.'
        )
    if origin(Place(output.inputs["Surface"])).socket.type != "SHADER":
        return Surface(output, output, ())
    shaders = [
        Surface(output, source.socket.node, source.groups)
        for source in upstream(Place(output.inputs["Surface"]))
        if source.socket.node.type in {"BSDF_PRINCIPLED", *_COLOURED_SHADERS}
    ]
    textured = [surface for surface in shaders if is_fed(surface.inputs()["colour"])] or shaders[:1]
    principled = [surface for surface in textured if surface.shader.type == "BSDF_PRINCIPLED"]
    if len(principled or textured) != 1:
        cause = "mixes several textured shaders" if shaders else "has no shader with a colour"
        raise Refusal(
            f'material "{material.name}" {cause}. Feed its colour into one Principled BSDF.'
        )
    return (principled or textured)[0]


def view_dependent_node(place: Place) -> Node | None:
    """A node behind this input whose value is not fixed on the surface."""
    for socket, _ in upstream(place):
        if socket.node.type in _VIEW_NODES or socket.name in _VIEW_OUTPUTS.get(
            socket.node.type, ()
        ):
            return socket.node
    return None


def fittable_inputs(surface: Surface) -> dict[str, Place]:
    """The inputs that kernels can stand in for: those fixed on the surface, and emission only if
    lit.
    """
    inputs = surface.inputs()
    strength = surface.shader.inputs.get("Emission Strength")
    if strength is not None and not (strength.is_linked or strength.default_value):
        del inputs["emission"]
    return {name: place for name, place in inputs.items() if not view_dependent_node(place)}


def uv_maps_used(place: Place, mesh: bpy.types.Mesh) -> set[str]:
    """Names of the UV maps behind an input; "" stands for the default one."""
    names = set()
    for socket, groups in upstream(place):
        node = socket.node
        if (
            node.type == "UVMAP"
            or node.type == "NORMAL_MAP"
            and node.space == "TANGENT"
            or node.type == "TANGENT"
            and node.direction_type == "UV_MAP"
        ):
            names.add(node.uv_map)
        elif node.type == "ATTRIBUTE" and node.attribute_name in mesh.uv_layers:
            names.add(node.attribute_name)
        elif (
            node.type == "TEX_COORD"
            and socket.name == "UV"
            or node.type == "TEX_IMAGE"
            and not is_fed(Place(node.inputs["Vector"], groups))
        ):
            names.add("")
    return names


def inputs_on_uvs(material: bpy.types.Material | None, mesh: bpy.types.Mesh) -> list[str]:
    """The inputs of a material that need a UV map."""
    if not has_nodes(material) or (output := active_output(material.node_tree)) is None:
        return []
    shaders = [
        source
        for source in upstream(Place(output.inputs["Surface"]))
        if source.socket.type == "SHADER"
    ]
    places = [Place(socket) for socket in output.inputs]
    places += [
        Place(socket, shader.groups) for shader in shaders for socket in shader.socket.node.inputs
    ]
    fed = [place for place in places if origin(place).socket.type != "SHADER"]
    return sorted({place.socket.name for place in fed if uv_maps_used(place, mesh)})
