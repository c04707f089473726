"""Bake node chains with Cycles, on copies in a scene of their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import bpy
import numpy as np

from ..channels import listed
from ..common import Array, Refusal, neighbours_of, read, scratch_data, scratch_scene, stand_for
from ..nodes.graph import Graph
from ..nodes.rewiring import editable_copy, feed
from ..nodes.search import Address, Place, has_nodes, rendered_inputs, upstream
from . import atlas, images
from .geometry import add_uv_layer

# One colour or normal, or up to three numbers side by side. None leaves a column empty.
Sources = list[Address | None]
Slots = list[tuple[bpy.types.Material, Sources] | None]
RAY_SAMPLES = 8  # of a texel behind which Ambient Occlusion or Bevel cast rays of their own


@contextmanager
def cycles_scene(made: list[bpy.types.ID]) -> Iterator[bpy.types.Scene]:
    """Yield an empty one-sample scene, which is current for the length of the block."""
    with scratch_scene(made) as scene, images.paint_kept():
        try:
            scene.render.engine = "CYCLES"
        except TypeError as error:
            raise Refusal(
                "reading these nodes needs Cycles. Enable it under Preferences > Add-ons."
            ) from error
        scene.cycles.samples = 1
        scene.cycles.use_denoising = False
        yield scene


def _image_outputs(material: bpy.types.Material, *others: Place) -> list[Place]:
    found = upstream(*rendered_inputs(material.node_tree), *others)
    return [source for source in found if source.node.type == "TEX_IMAGE" and source.node.image]


def with_unsaved_paint(
    material: bpy.types.Material, made: list[bpy.types.ID], addresses: list[Address] | None = None
) -> bpy.types.Material:
    """Return a copy in which Cycles sees each image as Blender shows it, to be rewired at
    `addresses`.
    """
    others = [address.resolve(material.node_tree) for address in addresses or ()]
    found = [source.address for source in _image_outputs(material, *others)]
    copy = editable_copy(material, made, [*found, *(addresses or ())])
    seen = {}
    for node in {address.resolve(copy.node_tree).node for address in found}:
        if node.image not in seen:
            seen[node.image] = images.as_cycles_must_see(node.image, made)
        node.image = seen[node.image]
    return copy


def _emitter(
    material: bpy.types.Material,
    channel: str,
    sources: Sources,
    on_square: bool,
    made: list[bpy.types.ID],
) -> bpy.types.Material:
    copy = with_unsaved_paint(material, made, list(filter(None, sources)))
    tree = copy.node_tree
    graph = Graph(copy.node_tree)
    places = [address and address.resolve(tree) for address in sources]
    outputs = _image_outputs(copy, *filter(None, places))
    emission = graph.node("Emission")
    encoding = listed(channel).encoding
    targets = [emission.inputs["Color"]]
    if encoding == "linear":
        combine = graph.node("CombineXYZ")
        graph.put(combine.outputs[0], targets[0])
        targets = list(combine.inputs)
    elif encoding == "vector":
        local = graph.node(
            "VectorTransform", vector_type="NORMAL", convert_from="WORLD", convert_to="OBJECT"
        )
        unit = graph.vector("NORMALIZE", local.outputs[0])
        graph.put(graph.vector("MULTIPLY_ADD", unit, (0.5,) * 3, (0.5,) * 3), targets[0])
        targets = [local.inputs[0]]
    for place, target in zip(places, targets, strict=False):
        if place is not None:
            feed(place, target)
    # An image whose Alpha output goes unused gives premultiplied colour, so keep in use what was.
    strength = 1.0
    needed = {source.node for source in upstream(*filter(None, places))}
    for source in outputs:
        if source.socket.name == "Alpha" and source.node in needed:
            total = graph.node("Math", None, 1e-9, strength, operation="MULTIPLY_ADD")
            feed(source, total.inputs[0])
            strength = total.outputs[0]
        if on_square:
            for link in source.node.inputs["Vector"].links:
                link.id_data.links.remove(link)
    graph.put(strength, emission.inputs["Strength"])
    for other in [node for node in tree.nodes if node.type == "OUTPUT_MATERIAL"]:
        tree.nodes.remove(other)
    graph.node("OutputMaterial", emission.outputs[0])
    return copy


def casts_rays(*places: Place) -> bool:
    """Return whether nodes behind these look at the surface around a point, and so are noisy."""
    return any(one.node.type in ("AMBIENT_OCCLUSION", "BEVEL") for one in upstream(*places))


def run_bake(obj: bpy.types.Object, **options: Any) -> None:
    """Bake an object of the current scene."""
    bpy.context.view_layer.update()
    chosen = {"selected_objects": [obj], "selected_editable_objects": [obj]}
    with bpy.context.temp_override(active_object=obj, object=obj, **chosen):
        try:
            done = bpy.ops.object.bake(**options)
        except RuntimeError as error:
            raise Refusal(f"Cycles could not bake it: {error}") from error
    if done != {"FINISHED"}:
        raise Refusal("Cycles could not bake it. Feed the colour from one image.")


def _bake_emission(obj: bpy.types.Object, made: list[bpy.types.ID], **options: Any) -> None:
    trees = [material.node_tree for material in obj.data.materials]
    is_noisy = casts_rays(*(place for tree in trees for place in rendered_inputs(tree)))
    neighbours = neighbours_of(obj) if is_noisy else []
    with cycles_scene(made) as scene:
        scene.cycles.samples = RAY_SAMPLES if is_noisy else 1
        scene.cycles.use_adaptive_sampling = False
        for shown in (obj, *neighbours):
            scene.collection.objects.link(shown)
        run_bake(obj, type="EMIT", **options)


def _bake(
    obj: bpy.types.Object, layer: str, size: tuple[int, int], made: list[bpy.types.ID]
) -> Array:
    target = bpy.data.images.new("HKTex bake", *size, float_buffer=True, is_data=True)
    made.append(target)
    for material in obj.data.materials:
        nodes = material.node_tree.nodes
        for node in nodes:
            node.select = False
        nodes.active = nodes.new("ShaderNodeTexImage")
        nodes.active.image = target
        nodes.active.select = True
    _bake_emission(obj, made, margin=atlas.PADDING, margin_type="EXTEND", uv_layer=layer)
    return images.pixels(target)[..., :3]


def _new_object(mesh: bpy.types.Mesh, made: list[bpy.types.ID]) -> bpy.types.Object:
    made += [obj := bpy.data.objects.new("HKTex bake", mesh), mesh]
    return obj


def _emitting_copy(
    obj: bpy.types.Object,
    mesh: bpy.types.Mesh,
    slots: Slots,
    channel: str,
    made: list[bpy.types.ID],
) -> bpy.types.Object:
    copy = _new_object(mesh.copy(), made)
    copy.shape_key_clear()
    copy.matrix_world = obj.matrix_world
    stand_for(copy, obj)
    blank = bpy.data.materials.new("HKTex bake")
    made.append(blank)
    if not has_nodes(blank):
        blank.use_nodes = True
    for index, slot in enumerate(slots):
        copy.data.materials[index] = (
            _emitter(slot[0], channel, slot[1], False, made) if slot else blank
        )
    return copy


def bake_on_mesh(
    obj: bpy.types.Object,
    mesh: bpy.types.Mesh,
    slots: Slots,
    channel: str,
    uvs: Array,
    resolution: int,
) -> Array:
    """Return the (R, R, 3) linear values over (L, 2) `uvs`, for the slots that are not None.

    `channel` says what kind they are. Normals come as in an object-space map.
    """
    with scratch_data() as made:
        copy = _emitting_copy(obj, mesh, slots, channel, made)
        layer = add_uv_layer(copy.data, "HKTex bake", uvs)
        return _bake(copy, layer, (resolution, resolution), made)


def bake_on_corners(
    obj: bpy.types.Object, mesh: bpy.types.Mesh, slots: Slots, channel: str
) -> Array:
    """Return the (L, 3) linear values at the corners, which is enough for a very dense mesh."""
    with scratch_data() as made:
        copy = _emitting_copy(obj, mesh, slots, channel, made)
        attributes = copy.data.color_attributes
        name = attributes.new("HKTex bake", "FLOAT_COLOR", "CORNER").name
        attributes.active_color = attributes[name]
        _bake_emission(copy, made, target="VERTEX_COLORS")
        return read(attributes[name].data, "color", np.float32, 4)[:, :3]


def bake_on_square(
    material: bpy.types.Material, channel: str, source: Address, size: tuple[int, int]
) -> Array:
    """Return the (H, W, 3) linear values of a chain of images, as an image on their common
    coordinates.
    """
    with scratch_data() as made:
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        mesh = bpy.data.meshes.new("HKTex bake")
        mesh.from_pydata(np.pad(corners, ((0, 0), (0, 1))).tolist(), [], [range(4)])
        square = _new_object(mesh, made)
        mesh.materials.append(_emitter(material, channel, [source], True, made))
        return _bake(square, add_uv_layer(mesh, "HKTex bake", corners), size, made)
