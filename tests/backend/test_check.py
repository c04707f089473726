"""The check looks at what was written, and never calls a spoiled result the same."""

import dataclasses
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scenes
import shapes
from PIL import Image
from scenes import Builder

import hktex
from hktex.api.comparing import Comparer, file_scene
from hktex.look.settings import LookSettings
from hktex.look.views import Views

pytestmark = pytest.mark.slow
PIXELS = 512
OAK = np.array([150, 110, 70])


def stripes(seed=0):
    return np.tile(np.random.default_rng(seed).normal(0, 4, 32).repeat(8), (256, 1))[..., None]


def bumps(turned=False):
    waves = 128 + 70 * np.sin(np.tile(np.arange(256) / 5, (256, 1)))
    pair = [waves, 0 * waves + 128]
    return np.dstack([*pair[:: -1 if turned else 1], 0 * waves + 235]).astype(np.uint8)


def still_life(path, fault=""):
    """A painted hill, a wooden one, one with relief, a flat colour and a small red thing."""
    builder = Builder()
    painted = builder.paint(scenes.blotches(seed=int(fault == "a swapped image")), "paint")
    wood = builder.paint((OAK + stripes() * (fault != "a flat material")).astype(np.uint8), "wood")
    relief = {"index": builder.texture(scenes.png(bumps(fault == "a turned normal map")))}
    stone = builder.paint(np.full((4, 4, 3), 170, np.uint8), "stone", normalTexture=relief)
    plain = np.full((256, 256, 3), (60, 120, 200)) + 2 * stripes(1) * (fault == "brush strokes")
    if fault == "a speck":
        plain[100:108, 100:108] = 255
    flat = builder.paint(plain.astype(np.uint8), "flat", doubleSided=fault != "a lost back")
    base = builder.json["materials"][painted]["pbrMetallicRoughness"]
    base |= {"metallicFactor": 1} if fault == "metal for paint" else {}
    base |= {"baseColorFactor": [0.85, 0.85, 0.85, 1]} if fault == "a darker colour" else {}
    if fault == "a glow":
        builder.json["materials"][stone]["emissiveFactor"] = [0.2, 0.1, 0]

    for material, place in ((painted, [0, 0, 0]), (wood, [1, 0, 0]), (stone, [0, 1, 0])):
        uvs = 0.1 + 0.8 * shapes.grid(8).vertices[:, :2]
        builder.place(builder.hill(material, TEXCOORD_0=uvs), translation=place)
    half = shapes.grid(2)
    for left in (0, 0.5 + 0.008 * (fault == "a crack")):
        corners = half.vertices * [0.5, 1, 1] + [left, 0, 0]
        builder.place(builder.surface(flat, corners, half.faces), translation=[1, 1, 0])
    red = builder.add("materials", {"pbrMetallicRoughness": {"baseColorFactor": [1, 0, 0, 1]}})
    places = {"a missing part": [], "a moved part": [0.52], "an added part": [0.5, 1.5]}
    for x in places.get(fault, [0.5]):
        builder.place(builder.hill(red), translation=[x, 0.5, 0.3], scale=[0.03] * 3)
    return builder.save(path)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return still_life(tmp_path_factory.mktemp("check") / "source.glb")


def figures(result, source, view="auto"):
    return Comparer(file_scene(result), file_scene(source), PIXELS, view).figures()


@pytest.mark.parametrize(
    "fault",
    [
        *("a missing part", "an added part", "a moved part", "a crack", "a speck", "a lost back"),
        *("a flat material", "brush strokes", "a turned normal map", "a swapped image"),
        *("metal for paint", "a darker colour", "a glow"),
    ],
)
def test_a_spoiled_result_is_never_the_same(source, tmp_path, fault):
    found = figures(still_life(tmp_path / "result.glb", fault), source)
    assert not found["same"]
    assert "the same" not in found["verdict"]


def test_a_conversion_reports_what_a_comparison_of_its_bytes_finds(source, tmp_path):
    result = hktex.convert(source, pixels=PIXELS)
    (tmp_path / "result.glb").write_bytes(result.data)
    found = figures(tmp_path / "result.glb", source)
    assert found["same"]
    assert result.verdict == found["verdict"]
    assert result.look_psnr == pytest.approx(found["look_psnr"], abs=0.1)


def test_a_limit_that_costs_the_look_names_the_object(tmp_path):
    builder = Builder()
    builder.place(builder.hill(builder.paint(scenes.blotches(grain=40), "gravel")))
    result = hktex.convert(builder.save(tmp_path / "in.glb"), kernels=20, images="never")
    assert '(material "gravel") has' in result.verdict


def test_compare_writes_a_sheet_without_mitsuba_or_torch(source, tmp_path):
    result = still_life(tmp_path / "result.glb", "a crack")
    program = (
        "import sys; sys.modules.update(mitsuba=None, torch=None, drjit=None);"
        "from hktex.cli.main import main; sys.exit(main(sys.argv[1:]))"
    )
    words = "compare", result, source, "-o", tmp_path / "sheet.png", "--json"
    done = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, check=True)
    worst = json.loads(done.stdout.splitlines()[-1])["places"][0]["place"]
    assert worst[0] == pytest.approx(1.5, abs=0.03) or worst[0] == pytest.approx(2, abs=0.03)
    assert np.asarray(Image.open(tmp_path / "sheet.png")).std() > 10


def room(path, picture):
    """Four walls, a floor and a ceiling that face inwards, 6 by 3 by 6."""
    builder = Builder()
    material = builder.paint(picture)
    square = shapes.grid(2)
    for axis in range(3):
        for side in (0, 1):
            corners = np.roll(square.vertices + [0, 0, side], axis + 1, 1) * [6, 3, 6]
            faces = square.faces[:, ::-1] if side else square.faces
            uvs = square.vertices[:, :2]
            builder.place(builder.surface(material, corners, faces, TEXCOORD_0=uvs))
    return builder.save(path)


def test_a_room_is_judged_from_inside_where_its_walls_are_closer(tmp_path):
    scene = file_scene(room(tmp_path / "room.glb", scenes.blotches()))
    inside, outside = Views(scene, PIXELS), Views(scene, PIXELS, "outside")
    assert inside.is_inside and not outside.is_inside
    assert ((inside.eyes > 0) & (inside.eyes < [6, 3, 6])).all()
    assert inside.diagonals.max() < outside.diagonals.min() / 2


def test_a_fault_that_only_a_pose_shows_is_found(tmp_path):
    def sliding(path, distance):
        builder = Builder()
        builder.place(builder.hill(builder.paint()))
        lid = builder.place(builder.hill(builder.paint(bumps())), translation=[0, 0, 0.2])
        way = [[0, 0, 0.2], [distance, 0, 0.2]]
        builder.animate({"node": lid, "path": "translation"}, [0, 1], way)
        return builder.save(path)

    source = sliding(tmp_path / "source.glb", 1)
    assert figures(source, source)["same"]
    assert not figures(sliding(tmp_path / "result.glb", 0.95), source)["same"]


def test_the_page_of_the_look_lists_each_setting():
    page = (Path(__file__).parents[2] / "docs" / "look.md").read_text("utf-8")
    listed = dict(re.findall(r"^\| `(\w+)` \| ([\d.,]+) \|", page, re.MULTILINE))
    wanted = {field.name: field.default for field in dataclasses.fields(LookSettings)}
    given = {name: float(value.replace(",", "")) for name, value in listed.items()}
    assert given == pytest.approx(wanted, rel=0.02)
