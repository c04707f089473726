"""A conversion is never the worse choice, and changes nothing in silence."""

import gzip
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scenes
import shapes
from PIL import Image
from scenes import Builder

import hktex
from hktex.assets.baking import baked_glb
from hktex.channels import channel_slices
from hktex.cli.main import main
from hktex.gltf.compression import DRACO, MESHOPT
from hktex.gltf.document import KERNELS, Document
from hktex.gltf.kernel_meshes import read_kernel_meshes
from hktex.gltf.primitives import read_primitive
from hktex.sources.readers.images import mime_type

pytestmark = pytest.mark.slow


def converted(source, **options):
    result = hktex.convert(source, **{"preset": "draft", "pixels": 256, **options})
    return result, Document(source.with_name("out.glb"), result.data)


def first_primitive(document, mesh=0):
    return read_primitive(document, document.json["meshes"][mesh]["primitives"][0])


def single(path, make=lambda builder: builder.hill(builder.paint()), *extensions):
    builder = Builder()
    builder.place(make(builder))
    return builder.save(path / "in.glb", *extensions)


@pytest.mark.parametrize("kind", ["avif", "webp"])
def test_variants_get_small_images_that_keep_the_look(tmp_path, kind):
    source = scenes.with_variants(tmp_path / "shoe.glb", 256)
    result, out = converted(source, images=kind)
    assert len(result.data) < source.stat().st_size / 15
    assert [one["reason"] for one in result.materials] == ["it is one of several variants"] * 3
    assert all(kind in one["got"].lower() for one in result.materials)
    # Whoever reads no AVIF gets a thumbnail, so the file still opens.
    assert "EXT_texture_avif" not in out.json["extensionsRequired"]
    (tmp_path / "out.glb").write_bytes(result.data)
    points = np.random.default_rng(0).random((2000, 2))
    found = []
    for document in (Document(source), out):
        texture = document.json["textures"][2]
        image = document.image(
            next(iter(texture.get("extensions", {}).values()), texture)["source"]
        )
        rows, columns = (points * image.shape[:2]).astype(int).T
        found.append(image[rows, columns, :3] / 255)
    assert shapes.psnr(*found) > 30


def test_the_other_commands_take_a_result_without_kernels(tmp_path, capsys):
    source, out = scenes.with_variants(tmp_path / "shoe.glb", 128), tmp_path / "out.glb"
    out.write_bytes(converted(source)[0].data)
    for words, key, least in (
        (["info", out], "images", 3),
        (["compare", out, source, "--size=176", "--samples=1", "--light=unlit"], "psnr", 33),
    ):
        assert main([*map(str, words), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)[key] >= least
    assert main(["bake", str(out), "-o", str(tmp_path / "plain.glb")]) == 0


def test_an_image_that_is_already_small_stays_as_it_is(tmp_path):
    source = single(tmp_path, lambda builder: builder.hill(builder.paint(shapes.QUADRANTS)))
    result, out = converted(source)
    assert out.image_file(0) == scenes.png(shapes.QUADRANTS)
    assert result.materials[0]["got"] == "images: unchanged"


def test_noise_gets_images_unless_they_are_forbidden(tmp_path):
    noise = 255 * np.random.default_rng(0).integers(0, 2, (64, 64, 1), np.uint8).repeat(3, 2)
    source = single(tmp_path, lambda builder: builder.hill(builder.paint(noise)))
    with_images, _ = converted(source, pixels=128)
    with_kernels, out = converted(source, pixels=128, images="never")
    assert "smaller than its kernels" in with_images.notes[0]
    assert len(with_images.data) < source.stat().st_size < len(with_kernels.data)
    assert "images" not in out.json
    assert "larger than its source, as its kernels" in with_kernels.notes[-1]


@pytest.mark.parametrize("geometry", ["draco", "meshopt", "none"])
def test_morph_targets_stay_small_and_on_their_vertices(tmp_path, geometry):
    source = scenes.with_morphs(tmp_path / "face.glb")
    result, out = converted(source, geometry=geometry, images="never")
    assert (DRACO in out.json["extensionsUsed"]) == (geometry == "draco")
    assert geometry != "none" or MESHOPT[0] not in out.json["extensionsUsed"]
    assert len(result.data) < source.stat().st_size / (8 if geometry == "none" else 20)
    before, after = first_primitive(Document(source)), first_primitive(out)
    rows = np.linalg.norm(after.positions[:, None] - before.positions, axis=2).argmin(1)
    for old, new in zip(before.targets, after.targets, strict=True):
        assert np.abs(new["POSITION"] - old["POSITION"][rows]).max() < 3e-4
    assert read_kernel_meshes(out)[0].texture.kernels > 0


def test_a_long_animation_shrinks_and_keeps_its_poses(tmp_path):
    source = scenes.with_long_animation(tmp_path / "mill.glb", 4)
    result, out = converted(source, pixels=1024)
    before = Document(source)
    assert len(gzip.compress(result.data)) < len(gzip.compress(source.read_bytes())) / 4
    samplers = (one.json["animations"][0]["samplers"] for one in (before, out))
    for old, new in zip(*samplers, strict=True):
        times, wanted = before.accessor(old["input"])[:, 0], before.accessor(old["output"])
        kept, values = out.accessor(new["input"])[:, 0], out.accessor(new["output"])
        got = np.column_stack([np.interp(times, kept, column) for column in values.T])
        assert np.abs(got - wanted).max() < 5e-4
        assert kept[-1] == times[-1]


def test_a_shape_is_stored_once_and_copies_share_their_kernels(tmp_path):
    builder = Builder()
    paints = [builder.paint(scenes.blotches(seed=seed)) for seed in range(2)]
    chair = builder.hill(0, 20)
    for number, paint in enumerate([*paints, paints[0]]):
        builder.place(
            chair | {"material": paint}, translation=[number, 0, 0], scale=[1 + number] * 3
        )
    _, out = converted(builder.save(tmp_path / "chairs.glb"), images="never")
    meshes = out.json["meshes"]
    assert len({mesh["primitives"][0]["extensions"][DRACO]["bufferView"] for mesh in meshes}) == 1
    files = [mesh["extensions"][KERNELS]["bufferView"] for mesh in meshes]
    assert files[0] == files[2] != files[1]
    assert max(out.json["materials"][0]["pbrMetallicRoughness"]["baseColorFactor"][:3]) < 0.9


@pytest.mark.parametrize("geometry", ["draco", "meshopt"])
def test_blended_cards_keep_their_order_and_both_windings_stay(tmp_path, geometry):
    card = shapes.grid(2)
    depths = [0.0, 0.3, 0.1, 0.2]
    vertices = np.concatenate([card.vertices + [0, 0, depth] for depth in depths])
    faces = np.concatenate([card.faces + 9 * number for number in range(4)])
    builder = Builder()
    builder.place(builder.surface(builder.paint(alphaMode="BLEND"), vertices, faces))
    both = np.concatenate([card.faces, card.faces[:, ::-1]])
    builder.place(builder.surface(builder.paint(), card.vertices, both))
    _, out = converted(builder.save(tmp_path / "cards.glb"), geometry=geometry)
    cards, leaf = first_primitive(out), first_primitive(out, 1)
    assert cards.positions[cards.faces[:, 0], 2] == pytest.approx(np.repeat(depths, 8), abs=1e-3)
    assert sorted(leaf.corner_normals()[:, 0, 2].round()) == [-1] * 8 + [1] * 8


def test_uvs_that_no_image_uses_go_with_a_note_or_stay_on_request(tmp_path):
    uvs = shapes.grid(8).vertices[:, :2] / 2
    source = single(tmp_path, lambda builder: builder.hill(builder.paint(), TEXCOORD_1=uvs))
    result, out = converted(source, images="never")
    assert "TEXCOORD_1" not in first_primitive(out).attributes
    assert any("--keep-uvs" in note for note in result.notes)
    result, out = converted(source, images="never", keep_uvs=True)
    kept = first_primitive(out)
    assert kept.attributes["TEXCOORD_1"] == pytest.approx(kept.positions[:, :2] / 2, abs=2e-4)
    assert not any("--keep-uvs" in note for note in result.notes)
    assert not any("--keep-uvs" in note for note in converted(single(tmp_path))[0].notes)


def test_an_extension_that_could_point_at_data_is_refused_and_a_harmless_one_stays(tmp_path):
    builder = Builder()
    builder.place(builder.hill(builder.paint()))
    builder.json["extensions"] = {"ACME_tag": {"label": "chair", "mass": 2.5}}
    _, out = converted(builder.save(tmp_path / "tagged.glb", "ACME_tag"))
    assert out.json["extensions"] == builder.json["extensions"]
    builder.json["extensions"] = {"VRM": {"meta": {"texture": 0}}}
    with pytest.raises(hktex.HKTexError, match="uses VRM"):
        converted(builder.save(tmp_path / "avatar.glb", "VRM"))


def test_an_animation_pointer_keeps_its_type(tmp_path):
    builder = Builder()
    builder.place(builder.hill(builder.paint()))
    pointer = {"pointer": "/nodes/0/extensions/KHR_node_visibility/visible"}
    target = {"path": "pointer", "extensions": {"KHR_animation_pointer": pointer}}
    builder.animate(target, [0, 1, 2], [[1], [0], [1]], interpolation="STEP")
    flags = builder.other_accessor(np.uint8([[1], [0], [1]]))
    builder.json["animations"][0]["samplers"][0]["output"] = flags
    _, out = converted(builder.save(tmp_path / "blink.glb", "KHR_animation_pointer"))
    values = out.stored(out.json["animations"][0]["samplers"][0]["output"])
    assert (values.dtype, values.ravel().tolist()) == (np.uint8, [1, 0, 1])


def test_bytes_that_are_no_image_are_never_copied(tmp_path):
    builder = Builder()
    builder.place(builder.hill(builder.paint()))
    builder.add("materials", {"emissiveTexture": {"index": builder.texture(b"a private note")}})
    source = builder.save(tmp_path / "in.glb")
    for images in ("avif", "never"):
        with pytest.raises(hktex.HKTexError, match="not an image"):
            converted(source, images=images)


def test_claims_of_gigabytes_are_refused_before_they_are_met(tmp_path):
    builder = Builder()
    hill = builder.hill(builder.paint())
    empty = {"componentType": 5126, "count": 20_000_000, "type": "VEC3"}
    builder.place(hill | {"targets": [{"POSITION": builder.add("accessors", empty)}]})
    with pytest.raises(hktex.HKTexError, match="has no data for them"):
        converted(builder.save(tmp_path / "empty.glb"))
    with pytest.raises(hktex.HKTexError, match="claims 1 triangles and 60,000,000 vertices"):
        converted(scenes.with_greedy_draco(tmp_path / "draco.glb"))


def normals_of(path, rotation=0.0, **node):
    """Return the world's normals of a square whose normal map leans to the picture's right."""
    builder, square = Builder(), shapes.grid(1)
    info = {"index": builder.texture(scenes.png(np.full((4, 4, 3), [200, 128, 230], np.uint8)))}
    info["extensions"] = {"KHR_texture_transform": {"rotation": rotation}}
    uvs = square.vertices[:, :2] * [1, -1] + [0, 1]
    paint = builder.paint(normalTexture=info)
    builder.place(builder.surface(paint, square.vertices, square.faces, TEXCOORD_0=uvs), **node)
    source = hktex.read_model(builder.save(path / "square.glb"))
    texture = hktex.fit_model(source, kernels=20, preset="draft")
    return texture.sample_normals(*shapes.points(source.mesh, 50)).mean(0)


def test_bumps_turn_with_their_picture_and_a_mirrored_node_faces_out(tmp_path):
    x, y, z = normals_of(tmp_path)
    assert (x, y, z) == pytest.approx([0.58, 0, 0.82], abs=0.02)
    # The picture's u is then the mesh's v, which runs down.
    assert normals_of(tmp_path, np.pi / 2) == pytest.approx([0, -x, z], abs=0.02)
    assert normals_of(tmp_path, scale=[-1, 1, 1]) == pytest.approx([-x, 0, z], abs=0.02)
    assert normals_of(tmp_path, np.pi / 2, scale=[-1, 1, 1]) == pytest.approx([0, -x, z], abs=0.02)


def test_a_bake_has_tangents_for_a_coat_and_takes_a_file_without_kernels(tmp_path):
    def coated(builder):
        bumps = {"index": builder.texture(scenes.png(shapes.bumps(128)))}
        coat = {"clearcoatFactor": 1, "clearcoatNormalTexture": bumps}
        paint = builder.paint(extensions={"KHR_materials_clearcoat": coat})
        return builder.surface(paint, shapes.grid(2).vertices, shapes.grid(2).faces)

    _, out = converted(single(tmp_path, coated, "KHR_materials_clearcoat"), images="never")
    baked = Document(out.path, baked_glb(out, 64))
    assert {"NORMAL", "TANGENT"} <= first_primitive(baked).attributes.keys()
    _, out = converted(scenes.with_variants(tmp_path / "shoe.glb", 128))
    baked = Document(out.path, baked_glb(out, 64))
    assert {mime_type(baked.image_file(index)) for index in range(3)} == {"image/png"}


@pytest.mark.parametrize(
    ("words", "holds"),
    [
        (["--kernels", "60"], lambda report: 30 < report["kernels"] <= 60),
        (["--target-psnr", "25"], lambda report: all(m["psnr"] > 25 for m in report["meshes"])),
        (["--colour-only"], lambda report: "Only the colour" in " ".join(report["notes"])),
        (["--set", "no_such=1"], lambda report: "no_such" in report["error"]),
        (["--model", "spectral"], lambda report: "local model" in report["error"]),
    ],
)
def test_convert_takes_the_flags_of_a_fit(tmp_path, capsys, words, holds):
    builder = Builder()
    for number in range(2):
        builder.place(builder.hill(builder.paint(scenes.blotches(seed=number)), 3 + number))
    source = builder.save(tmp_path / "in.glb")
    main(["convert", str(source), "--json", "--preset=draft", "--images=never", *words])
    assert holds(json.loads(capsys.readouterr().out))


def test_a_reader_that_leaves_early_gets_no_traceback(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "hktex", "info", tmp_path / "missing.hktex", "--json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode != 0
    assert "BrokenPipe" not in done.stderr


def test_a_small_label_on_a_plain_wall_outlasts_the_choice_of_images(tmp_path):
    pixels = np.full((1024, 1024, 3), 200, np.uint8)
    pixels[500:524, 500:524] = 60
    pixels[504:520:4, 504:520] = 255
    builder = Builder()
    builder.place(builder.hill(builder.paint(pixels)))
    _, out = converted(builder.save(tmp_path / "in.glb"), plain=True, pixels=1024)
    shown = (
        Image.open(io.BytesIO(out.image_file(0)))
        .convert("RGB")
        .resize((1024, 1024), Image.BILINEAR)
    )
    label = np.s_[500:524, 500:524]
    assert np.abs(np.asarray(shown, float) - pixels)[label].mean() < 30


@pytest.mark.parametrize("mode", ["BLEND", "MASK"])
def test_parts_of_a_kit_keep_their_own_even_values_under_one_material(tmp_path, mode):
    # The atlas's left half is a clear, smooth dielectric, and its right half opaque, rough metal.
    halves = np.tile(np.repeat([0, 255], 32).astype(np.uint8), (64, 1))
    builder = Builder()
    material = builder.paint(np.dstack([scenes.blotches(64), halves]), alphaMode=mode)
    builder.json["materials"][material]["pbrMetallicRoughness"] |= {
        "metallicRoughnessTexture": {"index": builder.texture(scenes.png(np.dstack([halves] * 3)))},
        "metallicFactor": 1,
    }
    for half in (0, 1):
        uvs = shapes.grid(8).vertices[:, :2] * [0.3, 1] + [0.1 + half / 2, 0]
        builder.place(builder.hill(material, TEXCOORD_0=uvs), translation=[2 * half, 0, 0])
    _, out = converted(builder.save(tmp_path / "kit.glb"), images="never")

    (shared,) = (one["pbrMetallicRoughness"] for one in out.json["materials"])
    factors = {"alpha": shared["baseColorFactor"][3]}
    factors |= {name: shared[f"{name}Factor"] for name in ("roughness", "metallic")}
    for half, part in read_kernel_meshes(out).items():
        points = part.texture.mesh.random_points(100, np.random.default_rng(0))
        values = part.texture.sample_all(*points)
        columns = channel_slices(part.texture.channels)
        for name, factor in factors.items():
            shown = values[:, columns[name]] if name in part.channels[0] else factor
            assert shown == pytest.approx(half, abs=0.01)
