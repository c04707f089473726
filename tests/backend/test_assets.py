"""Whole assets: convert, the extension, compressed input, and the commands on the result."""

import json
from dataclasses import replace
from pathlib import Path

import alktx2
import jsonschema
import meshopt
import numpy as np
import pytest
import scenes
import shapes

import hktex
from hktex.cli.main import main
from hktex.gltf.document import KERNELS, Document
from hktex.gltf.kernel_meshes import read_kernel_meshes
from hktex.gltf.primitives import read_primitive

pytestmark = pytest.mark.slow

SCHEMA = json.loads(
    (Path(__file__).resolve().parents[2] / "docs" / "HKTEX_kernels.schema.json").read_text()
)


def run(capsys, *words):
    code = main([*map(str, words), "--json"])
    return code, json.loads(capsys.readouterr().out)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("asset")
    source = scenes.whole_scene(folder / "source.glb")
    result = hktex.convert(source, preset="draft", images="never")
    (folder / "out.glb").write_bytes(result.data)
    return source, folder / "out.glb", result


def test_the_scene_is_kept_and_what_nothing_needs_is_gone(pair):
    source, out = (Document(path) for path in pair[:2])
    for key in ("nodes", "scenes", "cameras"):
        assert out.json[key] == source.json[key]
    assert out.json["animations"][0]["channels"] == source.json["animations"][0]["channels"]
    skin, leaf, *_ = out.json["materials"]
    assert skin["extensions"] == source.json["materials"][0]["extensions"]
    assert skin["pbrMetallicRoughness"] == {
        "baseColorFactor": [1] * 4,
        "metallicFactor": 0,
        "roughnessFactor": 0.625,
    }
    assert (leaf["alphaMode"], leaf["doubleSided"], "doubleSided" in skin) == ("MASK", True, False)
    assert (pair[2].kept_materials, len(out.json["images"])) == (["palette"], 1)
    assert "cannot hold its iridescenceThicknessTexture" in pair[2].notes[0]
    assert KERNELS not in out.json["extensionsRequired"]
    body = read_primitive(out, out.json["meshes"][0]["primitives"][0])
    assert set(body.attributes) == {"POSITION", "NORMAL", "COLOR_0", "JOINTS_0", "WEIGHTS_0"}
    assert len(body.positions) == 25
    assert body.targets[0]["POSITION"][:, 2] == pytest.approx(0.2 * body.positions[:, 1], abs=1e-4)
    assert body.attributes["WEIGHTS_0"][:, 1] == pytest.approx(
        0.1 + 0.8 * body.positions[:, 1], abs=1e-4
    )
    assert len(pair[2].data) < pair[0].stat().st_size / 3


def test_the_extension_follows_its_schema(pair):
    meshes = Document(pair[1]).json["meshes"]
    for kind, holder in [("mesh", meshes[1]), ("primitive", meshes[1]["primitives"][1])]:
        schema = SCHEMA["$defs"][kind]
        jsonschema.validate(holder["extensions"][KERNELS], schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate({}, schema)
    assert set(holder["extensions"][KERNELS]["channels"]) == {"colour", "emission"}


def test_info_render_compare_and_bake_take_it(pair, tmp_path, capsys):
    source, out, result = pair
    assert run(capsys, "info", out)[1]["kernels"] == result.summary()["kernels"]
    assert (
        run(
            capsys,
            "render",
            out,
            "-o",
            tmp_path / "a.png",
            "--size",
            32,
            "--samples",
            1,
            "--mode",
            "outlines",
        )[0]
        == 0
    )
    assert (
        run(capsys, "compare", source, out, "--size", 192, "--light", "unlit", "--samples", 16)[1][
            "psnr"
        ]
        > 38
    )
    assert run(capsys, "bake", out, "-o", tmp_path / "plain.glb", "--resolution", 1024)[0] == 0
    plain, original = Document(tmp_path / "plain.glb"), Document(source)
    assert plain.json["nodes"] == original.json["nodes"]
    assert not {KERNELS, "KHR_draco_mesh_compression"} & {*plain.json["extensionsUsed"]}
    assert [own["name"] for own in plain.json["materials"]] == ["palette", "skin", "leaf", "floor"]
    assert "normalTexture" in plain.json["materials"][1]
    baked, kernels = hktex.read_model(tmp_path / "plain.glb"), read_kernel_meshes(Document(out))[0]
    points = shapes.points(kernels.texture.mesh)
    assert shapes.psnr(baked.sampler()(*points), kernels.texture.sample(*points)) > 42


def test_a_reordered_mesh_is_refused_by_name(pair, tmp_path, capsys):
    path = scenes.rewritten(
        pair[1],
        tmp_path / "other.glb",
        lambda one, data: (replace(one, faces=one.faces[::-1]), data),
    )
    assert "fitted to a different mesh" in run(capsys, "info", path)[1]["error"]


def test_a_size_bounds_the_whole_file(pair, tmp_path, capsys):
    out = tmp_path / "small.glb"
    assert run(capsys, "convert", pair[0], "-o", out, "--max-kb", 14, "--preset", "draft")[0] == 0
    assert 11_000 < out.stat().st_size <= 14_000
    assert (
        "Allow a larger size"
        in run(capsys, "convert", pair[0], "-o", out, "--max-kb", 2)[1]["error"]
    )
    assert "also an input" in run(capsys, "convert", out, "-o", out)[1]["error"]


def test_a_batch_converts_other_formats_and_converted_files(pair, tmp_path, capsys):
    shapes.write_obj(tmp_path / "in", image=shapes.picture(128))
    (tmp_path / "in" / "again.glb").write_bytes(pair[2].data)
    code, report = run(
        capsys,
        "batch",
        tmp_path / "in",
        "-o",
        tmp_path / "out",
        "--format",
        "glb",
        "--max-kb",
        15,
        "--preset",
        "draft",
    )
    assert (code, report["done"]) == (0, 2)
    assert len(read_kernel_meshes(Document(tmp_path / "out" / "again.glb"))) == 2
    with pytest.raises(hktex.HKTexError, match="hktex bake"):
        hktex.read_model(pair[1])


def test_meshopt_and_ktx2_input_is_read(tmp_path):
    image = shapes.QUADRANTS.repeat(8, 0).repeat(8, 1)
    document = shapes.gltf_document(image)
    wanted = hktex.read_model(shapes.write_json(tmp_path / "plain.gltf", document))
    packed = meshopt.encode_gltf_buffer(wanted.mesh.vertices.astype(np.float32), "ATTRIBUTES")
    document["buffers"] += [{"uri": shapes.data_uri(packed), "byteLength": len(packed)}]
    document["buffers"][0] = {"byteLength": 48}
    view = {
        "buffer": len(document["buffers"]) - 1,
        "byteLength": len(packed),
        "byteStride": 12,
        "count": 4,
        "mode": "ATTRIBUTES",
    }
    document["bufferViews"][0]["extensions"] = {"EXT_meshopt_compression": view}
    document["images"] = [
        {
            "uri": shapes.data_uri(
                alktx2.encode_bytes_to_ktx2(scenes.png(image), codec="uastc", mime="image/png")
            )
        }
    ]
    document["textures"] = [{"extensions": {"KHR_texture_basisu": {"source": 0}}}]
    document["extensionsRequired"] = ["EXT_meshopt_compression", "KHR_texture_basisu"]
    got = hktex.read_model(shapes.write_json(tmp_path / "packed.gltf", document))
    points = shapes.points(wanted.mesh)
    assert np.array_equal(got.mesh.vertices, wanted.mesh.vertices)
    assert shapes.psnr(got.sampler()(*points), wanted.sampler()(*points)) > 40
    view["count"] = 10**8
    with pytest.raises(hktex.HKTexError, match="impossible size"):
        hktex.read_model(shapes.write_json(tmp_path / "packed.gltf", document))
