"""The spectral model against independent knowledge, and against the paper's equations as written."""

import os
import subprocess
import sys
from dataclasses import replace

import igl
import numpy as np
import pytest
import shapes
import torch
from scipy.linalg import expm
from shapes import psnr, quick_fit

import hktex
from hktex.codec import container
from hktex.fitting.paper.control import farthest_points
from hktex.fitting.settings import make_settings
from hktex.kernels.model import Kernels
from hktex.kernels.spectral import cache, heat, neighbours, operators
from hktex.kernels.spectral.basis import NODES, align, eigenpairs, plan_basis
from hktex.kernels.spectral.literal import LiteralKernels, density_masses
from hktex.shading import fused
from hktex.texture import decode

SMALL = {"modes": 32, "steps": 60}


def welded_vertices(mesh):
    vertices = np.zeros((mesh.welded_count, 3))
    vertices[mesh.welded] = mesh.vertices[mesh.faces] / mesh.scale * operators.AREA**0.5
    return vertices


def spectrum(mesh, count, angle=0.0, anisotropy=0.0, frames="curvature"):
    stiffness = operators.stiffness(mesh, operators.frame_angles(mesh, frames), angle, anisotropy)
    return eigenpairs(stiffness, operators.vertex_masses(mesh), count)


def test_the_isotropic_operator_is_libigls():
    mesh = shapes.blob()
    vertices, faces = welded_vertices(mesh), mesh.welded.astype(np.int64)
    stiffness = operators.stiffness(mesh, operators.frame_angles(mesh, "curvature"), 0.7)
    assert stiffness.toarray() == pytest.approx(-igl.cotmatrix(vertices, faces).toarray(), abs=1e-9)
    masses = igl.massmatrix(vertices, faces, igl.MASSMATRIX_TYPE_BARYCENTRIC).diagonal()
    assert operators.vertex_masses(mesh) == pytest.approx(masses)


def test_the_spheres_eigenvalues():
    degrees = np.repeat(np.arange(4), 2 * np.arange(4) + 1)
    wanted = degrees * (degrees + 1) * 4 * np.pi / operators.AREA
    assert spectrum(shapes.sphere(16), 16)[0] == pytest.approx(wanted, rel=0.015, abs=1e-8)


def test_frames_follow_the_greatest_curvature():
    sheet = shapes.grid(12)
    turn = 2 * sheet.vertices[:, 0]
    mesh = hktex.Mesh(
        np.stack([np.sin(turn), sheet.vertices[:, 1], np.cos(turn)], 1) / [2, 1, 2], sheet.faces
    )
    first_sides = np.diff(sheet.vertices[sheet.faces[:, :2]], axis=1)[:, 0] @ [1, 1j, 0]
    assert (
        np.abs(np.sin(np.angle(first_sides) + operators.frame_angles(mesh, "curvature"))).max()
        < 0.1
    )


def test_all_modes_give_the_matrix_exponential():
    mesh = shapes.blob(3)
    stiffness = operators.stiffness(mesh, operators.frame_angles(mesh, "curvature"), 1.0, 15)
    masses = operators.vertex_masses(mesh)
    values, vectors = eigenpairs(stiffness, masses, len(masses))
    wanted = expm(-0.0625 * stiffness.toarray() / masses[:, None])
    assert vectors * np.exp(-0.0625 * values) @ vectors.T * masses == pytest.approx(
        wanted, abs=1e-9
    )


@pytest.mark.slow
def test_on_a_fine_plane_the_kernel_is_the_anisotropic_gaussian():
    mesh, time, anisotropy, angle = shapes.grid(60), 0.04, 2.0, 0.5
    values, vectors = spectrum(mesh, 256, angle, anisotropy, "smooth")
    places = welded_vertices(mesh) @ [1, 1j, 0]
    source = np.abs(places - places.mean()).argmin()
    kernel = vectors @ (np.exp(-time * values) * vectors[source])
    axis = operators.frame_angles(mesh, "smooth")[0] + angle
    offsets = (places - places[source]) * np.exp(-1j * axis)
    gaussian = np.exp(-(offsets.real**2 + (1 + anisotropy) * offsets.imag**2) / (4 * time))
    assert kernel / kernel[source] == pytest.approx(gaussian, abs=0.02)
    assert kernel[source] == pytest.approx((1 + anisotropy) ** 0.5 / (4 * np.pi * time), rel=0.03)


def test_on_a_fine_sphere_the_local_kernel_is_the_unaligned_spectral_one():
    mesh, time = shapes.sphere(20), 0.02
    values, vectors = spectrum(mesh, 256)
    face, weights = np.array([1234]), np.full((1, 3), 1 / 3)
    source = weights[0] @ vectors[mesh.welded[face[0]]]
    kernel = vectors @ (np.exp(-time * values) * source) / (np.exp(-time * values) @ source**2)

    log_size = 0.5 * np.log(4 * time / operators.AREA)
    local = Kernels(
        face,
        mesh.to_frame(face, weights),
        np.array([[0, log_size, log_size, 0.5]]),
        np.ones((1, 1)),
    )
    footprints = shapes.local_model(mesh).footprints(local, local.values())
    first_corners = footprints.geometry(local.values()).charts[:, ::3]
    local_heat = np.exp(-(first_corners**2).sum(1) / np.exp(2 * log_size))
    assert len(local_heat) > 300
    assert local_heat == pytest.approx(kernel[mesh.welded[footprints.face, 0]], abs=0.03)


def test_alignment_undoes_permutations_rotations_and_signs():
    mesh, rng = shapes.blob(3), np.random.default_rng(0)
    (values, vectors), order = spectrum(mesh, 12), rng.permutation(12)
    mixed = (
        vectors
        @ np.linalg.qr(np.eye(12) + 0.05 * rng.normal(size=(12, 12)))[0]
        * rng.choice([-1, 1], 12)
    )
    aligned = align(values[order], mixed[:, order], vectors, operators.vertex_masses(mesh))
    assert aligned[0] == pytest.approx(values)
    assert aligned[1] == pytest.approx(vectors, abs=1e-9)


def literal_of(model, kernels):
    weights = torch.tensor(
        model.mesh.to_barycentrics(kernels.faces, kernels.points), dtype=torch.float32
    )
    return LiteralKernels(
        model, kernels.faces, weights, torch.tensor(kernels.shapes, dtype=torch.float32)
    )


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"top_k": False, "neighbours": 200}, 70),
        ({}, 50),
        ({"power": 30.0}, 40),
        ({"biharmonic_weighting": False, "top_k": False, "neighbours": 200}, 60),
    ],
)
@pytest.mark.slow
def test_the_fast_path_agrees_with_the_literal_equations(make_spectral, options, least):
    model = make_spectral(shapes.blob(), **options)
    kernels, (faces, weights) = shapes.random_kernels(model, 200), shapes.points(model.mesh, 2000)
    colours = torch.tensor(kernels.colours, dtype=torch.float32)
    wanted = (
        literal_of(model, kernels)
        .colours(faces, torch.tensor(weights).float(), colours, 0.5)
        .numpy()
    )
    assert wanted.std() > 0.03
    assert psnr(fused.evaluate(shapes.table_of(model, kernels), faces, weights), wanted) > least


def test_linearised_footprints_follow_small_moves(make_spectral):
    model = make_spectral(shapes.blob(), top_k=False, neighbours=200)
    kernels, points = shapes.random_kernels(model, 100), shapes.points(model.mesh)
    kernels = replace(
        kernels,
        points=0.8 * kernels.points
        + 0.2 * model.mesh.to_frame(kernels.faces, np.full((100, 3), 1 / 3)),
    )
    table, footprints = shapes.table_of(model, kernels), model.footprints(kernels, kernels.values())
    for column, step in enumerate((3e-4, 3e-4, 0.004, 0.2)):
        values = kernels.values()
        values[:, column] += step
        moved = replace(
            kernels, points=kernels.points + values[:, :2], shapes=values[:, 2:6].astype(float)
        )
        before, exact = (
            fused.evaluate(own, *points) for own in (table, shapes.table_of(model, moved))
        )
        linear = fused.evaluate(
            table._replace(
                coefficients=table.coefficients._replace(geometry=footprints.geometry(values))
            ),
            *points,
        )
        assert np.linalg.norm(linear - exact) < 0.15 * np.linalg.norm(before - exact)


def test_the_fused_heat_matches_torch(make_spectral):
    model = make_spectral(shapes.blob())
    sources = model.sources(shapes.random_kernels(model, 40))
    pairs = np.repeat(np.arange(40), 3), sources.corners.ravel().astype(np.int64)
    vectors = torch.tensor(model.basis.vectors).view(len(model.basis.vectors), NODES, -1)
    wanted = heat.tensor_heat(vectors, model.basis, sources, 0.0625, *pairs)
    assert heat.fused_heat(model.basis, sources, 0.0625, *pairs) == pytest.approx(
        wanted, rel=2e-3, abs=2e-5
    )


def test_masses_scale_the_raw_kernel_and_favour_lone_sources(make_spectral):
    masses = density_masses(torch.tensor([[0.0], [0.01], [0.02], [5.0]]))
    assert masses.sum() == pytest.approx(operators.AREA)
    assert masses[3] > 2.5 * masses[0]
    model = make_spectral(shapes.blob())
    literal = literal_of(model, shapes.random_kernels(model, 30))
    at = (
        torch.tensor(model.mesh.welded[:1]).long(),
        torch.tensor([[0.2, 0.3, 0.5]]),
        torch.arange(30),
    )
    assert (literal.raw_heat(*at, "density") / literal.raw_heat(*at)).sum() == pytest.approx(
        operators.AREA, rel=1e-4
    )


def test_faiss_and_the_macos_search_find_the_same_sources():
    sources, queries = (
        np.random.default_rng(seed).random((300, 64), np.float32) for seed in (0, 1)
    )
    found = (
        neighbours.nearest_sources(sources, queries, 20, sources),
        neighbours.exact_search(sources, queries, 20),
    )
    assert np.array_equal(*map(np.sort, found))


def test_farthest_points():
    assert farthest_points(np.array([[0, 0, 0], [1, 0, 0], [10, 0, 0], [6, 0, 0]]), 3).tolist() == [
        0,
        2,
        3,
    ]


@pytest.mark.parametrize(
    "make",
    [shapes.sphere, lambda: shapes.cube(6), lambda: shapes.grid(16)],
    ids=["sphere", "cube", "grid"],
)
@pytest.mark.slow
def test_a_symmetric_mesh_reopens_alike_without_the_cache_on_other_threads(make, tmp_path):
    mesh = make()
    texture, points = quick_fit(mesh, model="spectral", settings=SMALL), shapes.points(mesh)
    texture.save(tmp_path / "a.hktex", with_mesh=True)
    np.savez(tmp_path / "points.npz", *points)
    script = (
        "import hktex, numpy as np; np.save('values.npy', "
        "hktex.load('a.hktex').sample(*np.load('points.npz').values()))"
    )
    threads = dict.fromkeys(("HKTEX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env={**os.environ, **threads, "HKTEX_CACHE": "empty"},
        check=True,
    )
    assert texture.report.psnr > 25
    assert np.load(tmp_path / "values.npy") == pytest.approx(texture.sample(*points), abs=1e-3)
    assert (
        psnr(
            decode(texture.to_bytes(), shapes.moved(mesh), "It").sample(*points),
            texture.sample(*points),
        )
        > 55
    )


def test_a_different_basis_is_an_error():
    texture = quick_fit(shapes.sphere(), model="spectral", settings={**SMALL, "power": 1.0})
    parts = container.unpack(texture.to_bytes(), "It")
    other = replace(parts.header, options={**parts.header.options, "modes": 16})
    with pytest.raises(hktex.HKTexError, match="came out differently"):
        decode(container.pack(parts._replace(header=other)), texture.mesh, "It")


def test_the_cache_is_used_mended_limited_and_cleared(make_spectral, tmp_path, monkeypatch):
    monkeypatch.setenv("HKTEX_CACHE", str(tmp_path))
    first = make_spectral(shapes.blob(4)).basis
    (path,) = cache.entries()
    written = path.stat().st_ino
    assert np.array_equal(make_spectral(shapes.blob(4)).basis.vectors, first.vectors)
    assert path.stat().st_ino == written
    path.write_bytes(path.read_bytes()[:5000])
    assert np.array_equal(make_spectral(shapes.blob(4)).basis.vectors, first.vectors)
    monkeypatch.setenv("HKTEX_CACHE_MB", "1")
    make_spectral(shapes.sphere(4))
    assert len(cache.entries()) == 1
    assert not path.exists()
    cache.trim(0)
    assert list(tmp_path.iterdir()) == []


def test_a_job_that_cannot_fit_is_refused_at_once():
    mesh = shapes.grid(600)
    with pytest.raises(hktex.HKTexError, match="GB and .* Use the local model"):
        hktex.fit(mesh, shapes.waves(mesh), model="spectral")


@pytest.mark.slow
def test_components_get_modes_by_size_and_bad_faces_do_no_harm():
    big, small = shapes.blob(), shapes.sphere(4)
    vertices = np.r_[
        big.vertices, 0.2 * small.vertices + 3, [[5, 0, 0], [6, 0, 0], [7, 0, 0], [5, 1, 0]]
    ]
    odd = len(vertices) - 4 + np.array([[0, 1, 2], [0, 1, 3], [3, 3, 2]])
    mesh = hktex.Mesh(vertices, np.r_[big.faces, small.faces + len(big.vertices), odd])
    assert plan_basis(mesh, 64).modes.tolist() == [64, 16, 4]
    assert quick_fit(mesh, model="spectral", settings=SMALL).report.psnr > 25


def test_an_image_on_two_triangles():
    assert quick_fit(shapes.grid(1), model="spectral").report.psnr > 30
    assert make_settings("spectral", "paper", {}).spectral.options(5000, 4)["power"] == 30
