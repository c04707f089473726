"""The JavaScript decoder, and the three.js plugin's pictures."""

from dataclasses import replace

import looks
import numpy as np
import pytest
import scenes
import snapshots
from browser import WEB, psnr, reduced, validation_errors
from PIL import Image
from playwright.sync_api import Error

import hktex
from hktex.assets.baking import baked_glb
from hktex.assets.viewable import decompressed
from hktex.cli.main import main
from hktex.codec import container
from hktex.gltf.document import Document

GOLDEN = WEB.parent / "tests" / "golden"


def sampled(stage, path, expected):
    return np.array(
        stage.call(
            "sample",
            stage.url(path),
            expected["faces"].tolist(),
            expected["barycentrics"].tolist(),
            None,
        )
    )


@pytest.mark.parametrize("name", ["local", "copies", "whole"])
def test_the_decoder_gives_the_golden_values(stage, name):
    expected = np.load(GOLDEN / f"{name}.npz")
    assert (
        np.abs(sampled(stage, GOLDEN / f"{name}.hktex", expected) - expected["values"]).max()
        < 0.1 / 255
    )


def test_damaged_data_gives_an_error_of_its_own_or_values(stage, tmp_path):
    data, rng = (GOLDEN / "whole.hktex").read_bytes(), np.random.default_rng(0)
    parts = container.unpack(data, "It")
    expected = {key: values[:3] for key, values in np.load(GOLDEN / "whole.npz").items()}
    refused = [data[:-9], data[:40] + b"x" + data[41:], (GOLDEN / "spectral.hktex").read_bytes()]
    for changes in (
        {"kernels": 3_000_000},
        {"sheets": 5000},
        {"vectors": 9},
        {"channels": [["colour", 99]]},
        {"ranges": {"colour": 1}},
    ):
        refused.append(container.pack(parts._replace(header=replace(parts.header, **changes))))
    others = []
    for place in rng.integers(len(parts.payload), size=60):
        payload = parts.payload[:place] + rng.bytes(2) + parts.payload[place + 2 :]
        others.append(container.pack(parts._replace(payload=payload)))
    for variant in refused + others:
        (tmp_path / "bad.hktex").write_bytes(variant)
        try:
            assert np.isfinite(sampled(stage, tmp_path / "bad.hktex", expected)).all()
            assert variant in others
        except Error as error:
            assert "HKTexError" in error.message or "UnsuitableError" in error.message


def test_khronos_finds_no_error(pair, tmp_path):
    document = Document(pair[1])
    (tmp_path / "baked.glb").write_bytes(baked_glb(document, 128))
    (tmp_path / "plain.glb").write_bytes(decompressed(document))
    assert validation_errors(*pair, tmp_path / "baked.glb", tmp_path / "plain.glb") == {}
    (tmp_path / "bad.glb").write_bytes(pair[1].read_bytes().replace(b'"scene":0', b'"scene":7'))
    assert validation_errors(tmp_path / "bad.glb")


def test_a_posed_scene_with_shadows_looks_like_its_source_near_and_far(stage, pair):
    stage.load(pair[0], frame=True, time=0.5, shadows=True)
    # A look is defined on supersampled pictures. At one sample a pixel, the source's own aliasing
    # would count against the kernels.
    wanted, mipmapped = reduced(stage.picture(1536), 2), stage.picture(96)
    stage.load(pair[1], time=0.5, shadows=True)
    assert psnr(wanted, reduced(stage.picture(1536), 2)) > 35
    assert psnr(reduced(wanted, 8), stage.picture(96)) > psnr(reduced(wanted, 8), mipmapped) - 2
    assert not [message for message in stage.messages if "rror" in message or "fallback" in message]


def test_without_the_plugin_or_on_a_changed_mesh_the_fallback_shows(stage, pair, tmp_path):
    stage.load(pair[0], frame=True)
    wanted = stage.picture(128)
    stage.load(pair[1], plugin=False)
    fallback = stage.picture(128)
    assert 14 < psnr(wanted, fallback) < 30

    def rounded(primitive):
        return replace(
            primitive,
            attributes=primitive.attributes
            | {"POSITION": np.round(primitive.positions * 200) / 200},
        )

    for change in (lambda one: replace(one, faces=one.faces[::-1]), rounded):
        stage.messages.clear()
        stage.load(
            scenes.rewritten(
                pair[1],
                tmp_path / "other.glb",
                lambda one, data, change=change: (change(one), data),
            )
        )
        assert sum("shows its fallback" in message for message in stage.messages) == 2
        assert psnr(fallback, stage.picture(128)) > 30
    stage.messages.clear()
    with pytest.raises(Error, match="checksum"):
        stage.load(
            scenes.rewritten(
                pair[1],
                tmp_path / "bad.glb",
                lambda one, data: (one, data[:-1] + bytes([data[-1] ^ 1])),
            )
        )


@pytest.mark.parametrize("light", ["unlit", "1"])
def test_a_glb_from_photographs_is_valid_and_shows_its_kernels(stage, tmp_path, light):
    views = [snapshots.view(camera, snapshots.light(camera)) for camera in snapshots.cameras(8)]
    mesh, out = snapshots.saved(tmp_path, views), tmp_path / "scan.glb"
    words = (
        "fit-views",
        mesh,
        "--cameras",
        tmp_path,
        "--light",
        light,
        "--preset=draft",
        "--kernels=1500",
        "-o",
        out,
    )
    assert main(list(map(str, words))) == 0
    (tmp_path / "baked.glb").write_bytes(baked_glb(Document(out), 512))
    assert not validation_errors(out)
    stage.load(tmp_path / "baked.glb")
    wanted = stage.picture(256)
    stage.load(out)
    assert wanted[wanted[..., 3] > 0.5, :3].std() > 0.1 and psnr(wanted, stage.picture(256)) > 28


@pytest.mark.parametrize("geometry", ["draco", "meshopt", "none"])
@pytest.mark.parametrize(
    "make", [scenes.with_variants, scenes.with_morphs, scenes.with_long_animation]
)
def test_variants_morphs_and_animations_are_valid_and_look_the_same(
    stage, tmp_path, make, geometry
):
    source, out = make(tmp_path / "in.glb"), tmp_path / "out.glb"
    out.write_bytes(hktex.convert(source, geometry=geometry, pixels=192, preset="draft").data)
    (tmp_path / "baked.glb").write_bytes(baked_glb(Document(out), 64))
    assert validation_errors(out, tmp_path / "baked.glb") == {}
    wanted = looks.reference(stage, source, 192)
    # The page has no meshopt decoder of its own, so the plugin must fetch it.
    assert psnr(wanted.picture, looks.picture_of(stage, out, 192, meshopt=False)) > wanted.look - 2


def test_a_claim_of_gigabytes_is_refused_before_it_is_met(stage, tmp_path):
    with pytest.raises(Error, match="claims 1 triangles and 60000000 vertices"):
        stage.load(scenes.with_greedy_draco(tmp_path / "draco.glb"))
    builder = scenes.Builder()
    empty = builder.add("accessors", {"componentType": 5126, "count": 10**8, "type": "VEC3"})
    builder.place({"attributes": {"POSITION": empty}})
    with pytest.raises(Error, match="have no data for them"):
        stage.load(builder.save(tmp_path / "empty.glb"))


@pytest.mark.parametrize("name", ["local", "copies"])
def test_the_deprecated_members_give_the_golden_values(stage, name):
    expected = np.load(GOLDEN / f"{name}.npz")
    points = expected["faces"].tolist(), expected["barycentrics"].tolist()
    values = stage.call("sampleByRegions", stage.url(GOLDEN / f"{name}.hktex"), *points)
    assert np.abs(values - expected["values"]).max() < 0.1 / 255


@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_a_released_glb_looks_as_it_did_live_and_expanded(stage, tmp_path, release):
    """The golden picture is that of the release's own plugin."""
    path = GOLDEN / f"scene-{release}.glb"
    # Each release filters the finest detail in its own way, so that is averaged out.
    wanted = reduced(np.asarray(Image.open(path.with_suffix(".png"))) / 255, 2)
    stage.expand(path, tmp_path / "plain.glb")
    for shown, least in (path, 38), (tmp_path / "plain.glb", 33):
        stage.load(shown, frame=True, time=0.5)
        assert psnr(wanted, reduced(stage.picture(512), 4)) > least
