"""Export Small GLB writes what the artist sees, and leaves the scene as it was."""

import json
import os
import struct
import subprocess

import bpy
import harness
import numpy as np
import pytest
from harness import psnr, select, studio


def export(path, **options):
    """Export, check that nothing has changed, and return the file's JSON."""
    state, selected = harness.snapshot(), bpy.context.selected_objects
    assert bpy.ops.hktex.export_glb(filepath=str(path), preset="DRAFT", pixels=128, **options)
    assert (harness.snapshot(), bpy.context.selected_objects) == (state, selected)
    data = path.read_bytes()
    return json.loads(data[20 : 20 + struct.unpack_from("<I", data, 12)[0]])


def reimported(path):
    """Put the file in place of the scene's objects, and return its picture."""
    bpy.data.batch_remove([one for one in bpy.data.objects if one.type not in ("CAMERA", "LIGHT")])
    bpy.ops.hktex.import_file(filepath=str(path))
    return harness.lit()


def scatter(ground, prop):
    tree = bpy.data.node_groups.new("Scatter", "GeometryNodeTree")
    for way in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=way, socket_type="NodeSocketGeometry")
    start, end = map(tree.nodes.new, ("NodeGroupInput", "NodeGroupOutput"))
    kinds = "ObjectInfo", "InstanceOnPoints", "JoinGeometry"
    source, place, join = (tree.nodes.new("GeometryNode" + kind) for kind in kinds)
    source.inputs[0].default_value = prop
    place.inputs["Scale"].default_value = (0.15,) * 3
    tree.links.new(source.outputs["Geometry"], place.inputs["Instance"])
    for first, second in ((start, place), (start, join), (place, join), (join, end)):
        tree.links.new(first.outputs[0], second.inputs[0])
    ground.modifiers.new("Scatter", "NODES").node_group = tree


def test_modifiers_instances_nodes_and_cut_outs_are_exported_and_hidden_objects_are_not(tmp_path):
    prop = harness.make_vase()
    pixels = np.dstack([harness.pattern(), harness.pattern(32, 1)[..., 0] > 0.5])
    card = harness.make_plane(pixels)
    tree = card.data.materials[0].node_tree
    ramp = harness.add_node(harness.shader(card).inputs["Base Color"], "Invert")
    tree.links.new(harness.image_node(card).outputs["Color"], ramp.inputs["Color"])
    tree.links.new(harness.image_node(card).outputs["Alpha"], harness.shader(card).inputs["Alpha"])
    card.modifiers.new("Mirror", "MIRROR")
    card.modifiers.new("Array", "ARRAY").relative_offset_displace = (0, 0, 1.2)
    scatter(card, prop)
    studio.aim_camera([card])
    prop.hide_render = True
    prop.hide_set(True)
    card.select_set(False)
    wanted = harness.lit()
    document = export(tmp_path / "scene.glb", images="NEVER")
    assert {node["name"] for node in document["nodes"]} >= {"Plane"}
    assert "images" not in document and len(document["meshes"]) == 2
    assert psnr(wanted, reimported(tmp_path / "scene.glb")) > 29


def test_a_skin_shape_keys_and_their_animations_outlast_a_mirror(tmp_path):
    plane = harness.make_plane()
    plane.shape_key_add(name="Basis")
    key = plane.shape_key_add(name="Smile")
    key.data[2].co.z += 0.5
    bpy.ops.object.armature_add()
    rig = bpy.context.object
    plane.parent = rig
    plane.vertex_groups.new(name="Bone").add(range(4), 1, "REPLACE")
    plane.modifiers.new("Mirror", "MIRROR")
    plane.modifiers.new("Rig", "ARMATURE").object = rig
    bone = rig.pose.bones[0]
    for frame in (1, 10):
        key.value = bone.location.x = (frame - 1) / 9
        key.keyframe_insert("value", frame=frame)
        bone.keyframe_insert("location", frame=frame)
    select(plane)
    document = export(tmp_path / "rig.glb")
    (mesh,) = document["meshes"]
    (primitive,) = mesh["primitives"]
    assert (mesh["name"], mesh["extras"]["targetNames"]) == ("Plane", ["Smile"])
    assert document["accessors"][primitive["indices"]]["count"] == 12
    assert "JOINTS_0" in primitive["attributes"] and len(document["skins"]) == 1
    channels = [one for animation in document["animations"] for one in animation["channels"]]
    assert {"weights", "translation"} <= {one["target"]["path"] for one in channels}


def test_a_shipped_object_keeps_its_own_kernels_in_any_view(tmp_path):
    vase = harness.make_vase()
    vase.data.shade_smooth()
    harness.add_normal_map(vase)
    harness.convert()
    kernels = harness.info(vase)["kernels"]
    bpy.ops.hktex.ship()
    wanted = harness.lit()
    bpy.ops.hktex.show(view="OUTLINES")
    document = export(tmp_path / "vase.glb")
    assert "images" not in document and document["materials"][0]["name"] == "Glaze"
    assert psnr(wanted, reimported(tmp_path / "vase.glb")) > 38
    assert harness.info(bpy.context.selected_objects[0])["kernels"] == kernels


def test_it_is_as_small_as_the_command_lines_and_states_its_size(tmp_path):
    studio.make_vase(24, 12, 256)
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "plain.glb"))
    words = ["convert", "plain.glb", "-o", "theirs.glb", "--preset", "draft", "--pixels", "128"]
    subprocess.run([os.environ["HKTEX_PYTHON"], "-m", "hktex", *words], cwd=tmp_path, check=True)
    harness.convert(kernels=50)
    export(tmp_path / "ours.glb")
    ours, theirs = ((tmp_path / name).stat().st_size for name in ("ours.glb", "theirs.glb"))
    assert ours <= 1.1 * theirs
    assert f"{ours / 1000:.1f} KB" in harness.addon("ui.driver").status.message


def test_nothing_visible_and_a_missing_folder_are_refused(tmp_path):
    vase = harness.make_vase()
    with pytest.raises(RuntimeError, match="folder does not exist"):
        bpy.ops.hktex.export_glb(filepath=str(tmp_path / "none" / "vase.glb"))
    vase.hide_set(True)
    with pytest.raises(RuntimeError, match="Nothing with faces is visible"):
        bpy.ops.hktex.export_glb(filepath=str(tmp_path / "vase.glb"))
    assert not list(tmp_path.iterdir())


def test_particles_and_a_curve_are_exported(tmp_path):
    prop, ground = harness.make_vase(), harness.make_plane()
    ground.modifiers.new("Scatter", "PARTICLE_SYSTEM")
    settings = ground.particle_systems[0].settings
    settings.type, settings.count, settings.particle_size = "HAIR", 5, 0.05
    settings.render_type, settings.instance_object = "OBJECT", prop
    prop.hide_render = True
    prop.hide_set(True)
    bpy.ops.curve.primitive_bezier_circle_add()
    bpy.context.object.data.bevel_depth = 0.05
    document = export(tmp_path / "scene.glb", use_selection=False)
    shown = [node["mesh"] for node in document["nodes"] if "mesh" in node]
    assert sorted(map(shown.count, set(shown))) == [1, 1, 5]


def cube(name, **members):
    bpy.ops.mesh.primitive_cube_add(size=0.2, **members)
    bpy.context.object.name = name
    return bpy.context.object


def pebbles(cuts):
    """A ground with a turned cube on each vertex."""
    bpy.ops.mesh.primitive_grid_add(x_subdivisions=cuts, y_subdivisions=cuts, size=8)
    ground = bpy.context.object
    ground.instance_type = "VERTS"
    cube("Pebble", rotation=(0.3, 0.2, 0.7)).parent = ground
    return ground


def test_many_instances_leave_each_animation_on_its_own_object(tmp_path):
    pebbles(15)
    car, wheel = cube("Car"), cube("Wheel L")
    bpy.ops.object.duplicate(linked=True)
    bpy.context.object.name = "Wheel R"
    for obj in (wheel, bpy.context.object):
        obj.parent = car
        for frame in (1, 20):
            obj.rotation_euler.z = frame / 10
            obj.keyframe_insert("rotation_euler", frame=frame)
    document = export(tmp_path / "scene.glb", use_selection=False)
    channels = [one for animation in document["animations"] for one in animation["channels"]]
    animated = {document["nodes"][one["target"]["node"]]["name"] for one in channels}
    assert animated == {"Wheel L", "Wheel R"}
    assert len(document["nodes"]) < 10


def shown_vertices():
    places = [
        one.matrix_world @ vertex.co
        for one in bpy.context.evaluated_depsgraph_get().object_instances
        if one.object.type == "MESH" and one.show_self
        for vertex in one.object.data.vertices
    ]
    return np.array(places)


@pytest.mark.parametrize("cuts", [3, 15])
@pytest.mark.parametrize("is_upright", [False, True])
def test_a_scatter_and_a_child_on_unevenly_scaled_ground_keep_their_shape(
    tmp_path, cuts, is_upright
):
    ground = pebbles(cuts)
    ground.scale, ground.rotation_euler = (3, 1, 0.5), (0, 0.1, 0.4)
    bpy.context.view_layer.update()
    cube("Rock", rotation=(0.5, 0.1, 0.9), location=(1, 2, 3)).parent = ground
    for child in ground.children if is_upright else ():
        child.matrix_parent_inverse = ground.matrix_world.inverted()
    wanted = shown_vertices()
    export(tmp_path / "scene.glb", use_selection=False)
    bpy.data.batch_remove(bpy.data.objects)
    bpy.ops.hktex.import_file(filepath=str(tmp_path / "scene.glb"))
    got = np.unique(shown_vertices().round(4), axis=0)
    assert np.linalg.norm(wanted[::7, None] - got, axis=2).min(1).max() < 0.01
