"""Asking by look, sharing a size, and shipping."""

import bpy
import harness
import numpy as np
import pytest
from harness import convert, info, lit, make_plane, make_vase, psnr, studio


def noisy_plane(x):
    plane = make_plane(np.random.default_rng(0).random((24, 24, 3)))
    plane.location.x = x
    harness.image_node(plane).image.pack()
    return plane


def test_medium_is_the_default_and_a_small_part_gets_few_kernels():
    large, small = make_plane(), make_plane(harness.pattern(phase=1))
    small.scale, small.location.x = (0.1,) * 3, 1.2
    for obj in (large, small):
        harness.image_node(obj).image.scale(512, 512)
    bpy.ops.hktex.convert(preset="DRAFT")
    # Any part starts with 100 kernels, and removing its specks may add a few.
    assert info(small)["kernels"] <= 110
    assert info(large)["kernels"] > 1000
    assert "looks the same" in info(large)["verdict"]


def test_pixels_set_the_view_that_the_verdict_names():
    plane = make_plane()
    bpy.ops.hktex.convert(quality="MEDIUM", pixels=300, preset="DRAFT")
    assert "300 pixels across" in info(plane)["verdict"]


def test_a_script_that_only_sets_the_panels_count_still_gets_that():
    plane = make_plane()
    bpy.context.scene.hktex.kernels = 30
    bpy.ops.hktex.convert(preset="DRAFT")
    assert info(plane)["kernels"] <= 30


def test_a_size_covers_a_whole_selection_by_need():
    plain, busy = make_plane(), noisy_plane(1.5)
    bpy.ops.hktex.convert(max_kb=6, whole_selection=True, preset="DRAFT")
    sizes = [info(obj)["bytes"] for obj in (plain, busy)]
    assert 5000 < sum(sizes) <= 6000
    assert sizes[1] > 2 * sizes[0]


def test_ship_leaves_a_smaller_file_that_looks_the_same(tmp_path):
    vase = make_vase()
    # The preview's nodes take about 1 MB of an uncompressed file, so a smaller image cannot pay.
    grainy = np.random.default_rng(0).normal(harness.pattern(1024), 0.01)
    bpy.data.images.remove(harness.image_node(vase).image)
    harness.image_node(vase).image = studio.make_image("Grainy", grainy)
    harness.image_node(vase).image.pack()
    before = lit()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "before.blend"), compress=False)
    convert()
    bpy.ops.hktex.ship()
    assert (len(vase.data.uv_layers), "Grainy" in bpy.data.images) == (0, False)
    harness.reopen(tmp_path / "after.blend")
    assert (tmp_path / "after.blend").stat().st_size < (tmp_path / "before.blend").stat().st_size
    assert psnr(lit(), before) > 40
    with pytest.raises(RuntimeError, match="were removed"):
        bpy.ops.hktex.revert()


@pytest.mark.own_backend
def test_the_time_left_follows_the_progress(monkeypatch):
    module = harness.addon("runner.process")
    process = object.__new__(module.Process)
    process._began, left = None, []
    for now, fraction in ((100, 0.1), (110, 0.3)):
        monkeypatch.setattr(module.time, "monotonic", lambda now=now: now)
        process.progress = {"fraction": fraction, "psnr": 30}
        left.append(process.seconds_left())
    assert left == [None, pytest.approx(35)]
