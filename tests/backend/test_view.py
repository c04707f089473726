"""A fit spends only on what its view shows, and a scene's meshes share one price for a byte."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
import shapes
from PIL import Image
from scenes import Builder

import hktex
from hktex.fitting.quality.allocation import RateDistortion, allocate
from hktex.look.objects import closer_views
from hktex.look.viewing import Viewing
from hktex.sources.mipmaps import MipFilter
from hktex.surface.grading import graded
from hktex.surface.grid import describe_cells, locate, make_grid
from hktex.surface.tangents import mikk_tangents
from hktex.utils.arrays import rotate
from hktex.utils.colour import to_srgb


def checked(size=256):
    return (255 * (np.indices((size, size)).sum(0) % 2)).astype(np.uint8)[..., None].repeat(3, 2)


def test_a_filtered_source_shows_the_mean_of_what_a_pixel_covers_in_linear_light():
    source = shapes.laid_out("once", image=checked())
    points = shapes.points(source.mesh)
    assert source.sampler()(*points).std() > 0.1
    filtered = source.sampler(("colour",), MipFilter(1 / 32))(*points)
    assert np.abs(filtered - to_srgb(np.float32(0.5))).max() < 0.01


@pytest.mark.parametrize("decodes_first", [False, True])
def test_magnified_texels_blend_as_the_viewer_blends_them(decodes_first):
    source = shapes.laid_out("once", image=checked(4))
    points = shapes.points(source.mesh)
    shares = source.sampler()(*points)
    shown = source.sampler(("colour",), MipFilter(1 / 32, decodes_first=decodes_first))(*points)
    assert np.abs(shown - (to_srgb(shares) if decodes_first else shares)).max() < 1e-3


@pytest.mark.slow
def test_few_kernels_aim_above_the_look_unless_images_would_be_smaller():
    coarse = np.random.default_rng(0).integers(60, 200, (14, 14, 3), np.uint8)
    image = np.array(Image.fromarray(coarse).resize((128, 128), Image.Resampling.BICUBIC))
    source = shapes.laid_out("once", image=image)
    leads = []
    for image_bytes in (100_000, 500):
        viewing = Viewing(source_bytes=image_bytes, cheap_share=0.001)
        options = {"quality": "medium", "pixels": 128, "preset": "draft", "viewing": viewing}
        report = hktex.fit_model(source, **options).report
        leads.append(report.look_psnr - report.look)
    assert leads == pytest.approx([2, 0], abs=0.8)


@pytest.mark.slow
def test_grain_finer_than_a_pixel_costs_nothing_and_a_closer_view_pays_for_it():
    source = shapes.laid_out("once", image=scenes.blotches(128, grain=14))
    # A small part of a scene gets few of the kernels that are too cheap to save.
    small = Viewing(area_share=0.02)
    far, near = (
        hktex.fit_model(source, quality="medium", pixels=pixels, preset="draft", viewing=small)
        for pixels in (40, 160)
    )
    assert 3 * len(far.to_bytes()) < len(near.to_bytes())
    assert "up to 40 pixels across" in far.report.verdict
    assert "up to 160 pixels across" in near.report.verdict
    with pytest.raises(hktex.HKTexError, match="pixels must be"):
        hktex.fit_model(source, quality="medium", pixels=2)


def test_the_shared_price_is_the_cheapest_way_to_the_look():
    ones = np.ones(2)
    errors = np.array([4e-4, 1e-4])
    standing = RateDistortion(
        1000 * ones, errors, ones / 2, np.array([5, 9]), ones, ones, 1e9 * ones
    )
    counts = allocate(standing, 1e-4)
    assert standing.errors_at(counts).mean() == pytest.approx(1e-4, rel=1e-3)
    tried = np.stack(np.meshgrid(*[np.geomspace(300, 30_000, 400)] * 2), 2).reshape(-1, 2)
    good = tried[standing.errors_at(tried).mean(1) <= 1e-4]
    assert counts @ standing.kernel_bytes <= (good @ standing.kernel_bytes).min()


@pytest.mark.slow
def test_a_prop_on_a_large_floor_is_seen_from_closer_and_its_verdict_says_so(tmp_path):
    assert closer_views(np.array([1, 0.01]), np.ones(2)) == pytest.approx([1, 0.03])
    builder = Builder()
    builder.place(builder.hill(builder.paint()), scale=[50] * 3)
    builder.place(builder.hill(builder.paint(scenes.blotches(seed=1))), translation=[9, 9, 9])
    source = builder.save(tmp_path / "room.glb")
    floor, prop = hktex.convert(source, images="never", preset="draft").textures.values()
    assert floor.report.pixels == pytest.approx(1024, rel=0.02)
    assert f"the same as its source, up to {prop.report.pixels:,} pixels" in prop.report.verdict
    assert prop.report.pixels > 300
    assert prop.report.psnr > 36


def test_cells_follow_crowded_kernels_and_still_cover_each_face():
    mesh = shapes.grid(1)
    rng = np.random.default_rng(0)
    faces = np.zeros(3000, np.int64)
    barycentrics = 0.97 * np.array([0.5, 0.3, 0.2]) + 0.03 * rng.dirichlet([1, 1, 1], 3000)
    even = make_grid(mesh, 0.05)
    fine = graded(even, faces, barycentrics)
    most = [np.bincount(locate(grid, faces, barycentrics)).max() for grid in (even, fine)]
    assert 30 * most[1] < most[0]
    areas = [describe_cells(mesh, grid).area.sum() for grid in (even, fine)]
    assert areas[1] == pytest.approx(areas[0], rel=1e-4)


@pytest.mark.slow
def test_a_small_label_on_a_plain_wall_is_fitted_well():
    mesh = shapes.grid(1)

    def label(faces, barycentrics):
        x, y, _ = mesh.positions(faces, barycentrics).T
        inside = (np.abs(x - 0.7) < 0.03) & (np.abs(y - 0.3) < 0.03)
        return np.outer(0.5 + 0.4 * inside * np.sin(500 * x) * np.sin(400 * y), np.ones(3))

    texture = hktex.fit(mesh, label, kernels=1500, preset="draft")
    points = shapes.points(mesh, 200_000)
    plain = shapes.psnr(0.5, label(*points))
    assert shapes.psnr(texture.sample(*points), label(*points)) > plain + 12


@pytest.mark.parametrize("quarter_turns", [0, 1])
@pytest.mark.slow
def test_a_tiled_normal_map_is_fitted_once_however_its_mapping_turns_it(quarter_turns):
    mesh = shapes.grid(2)
    flat = mesh.vertices[mesh.faces, :2]
    uvs = 12 * rotate(flat.reshape(-1, 2), np.full(flat.size // 2, quarter_turns * np.pi / 2))
    source = shapes.painted(mesh, uvs.reshape(flat.shape), shapes.picture(32), shapes.bumps())
    # Blender's tangents are those of the UV map, which a Mapping node does not turn.
    layers = source.materials[0]
    layers["normal"] = replace(layers["normal"], tangents=mikk_tangents(mesh, flat))
    texture = hktex.fit_model(source, kernels=600, settings=shapes.QUICK)
    assert texture.instancing.on_sheet.all()
    assert texture.report.normal_degrees < 3
