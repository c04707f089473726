"""Faces that share their kernels: finding them, showing them, and parting them again."""

from dataclasses import replace

import numpy as np
import plain_reader
import pytest
import shapes
from shapes import psnr, quick_fit

import hktex
from hktex.fitting.instancing.deinstancing import deinstanced
from hktex.rendering.texture import loaded
from hktex.sources.model import SourceModel
from hktex.surface.matching import find_instances

# `shapes.repeating` has five sheets of this many faces: two mirrored pairs and a single one.
SHEET = 18


def instancing_of(source):
    return find_instances(source.mesh, source.sampler().corner_keys())


def with_layer(source, **changes):
    return replace(
        source, materials=[{"colour": replace(source.materials[0]["colour"], **changes)}]
    )


def test_every_copy_shows_what_its_original_shows():
    source = shapes.repeating()
    instancing, points, colour = instancing_of(source), shapes.points(source.mesh), source.sampler()
    assert instancing.instances.tolist() == list(range(SHEET, 4 * SHEET))
    assert set(instancing.orders) == set(range(6))
    faces, weights = instancing.to_prototypes(*points)
    assert colour(instancing.prototype_faces[faces], weights) == pytest.approx(
        colour(*points), abs=1e-4
    )


def test_what_differs_in_material_tint_or_wrapping_is_not_shared():
    source = shapes.repeating()
    second_pair = np.arange(5 * SHEET) // (2 * SHEET) == 1
    tint = np.where(second_pair[:, None, None], 0.5, np.ones((5 * SHEET, 3, 3)))
    for other in (
        replace(
            source,
            face_materials=second_pair * 1,
            materials=source.materials + with_layer(source, factor=(0.5,) * 3).materials,
        ),
        with_layer(source, tint=tint),
        with_layer(source, wrap=("clamp", "clamp")),
    ):
        assert sorted(set(instancing_of(other).instances // SHEET)) == [1, 3]


def test_faces_are_shared_within_a_piece_and_meet_as_well_as_a_border_fits():
    """Two arms with the same UVs, on a body that has its own."""
    mesh = shapes.grid(6)
    uvs = mesh.vertices[mesh.faces, :2] * [1.5, 1]
    source = shapes.painted(mesh, uvs)
    texture = quick_fit(mesh, source.sampler(), 2000, settings={"sheets": False})
    assert texture.header.copies == 24
    sides = np.flatnonzero(texture.instancing.torn())
    middles = (np.eye(3) + np.roll(np.eye(3), 1, 1)) / 2
    here, there = (
        texture.sample(side // 3, middles[side % 3]) for side in (sides, mesh.radial[sides])
    )
    rim = np.flatnonzero(mesh.radial == np.arange(mesh.faces.size))
    border = rim // 3, middles[rim % 3]
    # Two errors, one from each side, make 3 dB.
    assert psnr(here, there) > psnr(texture.sample(*border), source.sampler()(*border)) - 3 - 3


def test_nothing_is_shared_that_would_not_pay_or_has_no_picture():
    source = shapes.repeating()
    assert quick_fit(source.mesh, source.sampler(), 1).header.copies == 0
    assert len(instancing_of(SourceModel.bare(source.mesh, "Z", None)).instances) == 0


@pytest.fixture(scope="module")
def laid_once():
    return hktex.fit_model(shapes.laid_out("once"), kernels=2000, preset="draft")


@pytest.mark.parametrize("kind", ["mirrored", "islands", "tiled"])
@pytest.mark.slow
def test_a_picture_takes_little_more_however_often_it_is_laid(laid_once, kind):
    limit = int(1.25 * len(laid_once.to_bytes()))
    texture = hktex.fit_model(shapes.laid_out(kind), max_bytes=limit, preset="draft")
    assert texture.report.psnr >= laid_once.report.psnr


def test_a_speck_of_a_face_is_not_the_original_of_a_large_one():
    source = shapes.repeating()
    vertices = source.mesh.vertices.copy()
    vertices[:32] *= 0.01
    instancing = instancing_of(replace(source, mesh=hktex.Mesh(vertices, source.mesh.faces)))
    assert sorted(set(instancing.prototype_faces // SHEET)) == [2, 4]


def test_sharing_gains_and_leaves_no_seam(repeated):
    source = shapes.repeating()
    apart = quick_fit(source.mesh, source.sampler(), settings={"share_repeats": False})
    assert repeated.report.psnr > apart.report.psnr + 3
    assert [own.header.copies for own in (apart, repeated)] == [0, 3 * SHEET]
    sides, middles = np.arange(15 * SHEET), (np.eye(3) + np.roll(np.eye(3), 1, 1)) / 2
    values = repeated.sample(sides // 3, middles[sides % 3])
    assert values == pytest.approx(values[source.mesh.radial], abs=1e-4)


@pytest.mark.slow
def test_the_documented_reader_and_mitsuba_show_the_copies(repeated):
    mesh, (faces, weights) = repeated.mesh, shapes.points(repeated.mesh, 300)
    wanted = pytest.approx(repeated.sample(faces, weights), abs=2e-4)
    assert (
        plain_reader.sample(repeated.to_bytes(), mesh.vertices, mesh.faces, faces, weights)
        == wanted
    )
    jit = loaded(repeated.table, repeated.instancing)
    values = jit.evaluate(
        jit.backend.UInt32(faces.astype(np.uint32)),
        *(jit.backend.Float(weights[:, i].astype(np.float32)) for i in (1, 2)),
    )
    assert wanted == np.array(values).T.clip(0, 1)


@pytest.mark.parametrize("sheet", range(4))
def test_parting_a_face_from_its_copies_keeps_the_picture(repeated, sheet):
    face, points = np.array([sheet * SHEET + 7]), shapes.points(repeated.mesh, 20_000)
    parted, _ = deinstanced(repeated, face)
    assert not parted.instancing.is_instanced(face).any()
    assert len(parted.instancing.instances) >= SHEET
    before, after = repeated.sample(*points), parted.sample(*points)
    assert psnr(after, before) > 50
    assert np.abs(after - before)[points[0] >= 4 * SHEET].max() < 1e-5


@pytest.mark.parametrize("centre", [(0.5, 0.5, 0.07), (-0.5, 0.5, 0.07)])
@pytest.mark.slow
def test_paint_on_one_half_stays_off_the_other(centre):
    source = shapes.repeating()
    mesh, texture = source.mesh, quick_fit(source.mesh, source.sampler(), 1500)
    faces, weights = shapes.points(mesh, 100_000)

    def distance(faces, weights):
        return np.linalg.norm(mesh.positions(faces, weights) - centre, axis=1)

    def painted(faces, weights):
        inside = distance(faces, weights)[:, None] < 0.1
        return np.where(inside, [1, 1, 0], texture.sample(faces, weights))

    away = distance(faces, weights)
    result = hktex.refit(texture, painted, painted=(faces[away < 0.1], weights[away < 0.1]))
    after = result.sample(faces, weights)
    assert np.abs(after[away < 0.08] - [1, 1, 0]).mean() < 0.03
    assert np.abs(after - texture.sample(faces, weights))[away > 0.4].max() < 3 / 255
    assert "now has its own" in result.report.notes[0]


@pytest.mark.slow
def test_a_refit_shares_only_what_the_new_source_still_repeats(repeated):
    source = shapes.repeating()
    darker = with_layer(source, factor=(0.8,) * 3).sampler()
    moved = (
        source.materials[0]["colour"].uvs + (np.arange(5 * SHEET) // (2 * SHEET))[:, None, None] / 7
    )
    for colour, copies in (
        (darker, 3 * SHEET),
        (lambda *points: darker(*points), 3 * SHEET),
        (with_layer(source, uvs=moved).sampler(), 2 * SHEET),
        (shapes.waves(source.mesh), 0),
    ):
        result = hktex.refit(repeated, colour, preset="draft")
        assert result.header.copies == copies
        assert result.report.psnr > 33
