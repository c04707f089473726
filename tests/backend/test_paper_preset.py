"""The paper's recipe: each row of its ablation shows its effect."""

import ablation
import numpy as np
import pytest
import shapes
from scipy.spatial import cKDTree
from shapes import quick_fit

import hktex
from hktex.fitting.paper import pool
from hktex.fitting.quantisation.quantiser import Quantiser
from hktex.shading import fused

pytestmark = pytest.mark.slow

PAPER = {"modes": 32, "steps": 200, "batch": 1024, "pool_size": 100_000, "rounding_steps": 5}


def blot(mesh):
    """Waves, and one small dark blot."""
    waves = shapes.waves(mesh, frequency=4)

    def colour(faces, weights):
        return waves(faces, weights) * (mesh.positions(faces, weights)[:, 2:] < 0.97)

    return colour


def paper_fit(row, **more):
    mesh, changes = shapes.sphere(), ablation.ROWS[row][0]
    return hktex.fit(
        mesh, blot(mesh), 600, "spectral", preset="paper", settings=PAPER | changes | more
    )


@pytest.fixture(scope="module")
def full_model(private_cache):
    return paper_fit("Full model")


def test_the_papers_densification_fills_the_count_and_pays(full_model):
    for row in ("No densification", "No density control"):
        without = paper_fit(row)
        assert without.kernels <= 120 and full_model.kernels == 600
        assert without.report.psnr < full_model.report.psnr - 2


def test_the_papers_pruning_drops_the_seldom_hit():
    strict = {"densify": False, "least_hits": 0.5}
    assert (
        paper_fit("Full model", **strict).kernels
        < 100
        < 120
        == paper_fit("No pruning", **strict).kernels
    )


def test_top_k_bounds_every_list(full_model):
    longest = [
        np.diff(one.table.lists.start).max()
        for one in (full_model, paper_fit("No top-K colour formation"))
    ]
    assert longest[0] == 30 < longest[1]


def test_biharmonic_weighting_keeps_kernels_local(full_model):
    without = paper_fit("No biharmonic weighting")
    assert len(without.table.lists.kernel) > 1.3 * len(full_model.table.lists.kernel)


def test_importance_sampling_draws_more_where_the_error_is(monkeypatch):
    shares, record = [], pool.PoolSampler.record

    def watched(sampler, batch, *others):
        shares.append(np.mean(shapes.sphere().positions(*batch.surface_points())[:, 2] > 0.94))
        return record(sampler, batch, *others)

    monkeypatch.setattr(pool, "WARM_UP_STEPS", 20)
    monkeypatch.setattr(pool.PoolSampler, "record", watched)
    found = []
    for row in ("Full model", "No importance sampling"):
        paper_fit(row, densify=False)
        found.append(np.mean(shares[-50:]))
    assert found[0] > 1.3 * found[1]


def test_projection_reaches_the_bounds_and_activations_do_not(monkeypatch):
    at_bounds, run = [], Quantiser.run

    def watched(quantiser, prune):
        angles = quantiser._fitter.values[:, 2]
        at_bounds.append(np.mean((angles == 0) | (angles == np.float32(np.pi))))
        return run(quantiser, prune)

    monkeypatch.setattr(Quantiser, "run", watched)
    for row in ("Full model", "No projection"):
        paper_fit(row, densify=False)
    assert at_bounds[0] > 0.02 and at_bounds[1] == 0


def test_a_clamped_loss_lets_values_pass_white():
    mesh, over = shapes.grid(2), []

    def stripes(faces, weights):
        return (
            (np.sin(20 * mesh.positions(faces, weights)[:, :1]) * 2 + 0.5).clip(0, 1).repeat(3, 1)
        )

    for clamped in (True, False):
        texture = quick_fit(mesh, stripes, settings={"clamped_loss": clamped})
        over.append(np.mean(fused.evaluate(texture.table, *shapes.points(mesh)) > 1.03))
    assert over[0] > 3 * over[1]


def test_farthest_points_start_the_papers_recipe_evenly_spread():
    gaps = {}
    for start in ("farthest", "gradient"):
        # After so few steps, the kernels are still where they began.
        texture = paper_fit("No density control", initialisation=start, steps=2, rounding_steps=1)
        places = texture.decoded().places(texture.mesh)
        gaps[start] = np.quantile(cKDTree(places).query(places, 2)[0][:, 1], 0.1)
    # On a surface of area 1, n even points are about 1 / sqrt(n) apart.
    assert gaps["farthest"] > 0.6 / np.sqrt(texture.kernels) > 1.5 * gaps["gradient"]


def test_the_papers_choices_also_drive_the_local_model():
    choices = {
        "density_control": "paper",
        "initialisation": "gradient",
        "sampling": "pool",
        "pool_size": 100_000,
    }
    texture = quick_fit(shapes.blob(), settings=choices)
    assert texture.kernels > 100
    assert texture.report.psnr > 27
