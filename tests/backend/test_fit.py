"""The Python interface and the fitting loop."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import shapes
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import psnr, quick_fit

import hktex
from hktex.fitting.descent.optimiser import Moments, OptimiserSettings
from hktex.fitting.descent.sampling import CellSampler
from hktex.fitting.quality.search import reach_psnr
from hktex.look.source_field import SourceField
from hktex.progress import Reporter
from hktex.sources.model import Layer, SourceModel
from hktex.surface.grid import make_grid
from hktex.surface.normals import turns_of


def test_the_report_is_that_of_the_file_at_fresh_points(fitted, tmp_path):
    fitted.save(tmp_path / "blob.hktex")
    points = shapes.points(fitted.mesh, 100_000)
    values = hktex.load(tmp_path / "blob.hktex", fitted.mesh).sample(*points)
    assert np.array_equal(values, fitted.sample(*points))
    assert fitted.report.psnr == pytest.approx(
        psnr(values, shapes.waves(fitted.mesh)(*points)), abs=0.15
    )
    assert fitted.report.psnr > 34
    assert fitted.summary()["bytes"] == (tmp_path / "blob.hktex").stat().st_size < 2500


def test_a_seed_gives_the_same_file(fitted):
    assert quick_fit(fitted.mesh).to_bytes() == fitted.to_bytes()
    assert quick_fit(fitted.mesh, seed=1).to_bytes() != fitted.to_bytes()


def test_position_rotation_and_scale_do_not_matter(fitted, tmp_path):
    moved, points = shapes.moved(fitted.mesh), shapes.points(fitted.mesh)
    fitted.save(tmp_path / "blob.hktex")
    assert hktex.load(tmp_path / "blob.hktex", moved).sample(*points) == pytest.approx(
        fitted.sample(*points), abs=1e-4
    )
    assert quick_fit(moved, shapes.waves(fitted.mesh)).report.psnr == pytest.approx(
        fitted.report.psnr, abs=1.5
    )


def test_a_flat_colour_gives_a_tiny_file():
    texture = hktex.fit(shapes.blob(), lambda faces, _: np.tile([0.2, 0.5, 0.9], (len(faces), 1)))
    assert texture.kernels == 0
    assert len(texture.to_bytes()) < 250
    assert texture.sample([3], [[1, 0, 0]])[0] == pytest.approx([0.2, 0.5, 0.9], abs=2e-4)


def test_flat_faces_become_seams_and_bases_and_need_no_kernels():
    colours = np.random.default_rng(0).random((6, 3))
    texture = quick_fit(shapes.cube(2), lambda faces, _: colours[faces // 8])
    assert (len(texture.base_colours.seams), texture.kernels) == (24, 0)
    assert texture.report.psnr > 70


def test_kernels_go_where_the_error_is_and_importance_draws_them():
    mesh = shapes.grid(8)
    left = mesh.vertices[mesh.faces].mean(1)[:, 0] < 0.5
    detail = shapes.waves(mesh, frequency=25)

    def colour(faces, weights):
        return 0.5 + (detail(faces, weights) - 0.5) * np.clip(
            2 - 4 * mesh.positions(faces, weights)[:, :1], 0, 1
        )

    assert left[quick_fit(mesh, colour).codes.faces].mean() > 0.85
    faces, weights = shapes.points(mesh, 20_000)
    shares = []
    for favoured in (left, ~left):
        texture = quick_fit(mesh, detail, importance=np.where(favoured, 16, 1))
        errors = (texture.sample(faces, weights) - detail(faces, weights)) ** 2
        assert errors[favoured[faces]].mean() < errors[~favoured[faces]].mean() / 2
        shares.append(left[texture.codes.faces].mean())
    assert shares[0] > shares[1] + 0.1


def test_sampling_follows_the_error_and_stays_unbiased():
    mesh, rng = shapes.blob(2), np.random.default_rng(0)
    field = SourceField(mesh, shapes.waves(mesh), (("colour", 3),))
    sampler = CellSampler(field, make_grid(mesh, 0.08), 0.3, rng)
    for batch, plain in sampler.draw(20, 8192):
        sampler.record(batch, plain, plain * np.repeat(batch.faces < 5, 8))
    batch, plain = sampler.draw(1, 400_000)[0]
    assert np.mean(batch.faces < 5) > 4 * mesh.areas[:5].sum()
    assert np.bincount(np.repeat(batch.faces, 8), plain) == pytest.approx(mesh.areas, rel=0.02)


def test_the_compiled_adam_is_torchs():
    torch = pytest.importorskip("torch")
    rng, leaf = np.random.default_rng(0), torch.zeros(5, 9, requires_grad=True)
    theirs = torch.optim.Adam(
        [leaf], 1.0, (OptimiserSettings.momentum, OptimiserSettings.variance_decay), 1e-15
    )
    moments, values = Moments(np.zeros((5, 9), np.float32), OptimiserSettings()), 0
    for gradient in rng.normal(size=(30, 5, 9)).astype(np.float32):
        leaf.grad, values = torch.tensor(gradient), values - moments.direction(gradient)
        theirs.step()
    assert values == pytest.approx(leaf.detach().numpy(), abs=1e-4)


def test_large_batches_reach_kernels_where_there_is_no_error():
    mesh, rng = shapes.grid(8), np.random.default_rng(0)
    sampler = CellSampler(
        SourceField(mesh, shapes.waves(mesh), (("colour", 3),)), make_grid(mesh, 1), 0.0, rng
    )
    for batch, plain in sampler.draw(80, 8192):
        sampler.record(batch, plain, plain * np.repeat(batch.faces < 5, 8))
    watched = np.arange(len(mesh.faces)) >= 100
    assert not watched[sampler.draw(1, 1024)[0][0].cells].any()
    starts = np.r_[0, np.cumsum(watched)]
    assert set(sampler.draw(1, 1024, starts)[0][0].cells) >= set(np.flatnonzero(watched))


def test_momentum_is_mirrored_and_turned_with_its_source():
    moments = Moments(np.zeros((2, 7), np.float32), OptimiserSettings())
    moments.first[:, :2] = [1, 2]
    moments.turn(slice(0, 2), turns_of(np.array([np.pi / 2, 0]), np.array([False, True])))
    assert moments.first[:, :2] == pytest.approx(np.array([[-2, 1], [1, -2]]), abs=1e-6)


@pytest.mark.parametrize("max_bytes", [300, 420, 1000, 3000])
def test_a_size_is_never_exceeded(max_bytes):
    texture = quick_fit(shapes.blob(), kernels=None, max_bytes=max_bytes)
    assert 2 / 3 * max_bytes < len(texture.to_bytes()) <= max_bytes


@pytest.mark.slow
def test_a_target_is_reached_or_said_not_to_be():
    mesh = shapes.blob()
    reached = quick_fit(mesh, kernels=None, target_psnr=30)
    assert reached.report.target_reached
    assert 30 <= reached.report.psnr < 36
    missed = quick_fit(mesh, kernels=30, target_psnr=70)
    assert missed.report.target_reached is False
    assert "not reached" in missed.report.notes[0]


def test_the_search_crosses_a_plateau():
    def attempt(count, _):
        return SimpleNamespace(kernels=count), min(count, 50 - count / 1000)

    assert 30 <= reach_psnr(attempt, 30, 50_000, Reporter()).kernels < 40


def test_any_number_of_channels():
    mesh = shapes.grid(1)
    for channels in (1, 7):
        texture = quick_fit(mesh, shapes.waves(mesh, channels))
        assert texture.sample(*shapes.points(mesh, 9)).shape == (9, channels)
        assert texture.report.psnr > 33


def test_colour_under_zero_alpha_costs_nothing():
    mesh, rng = shapes.grid(1), np.random.default_rng(0)

    def with_hidden(noise):
        def colour(faces, weights):
            alpha = np.clip(8 * mesh.positions(faces, weights)[:, :1] - 4, 0, 1)
            return np.hstack(
                [np.where(alpha > 0, shapes.waves(mesh)(faces, weights), noise(len(faces))), alpha]
            )

        return quick_fit(mesh, colour, channels=(("colour", 3), ("alpha", 1))).report.channel_psnr

    noisy, clean = with_hidden(lambda count: rng.random((count, 3))), with_hidden(lambda count: 0.5)
    assert noisy["colour"] > max(clean["colour"] - 2, 33)
    assert noisy["alpha"] > 30


def test_advice_when_the_result_is_larger_or_worse():
    mesh, rng = shapes.grid(1), np.random.default_rng(0)
    layer = Layer(
        (1.0,) * 3,
        rng.integers(0, 255, (8, 8, 3), np.uint8),
        9 * mesh.vertices[mesh.faces, :2],
        srgb=True,
    )
    source = SourceModel(mesh, np.zeros(2, int), [{"colour": layer}], source_bytes=260)
    unshared = shapes.QUICK | {"sheets": False}
    larger, worse = hktex.fit_model(source, kernels=150, settings=unshared).report.notes
    assert "larger than the source" in larger
    assert "tiled or shared about 81 times" in worse


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(3, 12), st.integers(1, 40))
@pytest.mark.slow
def test_any_triangle_soup_fits_and_reopens(seed, vertex_count, face_count):
    """Few lattice points make repeats, slivers, flips and non-manifold edges the rule."""
    rng = np.random.default_rng(seed)
    vertices = np.r_[
        np.eye(3),
        rng.integers(0, 3, (vertex_count, 3))
        + (seed % 3 == 0) * 1e-5 * rng.random((vertex_count, 3)),
    ]
    mesh = hktex.Mesh(vertices, np.r_[[[0, 1, 2]], rng.integers(0, len(vertices), (face_count, 3))])
    colour, points = shapes.waves(mesh, frequency=4), shapes.points(mesh, 2000)
    texture = quick_fit(mesh, colour, 80, {"steps": 40, "batch": 2048})
    everywhere = np.arange(len(mesh.faces)), np.full((len(mesh.faces), 3), 1 / 3)
    assert np.isfinite(texture.sample(*everywhere)).all()
    wanted = colour(*points)
    assert psnr(texture.sample(*points), wanted) > psnr(wanted.mean(0), wanted) + 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernels": 0}, "whole number from 1"),
        ({"kernels": 2.5}, "whole number"),
        ({"kernels": 3_000_000}, "limit of 2,000,000"),
        ({"model": "cubic"}, "no kernel model"),
        ({"preset": "paper"}, 'no preset "paper"'),
        ({"device": "tpu"}, "no device"),
        ({"seed": -1}, "seed"),
        ({"max_bytes": 20}, "No texture fits"),
        ({"target_psnr": float("nan")}, "above 0"),
        ({"settings": {"speed": 1}}, 'no setting "speed"'),
        ({"importance": [1]}, "one for each face"),
        ({"colour": lambda faces, _: np.zeros(len(faces))}, "returned shape"),
        ({"colour": lambda faces, _: np.full((len(faces), 3), np.nan)}, "NaN"),
        ({"colour": lambda faces, _: np.full((len(faces), 3), 255)}, "returned 255"),
    ],
)
def test_bad_arguments_are_named(options, message):
    mesh = shapes.grid(1)
    with pytest.raises(hktex.HKTexError, match=message):
        hktex.fit(mesh, **{"colour": shapes.waves(mesh), **options})


def test_bad_points_are_named(fitted):
    for faces, weights, message in (
        ([10**6], [[1, 0, 0]], "no face"),
        ([0], [[1, 0]], "shape"),
        ([0], [[np.nan] * 3], "NaN"),
    ):
        with pytest.raises(hktex.HKTexError, match=message):
            fitted.sample(faces, weights)
    assert fitted.sample(np.zeros(0, int), np.zeros((0, 3))).shape == (0, 3)


def test_progress_rises_and_can_end_the_fit():
    seen = []
    quick_fit(shapes.grid(1), progress=seen.append)
    fractions = [own.fraction for own in seen]
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert any(own.psnr for own in seen[:-1])
    with pytest.raises(ZeroDivisionError):
        quick_fit(shapes.grid(1), progress=lambda _: 1 / 0)


def test_refit_changes_only_the_kernels_near_the_paint():
    mesh = shapes.grid(6)
    texture, (faces, weights) = quick_fit(mesh, kernels=1500), shapes.points(mesh, 50_000)

    def distance(faces, weights):
        return np.linalg.norm(mesh.positions(faces, weights) - [0.3, 0.3, 0], axis=1)

    def painted(faces, weights):
        return np.where(
            distance(faces, weights)[:, None] < 0.06, [1, 1, 0], texture.sample(faces, weights)
        )

    away = distance(faces, weights)
    after = hktex.refit(
        texture, painted, painted=(faces[away < 0.06], weights[away < 0.06])
    ).sample(faces, weights)
    assert np.abs(after[away < 0.05] - [1, 1, 0]).mean() < 0.02
    assert np.abs(after - texture.sample(faces, weights))[away > 0.18].max() < 1 / 255


@pytest.mark.slow
def test_fitting_and_opening_a_local_file_import_neither_torch_nor_mitsuba(tmp_path):
    script = """
import sys, numpy as np, hktex
mesh = hktex.Mesh(np.eye(3), [[0, 1, 2]])
hktex.fit(mesh, lambda faces, weights: weights, 20, preset="draft", device="cpu").save(sys.argv[1])
hktex.load(sys.argv[1], mesh).sample([0], [[1, 0, 0]])
print(sorted({"torch", "mitsuba", "drjit", "faiss", "bpy"} & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "a.hktex"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.strip() == "[]"
