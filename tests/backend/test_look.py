"""Fits that are asked for by their look, and the parts that they are made of."""

from dataclasses import replace

import numpy as np
import pytest
import shapes
from scipy import ndimage
from test_evaluators import batch_for

import hktex
from hktex.fitting.descent.density import NEGLIGIBLE_ERROR
from hktex.fitting.descent.optimiser import Limits, Moments, OptimiserSettings
from hktex.fitting.quality.specks import find_specks
from hktex.fitting.settings import make_settings
from hktex.look.source_field import SourceField
from hktex.look.targets import LEVELS
from hktex.look.viewing import Viewing
from hktex.shading import fused
from hktex.surface.visibility import visibility


def detail_at_every_scale(size=512):
    noise = np.random.default_rng(5).normal(size=(size, size, 1))
    octaves = sum(
        width**1.6 * ndimage.gaussian_filter(noise, (width, width, 0), mode="wrap")
        for width in (2, 4, 8, 16, 32)
    )
    return np.round(128 + 30 * octaves / octaves.std()).clip(0, 255).astype(np.uint8).repeat(3, 2)


@pytest.mark.slow
def test_a_fit_grows_to_its_look_and_no_further():
    source, seen = shapes.laid_out("once", image=detail_at_every_scale()), []
    small = Viewing(area_share=0.02)
    low, medium = (
        hktex.fit_model(source, quality=name, viewing=small, progress=seen.append)
        for name in ("low", "medium")
    )
    for texture, name in ((low, "low"), (medium, "medium")):
        assert -0.7 < texture.report.look_psnr - (40 + LEVELS[name].margin) < 1.5
    assert 100 < low.kernels < medium.kernels / 1.3
    assert medium.report.verdict == "It looks the same as its source, up to 1,024 pixels across."
    # The progress goes back only where the second fit begins.
    assert (np.diff([progress.fraction for progress in seen]) < -1e-9).sum() == 1


@pytest.mark.slow
def test_the_stool_looks_the_same_in_a_lit_render_and_spot_stays_sharp(models):
    from hktex.rendering.asset_scenes import source_scene
    from hktex.rendering.pictures import kernel_scene, picture
    from hktex.rendering.scene import studio_light
    from hktex.sources.cameras import orbit

    stool = hktex.read_model(models / "stool" / "painted_wooden_stool_1k.gltf")
    texture = hktex.fit_model(stool, quality="medium")
    camera = orbit(stool.mesh.vertices, "Y", 35, 20, 768)
    wanted, got = (
        picture(scene, camera, 16)
        for scene in (source_scene(stool, studio_light()), kernel_scene(texture, studio_light()))
    )
    assert shapes.psnr(*(one[(wanted != got).any(2)] for one in (wanted, got))) > 38
    assert len(texture.to_bytes()) < 60_000
    spot = hktex.fit_model(hktex.read_model(models / "spot" / "spot.obj"), quality="medium")
    assert spot.report.psnr > 55
    assert len(spot.to_bytes()) < 35_000


def test_a_limit_that_keeps_the_look_away_and_a_smaller_source_are_named():
    source = replace(shapes.laid_out("once"), source_bytes=900)
    texture = hktex.fit_model(source, quality="medium", max_bytes=2000, preset="draft")
    assert len(texture.to_bytes()) <= 2000
    assert texture.report.target_reached is False
    assert "cannot be had in fewer bytes than the source" in texture.report.notes[-1]
    with pytest.raises(hktex.HKTexError, match='no quality "best"'):
        hktex.fit_model(source, quality="best")


def test_kernels_go_where_they_are_seen():
    box = shapes.cube(2)
    mesh = hktex.Mesh(
        np.r_[box.vertices, 0.95 * box.vertices], np.r_[box.faces, box.faces + len(box.vertices)]
    )
    inner = np.arange(len(mesh.faces)) >= len(box.faces)
    assert visibility(mesh, np.ones(len(inner), bool), "Z")[inner].max() < 0.02
    assert visibility(mesh, inner, "Z")[inner].min() > 0.3
    texture = hktex.fit(
        mesh, shapes.waves(mesh, frequency=25), 600, viewing=Viewing(), settings=shapes.QUICK
    )
    assert inner[texture.codes.faces].mean() < 0.35


def test_a_speck_is_found_and_a_blur_is_not():
    mesh = shapes.grid(2)

    def edge(width):
        return lambda *points: 0.5 + 0.4 * np.tanh((mesh.positions(*points)[:, :1] - 0.5) / width)

    def specked(*points):
        return (
            edge(1e-6)(*points)
            + 0.3
            * (np.linalg.norm(mesh.positions(*points) - [0.2, 0.2, 0], axis=1) < 0.004)[:, None]
        )

    field, rng = SourceField(mesh, edge(1e-6), (("values", 1),)), np.random.default_rng(0)
    assert len(find_specks(field, edge(0.0007), 100, 1 / 724, rng).faces) == 0
    found = find_specks(field, specked, 100, 1 / 724, rng)
    # On a flat colour it counts threefold.
    assert found.worst == pytest.approx(3 * 0.3, abs=1e-3)
    assert np.abs(mesh.positions(found.faces, found.barycentrics)[:, :2] - 0.2).max() < 0.004


def test_only_the_settings_left_to_the_preset_follow_the_count():
    small, large = (
        make_settings("local", "standard", {"kernels": count, "batch": 999})
        for count in (5000, 50_000)
    )
    assert large.optimiser.steps < small.optimiser.steps / 2
    assert large.points.batch == 999
    assert large.sized(5000) == small


def test_the_survey_agrees_with_the_plain_sums():
    model = shapes.local_model(shapes.blob(), 1)
    table = shapes.table_of(model, shapes.random_kernels(model, 200, 5))
    batch = batch_for(table, model.mesh, 5)
    found = fused.survey(table, batch, NEGLIGIBLE_ERROR)
    (values, _) = fused.packet_values(table, batch)
    squares = (batch.weights * (values - batch.targets) ** 2).sum(0).reshape(-1, 8)
    assert found.saliency == pytest.approx(fused.usage(table, batch).saliency, rel=1e-3, abs=1e-12)
    assert found.errors == pytest.approx(squares.sum(1), rel=1e-3)
    assert np.array_equal(found.worst % 8, squares.argmax(1))


def test_the_fused_step_is_adams():
    rng, settings = np.random.default_rng(0), OptimiserSettings()
    values = rng.normal(size=(9000, 9)).astype(np.float32)
    limits = Limits(np.full_like(values, 0.1), np.full_like(values, -1), np.full_like(values, 1))
    moments, plain, ours = Moments(values, settings), Moments(values, settings), values
    for _ in range(3):
        gradient = rng.normal(size=values.shape).astype(np.float32)
        ours = moments.descend(
            ours, (gradient[:, :6].copy(), gradient[:, 6:].copy()), limits, (0.5, 0.5)
        )
        values = (values - 0.05 * plain.direction(gradient)).clip(-1, 1)
    assert ours == pytest.approx(values, abs=1e-5)
