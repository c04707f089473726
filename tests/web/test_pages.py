"""What a page may do with a model that the plugin has loaded."""

import numpy as np
import pytest
import scenes
import shapes
from browser import psnr, reduced

import hktex

SIZE = 192


def converted(source, **options):
    out = source.with_name("out.glb")
    out.write_bytes(hktex.convert(source, images="never", **options).data)
    return source, out


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Two meshes of one material with three maps, and a cut-out."""
    builder = scenes.Builder()
    relief = {"index": builder.texture(scenes.png(shapes.bumps(256)))}
    paint = builder.paint(normalTexture=relief)
    surface = {"index": builder.texture(scenes.png(scenes.blotches(seed=1) // 2 + 100))}
    builder.json["materials"][paint]["pbrMetallicRoughness"] |= {
        "metallicRoughnessTexture": surface,
        "metallicFactor": 0.5,
    }
    y, x = np.mgrid[0:256, 0:256] - 127.5
    disc = np.dstack([scenes.blotches(seed=2), 255 * (np.hypot(x, y) < 100)]).astype(np.uint8)
    builder.place(builder.hill(paint), name="left")
    builder.place(builder.hill(paint, 5), name="right", translation=[1.1, 0, 0])
    leaf = builder.paint(disc, "leaf", alphaMode="MASK", doubleSided=True)
    builder.place(builder.hill(leaf, 3), name="leaf", translation=[0.5, 1.1, 0])
    return converted(
        builder.save(tmp_path_factory.mktemp("shop") / "in.glb"), pixels=2 * SIZE, preset="draft"
    )


def after(stage, path, action, **options):
    stage.load(path, shadows=True, **options)
    if action:
        stage.call("act", action)
    return reduced(stage.picture(2 * SIZE), 2)


@pytest.mark.parametrize(
    "action",
    [
        "factors",
        "clonedMaterial",
        "movedGeometry",
        "merged",
        "batched",
        "ownHook",
        "shadowOfANewMesh",
        "unlit",
    ],
)
def test_it_does_to_kernels_what_it_does_to_images(stage, shop, action):
    wanted = after(stage, shop[0], action, frame=True)
    assert psnr(wanted, after(stage, shop[1], action)) > 32


@pytest.mark.parametrize("action", ["copiedMaterial", "exported"])
def test_what_leaves_the_shader_behind_shows_the_fallback(stage, shop, action):
    source = after(stage, shop[0], None, frame=True)
    fallback = after(stage, shop[1], None, plugin=False)
    assert psnr(source, after(stage, shop[1], action)) > psnr(source, fallback) - 0.5


def test_a_page_may_show_the_fallback_meanwhile(stage, shop):
    wanted = after(stage, shop[1], None, frame=True)
    assert stage.load(shop[1], shadows=True, wait=False)["meshesAtFirst"] == 0
    assert psnr(wanted, reduced(stage.picture(2 * SIZE), 2)) > 60


def test_the_tables_are_light(stage, shop):
    loaded = stage.load(shop[1])
    kernels, triangles = loaded["kernels"], loaded["triangles"]
    assert 32 * kernels < loaded["tableBytes"] <= 240 * kernels + 48 * triangles


def test_a_crowded_cell_drops_no_kernel(stage, tmp_path):
    rng = np.random.default_rng(0)
    square = shapes.grid(1)
    label = rng.random((20, 20, 3))

    # The label is a mesh's one small triangle pair, beside a plain wall 900 times its area.
    wall = square.vertices * 30 + [1, 0, 0]
    builder = scenes.Builder()
    pixels = np.full((512, 512, 3), 200, np.uint8)
    pixels[:400, :400] = (255 * label).repeat(20, 0).repeat(20, 1)
    uvs = np.r_[
        square.vertices[:, :2] * 400 / 512, np.full((4, 2), 0.95) + square.vertices[:, :2] / 100
    ]
    vertices, faces = np.r_[square.vertices, wall], np.r_[square.faces, square.faces + 4]
    builder.place(builder.surface(builder.paint(pixels), vertices, faces, TEXCOORD_0=uvs))
    source, out = converted(builder.save(tmp_path / "in.glb"), kernels=1200, pixels=8192)
    stage.load(source, frame=True)
    stage.call("closeUp", [0.5, 0.5, 0], 0.45)
    wanted = stage.picture(SIZE)
    stage.load(out)
    assert wanted[..., :3].std() > 0.1
    assert psnr(wanted, stage.picture(SIZE)) > 20


def test_a_load_ends_where_workers_are_forbidden(stage, shop):
    wanted = after(stage, shop[1], None, frame=True)
    with stage.restricted("worker-src 'self'") as strict:
        assert psnr(wanted, after(strict, shop[1], None, frame=True)) > 60
        strict.call("expand", strict.url(shop[1]), {"size": 64})
