"""Export, import, bake, retouch and fitting from views."""

import bpy
import harness
import numpy as np
import pytest
from harness import convert, make_plane, make_vase, psnr, studio


def surface_points(obj, count=20000):
    triangles = harness.addon("preview.store").fitted_triangles(obj.data)
    rng = np.random.default_rng(0)
    faces, weights = rng.integers(0, len(triangles.faces), count), rng.dirichlet([1, 1, 1], count)
    return (
        faces,
        weights,
        np.einsum("nc,ncd->nd", weights, triangles.vertices[triangles.faces[faces]]),
    )


def test_export_after_moving_vertices_then_import_into_a_new_file(tmp_path):
    vase, path = make_vase(), tmp_path / "väse mit Leerzeichen.hktex"
    convert()
    faces, weights, _ = surface_points(vase)
    colours = harness.backend_values(vase, faces, weights)
    for vertex in vase.data.vertices:
        vertex.co.z *= 1 + vertex.co.x**2
    bpy.ops.hktex.export_file(filepath=str(path), with_mesh=True)
    studio.empty_scene()
    bpy.ops.hktex.import_file(filepath=str(path))
    imported = bpy.context.object
    assert imported.name == path.stem
    assert np.array_equal(harness.backend_values(imported, faces, weights), colours)
    assert harness.agreement(imported, "CYCLES") > 45


def test_import_onto_the_active_mesh(tmp_path):
    make_vase()
    convert()
    before, path = harness.lit(), str(tmp_path / "vase.hktex")
    bpy.ops.hktex.export_file(filepath=path)
    studio.empty_scene()
    with pytest.raises(RuntimeError, match="holds no mesh"):
        bpy.ops.hktex.import_file(filepath=path)
    plane = make_plane()
    with pytest.raises(RuntimeError, match="different mesh"):
        bpy.ops.hktex.import_file(filepath=path)
    bpy.data.objects.remove(plane)
    vase = make_vase()
    vase.data.materials.clear()
    bpy.ops.hktex.import_file(filepath=path)
    assert psnr(harness.lit(), before) > 60
    bpy.ops.hktex.revert()
    assert len(vase.material_slots) == 0


def test_data_image_left_out_of_the_file_comes_back_on_load(tmp_path):
    make_vase()
    convert()
    before, lean, whole = harness.lit(), tmp_path / "lean.blend", tmp_path / "whole.blend"
    weight = next(image for image in bpy.data.images if "data" in image.name).packed_file.size
    bpy.ops.wm.save_as_mainfile(filepath=str(whole), compress=False)
    bpy.ops.hktex.leave_out_image(enable=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(lean), compress=False)
    assert lean.stat().st_size < whole.stat().st_size - 0.9 * weight
    assert psnr(harness.lit(), before) > 90
    bpy.ops.wm.open_mainfile(filepath=str(lean))
    assert psnr(harness.lit(), before) > 90


def test_bake_to_a_new_layout_goes_through_gltf(tmp_path):
    vase = make_vase()
    harness.add_node(harness.shader(vase).inputs["Roughness"], "TexGradient", 1)
    convert()
    bpy.ops.hktex.remove_uvs()
    assert len(vase.data.uv_layers) == 0
    with pytest.raises(RuntimeError, match="UV maps that the original needs were removed"):
        bpy.ops.hktex.revert()
    before = harness.lit(samples=16)
    bpy.ops.hktex.bake(resolution=512)
    assert psnr(harness.lit(samples=16), before) > 45
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "vase.glb"))
    studio.empty_scene()
    (imported,) = harness.import_model(tmp_path / "vase.glb")
    assert harness.shader(imported).inputs["Roughness"].is_linked
    assert psnr(harness.lit(samples=16), before) > 38


def test_a_painted_spot_appears_and_nothing_else_changes():
    vase = make_vase()
    convert(kernels=1500)
    faces, weights, places = surface_points(vase)
    before, names = harness.backend_values(vase, faces, weights), harness.snapshot()["objects"]
    bpy.ops.hktex.start_retouch()
    canvas = bpy.context.object
    assert canvas.mode == "TEXTURE_PAINT"
    with pytest.raises(RuntimeError, match="Nothing was painted"):
        bpy.ops.hktex.refit()
    centre = places[np.argmax(places[:, 0])]
    harness.paint_stroke(canvas, vase, centre, 0.15, (1, 0, 1))
    bpy.ops.hktex.refit()

    after = harness.backend_values(vase, faces, weights)
    distance = np.linalg.norm(places - centre, axis=1)
    assert np.abs(after[distance < 0.12] - [1, 0, 1]).mean() < 0.03
    assert np.abs(after - before)[distance > 0.5].max() < 1 / 255
    assert harness.snapshot()["objects"] == names
    assert bpy.context.object == vase
    assert harness.agreement(vase, "CYCLES") > 45
    with pytest.raises(RuntimeError, match="paint over its retouch"):
        bpy.ops.hktex.refit()


def test_leaves_share_their_kernels_until_one_is_painted():
    leaves = harness.make_leaves()
    convert(kernels=600)
    assert harness.info(leaves)["copies"] == 4
    faces, weights, places = surface_points(leaves)
    before, centre = harness.backend_values(leaves, faces, weights), np.array([0.5, 0, 0.5])
    bpy.ops.hktex.start_retouch()
    harness.paint_stroke(bpy.context.object, leaves, centre, 0.15, (1, 0, 1))
    bpy.ops.hktex.refit()
    after = harness.backend_values(leaves, faces, weights)
    assert harness.info(leaves)["copies"] == 2
    assert np.abs(after[np.linalg.norm(places - centre, axis=1) < 0.12] - [1, 0, 1]).mean() < 0.03
    assert np.abs(after - before)[faces >= 2].max() < 3 / 255
    assert harness.agreement(leaves, "CYCLES") > 45


def test_refit_follows_a_changed_source_and_adds_kernels():
    plane = make_plane()
    image = harness.image_node(plane).image
    convert(kernels=100)
    image.pixels.foreach_set(
        np.dstack([harness.pattern(phase=0.7), np.ones((32, 32))]).astype(np.float32).ravel()
    )
    bpy.ops.hktex.refit(kernels=400, preset="DRAFT")
    assert harness.info(plane)["kernels"] > 200
    after = harness.lit()
    bpy.ops.hktex.revert()
    assert psnr(after, harness.lit()) > 40


def test_fit_from_cycles_pictures_under_a_sky():
    vase = make_vase()
    vase.location, vase.rotation_euler = (1, 2, 0), (0.3, 0.2, 1)
    studio.light_world()
    sky = 0.25 + 0.6 * harness.pattern(16)
    harness.add_node(
        bpy.context.scene.world.node_tree.nodes["Background"].inputs["Color"], "TexEnvironment"
    ).image = studio.make_image("Sky", sky, float_buffer=True)
    with pytest.raises(RuntimeError, match="no camera has a background image"):
        bpy.ops.hktex.fit_views()
    harness.photograph(vase, 9, (80, 64), 16)
    wanted = harness.render_input(vase, "CYCLES", (80, 64))
    bpy.ops.hktex.fit_views(kernels=200, preset="DRAFT")
    got, covered = harness.render_input(vase, "CYCLES", (80, 64)), wanted[..., 3] > 0.99
    assert psnr(studio.to_srgb(got[covered, :3]), studio.to_srgb(wanted[covered, :3])) > 26
    assert harness.info(vase)["unseen_share"] < 0.05

    bpy.context.scene.render.resolution_x = 200
    with pytest.raises(RuntimeError, match='"View 0" of camera "Camera" is 80 x 64'):
        bpy.ops.hktex.fit_views()


def test_jpegs_with_wrong_cameras_are_corrected_and_the_cameras_stay(tmp_path, monkeypatch):
    vase = studio.make_vase(24, 16, 256)
    studio.light_world()
    harness.photograph(vase, 12, (160, 128), 8)
    cameras = [
        obj for obj in bpy.data.objects if obj.type == "CAMERA" and obj.data.background_images
    ]
    for index, camera in enumerate(cameras):
        background = camera.data.background_images[0]
        pixels = np.array(background.image.pixels).reshape(128, 160, 4)
        background.image = image = studio.make_image("Photograph", studio.on_white(pixels))
        if index % 2:
            image.filepath_raw, image.file_format = str(tmp_path / f"{index}.jpg"), "JPEG"
            image.save()
            background.image = bpy.data.images.load(image.filepath_raw)
        camera.rotation_euler.rotate_axis("X", 0.015 * (-1) ** index)
    bpy.context.view_layer.update()
    poses = [camera.matrix_world.copy() for camera in cameras]
    views = harness.addon("export.views")
    monkeypatch.setattr(views, "MOST_BYTES", 12 * 160 * 128)
    arrays = {}
    described = views.cameras(bpy.context.scene, arrays)
    assert sum("path" in fields for fields in described) == 6
    assert {array.shape for array in arrays.values()} == {(64, 80, 4)}
    bpy.ops.hktex.fit_views(quality="LOW", preset="DRAFT", lighting="UNLIT")
    turns = [entry["turned_degrees"] for entry in harness.info(vase)["pictures"]]
    assert 0.5 < np.median(turns) < 1.2 and harness.info(vase)["view_psnr"] > 24
    assert len(harness.addon("ui.panels").picture_rows(bpy.context)) == 12
    assert poses == [camera.matrix_world for camera in cameras]
    assert not any(camera.data.background_images[0].image.has_data for camera in cameras[1::2])
