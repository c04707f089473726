"""What real scenes have, and generated ones seldom do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scenes
import shapes
from scenes import Builder
from test_conversion import converted, first_primitive, single

import hktex
from hktex.gltf.primitives import read_primitive
from hktex.sources.readers.images import mime_type

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("degrees", "keys"), [(360, 61), (720, 61), (-180, 31), (360, 5), (3600, 400), (359.99, 3)]
)
def test_a_steady_spin_keeps_its_way_and_its_turns(tmp_path, degrees, keys):
    builder = Builder()
    wheel = builder.place(builder.hill(builder.add("materials", {})))
    halves = np.radians(np.linspace(0, degrees, keys)) / 2
    turns = np.column_stack([0 * halves, np.sin(halves), 0 * halves, np.cos(halves)])
    builder.animate({"node": wheel, "path": "rotation"}, np.arange(keys), turns)
    _, out = converted(builder.save(tmp_path / "wheel.glb"))
    _, y, _, w = out.accessor(out.json["animations"][0]["samplers"][0]["output"]).astype(float).T
    cosines, sines = w[:-1] * w[1:] + y[:-1] * y[1:], w[:-1] * y[1:] - y[:-1] * w[1:]
    assert np.degrees(2 * np.arctan(sines / cosines)).sum() == pytest.approx(degrees, abs=0.1)


@pytest.mark.parametrize("geometry", ["draco", "meshopt", "none"])
@pytest.mark.parametrize("size", [1e-6, 0])
def test_a_primitive_or_a_mesh_that_rounds_to_nothing_converts(tmp_path, geometry, size):
    builder, square = Builder(), shapes.grid(1)
    speck = builder.surface(builder.paint(), size * square.vertices, square.faces)
    builder.place(builder.hill(builder.paint(scenes.blotches(seed=1))), speck)
    builder.place(speck)
    result, out = converted(builder.save(tmp_path / "room.glb"), geometry=geometry, images="never")
    assert [len(mesh["primitives"]) for mesh in out.json["meshes"]] == [2, 1]
    assert result.look_psnr > 35


@pytest.mark.parametrize("differing", ["NORMAL", "COLOR_0", "target"])
def test_a_few_faces_on_top_of_others_cost_little_and_keep_their_own_values(tmp_path, differing):
    flat = shapes.grid(60)
    sizes = []
    for repeats in (0, 20):
        again = flat.faces[np.arange(repeats) * 301].ravel()
        is_copy = np.arange(len(flat.vertices) + len(again))[:, None] >= len(flat.vertices)
        values = np.where(is_copy, [0.6, 0, 0.8], [0, 0, 1.0])
        faces = np.r_[flat.faces.ravel(), np.flatnonzero(is_copy)]
        builder = Builder()
        vertices = np.r_[flat.vertices, flat.vertices[again]]
        given = {} if differing == "target" else {differing: values}
        entry = builder.surface(builder.add("materials", {}), vertices, faces, **given)
        if differing == "target":
            entry["targets"] = [{"POSITION": builder.accessor(is_copy * values, False, True)}]
        builder.place(entry)
        result, out = converted(builder.save(tmp_path / "part.glb"))
        sizes.append(len(result.data))
    assert sizes[1] < sizes[0] + 2000
    got = first_primitive(out)
    values = got.targets[0]["POSITION"] if got.targets else got.attributes[differing]
    assert (values[got.faces][..., 0] > 0.5).all(1).sum() == 20


@pytest.mark.parametrize("is_own_mesh", [False, True])
@pytest.mark.parametrize("geometry", ["draco", "meshopt"])
def test_a_decal_stays_in_front_of_its_wall(tmp_path, is_own_mesh, geometry):
    turn = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    turn *= np.sign(np.linalg.det(turn))
    wall, decal = shapes.grid(90), shapes.grid(3)
    builder = Builder()
    entries = [
        builder.surface(builder.add("materials", {}), vertices @ turn, mesh.faces, NORMAL=normals)
        for mesh, vertices in ((wall, 10 * wall.vertices), (decal, decal.vertices + [4, 4, 1e-4]))
        for normals in [np.tile(turn[2], (len(vertices), 1))]
    ]
    for group in zip(entries) if is_own_mesh else [entries]:
        builder.place(*group)
    _, out = converted(builder.save(tmp_path / "wall.glb"), geometry=geometry)
    behind, before = (
        read_primitive(out, entry).positions @ turn[2]
        for mesh in out.json["meshes"]
        for entry in mesh["primitives"]
    )
    assert before.min() > behind.max()


def test_an_installation_that_cannot_keep_compiled_code_still_runs(tmp_path):
    package = shutil.copytree(
        Path(hktex.__file__).parent, tmp_path / "hktex", ignore=lambda *_: ["__pycache__"]
    )
    # A file in a folder's place stops root too.
    for path in [*package.rglob("__init__.py")]:
        path.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    source = single(tmp_path, lambda builder: builder.hill(builder.add("materials", {})))
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path / "home"))
    command = [sys.executable, "-m", "hktex", "convert", source, "-o", "out.glb", "--pixels=64"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | homes, capture_output=True)
    assert done.returncode == 0 and b"NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.parametrize(
    ("on_node", "on_root"),
    [
        ({"collider": {"shape": 0}}, {"shapes": [{"type": "box", "size": [1, 1, 1]}]}),
        ({"body": {"mass": 1, "mesh": 0, "connectedNode": 0}}, {}),
        ({"emitter": 0}, {"emitters": [{"source": 0}], "sources": [{"gain": 1}]}),
    ],
)
def test_an_extension_that_points_at_nodes_meshes_or_its_own_lists_stays(
    tmp_path, on_node, on_root
):
    builder = Builder()
    builder.place(builder.hill(builder.paint()), extensions={"ACME_game": on_node})
    builder.json["extensions"] = {"ACME_game": on_root}
    _, out = converted(builder.save(tmp_path / "level.glb", "ACME_game"))
    assert out.json["nodes"][0]["extensions"] == {"ACME_game": on_node}
    assert out.json["extensions"] == {"ACME_game": on_root}


def test_an_extension_with_data_of_its_own_and_an_avatar_are_refused_by_name(tmp_path):
    for members in ({"lightmapTexture": {"index": 0}}, {"bufferView": 0}, {"heights": None}):
        builder = Builder()
        builder.place(builder.hill(builder.paint()))
        spare = builder.accessor(np.ones((5, 3))) if "heights" in members else None
        builder.json["extensions"] = {"ACME_data": members if spare is None else {"heights": spare}}
        with pytest.raises(hktex.HKTexError, match="uses ACME_data"):
            converted(builder.save(tmp_path / "level.glb", "ACME_data"))
    with pytest.raises(hktex.HKTexError, match="is a VRM avatar"):
        converted(single(tmp_path).rename(tmp_path / "girl.VRM"))


@pytest.mark.parametrize("images", ["never", "avif"])
def test_a_converted_file_that_is_converted_again_loses_nothing(tmp_path, images):
    source = (
        scenes.with_variants(tmp_path / "in.glb", 128) if images == "avif" else single(tmp_path)
    )
    first = converted(source, images=images)[0]
    (tmp_path / "first.glb").write_bytes(first.data)
    again = hktex.convert(tmp_path / "first.glb")
    assert again.data == first.data and "converted before" in again.notes[0]


def test_an_image_with_alpha_is_never_avif(tmp_path):
    rng = np.random.default_rng(0)
    # The grain is grey, as lossy WebP halves the chroma, and the source's PNG would then stay.
    grain = rng.normal(128, 25, (128, 128, 1)).clip(0, 255)
    pixels = np.dstack([grain.repeat(3, 2), scenes.blotches(128)[..., 0]])
    source = single(
        tmp_path, lambda one: one.hill(one.paint(pixels.astype(np.uint8), alphaMode="BLEND"))
    )
    _, out = converted(source, pixels=512)
    assert [mime_type(out.image_file(0))] * len(out.json["images"]) == ["image/webp"]


def test_a_plain_glb_needs_nothing_and_has_small_core_images(tmp_path):
    builder = Builder()
    clear = np.dstack([scenes.blotches(512, 1), scenes.blotches(512, 2)[..., 0]])
    builder.place(builder.hill(builder.paint(scenes.blotches(1024))))
    places = {"TRANSLATION": scenes.floats(builder, [[1, 0, 0], [0, 1, 0]])}
    listed = {"EXT_mesh_gpu_instancing": {"attributes": places}}
    builder.place(builder.hill(builder.paint(clear, alphaMode="BLEND")), extensions=listed)
    source = builder.save(tmp_path / "in.glb", *listed)
    result, out = converted(source, plain=True)
    assert not {"extensionsUsed", "extensionsRequired"} & out.json.keys()
    assert [mime_type(out.image_file(index)) for index in (0, 1)] == ["image/jpeg", "image/png"]
    assert sum("mesh" in node for node in out.json["nodes"]) == 3
    assert len(result.data) < source.stat().st_size / 20
    assert result.look_psnr > result.look - 1
    with pytest.raises(hktex.HKTexError, match="made for a quality"):
        hktex.convert(source, plain=True, max_bytes=9000)
