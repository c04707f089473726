"""Baked light in three.js, from the golden file."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from browser import psnr, reduced, validation_errors
from PIL import Image
from test_viewer import opened

from hktex.assets.baking import baked_glb
from hktex.cli.main import main
from hktex.gltf.document import Document

ROOT = Path(__file__).resolve().parents[2]
GOLDEN = ROOT / "tests" / "golden" / "light.glb"
CAMERA = Document(GOLDEN).json["extensions"]["HKTEX_light"]["camera"]
# Cycles' picture of the scene that the file was exported from.
CYCLES = np.asarray(Image.open(GOLDEN.with_suffix(".png"))) / 255


def picture(stage, **light):
    eye = CAMERA["position"], CAMERA["direction"], CAMERA["yfov"]
    return reduced(stage.from_eye(*eye, 2 * len(CYCLES), **light), 2)


def test_the_file_is_valid_and_follows_the_schema():
    schema = json.loads((ROOT / "docs" / "HKTEX_light.schema.json").read_text())
    data = GOLDEN.read_bytes()
    root = json.loads(data[20 : 20 + int.from_bytes(data[12:16], "little")])
    primitives = [entry for mesh in root["meshes"] for entry in mesh["primitives"]]
    for kind, holders in (("root", [root]), ("node", root["nodes"]), ("primitive", primitives)):
        given = [
            one["extensions"]["HKTEX_light"]
            for one in holders
            if "HKTEX_light" in one.get("extensions", ())
        ]
        assert given
        for members in given:
            jsonschema.validate(members, schema | {"$ref": f"#/$defs/{kind}"})
    assert not validation_errors(GOLDEN)


def test_it_needs_no_light_and_counts_none_twice(stage):
    stage.load(GOLDEN)
    baked = picture(stage)
    assert psnr(CYCLES, baked) > 30
    assert psnr(baked, picture(stage, environment=True)) > 45
    halved = picture(stage, intensity=0.5)
    assert (halved[..., :3] ** 2.2).mean() == pytest.approx(
        (baked[..., :3] ** 2.2).mean() / 2, rel=0.1
    )
    assert picture(stage, enabled=False)[..., :3].max() == 0


def test_plain_forms_and_the_fallback_keep_the_light(stage, tmp_path):
    (tmp_path / "baked.glb").write_bytes(baked_glb(Document(GOLDEN), 512))
    stage.expand(GOLDEN, tmp_path / "expanded.glb")
    assert not validation_errors(*tmp_path.iterdir())
    for path in tmp_path.iterdir():
        stage.load(path, plugin=False)
        assert psnr(CYCLES, picture(stage)) > 27, path.name
    stage.load(GOLDEN, plugin=False)
    coarse = picture(stage, environment=True)
    stage.load(GOLDEN)
    assert psnr(picture(stage, environment=True, enabled=False), coarse) < 25


def test_the_viewer_starts_at_the_scenes_camera(stage, tmp_path):
    assert main(["view", str(GOLDEN), "--html", str(tmp_path / "page.html")]) == 0
    page, problems = opened(stage, (tmp_path / "page.html").as_uri(), offline=True)
    assert page.get_by_label("Go to").locator("option").all_inner_texts()[0] == "Camera"
    assert page.get_by_label("Light").count() == 1
    assert not problems
