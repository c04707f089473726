"""Files converted by each release in Blender 4.2. Never regenerate them."""

import bpy
import harness
import numpy as np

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
