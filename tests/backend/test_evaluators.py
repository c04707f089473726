"""The fused evaluators against the torch reference, and the reference against the definition."""

from dataclasses import replace

import numba
import numpy as np
import pytest
import shapes
import torch
from scipy.special import expit

import hktex
from hktex.fitting.descent.sampling import CellSampler
from hktex.fitting.devices.cpu import Device
from hktex.fitting.devices.tensors import TensorDevice
from hktex.kernels.model import Geometry, Kernels
from hktex.look.source_field import SourceField
from hktex.rendering.texture import loaded
from hktex.shading import fused, reference
from hktex.shading.table import Coefficients
from hktex.surface.instancing import Instancing
from hktex.utils import simd


def converted(table, convert):
    geometry, colours, bases = table.coefficients
    return table._replace(
        coefficients=Coefficients(
            Geometry(*map(convert, geometry)), convert(colours), convert(bases)
        )
    )


def flat(coefficients):
    return [*coefficients.geometry, coefficients.colours, coefficients.bases]


def batch_for(table, mesh, channels=3):
    field = SourceField(mesh, shapes.waves(mesh, channels), (("values", channels),))
    return CellSampler(field, table.grid, 0.5, np.random.default_rng(0)).draw(1, 4096)[0][0]


def reference_loss(table, batch):
    values = reference.evaluate(table, *batch.surface_points())
    return (torch.tensor(batch.weights.T) * (values - torch.tensor(batch.targets.T)) ** 2).sum(1)


@pytest.mark.parametrize("channels", [1, 3, 9])
@pytest.mark.slow
def test_values(model, channels):
    table = shapes.table_of(model, shapes.random_kernels(model, 200, channels))
    faces, weights = shapes.points(model.mesh)
    faces = np.random.default_rng(0).permutation(faces)
    wanted = reference.evaluate(
        converted(table, lambda own: torch.tensor(own).double()), faces, weights
    ).numpy()
    assert wanted.std() > 0.03
    assert fused.evaluate(table, faces, weights) == pytest.approx(wanted, abs=2e-4)
    jit = loaded(table, Instancing.none(model.mesh))
    values = jit.evaluate(
        jit.backend.UInt32(faces.astype(np.uint32)),
        *(jit.backend.Float(weights[:, i].copy()) for i in (1, 2)),
    )
    assert pytest.approx(wanted, abs=2e-4) == np.array(values).T


@pytest.mark.parametrize("device", ["cpu", "llvm"])
def test_gradients(model, device):
    table = shapes.table_of(model, shapes.random_kernels(model, 200))
    batch = batch_for(table, model.mesh)
    leaves = converted(table, lambda own: torch.tensor(own, dtype=torch.double, requires_grad=True))
    errors = reference_loss(leaves, batch)
    (errors.sum() / 2).backward()

    processor = Device() if device == "cpu" else TensorDevice(device)
    gradient, own_errors = processor.gradients(converted(table, processor.put), batch)
    assert own_errors == pytest.approx(errors.detach().numpy(), rel=2e-2, abs=1e-8)
    compared = 0
    for got, leaf in zip(flat(gradient), flat(leaves.coefficients), strict=True):
        if len(got):
            wanted = leaf.grad.numpy()
            assert (
                np.linalg.norm(np.asarray(got) - wanted, axis=0)
                < 0.01 * np.linalg.norm(wanted, axis=0)
            ).all()
            compared += 1
    assert compared == (3 if model.name == "local" else 5)


def test_model_gradients_match_autograd(model):
    kernels = shapes.random_kernels(model, 50)
    values = torch.tensor(kernels.values())
    footprints = model.footprints(kernels, values)
    values = (values + 0.003).requires_grad_()
    geometry = footprints.geometry(values)
    upstream = Geometry(
        *(torch.randn(part.shape, generator=torch.manual_seed(0)) for part in geometry)
    )
    sum((part * own).sum() for part, own in zip(geometry, upstream, strict=True)).backward()
    got = footprints.backward(values, upstream).detach().numpy()
    assert got == pytest.approx(values.grad[:, :6].numpy(), rel=2e-3, abs=1e-2)


def test_model_gradients_are_the_same_in_numpy_and_torch(model):
    kernels, rng, results = shapes.random_kernels(model, 50), np.random.default_rng(0), []
    moved, upstream = kernels.values() + np.float32(0.003), None
    for convert in (np.array, torch.tensor):
        footprints = model.footprints(kernels, convert(kernels.values()))
        geometry = footprints.geometry(convert(moved))
        upstream = upstream or [rng.normal(size=part.shape).astype(np.float32) for part in geometry]
        gradient = footprints.backward(convert(moved), Geometry(*map(convert, upstream)))
        results.append([np.asarray(part) for part in (*geometry, gradient)])
    for got, wanted in zip(*results, strict=True):
        assert got == pytest.approx(wanted, rel=2e-3, abs=2e-3)


def test_packet_values_are_those_of_their_points(model):
    table = shapes.table_of(model, shapes.random_kernels(model, 200))
    batch = batch_for(table, model.mesh)
    values, coverage = fused.packet_values(table, batch)
    assert pytest.approx(fused.evaluate(table, *batch.surface_points()), abs=1e-3) == values.T
    assert coverage.max() > 1 and (values[:, coverage == 0] == 0.5).all()


def test_on_a_plane_a_local_kernel_is_the_filtered_gaussian():
    model = shapes.local_model(shapes.grid(9))
    kernels, (faces, weights) = shapes.random_kernels(model, 60), shapes.points(model.mesh)
    mesh, (angle, along, across, sharpness) = model.mesh, kernels.shapes.T
    first_sides = np.diff(mesh.vertices[mesh.faces[kernels.faces, :2]], axis=1)[:, 0] @ [1, 1j, 0]
    sources = mesh.positions(kernels.faces, mesh.to_barycentrics(kernels.faces, kernels.points)) @ [
        1,
        1j,
        0,
    ]
    offsets = ((mesh.positions(faces, weights) @ [1, 1j, 0])[:, None] - sources) * np.exp(
        -1j * (np.angle(first_sides) + angle)
    )
    heat = np.exp(-((offsets.real / np.exp(along)) ** 2) - (offsets.imag / np.exp(across)) ** 2)
    low, step, high = (expit(np.exp(sharpness) * (value - 0.3)) for value in (0, heat, 1))
    alpha = np.maximum((step - low) / (high - low) - 0.03, 0)
    wanted = 0.5 + alpha @ kernels.colours / np.maximum(alpha.sum(1, keepdims=True), 1)
    assert fused.evaluate(shapes.table_of(model, kernels), faces, weights) == pytest.approx(
        wanted, abs=1e-4
    )


def test_local_kernels_are_continuous_across_the_edges_of_a_curved_mesh():
    model = shapes.local_model(shapes.blob(4))
    table = shapes.table_of(model, shapes.random_kernels(model, 60))
    sides = np.arange(len(model.radial))
    middles = (np.eye(3) + np.roll(np.eye(3), 1, 1)) / 2
    values = fused.evaluate(table, sides // 3, middles[sides % 3])
    assert values.std() > 0.05
    assert values == pytest.approx(values[model.radial], abs=1e-4)


def test_a_chart_that_wraps_a_tube_tears_and_leaves_no_streak():
    sheet = shapes.grid(16)
    x, turn = 12 * sheet.vertices[:, 0], 2 * np.pi * sheet.vertices[:, 1]
    model = shapes.local_model(
        hktex.Mesh(np.stack([x, np.cos(turn), np.sin(turn)], 1), sheet.faces)
    )
    mesh, face, middle = model.mesh, np.array([2 * (8 * 16 + 8)]), np.full((1, 3), 1 / 3)
    size = np.log(2 / mesh.scale)
    kernel = Kernels(
        face, mesh.to_frame(face, middle), np.array([[0.0, size, size, 0.5]]), np.ones((1, 1))
    )
    faces, weights = shapes.points(mesh, 20_000)
    alpha = fused.evaluate(shapes.table_of(model, kernel), faces, weights)[:, 0] - 0.5
    far_side = mesh.positions(faces, weights)[:, 1] > 0.9
    assert alpha.max() > 0.9
    assert 0.01 < alpha[far_side].max() < 0.25


def test_worth_is_the_change_that_removing_a_kernel_makes():
    model = shapes.local_model(shapes.blob())
    kernels = shapes.random_kernels(model, 60)
    table = shapes.table_of(model, kernels)
    batch = batch_for(table, model.mesh)
    faint = kernels.shapes.copy()
    faint[5, 1:3] = -14
    change = fused.evaluate(
        shapes.table_of(model, replace(kernels, shapes=faint)), *batch.surface_points()
    ) - fused.evaluate(table, *batch.surface_points())
    assert fused.usage(table, batch).saliency[5] == pytest.approx(
        (batch.weights.T * change**2).sum(), rel=1e-2
    )


def test_the_fast_logarithm_is_accurate():
    @numba.njit
    def apply(rows):
        for row in range(len(rows)):
            simd.store(rows, row, 0, simd.log(simd.load(rows, row, 0)))

    given = np.geomspace(1e-12, 1e12, 8000, dtype=np.float32).reshape(-1, 8)
    result = given.copy()
    apply(result)
    assert result == pytest.approx(np.log(given.astype(float)), abs=1e-5)


def test_the_fast_exponential_is_accurate_and_is_vector_code():
    @numba.njit
    def apply(rows):
        for row in range(len(rows)):
            simd.store(rows, row, 0, simd.exp(simd.load(rows, row, 0)))

    given = np.linspace(-30, 30, 8000, dtype=np.float32).reshape(-1, 8)
    result = given.copy()
    apply(result)
    assert result == pytest.approx(np.exp(given.astype(float)), rel=6e-6)
    code = apply.inspect_llvm(apply.signatures[0])
    assert "fmul contract <8 x float>" in code
    assert "@expf" not in code and "llvm.exp" not in code
