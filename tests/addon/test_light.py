"""Bake Light stores what Cycles sees, and leaves the scene as it was."""

import importlib

import bpy
import harness
import numpy as np
import pytest
from harness import addon, psnr, studio
from test_small_glb import export, scatter

rooms = importlib.import_module("rooms")
LIGHT = "HKTEX_light"


def lit_nodes(document):
    return {
        one["name"]: one["extensions"][LIGHT]
        for one in document["nodes"]
        if LIGHT in one.get("extensions", {})
    }


def yard():
    """A floor under a sun, a box in the light, and a linked copy of it under a roof."""
    grey = rooms.matt("Grey", (0.6, 0.6, 0.6))
    for name, size, place in (("Floor", 4, (0, 0, 0)), ("Roof", 1.6, (1, 0, 1.2))):
        bpy.ops.mesh.primitive_plane_add(size=size, location=place, calc_uvs=False)
        bpy.context.object.name = name
        bpy.context.object.data.materials.append(grey)
    bpy.ops.mesh.primitive_cube_add(size=0.7, location=(-1, 0, 0.3), calc_uvs=False)
    box = bpy.context.object
    box.data.materials.append(rooms.matt("Red", (0.7, 0.1, 0.1)))
    twin = box.copy()
    twin.location.x = 1
    bpy.context.scene.collection.objects.link(twin)
    rooms.light(3, (0.1, 0.2, -1), 0.2)
    rooms.look((0, -4, 2.2), (0, 0, 0.3))
    harness.select(*(obj for obj in bpy.context.scene.objects if obj.type == "MESH"))
    return box


@pytest.mark.parametrize("plain", [False, True])
def test_the_light_of_each_copy_comes_back_in_a_scene_without_lights(tmp_path, plain):
    yard()
    before = harness.lit(48, 32)
    document = export(tmp_path / "yard.glb", bake_light=True, plain=plain)
    if plain:
        assert "HKTEX" not in str(document)
    else:
        assert len({one["bufferView"] for one in lit_nodes(document).values()}) == 4
        assert len(document["meshes"]) == 3
    bpy.data.batch_remove([one for one in bpy.data.objects if one.type != "CAMERA"])
    studio.light_world(0)
    bpy.ops.hktex.import_file(filepath=str(tmp_path / "yard.glb"))
    assert psnr(before, harness.lit(48, 32)) > 28


def test_it_bakes_again_only_when_the_light_has_changed(tmp_path):
    box = yard()
    bakes = addon("actions.light")._last

    def image():
        export(tmp_path / "yard.glb", bake_light=True, light_samples=8)
        return bakes[0].image

    first = image()
    box.name = "Crate"
    assert image() is first
    bpy.data.lights["Sun"].energy = 2
    assert image() is not first


def test_a_scatter_and_what_moves_get_probes(tmp_path):
    box = yard()
    bpy.ops.mesh.primitive_grid_add(
        x_subdivisions=20, y_subdivisions=20, size=3, location=(0, 0, 0.2)
    )
    scatter(bpy.context.object, bpy.data.objects["Roof"])
    box.keyframe_insert("location", frame=1)
    box.location.y = 1
    box.keyframe_insert("location", frame=9)
    document = export(tmp_path / "yard.glb", bake_light=True, light_samples=8, use_selection=False)
    lights = lit_nodes(document)
    assert np.mean(lights[box.name]["probe"][:3]) > 50
    assert "What moves" in addon("ui.driver").status.message
    given = [one.get("extensions", {}).get(LIGHT, {}) for one in document["nodes"]]
    (listed,) = (one["probes"] for one in given if "probes" in one)
    assert document["bufferViews"][listed["bufferView"]]["byteLength"] == 6 * 21**2


def test_a_scene_without_light_is_refused(tmp_path):
    bpy.ops.mesh.primitive_cube_add()
    with pytest.raises(RuntimeError, match="No light reaches"):
        export(tmp_path / "dark.glb", bake_light=True)
