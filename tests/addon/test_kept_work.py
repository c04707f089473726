"""What was made with the add-on outlasts editing, saving, linking and Blender's own exporter."""

import json

import bmesh
import bpy
import harness
import numpy as np
import pytest
from harness import addon, psnr, select
from test_small_glb import scatter


def shipped_vase():
    vase = harness.make_vase()
    harness.convert()
    bpy.ops.hktex.ship()
    return vase


def exported(folder, **options):
    path = folder / "out.gltf"
    bpy.ops.export_scene.gltf(filepath=str(path), export_format="GLTF_SEPARATE", **options)
    return json.loads(path.read_text())


def vertex_count(document):
    return document["accessors"][document["meshes"][0]["primitives"][0]["attributes"]["POSITION"]][
        "count"
    ]


def delete_a_face(obj):
    bpy.ops.object.mode_set(mode="EDIT")
    mesh = bmesh.from_edit_mesh(obj.data)
    mesh.faces.remove(next(iter(mesh.faces)))
    bmesh.update_edit_mesh(obj.data)


def test_a_shipped_object_is_saved_whole_in_edit_mode(tmp_path):
    vase = shipped_vase()
    wanted = harness.lit()
    delete_a_face(vase)
    harness.reopen(tmp_path / "edit.blend")
    bpy.ops.object.mode_set(mode="OBJECT")
    assert psnr(wanted, harness.lit()) > 30


def test_a_linked_one_outlasts_a_reload_and_being_made_local_edited_and_saved(tmp_path):
    shipped_vase()
    wanted = harness.lit()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "library.blend"), copy=True)
    bpy.data.batch_remove([bpy.data.objects["Vase"]])
    bpy.data.orphans_purge(do_recursive=True)
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (_, taken):
        taken.objects = ["Vase"]
    bpy.context.scene.collection.objects.link(taken.objects[0])
    assert psnr(wanted, harness.lit()) > 50
    bpy.data.libraries[0].reload()
    assert psnr(wanted, harness.lit()) > 50
    bpy.ops.object.make_local(type="ALL")
    select(bpy.data.objects["Vase"])
    delete_a_face(bpy.context.object)
    bpy.ops.object.mode_set(mode="OBJECT")
    harness.reopen(tmp_path / "local.blend")
    assert psnr(wanted, harness.lit()) > 30


def test_a_missing_data_image_is_never_fitted_and_comes_back_even_after_an_edit():
    vase = shipped_vase()
    wanted = harness.lit()
    delete_a_face(vase)
    bpy.ops.object.mode_set(mode="OBJECT")
    images = addon("preview.data_image")
    images.node_of(vase.data["hktex"]["reader"]).image = images.placeholder()
    with pytest.raises(addon("common").Refusal, match="data image of its kernels is missing"):
        addon("actions.sources").choose_sources(vase, list(vase.data.materials), False)
    bpy.ops.hktex.rebuild_preview()
    assert psnr(wanted, harness.lit()) > 30


def test_an_imported_glb_is_converted_again_from_its_kernels(tmp_path):
    vase = shipped_vase()
    wanted = harness.lit()
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "vase.glb"))
    bpy.data.batch_remove([vase])
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "vase.glb"))
    harness.convert(kernels=400)
    assert psnr(wanted, harness.lit()) > 35


def add_hair(vase):
    curves = bpy.data.hair_curves.new("Hair")
    curves.surface, curves.surface_uv_map = vase, "UVMap"
    bpy.context.scene.collection.objects.link(bpy.data.objects.new("Hair", curves))


def add_reading_nodes(vase, owner=None):
    scatter(owner or vase, vase if owner else None)
    tree = bpy.data.node_groups["Scatter"]
    tree.nodes.new("GeometryNodeInputNamedAttribute").inputs["Name"].default_value = "UVMap"


def add_reading_neighbour(vase):
    add_reading_nodes(vase, harness.make_plane())


@pytest.mark.parametrize("add_reader", [add_hair, add_reading_nodes, add_reading_neighbour])
def test_uvs_that_anything_reads_stay(add_reader):
    vase = harness.make_vase()
    harness.convert()
    add_reader(vase)
    select(vase)
    for operator in (bpy.ops.hktex.ship, bpy.ops.hktex.remove_uvs):
        with pytest.raises(RuntimeError, match="UVs"):
            operator()
    assert vase.data.uv_layers


def test_a_copy_keeps_what_is_scattered_on_it():
    prop, ground = harness.make_vase(), harness.make_plane()
    ground.modifiers.new("Split", "TRIANGULATE")
    scatter(ground, prop)
    select(ground)
    bpy.ops.hktex.convert_copy(kernels=50, preset="DRAFT")
    assert bpy.context.object.modifiers.keys() == ["Scatter"]


def test_blenders_export_splits_no_vertex_and_returns_in_every_view(tmp_path):
    vase = harness.make_vase()
    before = vertex_count(exported(tmp_path))
    harness.convert()
    colours = addon("common").read(
        vase.data.attributes["hktex_colour"].data, "color", np.float32, 4
    )
    for view in ("ERROR", "OUTLINES", "PREVIEW"):
        bpy.ops.hktex.show(view=view)
        document = exported(tmp_path)
        assert "HKTEX_kernels" in document["extensionsUsed"] and vertex_count(document) <= before
        assert addon("preview.families").shown(vase) == view.lower()
    after = addon("common").read(vase.data.attributes["hktex_colour"].data, "color", np.float32, 4)
    assert np.array_equal(colours, after)
    vase.modifiers.new("Mirror", "MIRROR")
    assert "HKTEX_kernels" not in exported(tmp_path, export_apply=True).get("extensionsUsed", ())
    assert "Export Small GLB" in addon("ui.driver").status.message


@pytest.mark.parametrize("mode", ["MASK", "BLEND"])
def test_blenders_export_keeps_the_alpha_mode_after_ship(mode, tmp_path):
    card = harness.make_plane(np.dstack([harness.pattern(), harness.pattern(32, 1)[..., 0]]))
    target = harness.shader(card).inputs["Alpha"]
    if mode == "MASK":
        target = harness.add_node(target, "Math", operation="ROUND").inputs[0]
    target.id_data.links.new(harness.image_node(card).outputs["Alpha"], target)
    harness.convert(kernels=100)
    bpy.ops.hktex.ship()
    assert exported(tmp_path)["materials"][0]["alphaMode"] == mode
