"""Rebuilding a fit's table in part, against building it whole."""

from dataclasses import replace

import numpy as np
import pytest
import shapes

import hktex
from hktex.fitting.descent.rebuild import IncrementalRebuild
from hktex.fitting.descent.sampling import CellSampler
from hktex.fitting.devices.cpu import Device
from hktex.fitting.quantisation.precision import blame_for_change
from hktex.kernels import local
from hktex.kernels.model import Kernels
from hktex.look.source_field import SourceField
from hktex.shading import fused
from hktex.shading.jumps import Charted, jumps
from hktex.surface.grid import make_grid


def rebuilder_of(model, grid, kernels, values):
    return IncrementalRebuild(
        model, grid, np.zeros(len(model.mesh.faces), np.int32), kernels, values
    )


def listed(rebuilder):
    """Sorted (cell, kernel, face) triples."""
    lists = rebuilder.lists
    cells = np.repeat(np.arange(len(lists.start) - 1), np.diff(lists.start))
    return sorted(
        zip(
            cells,
            lists.kernel[lists.entries],
            rebuilder.footprints.face[lists.entries],
            strict=True,
        )
    )


def test_a_partial_rebuild_gives_the_whole_table_and_charts_only_what_moved(monkeypatch):
    model, rng = shapes.local_model(shapes.blob()), np.random.default_rng(0)
    grid, everything = make_grid(model.mesh, 0.02), shapes.random_kernels(model, 1300)
    rebuilder = rebuilder_of(model, grid, everything[:1200], everything[:1200].values())
    rows = rng.permutation(1300)[:1100]
    grown = rng.random(1100) < 0.3
    kernels = replace(everything[rows], shapes=everything.shapes[rows] + 0.2 * grown[:, None])
    whole = rebuilder_of(model, grid, kernels, kernels.values())
    counts = []
    unfold = local.unfold
    monkeypatch.setattr(local, "unfold", lambda *own: counts.append(len(own[2])) or unfold(*own))

    rebuilder.select(rows)
    rebuilder.rebuild(kernels, kernels.values(), np.full(1100, np.inf))
    assert counts == [np.count_nonzero(grown | (rows >= 1200))]
    assert listed(rebuilder) == listed(whole)
    got, wanted = (own.footprints.geometry(kernels.values()) for own in (rebuilder, whole))
    assert np.array_equal(got.charts, wanted.charts)


def on_a_spike():
    """A kernel beside a sharp tip, and the same kernel turned so that its chart goes the other way."""
    turns = 2 * np.pi * np.arange(6) / 6
    rim = np.stack([0.5 * np.cos(turns), 0.5 * np.sin(turns), -np.ones(6)], 1)
    mesh = hktex.Mesh(np.r_[[[0, 0, 0]], rim], [[0, 1 + i, 1 + (i + 1) % 6] for i in range(6)])
    face, shape = np.zeros(1, np.int32), [0.0, np.log(0.5), np.log(0.15), 2.0]
    first = Kernels(
        face, mesh.to_frame(face, np.array([[0.9, 0.05, 0.05]])), np.array([shape]), np.ones((1, 1))
    )
    return shapes.local_model(mesh), first, replace(first, shapes=first.shapes + [1.5, 0, 0, 0])


def test_the_estimate_of_a_jump_is_near_its_integral():
    model, first, turned = on_a_spike()
    old, new = (model.footprints(own, own.values()) for own in (first, turned))
    charted = [
        Charted(np.arange(1), own.start, own.face, own.geometry(turned.values()))
        for own in (old, new)
    ]
    rebuilder = rebuilder_of(model, make_grid(model.mesh, 9), first, first.values())
    table = shapes.table_of(model, turned)
    before = table._replace(
        grid=make_grid(model.mesh, 9),
        lists=rebuilder.lists,
        coefficients=table.coefficients._replace(geometry=charted[0].geometry),
    )
    points = shapes.points(model.mesh, 100_000)
    integral = ((fused.evaluate(before, *points) - fused.evaluate(table, *points)) ** 2).mean()
    assert integral > 1e-3
    assert 0.4 * integral < jumps(*charted, model.mesh.areas)[0] < 2.5 * integral
    assert jumps(charted[1], charted[1], model.mesh.areas)[0] == 0


@pytest.mark.parametrize(("allowed", "goes_back"), [(1e-4, True), (0.2, False)])
def test_a_move_that_reroutes_a_chart_is_undone(allowed, goes_back):
    model, first, turned = on_a_spike()
    rebuilder = rebuilder_of(model, make_grid(model.mesh, 0.1), first, first.values())
    rebuilder.before_settling(turned.values())
    kernels, values, undone = rebuilder.rebuild(turned, turned.values(), np.array([allowed]))
    assert len(undone) == goes_back
    assert np.array_equal(kernels.shapes, (first if goes_back else turned).shapes)
    assert np.array_equal(values, kernels.values())


def test_a_kernel_is_blamed_for_the_ground_that_it_loses():
    model = shapes.local_model(shapes.blob())
    kernels = shapes.random_kernels(model, 60)
    shrunk = replace(kernels, shapes=kernels.shapes.copy())
    shrunk.shapes[7, 1:3] -= 4
    before, after = (shapes.table_of(model, own) for own in (kernels, shrunk))
    after = after._replace(
        grid=before.grid,
        lists=rebuilder_of(model, before.grid, shrunk, shrunk.values()).lists,
    )
    field = SourceField(model.mesh, shapes.waves(model.mesh), (("colour", 3),))
    points = CellSampler(field, before.grid, 1.0, np.random.default_rng(0)).draw(1, 40_000)[0][0]
    batch = Device().aimed_at(before, points)
    assert fused.usage(after, batch).blame.argmax() != 7
    assert blame_for_change(Device(), before, after, batch).argmax() == 7
    assert not blame_for_change(Device(), before, before, batch).any()
