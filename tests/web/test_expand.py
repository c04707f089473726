"""`expand`, and the viewers that it leads to."""

import numpy as np
import pytest
import scenes
from browser import psnr, reduced, validation_errors
from playwright.sync_api import Error

import hktex
from hktex.gltf.document import Document


@pytest.fixture(scope="module")
def expanded(stage, pair, tmp_path_factory):
    path = tmp_path_factory.mktemp("expanded") / "plain.glb"
    stage.expand(pair[1], path)
    return path


def test_it_is_valid_and_keeps_the_scene(pair, expanded):
    assert validation_errors(expanded) == {}
    before, after = Document(pair[1]).json, Document(expanded).json
    for part in ("nodes", "scenes", "skins", "cameras", "animations"):
        assert after[part] == before[part]
    assert {one["name"] for one in after["materials"]} == {
        one["name"] for one in before["materials"]
    }
    assert not {"HKTEX_kernels", "KHR_draco_mesh_compression"} & set(after["extensionsUsed"])


def test_it_loses_at_most_two_decibels_near_and_far(stage, pair, expanded):
    def pictures(path, **options):
        stage.load(path, time=0.5, shadows=True, **options)
        return reduced(stage.picture(1024), 2), stage.picture(64)

    wanted, _ = pictures(pair[0], frame=True, tangents=True)
    live, plain = pictures(pair[1]), pictures(expanded, plugin=False)
    assert psnr(wanted, plain[0]) > psnr(wanted, live[0]) - 2
    assert psnr(reduced(wanted, 8), plain[1]) > psnr(reduced(wanted, 8), live[1]) - 2


@pytest.mark.parametrize("geometry", ["meshopt", "none"])
def test_other_geometry_and_a_set_size(stage, tmp_path, geometry):
    source, out = scenes.with_morphs(tmp_path / "in.glb", 6), tmp_path / "out.glb"
    options = {"pixels": 192, "preset": "draft", "images": "never"}
    out.write_bytes(hktex.convert(source, geometry=geometry, **options).data)
    stage.expand(out, tmp_path / "plain.glb", size=256, dracoPath="/nowhere/")
    assert validation_errors(tmp_path / "plain.glb") == {}
    stage.load(out, frame=True, time=0.5)
    wanted = stage.picture(192)
    loaded = stage.load(tmp_path / "plain.glb", plugin=False, meshopt=False, time=0.5)
    assert loaded["videoBytes"] == pytest.approx(256 * 256 * 16 / 3)
    assert psnr(wanted, stage.picture(192)) > 35


def test_bad_input_is_refused_with_its_cause(stage, pair, tmp_path):
    (tmp_path / "text.glb").write_text("This is no model at all.")
    (tmp_path / "short.glb").write_bytes(pair[1].read_bytes()[:-3000])
    for path, options, cause in (
        (tmp_path / "text.glb", {}, "not a GLB"),
        (tmp_path / "short.glb", {}, "ends early"),
        (scenes.with_greedy_draco(tmp_path / "greedy.glb"), {}, "60000000 vertices"),
        (pair[1], {"dracoPath": "/web/nowhere"}, 'not at "/web/nowhere/draco'),
        (pair[1], {"size": 0.5}, "whole number"),
    ):
        with pytest.raises(Error, match=cause):
            stage.call("expand", stage.url(path), options)


@pytest.mark.parametrize("viewer", ["model-viewer", "babylon", "webgpu"])
def test_the_examples_show_the_colours(stage, pair, viewer):
    pixels = stage.visit(f"examples/viewers/{viewer}.html?model={stage.url(pair[1])}")
    # Grey and white have no spread between their channels.
    assert (np.ptp(pixels, axis=2) > 40).mean() > 0.03
    assert len(np.unique(pixels.reshape(-1, 3), axis=0)) > 1000
