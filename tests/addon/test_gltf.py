"""Kernels through Blender's own glTF export and import, and from `hktex convert`."""

import os
import subprocess
from pathlib import Path

import bpy
import harness
import numpy as np
import pytest
from harness import convert, lit, make_vase, psnr
from test_small_glb import scatter

CONVERT = """
import sys, pathlib, hktex
sys.path.insert(0, sys.argv[1])
import scenes
folder = pathlib.Path(sys.argv[2])
source = scenes.whole_scene(folder / "source.glb")
(folder / "out.glb").write_bytes(hktex.convert(source, preset="draft", images="never").data)
"""
CONVERT_OTHERS = """
import sys, pathlib, hktex
sys.path.insert(0, sys.argv[1])
import scenes
folder = pathlib.Path(sys.argv[2])
for source in (scenes.with_variants(folder / "shoe.glb"), scenes.with_morphs(folder / "face.glb", 3)):
    images = "avif" if source.stem == "shoe" else "never"
    source.write_bytes(hktex.convert(source, geometry="meshopt", images=images, preset="draft").data)
"""


def clear():
    bpy.data.batch_remove([obj for obj in bpy.data.objects if obj.type != "CAMERA"])
    bpy.data.orphans_purge(do_recursive=True)


def inputs(obj):
    """Its colours and normals. Lit pictures would differ by their noise."""
    return np.array(
        [harness.render_input(obj, "CYCLES", 64, label) for label in ("Base Color", "Normal")]
    )


@pytest.mark.parametrize("moved", [False, True])
def test_export_and_import_carry_the_kernels_without_a_new_fit(moved, tmp_path):
    vase = make_vase()
    # Beside a flat face, Cycles and the exporter disagree on a smooth one's normals.
    vase.data.shade_smooth()
    harness.add_normal_map(vase)
    vase.data.materials.append(vase.active_material.copy())
    for polygon in vase.data.polygons:
        polygon.material_index = polygon.index % 3 == 0
    convert()
    bpy.ops.hktex.ship()
    if moved:
        for vertex in vase.data.vertices:
            vertex.co.z *= 1.25
    harness.studio.aim_camera([vase])
    before, payload = inputs(vase), bytes(vase.data["hktex"]["payload"])
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "vase.glb"), use_selection=True)
    clear()
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "vase.glb"))
    assert bytes(bpy.context.object.data["hktex"]["payload"]) == payload
    assert psnr(inputs(bpy.context.object), before) > 42
    bpy.ops.hktex.rebuild_preview()
    assert psnr(inputs(bpy.context.object), before) > 42


def test_import_opens_what_convert_writes_and_the_browser_gets_a_page(tmp_path):
    subprocess.run(
        [os.environ["HKTEX_PYTHON"], "-c", CONVERT, harness.ROOT / "tests" / "backend", tmp_path],
        check=True,
    )
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "source.glb"))
    before = lit(128, 16)
    names = sorted(obj.name for obj in bpy.data.objects if obj.type != "CAMERA")
    clear()
    bpy.ops.hktex.import_file(filepath=str(tmp_path / "out.glb"))
    assert sorted(obj.name for obj in bpy.data.objects if obj.type != "CAMERA") == names
    painted = [obj for obj in bpy.data.objects if obj.material_slots]
    assert ["hktex" in obj.data for obj in painted] == [True] * 3
    assert psnr(lit(128, 16), before) > 38
    harness.select(*painted)
    bpy.ops.hktex.view_in_browser()
    assert "HKTEX_kernels" in Path(bpy.app.tempdir, "hktex-view.html").read_text("utf-8")


def test_an_export_that_cannot_carry_the_kernels_says_so(tmp_path):
    make_vase().modifiers.new("Smooth", "SUBSURF")
    convert(kernels=20)
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "vase.glb"), export_apply=True)
    assert b"HKTEX_kernels" not in (tmp_path / "vase.glb").read_bytes()
    assert "without its kernels" in harness.addon("ui.driver").status.message


def test_blenders_own_import_opens_meshopt_and_avif(tmp_path):
    folders = harness.ROOT / "tests" / "backend", tmp_path
    subprocess.run([os.environ["HKTEX_PYTHON"], "-c", CONVERT_OTHERS, *folders], check=True)
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "shoe.glb"))
    assert min(max(image.size) for image in bpy.data.images if image.packed_file) > 16
    clear()
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "face.glb"))
    assert "hktex" in bpy.context.object.data
    assert len(bpy.context.object.data.shape_keys.key_blocks) == 4


def test_an_export_of_a_hidden_original_or_of_bare_instances_says_so(tmp_path):
    make_vase().modifiers.new("Decimate", "DECIMATE").ratio = 0.5
    bpy.ops.hktex.convert_copy(kernels=50, preset="DRAFT", bake_resolution=64)
    status, copy = harness.addon("ui.driver").status, bpy.context.object
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "both.glb"))
    assert "hidden original" in status.message
    scatter(harness.make_plane(), copy)
    options = {"export_apply": True, "export_gn_mesh": True, "use_visible": True}
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "scatter.glb"), **options)
    assert "kernels" in status.message and "hidden original" not in status.message
