"""Bake node chains with Cycles, on copies in a scene of their own."""

from collections.abc import Iterator
from contextlib import contextmanager

import bpy

from ..common import Array, Refusal, scratch_data
from ..node_search import has_nodes, is_fed
from ..rewiring import editable_copy, feed
from . import atlas, images
from .geometry import add_uv_layer


@contextmanager
def cycles_scene(made: list[bpy.types.ID]) -> Iterator[bpy.types.Scene]:
    """An empty one-sample scene, current for the length of the block."""
    scene = bpy.data.scenes.new("HKTex bake")
    made.append(scene)
    try:
        scene.render.engine = "CYCLES"
    except TypeError as error:
        raise Refusal(
            "reading these nodes needs Cycles. Enable it under Preferences > Add-ons."
        ) from error
    scene.cycles.samples, scene.cycles.use_denoising = 1, False
    scene.frame_current = bpy.context.scene.frame_current
    with bpy.context.temp_override(scene=scene, view_layer=scene.view_layers[0]):
        yield scene


def _emitter(
    material: bpy.types.Material, channels: tuple[str, ...], made: list[bpy.types.ID]
) -> bpy.types.Material:
    """A copy that emits one colour input, or three number inputs side by side."""
    copy, surface = editable_copy(material, made)
    tree = copy.node_tree
    inputs = surface.inputs()
    emission = tree.nodes.new("ShaderNodeEmission")
    if len(channels) == 1:
        feed(inputs.get(channels[0], inputs["colour"]), emission.inputs["Color"])
    else:
        combine = tree.nodes.new("ShaderNodeCombineXYZ")
        tree.links.new(combine.outputs[0], emission.inputs["Color"])
        for name, target in zip(channels, combine.inputs, strict=True):
            if name in inputs:
                feed(inputs[name], target)
    if "alpha" in inputs and is_fed(inputs["alpha"]):
        # An image whose Alpha output goes unused gives premultiplied colour, so keep it in use.
        strength = tree.nodes.new("ShaderNodeMath")
        strength.operation = "MULTIPLY_ADD"
        strength.inputs[1].default_value = 1e-9
        strength.inputs[2].default_value = 1
        feed(inputs["alpha"], strength.inputs[0])
        tree.links.new(strength.outputs[0], emission.inputs["Strength"])
    for other in [node for node in tree.nodes if node.type == "OUTPUT_MATERIAL"]:
        tree.nodes.remove(other)
    tree.links.new(
        emission.outputs[0], tree.nodes.new("ShaderNodeOutputMaterial").inputs["Surface"]
    )
    return copy


def bake_inputs(
    obj: bpy.types.Object,
    materials: list[bpy.types.Material | None],
    channels: tuple[str, ...],
    uvs: Array,
    resolution: int,
) -> Array:
    """(R, R, 3) linear values over (L, 2) `uvs`. Slots whose material is None are left out."""
    with scratch_data() as made, cycles_scene(made) as scene:
        mesh = obj.data.copy()
        copy = bpy.data.objects.new("HKTex bake", mesh)
        target = bpy.data.images.new(
            "HKTex bake", resolution, resolution, float_buffer=True, is_data=True
        )
        blank = bpy.data.materials.new("HKTex bake")
        made += [copy, mesh, target, blank]
        copy.matrix_world = obj.matrix_world
        copy.color = obj.color
        copy.pass_index = obj.pass_index
        layer = add_uv_layer(mesh, "HKTex bake", uvs)
        for index, material in enumerate(materials):
            emitter = mesh.materials[index] = _emitter(
                material if has_nodes(material) else blank, channels, made
            )
            nodes = emitter.node_tree.nodes
            for node in nodes:
                node.select = False
            nodes.active = nodes.new("ShaderNodeTexImage")
            nodes.active.image, nodes.active.select = target, True
        scene.collection.objects.link(copy)
        scene.view_layers[0].update()
        with bpy.context.temp_override(
            active_object=copy,
            object=copy,
            selected_objects=[copy],
            selected_editable_objects=[copy],
        ):
            try:
                done = bpy.ops.object.bake(
                    type="EMIT", margin=atlas.PADDING, margin_type="EXTEND", uv_layer=layer
                )
            except RuntimeError as error:
                raise Refusal(f"Cycles could not bake its nodes: {error}") from error
        if done != {"FINISHED"}:
            raise Refusal("Cycles could not bake its nodes. Feed the colour from one image.")
        return images.pixels(target)[..., :3]
