"""Transfer to Active, and the other ways in which a look changes mesh."""

import importlib

import bmesh
import bpy
import harness
import numpy as np
import pytest
from harness import addon, psnr, select, studio

QUICK = {"kernels": 600, "preset": "DRAFT", "bake_resolution": 256, "pixels": 200}


def add_bumps(mesh, height):
    points = addon("common").read(mesh.vertices, "co", np.float32, 3)
    points *= 1 + height * np.sin(9 * points).prod(1, keepdims=True)
    mesh.vertices.foreach_set("co", points.ravel())


def evaluated_mesh(obj):
    return bpy.data.meshes.new_from_object(obj.evaluated_get(bpy.context.evaluated_depsgraph_get()))


def without_normals(obj):
    tree = obj.material_slots[0].material.node_tree
    tree.links.remove(harness.shader(obj).inputs["Normal"].links[0])
    return obj


def ball(subdivisions, bumps=0.0):
    bpy.ops.mesh.primitive_ico_sphere_add(subdivisions=subdivisions, calc_uvs=False)
    obj = bpy.context.object
    add_bumps(obj.data, bumps)
    obj.data.shade_smooth()
    return obj


def sculpt():
    """Painted, with no material and no UVs."""
    obj = ball(5, bumps=0.025)
    points = addon("common").read(obj.data.vertices, "co", np.float32, 3)
    paint = obj.data.color_attributes.new("Paint", "FLOAT_COLOR", "POINT")
    paint.data.foreach_set(
        "color", np.c_[0.4 + 0.3 * np.sin(3 * points), points[:, 0] * 0 + 1].ravel()
    )
    obj.data.color_attributes.active_color = paint
    return obj


def with_material(obj, kind):
    material = bpy.data.materials.new(kind)
    material.use_nodes = True
    obj.data.materials.append(material)
    return harness.add_node(harness.shader(obj).inputs["Base Color"], kind)


def alone(obj):
    """A picture of one object under a sun, and the pixels well inside its outline."""
    if bpy.context.scene.camera is None:
        studio.aim_camera([obj])
        studio.light_world(0.3, sun=3)
    meshes = [one for one in bpy.data.objects if one.type == "MESH"]
    hidden = [one.hide_render for one in meshes]
    for one in meshes:
        one.hide_render = one != obj
    picture = studio.render(64, 4)
    for one, was in zip(meshes, hidden, strict=True):
        one.hide_render = was
    steps = [np.roll(picture[..., 3] > 0.99, step, axis) for step in (-2, 2) for axis in (0, 1)]
    return studio.on_white(picture), np.all(steps, 0)


def closeness(wanted, obj):
    picture, inside = wanted
    return psnr(picture[inside], alone(obj)[0][inside])


def test_a_sculpts_paint_and_shape_reach_a_mesh_without_uvs_and_revert_leaves_no_trace():
    source, light = sculpt(), ball(3)
    state = harness.snapshot()
    select(light, source)
    bpy.ops.hktex.transfer(**QUICK)
    assert harness.info(light)["channels"] == {"colour": 3, "normal": 2}
    bpy.ops.hktex.show(view="ERROR")
    assert "error" in light.material_slots[0].material.name
    bpy.ops.hktex.revert()
    assert harness.snapshot() == state

    bpy.ops.hktex.transfer(**QUICK)
    with_material(source, "VertexColor")
    wanted = alone(source)
    with_shape = closeness(wanted, light)
    assert with_shape > 33
    # Without its normals its error is twice as large, so the shape did come along.
    assert closeness(wanted, without_normals(light)) < with_shape - 3


def test_procedural_sources_with_modifiers_reach_a_moved_target_whose_shrinkwrap_places_it():
    source, light = ball(2), ball(3)
    with_material(source, "TexGradient").gradient_type = "DIAGONAL"
    harness.shader(source).inputs["Roughness"].default_value = 0.9
    source.modifiers.new("Smooth", "SUBSURF").render_levels = 3
    light.scale, light.rotation_euler = (2, 2, 2), (1, 2, 3)
    light.modifiers.new("Wrap", "SHRINKWRAP").target = source
    source.modifiers["Smooth"].levels = 3
    select(light, source)
    bpy.ops.hktex.transfer(**QUICK)
    assert harness.shader(light).inputs["Roughness"].default_value == pytest.approx(0.9)
    assert closeness(alone(source), light) > 35


def test_a_multires_sculpt_gives_its_shape_and_keeps_its_levels():
    source, light = ball(3), ball(3)
    with_material(source, "TexGradient").gradient_type = "DIAGONAL"
    select(source)
    levels = source.modifiers.new("Sculpt", "MULTIRES")
    for _ in range(2):
        bpy.ops.object.multires_subdivide(modifier=levels.name)
    # Reshaping stores the bumps in the modifier, where a brush would put them.
    mould = bpy.data.objects.new("Mould", evaluated_mesh(source))
    bpy.context.collection.objects.link(mould)
    add_bumps(mould.data, 0.025)
    select(source, mould)
    bpy.ops.object.multires_reshape(modifier=levels.name)
    bpy.data.objects.remove(mould)

    wanted = alone(source)
    select(light, source)
    bpy.ops.hktex.transfer(**QUICK)
    assert np.array_equal(alone(source)[0], wanted[0])
    with_shape = closeness(wanted, light)
    assert with_shape > 33
    assert closeness(wanted, without_normals(light)) < with_shape - 3


def test_meshes_that_do_not_line_up_are_refused_with_the_distance():
    source, light = sculpt(), ball(2)
    light.location.x = 5
    select(light, source)
    bpy.context.view_layer.update()
    state = harness.snapshot()
    with pytest.raises(RuntimeError, match=r"do not line up.*about [34]\.\d+ units"):
        bpy.ops.hktex.transfer(**QUICK)
    assert harness.snapshot() == state


def test_a_remeshed_copy_takes_the_look_and_revert_shows_the_original_again():
    vase = harness.make_vase()
    # Beside a flat face, Cycles shades a smooth one otherwise than the mesh's own normals say.
    vase.data.shade_smooth()
    wanted = alone(vase)
    vase.modifiers.new("Remesh", "REMESH").voxel_size = 0.08
    select(vase)
    bpy.ops.hktex.convert_copy(**QUICK)
    copy = bpy.context.object
    assert copy != vase and vase.hide_render and not copy.data.uv_layers
    assert closeness(wanted, copy) > 28
    bpy.ops.hktex.revert()
    assert vase.visible_get() and not vase.hide_render and copy.hide_render


def test_after_a_small_edit_the_rest_stays_and_after_a_remesh_the_look_comes_back():
    vase = harness.make_vase()
    harness.convert()
    old = addon("preview.store").fitted_triangles(vase.data)
    centres = np.full((len(old.faces), 3), 1 / 3)
    before = harness.backend_values(vase, np.arange(len(old.faces)), centres)
    mesh = bmesh.new()
    mesh.from_mesh(vase.data)
    mesh.faces.ensure_lookup_table()
    bmesh.ops.poke(mesh, faces=[mesh.faces[71]], offset=0.1)
    mesh.to_mesh(vase.data)
    harness.convert(seed=0)
    new = addon("preview.store").fitted_triangles(vase.data)
    after = harness.backend_values(vase, np.arange(100), centres[:100])
    assert np.array_equal(old.faces[:100], new.faces[:100])
    # A fresh fit would differ from the first by about the error of both.
    assert psnr(before[:100], after) > harness.info(vase)["psnr"] + 8

    wanted = alone(vase)
    vase.data.remesh_voxel_size = 0.12
    bpy.ops.object.voxel_remesh()
    vase.data.shade_smooth()
    bpy.ops.hktex.convert(**QUICK)
    assert "remeshed" in harness.notes(vase)
    assert closeness(wanted, vase) > 26


def test_text_reaches_a_mirrored_target_on_its_own_side_alone():
    bpy.ops.mesh.primitive_plane_add(size=4)
    wall = bpy.context.object
    bpy.ops.object.text_add(location=(0.2, 0, 0.02))
    text = bpy.context.object
    text.data.body, text.data.size = "H", 2
    text.data.materials.append(importlib.import_module("rooms").matt("Ink", (1, 0, 0)))
    bpy.ops.mesh.primitive_plane_add(size=2, location=(1, 0, 0))
    bpy.ops.object.transform_apply()
    light = bpy.context.object
    light.scale.y = 2
    light.modifiers.new("Mirror", "MIRROR")
    harness.studio.aim_camera([wall], (0, -0.1, 1))
    light.hide_render = True
    before = harness.lit()
    light.hide_render = False
    harness.select(wall, text, light)
    bpy.context.view_layer.objects.active = light
    assert bpy.ops.hktex.transfer(quality="MEDIUM", pixels=256, preset="DRAFT")
    wall.hide_render = text.hide_render = True
    assert np.ptp(before, axis=2).max() > 0.5
    assert harness.psnr(before, harness.lit()) > 28
