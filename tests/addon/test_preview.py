"""The node shader against the backend's sampler, in both engines."""

import bpy
import harness
import numpy as np
import pytest
from harness import agreement, convert, expected_picture, psnr, studio


def concave_and_bent():
    """A comb-shaped n-gon, a quad that is far from flat, and a triangle."""
    comb = [
        (0, 0),
        (3, 0),
        (3, 2),
        (2.4, 2),
        (2.4, 0.7),
        (1.8, 0.7),
        (1.8, 2),
        (1.2, 2),
        (1.2, 0.7),
        (0.6, 0.7),
        (0.6, 2),
        (0, 2),
    ]
    flat = np.array([*comb, (0, -1), (3, -1), (4, 1)])
    vertices = np.column_stack([flat[:, 0], np.r_[np.zeros(12), 0.6, -0.5, 0.2], flat[:, 1]])
    polygons = [list(range(12)), [12, 13, 1, 0], [1, 14, 2]]
    obj = studio.add_object("Comb", vertices, polygons, flat[np.concatenate(polygons)] / 4)
    obj.data.materials.append(
        studio.image_material(studio.make_image("Pattern", harness.pattern()))
    )
    return obj


def two_triangles():
    return harness.make_plane(polygons=((0, 1, 2), (0, 2, 3)))


@pytest.mark.parametrize(
    "make", [harness.make_vase, concave_and_bent, two_triangles, harness.make_leaves]
)
def test_preview_matches_the_sampler_without_uvs(make):
    obj = make()
    sizes = [len(polygon.vertices) for polygon in obj.data.polygons]
    convert()
    harness.remove_uvs(obj)
    assert [len(polygon.vertices) for polygon in obj.data.polygons] == sizes
    expected = expected_picture(obj, 64)
    assert agreement(obj, "CYCLES", expected=expected) > 45
    if make is concave_and_bent:
        assert agreement(obj, "EEVEE", expected=expected) > 45


def test_preview_has_no_colour_image_and_keeps_the_rest_of_the_material():
    plane = harness.make_plane()
    harness.shader(plane).inputs["Coat Weight"].default_value = 0.25
    convert()
    nodes = plane.active_material.node_tree.nodes
    shown = sorted(node.type for node in nodes if "hktex_fallback" not in node)
    assert shown == ["BSDF_PRINCIPLED", "GROUP", "OUTPUT_MATERIAL", "OUTPUT_MATERIAL"]
    assert harness.shader(plane).inputs["Coat Weight"].default_value == 0.25
    assert plane.data.attributes.active_color_name == "hktex_colour"
    corner = plane.data.attributes["hktex_colour"].data[0].color_srgb[:3]
    assert corner == pytest.approx(harness.pattern()[2, 2], abs=0.15)
    assert len(plane.data.uv_layers) == 1


def test_spectral_preview():
    vase = harness.make_vase()
    convert(model="SPECTRAL", kernels=200)
    assert harness.info(vase)["model"] == "spectral"
    assert agreement(vase, "CYCLES") > 45


def test_saved_file_renders_without_the_addon(tmp_path):
    harness.make_vase()
    convert()
    harness.remove_uvs(bpy.data.objects["Vase"])
    expected = expected_picture(bpy.data.objects["Vase"], 64)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "vase.blend"))
    bpy.ops.preferences.addon_disable(module=studio.MODULE)
    try:
        bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "vase.blend"))
        assert agreement(bpy.data.objects["Vase"], "CYCLES", expected=expected) > 45
    finally:
        bpy.ops.preferences.addon_enable(module=studio.MODULE)


def test_posed_fox(models):
    (fox,) = harness.import_model(models / "fox" / "Fox.glb")
    convert(kernels=600)
    harness.remove_uvs(fox)
    rest = np.array([vertex.co for vertex in fox.data.vertices])
    bpy.context.scene.frame_set(30)
    posed = fox.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
    assert np.abs(np.array([vertex.co for vertex in posed.vertices]) - rest).max() > 1
    studio.aim_camera([fox], (1, -0.4, 0.3))
    assert agreement(fox, "CYCLES", 96) > 40


def test_fast_cycles_looks_the_same_and_can_be_undone():
    plane = harness.make_plane()
    convert()
    plain, count = harness.lit(), len(plane.active_material.node_tree.nodes)
    bpy.ops.hktex.rebuild_preview(fast_cycles=True)
    assert len(plane.active_material.node_tree.nodes) > count
    assert psnr(harness.lit(), plain) > 60
    bpy.ops.hktex.rebuild_preview(fast_cycles=False)
    assert len(plane.active_material.node_tree.nodes) == count
    assert psnr(harness.lit(), plain) > 60


def test_inspection_views():
    plane = harness.make_plane()
    original = plane.active_material
    convert()
    bpy.ops.hktex.show(view="ERROR")
    on_plane = harness.lit().min(2) < 0.9
    good = harness.lit()[on_plane].mean()
    harness.addon("preview.families").originals(plane)[0].node_tree.nodes[
        "Image Texture"
    ].image.pixels.foreach_set(np.zeros(32 * 32 * 4, np.float32))
    bpy.data.images["Pattern"].update()
    assert harness.lit()[on_plane].mean() > good + 0.2
    bpy.ops.hktex.show(view="OUTLINES")
    rings = studio.render(96, 1, filter_width=0.01)
    assert 0.1 < (rings[rings[..., 3] > 0, :3].max(1) > 0).mean() < 0.9
    bpy.ops.hktex.show(view="ORIGINAL")
    assert plane.active_material == original


def test_panel_warns_of_changed_topology_and_texture_limits():
    plane = harness.make_plane()
    convert()
    scene, warnings = bpy.context.scene, harness.addon("ui.panels").warnings
    plane.data.vertices[0].co.y += 1
    bpy.context.view_layer.update()
    assert warnings(plane, scene) == []

    system = bpy.context.preferences.system
    system.gl_texture_limit = "CLAMP_512"
    assert "Limit Size" in warnings(plane, scene)[0]
    system.gl_texture_limit = "CLAMP_OFF"
    scene.render.use_simplify, scene.cycles.texture_limit_render = True, "1024"
    assert "Simplify" in warnings(plane, scene)[0]
    scene.render.use_simplify = False

    bpy.ops.object.mode_set(mode="EDIT")
    bpy.ops.mesh.subdivide()
    bpy.ops.object.mode_set(mode="OBJECT")
    bpy.context.view_layer.update()
    assert "faces have changed" in warnings(plane, scene)[0]
    # The mesh of the fit is stored, so the preview can still be made again.
    assert bpy.ops.hktex.rebuild_preview() == {"FINISHED"}
    assert "faces have changed" in warnings(plane, scene)[0]
