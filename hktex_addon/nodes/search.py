"""Follow a material's links: through reroutes, muted nodes and groups."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import bpy

from ..channels import CHANNELS
from ..common import Refusal

Node: TypeAlias = bpy.types.Node
Socket: TypeAlias = bpy.types.NodeSocket

# Stored format: the property of a kernel group that holds its count of kernels.
KERNELS_MARK = "hktex_kernels"
ENGINES = ("CYCLES", "EEVEE")
_GLTF_OUTPUTS = ("gltf material output", "gltf settings")
_WITH_ROUGHNESS = {"BSDF_GLOSSY", "BSDF_GLASS", "BSDF_REFRACTION", "BSDF_METALLIC"}
# Shaders that seldom carry a material's own colour.
_MINOR_SHADERS = {"BSDF_TRANSPARENT", "BSDF_GLOSSY", "BSDF_SHEEN", "BSDF_TRANSLUCENT", "EMISSION"}


class Address(NamedTuple):
    """An address names a socket, and so finds it in a copy of its material too."""

    groups: tuple[str, ...]
    node: str
    is_output: bool
    identifier: str

    def resolve(self, tree: bpy.types.NodeTree) -> "Place":
        groups = []
        for name in self.groups:
            groups.append(tree.nodes[name])
            tree = groups[-1].node_tree
        node = tree.nodes[self.node]
        return Place(matching(node.outputs if self.is_output else node.inputs, self), tuple(groups))


class Place(NamedTuple):
    """A place is a socket, with the group nodes, outermost first, that lead to its tree."""

    socket: Socket
    groups: tuple[Node, ...] = ()

    @property
    def node(self) -> Node:
        return self.socket.node

    @property
    def address(self) -> Address:
        names = tuple(group.name for group in self.groups)
        return Address(names, self.node.name, self.socket.is_output, self.socket.identifier)

    def inputs(self) -> list["Place"]:
        """Return the inputs of its node that are in use."""
        return [Place(socket, self.groups) for socket in self.node.inputs if socket.enabled]

    def sibling(self, name: str) -> "Place":
        return Place(self.node.inputs[name], self.groups)


class Surface(NamedTuple):
    output: Node
    shader: Node
    groups: tuple[Node, ...]

    def inputs(self) -> dict[str, Place]:
        """Return the shader's inputs by channel."""
        sockets = self.shader.inputs
        if self.shader.type == "BSDF_PRINCIPLED":
            found = {name: sockets[row.socket] for name, row in CHANNELS.items() if row.socket}
        else:
            names = ["normal"]
            if self.shader.type in _WITH_ROUGHNESS:
                names.append("roughness")
            found = {"colour": sockets[0]} | {
                name: sockets.get(CHANNELS[name].socket) for name in names
            }
        return {name: Place(socket, self.groups) for name, socket in found.items() if socket}

    @property
    def is_unlit(self) -> bool:
        return self.shader.type in ("EMISSION", "BACKGROUND", "OUTPUT_MATERIAL")


def has_nodes(material: bpy.types.Material | None) -> TypeGuard[bpy.types.Material]:
    if material is None or material.node_tree is None:
        return False
    return bpy.app.version >= (5, 0) or material.use_nodes


def is_kernel_node(node: Node) -> bool:
    return node.type == "GROUP" and node.node_tree is not None and KERNELS_MARK in node.node_tree


def group_output(tree: bpy.types.NodeTree) -> Any:
    """Return the active Group Output node, or None."""
    return next(
        (node for node in tree.nodes if node.type == "GROUP_OUTPUT" and node.is_active_output), None
    )


def matching(sockets: bpy.types.bpy_prop_collection, socket: Any) -> Any:
    """Return the socket that stands for `socket` on the other side of a group's wall, or None."""
    return next((other for other in sockets if other.identifier == socket.identifier), None)


def route(place: Place) -> list[Place]:
    """Return the inputs that a value comes through, from this one on, and last the output that
    makes it.

    The kernels' group counts as one node. Without such an output, the last input holds the value.
    """
    places = [place]
    socket, groups = place
    while socket.is_linked and (
        link := next((wire for wire in socket.links if wire.is_valid and not wire.is_muted), None)
    ):
        node, output = link.from_node, link.from_socket
        if node.type == "REROUTE":
            following = node.inputs[0]
        elif node.mute:
            following = next(
                (wire.from_socket for wire in node.internal_links if wire.to_socket == output), None
            )
        elif is_kernel_node(node):
            return [*places, Place(output, groups)]
        elif node.type == "GROUP" and node.node_tree and (inner := group_output(node.node_tree)):
            following, groups = matching(inner.inputs, output), (*groups, node)
        elif node.type == "GROUP_INPUT" and groups:
            following = matching(groups[-1].inputs, output)
            groups = groups[:-1]
        else:
            return [*places, Place(output, groups)]
        if following is None:
            break
        socket = following
        places.append(Place(socket, groups))
    return places


def origin(place: Place) -> Place:
    return place if place.socket.is_output else route(place)[-1]


def upstream(*places: Place) -> Iterator[Place]:
    """Yield every output that these depend on, nearest first."""
    pending = list(places)
    seen = set()
    for place in pending:
        source = origin(place)
        if source.socket.is_output and source not in seen:
            seen.add(source)
            yield source
            pending += source.inputs()


def is_fed(place: Place) -> bool:
    return origin(place).socket.is_output


def engine_outputs(tree: bpy.types.NodeTree) -> list[Node]:
    """Return the outputs that Cycles and EEVEE use, the scene's engine's first."""
    engines = ENGINES if bpy.context.scene.render.engine == "CYCLES" else ENGINES[::-1]
    return list(dict.fromkeys(filter(None, map(tree.get_output_node, engines))))


def rendered_inputs(tree: bpy.types.NodeTree) -> list[Place]:
    """Return where all that either engine renders ends."""
    ends = [*engine_outputs(tree), *(node for node in tree.nodes if node.type == "OUTPUT_AOV")]
    return [Place(socket) for node in ends for socket in node.inputs]


def gltf_inputs(tree: bpy.types.NodeTree) -> dict[str, Place]:
    """Return, by channel, the inputs of the node on which the glTF add-on keeps what Blender does
    not show.
    """
    groups = (node for node in tree.nodes if node.type == "GROUP" and node.node_tree)
    node = next(
        (group for group in groups if group.node_tree.name.lower().startswith(_GLTF_OUTPUTS)), None
    )
    sockets = node.inputs if node else {}
    return {
        name: Place(sockets[row.gltf_socket])
        for name, row in CHANNELS.items()
        if row.gltf_socket in sockets
    }


def find_surface(material: bpy.types.Material) -> Surface:
    """Return the shader that gives a node material its colour, or does so most."""
    fed = [
        node for node in engine_outputs(material.node_tree) if is_fed(Place(node.inputs["Surface"]))
    ]
    if not fed:
        raise Refusal(
            f'material "{material.name}" has nothing on its Surface output. Connect a shader.'
        )
    output = fed[0]
    if origin(Place(output.inputs["Surface"])).socket.type != "SHADER":
        return Surface(output, output, ())
    shaders = [
        Surface(output, source.node, source.groups)
        for source in upstream(Place(output.inputs["Surface"]))
        if source.socket.type == "SHADER"
        and source.node.inputs
        and source.node.inputs[0].type == "RGBA"
    ]
    if not shaders:
        raise Refusal(
            f'material "{material.name}" has no shader with a colour. Add a Principled BSDF.'
        )

    def rank(surface: Surface) -> tuple[bool, ...]:
        kind = surface.shader.type
        return (
            is_fed(surface.inputs()["colour"]),
            kind != "BSDF_TRANSPARENT",
            kind == "BSDF_PRINCIPLED",
            kind not in _MINOR_SHADERS,
        )

    return max(shaders, key=rank)


def uv_map_of(source: Place, mesh: bpy.types.Mesh) -> str | None:
    """Return the name of the UV map that an output's own node reads, if any; "" is the default one."""
    node = source.node
    is_tangent = node.type == "NORMAL_MAP" and node.space == "TANGENT"
    if (
        node.type == "UVMAP"
        or is_tangent
        or node.type == "TANGENT"
        and node.direction_type == "UV_MAP"
    ):
        return node.uv_map
    if node.type == "ATTRIBUTE" and node.attribute_name in mesh.uv_layers:
        return node.attribute_name
    is_default = node.type == "TEX_IMAGE" and not is_fed(source.sibling("Vector"))
    is_default |= node.type == "VECTOR_DISPLACEMENT" and node.space == "TANGENT"
    return "" if is_default or (node.type, source.socket.name) == ("TEX_COORD", "UV") else None


def uv_maps_used(mesh: bpy.types.Mesh, *places: Place) -> set[str]:
    return {name for source in upstream(*places) if (name := uv_map_of(source, mesh)) is not None}


def inputs_on_uvs(material: bpy.types.Material | None, mesh: bpy.types.Mesh) -> list[str]:
    """Return the inputs of a material that need a UV map, in either engine."""
    if not has_nodes(material):
        return []
    places = rendered_inputs(material.node_tree)
    places += [
        place
        for source in upstream(*places)
        if source.socket.type == "SHADER"
        for place in source.inputs()
    ]
    fed = [place for place in places if origin(place).socket.type != "SHADER"]
    return sorted({place.socket.name for place in fed if uv_maps_used(mesh, place)})
