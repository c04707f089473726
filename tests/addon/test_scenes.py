"""Objects as people have them: each works, or is refused before anything changes."""

import bpy
import harness
import numpy as np
import pytest
from harness import convert, make_plane, make_vase, psnr, studio


def duplicate(obj, share_mesh):
    copy = obj.copy()
    copy.data = obj.data if share_mesh else obj.data.copy()
    copy.location.x += 1.5
    bpy.context.scene.collection.objects.link(copy)
    return copy


def test_modifiers_shape_keys_and_odd_scale():
    vase = studio.make_vase(24, 12, 16)
    harness.image_node(vase).image = studio.make_image("Pattern", harness.pattern())
    vase.scale = (-1, 0.6, 1.3)
    vase.shape_key_add()
    key = vase.shape_key_add()
    key.value = 1
    for point in key.data:
        point.co.x += 1 + 0.3 * point.co.z**2
    for kind in ("MIRROR", "ARRAY", "SUBSURF", "SIMPLE_DEFORM"):
        vase.modifiers.new(kind, kind)
    before = harness.lit(96)
    convert()
    assert psnr(harness.lit(96), before) > 38


def test_shared_meshes_convert_once_and_shared_materials_stay_for_others():
    plane = make_plane()
    twin = duplicate(plane, True)
    other = duplicate(plane, False)
    bystander = duplicate(plane, False)
    original = plane.active_material
    for obj in (plane, twin, other, bystander):
        obj.select_set(obj is not bystander)
    convert()
    assert twin.active_material == plane.active_material != original
    assert other.active_material not in (plane.active_material, original)
    assert bystander.active_material == original
    assert "hktex" not in bystander.data


def test_converting_twice_starts_from_the_original_and_leaves_nothing_behind():
    plane = make_plane()
    state = harness.snapshot()
    convert(kernels=50)
    counts = len(bpy.data.materials), len(bpy.data.images), len(bpy.data.node_groups)
    first = harness.info(plane)["psnr"]
    convert()
    assert harness.info(plane)["psnr"] > first + 3
    assert (len(bpy.data.materials), len(bpy.data.images), len(bpy.data.node_groups)) == counts
    bpy.ops.hktex.revert()
    assert harness.snapshot() == state


def test_an_edited_preview_and_a_duplicate_survive_revert_and_rebuild():
    plane = make_plane()
    convert()
    copy = duplicate(plane, False)
    copy.select_set(False)
    harness.shader(plane).inputs["Roughness"].default_value = 0.125
    bpy.ops.hktex.rebuild_preview()
    assert harness.shader(plane).inputs["Roughness"].default_value == 0.125
    edited = plane.active_material.name
    bpy.ops.hktex.revert()
    assert bpy.data.materials[edited].use_fake_user
    plane.hide_render = True
    assert harness.agreement(copy, "CYCLES") > 45


def test_one_undo_restores_everything():
    make_vase()
    state = harness.snapshot()
    bpy.ops.ed.undo_push(message="Before")
    bpy.ops.hktex.convert("EXEC_DEFAULT", True, kernels=50, preset="DRAFT")
    assert harness.snapshot() != state
    bpy.ops.ed.undo()
    assert harness.snapshot() == state


def test_the_original_survives_saving(tmp_path):
    make_vase()
    before = harness.lit()
    convert(kernels=50)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "vase.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "vase.blend"))
    bpy.ops.hktex.revert()
    assert psnr(harness.lit(), before) > 90


def test_size_and_quality_goals_and_the_detail_group():
    plane = make_plane()
    bpy.ops.hktex.convert(max_kb=1.5, preset="DRAFT")
    assert 1000 < len(plane.data["hktex"]["payload"]) <= 1500
    bpy.ops.hktex.convert(target_psnr=90, kernels=40, preset="DRAFT")
    assert "was not reached" in harness.info(plane)["notes"][0]
    group = plane.vertex_groups.new(name="Face")
    group.add([0, 1], 1, "REPLACE")
    weights = harness.addon("export.geometry").face_importance(
        plane, "Face", np.array([[0, 1, 2], [2, 3, 2]])
    )
    assert weights == pytest.approx([16 ** (2 / 3), 1])
    assert convert(kernels=20, detail_group="Face") == {"FINISHED"}


def in_edit_mode(obj, folder):
    bpy.ops.object.mode_set(mode="EDIT")


def linked(obj, folder):
    bpy.data.libraries.write(str(folder / "library.blend"), {obj.data})
    with bpy.data.libraries.load(str(folder / "library.blend"), link=True) as (available, wanted):
        wanted.meshes = available.meshes
    obj.data = wanted.meshes[0]


def missing_image(obj, folder):
    image = bpy.data.images.new("wood.png", 1, 1)
    image.source, image.filepath = "FILE", str(folder / "wood.png")
    harness.image_node(obj).image = image


def own_materials_on_a_shared_mesh(obj, folder):
    duplicate(obj, True).material_slots[0].link = "OBJECT"


def not_a_number(obj, folder):
    obj.data.vertices.foreach_set("co", np.full(3 * len(obj.data.vertices), np.nan, np.float32))


def shell_of_another_material(obj, folder):
    obj.data.materials.append(obj.active_material.copy())
    obj.modifiers.new("Shell", "SOLIDIFY").material_offset = 1


REFUSED = {
    "Object Mode": in_edit_mode,
    "Make Local": linked,
    '"Vase": image "wood.png" is missing': missing_image,
    "Make Single User": own_materials_on_a_shared_mesh,
    "NaN": not_a_number,
    "reads a UV map": lambda obj, folder: harness.remove_uvs(obj),
    "no material": lambda obj, folder: obj.data.materials.clear(),
    "changes faces": lambda obj, folder: obj.modifiers.new("Remesh", "REMESH"),
    "shifts UVs or materials": shell_of_another_material,
    "is animated": lambda obj, folder: (
        harness.add_node(harness.shader(obj).inputs["Base Color"], "TexNoise")
        .inputs["Scale"]
        .keyframe_insert("default_value")
    ),
    "would be overwritten": lambda obj, folder: obj.data.attributes.new(
        "hktex_face", "INT", "FACE"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_the_cause_and_nothing_changed(message, tmp_path):
    REFUSED[message](make_vase(), tmp_path)
    state = harness.snapshot()
    with pytest.raises(RuntimeError, match=message):
        convert()
    assert harness.snapshot() == state


@pytest.mark.parametrize("message", ["Make Local", "NaN", "no material", "changes faces"])
def test_the_others_go_on_when_one_object_is_refused(message, tmp_path):
    plane, vase = make_plane(), make_vase()
    REFUSED[message](vase, tmp_path)
    lines = harness.reported(kernels=20)
    assert ("hktex" in plane.data, "hktex" in vase.data) == (True, False)
    assert [line for line in lines if line.startswith('Skipped "Vase"') and message in line]


def test_a_slot_that_cannot_be_read_is_named_and_keeps_its_material(tmp_path):
    plane = make_plane(polygons=((0, 1, 2), (0, 2, 3)))
    plane.data.materials.append(plane.active_material.copy())
    plane.data.polygons[1].material_index = 1
    missing_image(plane, tmp_path)
    kept = list(plane.data.materials)
    convert()
    assert 'slot of "Pattern" was skipped' in harness.notes(plane)
    assert [now == old for now, old in zip(plane.data.materials, kept, strict=True)] == [
        True,
        False,
    ]


def test_every_property_and_operator_has_a_tooltip():
    own = [getattr(bpy.ops.hktex, name).get_rna_type() for name in dir(bpy.ops.hktex)]
    assert len(own) > 10
    assert all(len(operator.description) > 20 for operator in own)
    preferences = bpy.context.preferences.addons[studio.MODULE].preferences
    for kind in [*own, bpy.context.scene.hktex.bl_rna, preferences.bl_rna]:
        for prop in kind.properties:
            assert prop.description or not prop.is_runtime, (kind.identifier, prop.identifier)
