"""No kind of mesh shows hairlines. A mean would hide them, so the worst pixel counts."""

import numpy as np
import pytest
import scenes
import shapes
from browser import psnr, reduced
from scipy import ndimage

import hktex

DARK, PALE = (10, 70, 90), (235, 235, 225)
SIZE = 384


def lathe(radius_at, rings, segments):
    v, u = np.mgrid[0 : 1 : (rings + 1) * 1j, 0 : 1 : (segments + 1) * 1j].reshape(2, -1)
    turn = 2 * np.pi * (u % 1)
    points = np.column_stack([radius_at(v) * np.sin(turn), 2 * v, radius_at(v) * np.cos(turn)])
    first = (np.arange(rings)[:, None] * (segments + 1) + np.arange(segments)).reshape(-1, 1)
    faces = first + [0, 1, segments + 2, 0, segments + 2, segments + 1]
    return points, faces.reshape(-1, 3), np.column_stack([u, v])


def crumpled():
    flat = shapes.grid(12)
    heights = np.random.default_rng(0).normal(0, 0.03, len(flat.vertices))
    return flat.vertices + np.outer(heights, [0, 0, 1]), flat.faces, flat.vertices[:, :2]


def tiled():
    points, faces, uvs = lathe(lambda v: 0.8 + 0.2 * np.sin(6 * v), 10, 14)
    return points, faces, uvs * [2.5, 2.3]


MESHES = {
    "ball": lambda: lathe(lambda v: np.sin(np.pi * (0.05 + 0.9 * v)), 40, 40),
    "vase": lambda: lathe(lambda v: 0.5 + 0.3 * np.sin(7 * v), 12, 16),
    "box": lambda: lathe(lambda v: 1 + 0 * v, 1, 4),
    "tube": lambda: lathe(lambda v: 0.12 + 0 * v, 3, 7),
    "crumpled": crumpled,
    "tiled": tiled,
}


@pytest.fixture(scope="module", params=MESHES)
def banded(request, tmp_path_factory):
    """An unlit dark band with dots, on a pale ground that becomes the kernels' base."""
    y, x = np.mgrid[:512, :512]
    pixels = np.where((abs(y - 256) < 70)[..., None], DARK, PALE)
    pixels[np.hypot(2 * (x % 64 - 32), y - 256) < 14] = 240, 200, 40
    builder = scenes.Builder()
    paint = builder.paint(
        pixels.astype(np.uint8), doubleSided=True, extensions={"KHR_materials_unlit": {}}
    )
    points, faces, uvs = MESHES[request.param]()
    builder.place(builder.surface(paint, points, faces, TEXCOORD_0=uvs))
    folder = tmp_path_factory.mktemp(request.param)
    source = builder.save(folder / "in.glb", "KHR_materials_unlit")
    (folder / "out.glb").write_bytes(hktex.convert(source, images="never", pixels=512).data)
    return source, folder / "out.glb"


def test_a_dark_band_has_no_pale_pixel_live_or_expanded(stage, banded, tmp_path):
    stage.load(banded[0], frame=True)
    wanted = 255 * stage.picture(SIZE)[..., :3]
    band = ndimage.binary_erosion(np.abs(wanted - DARK).max(2) < 6, iterations=4)
    assert band.sum() > 500
    stage.expand(banded[1], tmp_path / "plain.glb")
    for path in (banded[1], tmp_path / "plain.glb"):
        stage.load(path)
        assert np.abs(255 * stage.picture(SIZE)[..., :3] - wanted)[band].max() < 40, path.name


@pytest.mark.parametrize("precision", ["highp", "mediump"])
def test_mesa_draws_the_same_scene_at_any_precision(stage, pair, precision):
    with stage.on_driver("mesa") as mesa:
        assert "Mesa" in mesa.call("driver")
        mesa.load(pair[0], frame=True, time=0.5, shadows=True)
        wanted = reduced(mesa.picture(1024), 2)
    # The source's own tiled UVs would suffer from mediump, so it is not drawn again.
    with stage.on_driver("mesa", f"?precision={precision}") as mesa:
        mesa.load(pair[1], frame=True, time=0.5, shadows=True)
        assert psnr(wanted, reduced(mesa.picture(1024), 2)) > 35


def test_the_shader_keeps_nothing_in_a_struct(stage, pair):
    """Adreno's drivers hold a struct's members in 16 bits."""
    stage.load(pair[1], frame=True)
    ours = [source for source in stage.call("shaders") if "hktexTables" in source]
    assert ours
    for source in ours:
        assert "struct " not in source[source.index("vHktexInside") : source.index("void main")]
