"""Modifiers, edits, joins, links and exports: none loses an original or strands a fit."""

import json
import struct

import bpy
import harness
import numpy as np
import pytest
from harness import convert, edit, lit, make_plane, make_vase, pattern, psnr, select, studio


def cutter(modifier):
    bpy.ops.mesh.primitive_cube_add(size=0.8, location=(0.3, -0.7, 0))
    modifier.object = bpy.context.object
    modifier.object.hide_render = True


MODIFIERS = {
    "BEVEL": lambda modifier: setattr(modifier, "width", 0.02),
    "WELD": lambda modifier: setattr(modifier, "merge_threshold", 0.3),
    "BOOLEAN": cutter,
    "SOLIDIFY": lambda modifier: setattr(modifier, "thickness", -0.05),
    "MIRROR": lambda modifier: setattr(modifier, "use_bisect_axis", (True, False, False)),
    "SUBSURF": lambda modifier: None,
}


@pytest.mark.parametrize("kind", MODIFIERS)
def test_an_everyday_modifier_converts_in_place_or_on_a_copy(kind):
    vase = make_vase()
    MODIFIERS[kind](vase.modifiers.new(kind, kind))
    select(vase)
    before = lit()
    if kind == "BOOLEAN":
        with pytest.raises(RuntimeError, match="Convert a Copy"):
            convert()
        bpy.ops.hktex.convert_copy(kernels=300, preset="DRAFT")
        assert (vase.hide_render, len(vase.modifiers), "hktex" in vase.data) == (True, 1, False)
    else:
        convert()
    if kind == "BEVEL" and bpy.app.version >= (5, 0):
        with pytest.raises(RuntimeError, match="still needed by: BEVEL"):
            bpy.ops.hktex.remove_uvs()
    else:
        bpy.ops.hktex.remove_uvs()
    assert psnr(lit(), before) > 38


def test_a_decimated_copy_looks_about_as_like_the_whole_vase_as_its_images_do():
    vase = make_vase()
    # Other normals give other noise, which would hide the difference at a few samples.
    whole = lit(64, 256)
    vase.modifiers.new("Decimate", "DECIMATE").ratio = 0.4
    select(vase)
    decimated = lit(64, 256)
    with pytest.raises(RuntimeError, match="Convert a Copy"):
        convert()
    bpy.ops.hktex.convert_copy(kernels=300, preset="DRAFT")
    assert (vase.hide_render, len(vase.modifiers), "hktex" in vase.data) == (True, 1, False)
    bpy.ops.hktex.remove_uvs()
    is_covered = (whole < 0.999).any(2) & (decimated < 0.999).any(2)
    inside = np.all([np.roll(is_covered, step, axis) for step in (-2, 2) for axis in (0, 1)], 0)
    ours, theirs = (psnr(one[inside], whole[inside]) for one in (lit(64, 256), decimated))
    # The coarse shape shows either in the wrong place, which is most of both errors.
    assert ours > theirs - 1.5


def two_converted():
    vase, plane = make_vase(), make_plane(pattern(phase=2))
    plane.active_material.node_tree.nodes["Image Texture"].image.pack()
    plane.location.x = 1
    before = lit()
    convert()
    return vase, plane, before


@pytest.mark.parametrize("into_plain", [False, True])
def test_joining_saving_and_separating_keep_every_original(into_plain, tmp_path):
    vase, plane, before = two_converted()
    if into_plain:
        select(vase)
        bpy.ops.hktex.revert()
    select(vase, plane)
    bpy.ops.object.join()
    assert psnr(lit(), before) > 40
    for _ in range(2):
        harness.reopen(tmp_path / "joined.blend")
    edit(bpy.ops.mesh.separate, type="MATERIAL")
    for obj in bpy.context.selected_objects:
        select(obj)
        if bpy.ops.hktex.revert.poll():
            bpy.ops.hktex.revert()
    assert psnr(lit(), before) > 70


def test_a_fit_outlasts_edits_after_its_uvs_are_gone(tmp_path):
    vase, plane, before = two_converted()
    for obj in (plane, vase):
        select(obj)
        bpy.ops.hktex.remove_uvs()
    select(vase, plane)
    bpy.ops.object.join()
    edit(bpy.ops.mesh.flip_normals)
    edit(bpy.ops.mesh.quads_convert_to_tris, quad_method="FIXED")
    edit(bpy.ops.mesh.sort_elements, type="RANDOMIZE", elements={"VERT", "FACE"})
    assert psnr(lit(), before) > 38
    bpy.ops.hktex.bake(resolution=256)
    assert psnr(lit(), before) > 38
    bpy.ops.hktex.export_file(filepath=str(tmp_path / "edited.hktex"))
    convert(kernels=600)
    assert psnr(lit(), before) > 38
    bpy.ops.hktex.import_file(filepath=str(tmp_path / "edited.hktex"))
    assert psnr(lit(), before) > 38


def test_two_materials_on_the_same_uvs_bake_apart():
    vase, plane, before = two_converted()
    select(vase, plane)
    bpy.ops.object.join()
    convert(kernels=600)
    bpy.ops.hktex.bake(resolution=256)
    assert psnr(lit(), before) > 38


def test_a_lean_file_shows_where_it_is_linked(tmp_path):
    make_vase()
    convert()
    before = lit()
    bpy.ops.hktex.leave_out_image(enable=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "asset.blend"))
    studio.empty_scene()
    with bpy.data.libraries.load(str(tmp_path / "asset.blend"), link=True) as (_, wanted):
        wanted.objects = ["Vase"]
    bpy.context.scene.collection.objects.link(wanted.objects[0])
    harness.reopen(tmp_path / "shot.blend")
    assert psnr(lit(), before) > 60


def exported(path):
    bpy.ops.export_scene.gltf(filepath=str(path))
    data = path.read_bytes()
    return json.loads(data[20 : 20 + struct.unpack_from("<I", data, 12)[0]])


def test_exporters_get_the_best_plain_material_with_or_without_the_addon(tmp_path):
    vase = make_vase()
    harness.add_normal_map(vase)
    convert()
    bpy.ops.preferences.addon_disable(module=studio.MODULE)
    try:
        assert len(exported(tmp_path / "original.glb")["images"]) == 2
    finally:
        bpy.ops.preferences.addon_enable(module=studio.MODULE)
    bpy.ops.hktex.remove_uvs()
    bare = exported(tmp_path / "bare.glb")
    assert "images" not in bare
    assert "COLOR_0" in bare["meshes"][0]["primitives"][0]["attributes"]
    bpy.ops.hktex.bake(resolution=64)
    bpy.ops.hktex.show(view="PREVIEW")
    assert "normalTexture" in exported(tmp_path / "baked.glb")["materials"][0]
    for image in bpy.data.images:
        if image.name.startswith("Vase"):
            image.filepath_raw = str(tmp_path / f"{image.name}.png")
    bpy.ops.wm.obj_export(filepath=str(tmp_path / "vase.obj"))
    bpy.ops.export_scene.fbx(filepath=str(tmp_path / "vase.fbx"))
    bpy.ops.wm.usd_export(filepath=str(tmp_path / "vase.usda"))
    for name in ("vase.mtl", "vase.fbx", "vase.usda"):
        assert b"colour.png" in (tmp_path / name).read_bytes()


@pytest.mark.parametrize("way", ["open", "append", "link"])
def test_a_file_of_the_first_release_exports_to_gltf(way, tmp_path):
    golden = str(harness.ROOT / "tests" / "golden" / "vase.blend")
    if way == "open":
        bpy.ops.wm.open_mainfile(filepath=golden)
    else:
        with bpy.data.libraries.load(golden, link=way == "link") as (_, wanted):
            wanted.objects = ["Vase"]
        bpy.context.scene.collection.objects.link(wanted.objects[0])
    assert len(exported(tmp_path / "old.glb")["materials"]) == 1
