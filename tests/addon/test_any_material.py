"""Any tree of shaders reaches the file as Cycles shows it, or the headline names it."""

import importlib

import bpy
import harness
import numpy as np
import pytest
from harness import add_node, addon, psnr, select, studio
from test_small_glb import export

materials = importlib.import_module("materials")
MIXED = [one for one in materials.MATERIALS if one is not materials.pearl]


def said():
    return addon("ui.driver").status.message


def picture(samples=32):
    if bpy.context.scene.world is None:
        studio.light_world(0.5, sun=2)
    return harness.lit(40, samples)


@pytest.mark.parametrize("build", MIXED, ids=lambda build: build.__name__)
def test_a_flattened_material_has_one_shader_and_looks_as_it_did(build):
    obj = materials.sample(build)
    before = picture()
    flat = addon("nodes.flattening").flatten(obj.data.materials[0], []).material
    search = addon("nodes.search")
    used = search.upstream(*search.rendered_inputs(flat.node_tree))
    assert [one.node.type for one in used if one.socket.type == "SHADER"] == ["BSDF_PRINCIPLED"]
    obj.data.materials[0] = flat
    assert psnr(before, picture()) > 30


def test_what_depends_on_the_view_is_named_and_never_called_the_same(tmp_path):
    materials.sample(materials.pearl)
    export(tmp_path / "pearl.glb")
    headline = said().splitlines()[0]
    assert '"pearl"' in headline and "Layer Weight" in headline
    assert "the same" not in said()


def test_for_engines_it_opens_without_the_add_on_and_keeps_what_was_asked(tmp_path):
    obj = materials.sample(materials.rust)
    obj["part"] = 7
    obj.keyframe_insert("location", frame=1)
    obj.location.z = 1
    obj.keyframe_insert("location", frame=9)
    bpy.context.scene.frame_set(1)
    before = picture()
    kept = {"use_cameras": True, "use_lights": True, "use_extras": True}
    document = export(tmp_path / "rust.glb", plain=True, **kept)
    assert "extensionsRequired" not in document
    assert "HKTEX" not in str(document)
    assert {image["mimeType"] for image in document["images"]} <= {"image/jpeg", "image/png"}
    assert len(document["cameras"]) == len(document["animations"]) == 1
    assert document["extensions"]["KHR_lights_punctual"]["lights"]
    assert {"part": 7} in [node.get("extras") for node in document["nodes"]]

    export(tmp_path / "rust.glb", plain=True)
    bpy.data.objects.remove(obj)
    bpy.ops.preferences.addon_disable(module=studio.MODULE)
    try:
        bpy.ops.import_scene.gltf(filepath=str(tmp_path / "rust.glb"))
    finally:
        bpy.ops.preferences.addon_enable(module=studio.MODULE)
    assert psnr(before, picture()) > 30


def test_occlusion_is_baked_among_the_neighbours(tmp_path):
    bpy.ops.mesh.primitive_plane_add(size=2)
    floor = bpy.context.object
    floor.data.materials.append(materials.material(materials.dirt_in_creases))
    bpy.ops.mesh.primitive_cube_add(size=0.6, location=(0, 0, 0.35))
    cube = bpy.context.object
    select(floor)
    export(tmp_path / "floor.glb", plain=True)
    bpy.data.batch_remove([floor, cube])
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "floor.glb"))
    colours = np.array(harness.image_node(bpy.context.selected_objects[0]).image.pixels)[::4]
    assert colours.min() < 0.45 and colours.max() > 0.8


def test_transfer_and_bake_to_image_flatten_too():
    dense = materials.sample(materials.rust)
    before = picture()
    light = materials.sample(materials.rust)
    light.data.materials.clear()
    select(dense, light)
    bpy.context.view_layer.objects.active = light
    assert bpy.ops.hktex.transfer(quality="MEDIUM", pixels=128, preset="DRAFT", bake_resolution=512)
    dense.hide_render = True
    assert psnr(before, picture()) > 30

    dense.hide_render, light.hide_render = False, True
    select(dense)
    harness.convert()
    assert bpy.ops.hktex.bake(resolution=256)
    kinds = {node.type for node in dense.material_slots[0].material.node_tree.nodes}
    assert not kinds & {"TEX_NOISE", "MIX_SHADER", "GROUP", "TEX_COORD"}
    assert psnr(before, picture()) > 30


def test_convert_takes_a_material_that_has_only_occlusion():
    obj = materials.sample(materials.dirt_in_creases)
    before = picture()
    select(obj)
    harness.convert(bake_resolution=512)
    assert "Ambient Occlusion" in harness.notes(obj)
    assert psnr(before, picture()) > 30


def test_chains_that_the_exporter_misreads_are_not_left_to_it():
    def chained(name, *kinds):
        obj = harness.make_plane()
        image, target = harness.image_node(obj), harness.shader(obj).inputs[name]
        for kind, properties in kinds:
            node = add_node(target, kind, **properties)
            target = node.inputs[int(properties.get("operation") == "SUBTRACT")]
        target.id_data.links.new(image.outputs["Alpha" if name == "Alpha" else "Color"], target)
        return addon("staging.patterns").exports_truly(obj.data.materials[0])

    scale = "Math", {"operation": "MULTIPLY"}
    assert chained("Base Color") and chained("Alpha", scale)
    assert not chained("Alpha", scale, scale)
    assert not chained("Alpha", ("Math", {"operation": "SUBTRACT"}))
    assert not chained("Base Color", ("SeparateColor", {}))
    assert not chained("Emission Strength")


def test_a_bare_mesh_is_painted_in_one_press():
    obj = materials.sample(materials.wood)
    obj.data.materials.clear()
    select(obj)
    assert bpy.ops.hktex.start_retouch()
    canvas = bpy.context.active_object
    harness.paint_stroke(canvas, obj, (0, -1, 0), 0.4, (1, 0, 0))
    assert bpy.ops.hktex.refit(preset="DRAFT")
    assert harness.info(obj)["kernels"] > 0
    assert np.ptp(picture(), axis=2).max() > 0.5


def test_an_export_that_is_cancelled_while_it_bakes_leaves_nothing(tmp_path):
    objects = [materials.sample(materials.rust)]
    state, options = harness.snapshot(), addon("actions.options")
    task = addon("actions.small_glb").export_glb(
        objects, tmp_path / "a.glb", options.Options(quality="LOW"), options.FileOptions()
    )
    assert [next(task).progress["stage"] for _ in range(2)] == ["Reading the scene", "Baking rust"]
    task.close()
    assert harness.snapshot() == state and not list(tmp_path.iterdir())
