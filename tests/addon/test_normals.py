"""The preview's normals against the backend's and against Blender's own normal maps."""

import bpy
import harness
import numpy as np
import pytest
from harness import add_node, add_normal_map, convert, shader, studio
from mathutils import Matrix

SIZE = 48


def smooth_ball():
    bpy.ops.mesh.primitive_uv_sphere_add(segments=24, ring_count=12)
    bpy.ops.object.shade_smooth()
    ball = bpy.context.object
    ball.data.materials.append(harness.make_plane().active_material)
    bpy.data.objects.remove(bpy.data.objects["Plane"])
    bpy.context.view_layer.update()
    harness.select(ball)
    return ball


def normals(obj, engine="CYCLES", finer=1):
    """(pixels, 3) in the world, and NaN beside the object."""
    if bpy.context.scene.camera is None:
        studio.aim_camera([obj])
    pixels = harness.render_input(obj, engine, SIZE * finer, "Normal")
    pixels = pixels[finer // 2 :: finer, finer // 2 :: finer].reshape(-1, 4)
    return np.where(pixels[:, 3:] > 0.99, 2 * pixels[:, :3] - 1, np.nan)


def mean_degrees(first, second):
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    angles = np.degrees(np.arccos(((first * second).sum(1) / lengths).clip(-1, 1)))
    assert np.isfinite(angles).sum() > 200
    return np.nanmean(angles)


def test_both_engines_agree_with_the_backend_without_uvs_or_the_addon(tmp_path):
    ball = smooth_ball()
    add_normal_map(ball)
    before = normals(ball)
    convert(kernels=1000)
    bpy.ops.hktex.remove_uvs()
    mask, wanted = harness.expected_picture(ball, SIZE, "normal")
    assert mean_degrees(before[mask], wanted) < 1
    bpy.ops.preferences.addon_disable(module=studio.MODULE)
    try:
        harness.reopen(tmp_path / "ball.blend")
        for engine in ("CYCLES", "EEVEE"):
            assert mean_degrees(normals(bpy.data.objects["Sphere"], engine)[mask], wanted) < 1
    finally:
        bpy.ops.preferences.addon_enable(module=studio.MODULE)


def bend_with_a_bone(obj):
    bpy.ops.object.armature_add()
    rig = bpy.context.object
    group = obj.vertex_groups.new(name="Bone")
    for vertex in obj.data.vertices:
        group.add([vertex.index], 0.9 + 0.1 * vertex.co.z, "REPLACE")
    pin = obj.modifiers.new("Rig", "ARMATURE")
    pin.object, pin.vertex_group = rig, "Bone"
    rig.pose.bones[0].rotation_quaternion = (0.97, 0.15, 0.2, 0)


def turn_with_a_shape_key(obj):
    obj.shape_key_add()
    key = obj.shape_key_add()
    key.value = 1
    for point in key.data:
        point.co = -point.co.z, point.co.y, point.co.x


def mirror(obj):
    obj.modifiers.new("Mirror", "MIRROR").mirror_object = pivot = bpy.data.objects.new(
        "Pivot", None
    )
    pivot.location.x = 1.1
    bpy.context.scene.collection.objects.link(pivot)


def test_normals_follow_bones_keys_mirrors_and_negative_scale():
    ball = smooth_ball()
    add_normal_map(ball)
    convert(kernels=1000)
    # Under the uneven scale, the source's own normals differ by 5 degrees from Cycles to EEVEE.
    most_degrees = {
        bend_with_a_bone: 1,
        turn_with_a_shape_key: 1,
        mirror: 1,
        lambda obj: setattr(obj, "scale", (-20, 20, 30)): 2,
    }
    for change, most in most_degrees.items():
        change(ball)
        harness.select(ball)
        bpy.context.view_layer.update()
        studio.aim_camera([ball])
        bpy.ops.hktex.show(view="ORIGINAL")
        wanted = normals(ball)
        bpy.ops.hktex.show(view="PREVIEW")
        assert mean_degrees(normals(ball), wanted) < most
    assert mean_degrees(normals(ball, "EEVEE"), wanted) < most


def weak_map(obj):
    add_normal_map(obj).inputs["Strength"].default_value = 0.4


def bump_over_a_map(obj):
    mapped, bump = add_normal_map(obj), add_node(shader(obj).inputs["Normal"], "Bump")
    bump.inputs["Distance"].default_value = 0.1
    bump.id_data.links.new(mapped.outputs[0], bump.inputs["Normal"])
    add_node(bump.inputs["Height"], "TexNoise").inputs["Detail"].default_value = 0


@pytest.mark.parametrize(
    "feed", [weak_map, bump_over_a_map, lambda obj: add_normal_map(obj, space="OBJECT")]
)
def test_whatever_feeds_the_normal_is_converted_and_bakes_back(feed):
    plane = harness.make_leaves()
    plane.rotation_euler.y = 0.5
    plane.data.transform(Matrix.Rotation(-0.9, 4, "X"))
    feed(plane)
    studio.aim_camera([plane], (0, -1, 1)).data.lens = 70
    # Blender 4.2's Bump node takes its slope across a whole pixel.
    before = normals(plane, finer=11)
    convert(kernels=1500)
    bpy.ops.hktex.remove_uvs()
    assert mean_degrees(normals(plane), before) < 1.5
    bpy.ops.hktex.bake(resolution=256)
    assert mean_degrees(normals(plane), before) < 1.5


def test_a_tiled_floor_is_previewed_from_its_sheet():
    floor = harness.make_plane()
    add_normal_map(floor)
    for name in ("Roughness", "Metallic", "Coat Weight", "Emission Color"):
        add_node(shader(floor).inputs[name], "TexImage", image=harness.image_node(floor).image)
    shader(floor).inputs["Emission Strength"].default_value = 0.1
    floor.data.uv_layers[0].uv.foreach_set("vector", [0, 0, 0, 5.5, 5.5, 5.5, 5.5, 0])
    before = normals(floor)
    convert()
    assert harness.info(floor)["sheets"] == 1
    assert "differs" not in harness.notes(floor)
    harness.remove_uvs(floor)
    assert mean_degrees(normals(floor), before) < 1
    for engine in ("CYCLES", "EEVEE"):
        assert harness.agreement(floor, engine) > 40


def test_the_most_slots_with_many_channels_fit_cycles_stack():
    ball = smooth_ball()
    add_normal_map(ball)
    for label in ("Roughness", "Metallic", "Emission Color", "Alpha"):
        ball.active_material.node_tree.links.new(
            harness.image_node(ball).outputs["Color"], shader(ball).inputs[label]
        )
    shader(ball).inputs["Emission Strength"].default_value = 0.3
    convert(kernels=200)
    before, groups = harness.lit(), harness.addon("preview.kernel_group")
    stored = ball.data["hktex"]
    longest = groups.build("Long", harness.info(ball)["shader"] | {"slots": 64}, stored["reader"])
    for node in ball.active_material.node_tree.nodes:
        if getattr(node, "node_tree", None) == stored["group"]:
            node.node_tree = longest
    assert longest.users == 1
    assert harness.psnr(harness.lit(), before) > 40


@pytest.mark.parametrize("mirror", [1, -1])
def test_from_either_side_the_normals_are_the_maps(mirror):
    plane = harness.make_plane()
    add_normal_map(plane)
    plane.scale.x = mirror
    convert(kernels=300)
    for plane.rotation_euler.z in (0, np.pi):
        bpy.context.view_layer.update()
        studio.aim_camera([plane])
        bpy.ops.hktex.show(view="ORIGINAL")
        wanted = normals(plane)
        bpy.ops.hktex.show(view="PREVIEW")
        for engine in ("CYCLES", "EEVEE"):
            assert mean_degrees(normals(plane, engine), wanted) < 1.5
