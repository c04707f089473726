"""Files converted by each release in Blender 4.2. Never regenerate them."""

import bpy
import harness
import numpy as np
import pytest

GOLDEN = harness.ROOT / "tests" / "golden"


def test_version_1_blend_renders_rebuilds_and_reverts():
    bpy.ops.wm.open_mainfile(filepath=str(GOLDEN / "vase.blend"))
    vase, stored = bpy.data.objects["Vase"], np.load(GOLDEN / "vase.npz")
    expected = stored["mask"], stored["values"]
    assert harness.agreement(vase, "CYCLES", 48, expected) > 50
    bpy.ops.hktex.rebuild_preview()
    assert harness.agreement(vase, "CYCLES", 48, expected) > 50
    bpy.ops.hktex.revert()
    assert harness.image_node(vase).image.name == "Pattern"
    assert "hktex" not in vase.data


def test_version_2_blend_renders_rebuilds_and_reverts():
    """Converted in Blender 4.2, with a normal map and a tiled picture."""
    bpy.ops.wm.open_mainfile(filepath=str(GOLDEN / "floor.blend"))
    floor, stored = bpy.data.objects["Plane"], np.load(GOLDEN / "floor.npz")
    expected = stored["mask"], stored["values"]
    assert harness.agreement(floor, "CYCLES", 48, expected) > 45
    bpy.ops.hktex.rebuild_preview()
    assert harness.agreement(floor, "CYCLES", 48, expected) > 45
    bpy.ops.hktex.revert()
    assert harness.image_node(floor).image.name == "Pattern"


def test_a_shipped_version_2_blend_is_shown_where_it_is_linked():
    """It was saved without its data image, and its nodes expect a tree for every polygon."""
    with bpy.data.libraries.load(str(GOLDEN / "shipped.blend"), link=True) as (_, taken):
        taken.objects = ["Vase", "Camera"]
    vase, camera = taken.objects
    for obj in taken.objects:
        bpy.context.scene.collection.objects.link(obj)
    bpy.context.scene.camera = camera
    stored = np.load(GOLDEN / "shipped.npz")
    assert harness.agreement(vase, "CYCLES", 48, (stored["mask"], stored["values"])) > 45


@pytest.mark.parametrize("name", ["panels", "version-3"])
def test_a_blend_with_panels_is_version_3_and_renders_rebuilds_and_reverts(name):
    """The first was written under the number 2."""
    bpy.ops.wm.open_mainfile(filepath=str(GOLDEN / f"{name}.blend"))
    vase, stored = bpy.data.objects["Vase"], np.load(GOLDEN / f"{name}.npz")
    expected = stored["mask"], stored["values"]
    assert vase.data["hktex"]["version"] == 3
    assert harness.agreement(vase, "CYCLES", 48, expected) > 40
    bpy.ops.hktex.rebuild_preview()
    assert harness.agreement(vase, "CYCLES", 48, expected) > 40
    bpy.ops.hktex.revert()
    assert harness.image_node(vase).image.name == "Pattern"


@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_a_released_glb_is_imported_with_its_kernels(release):
    bpy.ops.hktex.import_file(filepath=str(GOLDEN / f"scene-{release}.glb"))
    painted = [obj for obj in bpy.data.objects if obj.material_slots]
    assert ["hktex" in obj.data for obj in painted] == [True] * 3
    (body,) = (obj for obj in painted if obj.data.shape_keys and obj.find_armature())
    stored = np.load(GOLDEN / f"scene-{release}.npz")
    colours = harness.backend_values(body, stored["faces 0"], stored["barycentrics 0"])
    assert np.abs(colours - stored["values 0"][:, :3]).max() < 1e-3
    harness.studio.aim_camera([body], (0, 0, 1))
    bpy.data.batch_remove([obj for obj in painted if obj != body])
    assert harness.agreement(body, "CYCLES", 48) > 35
