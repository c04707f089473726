"""Normals as tangent vectors: their sources, every evaluator, and baking."""

from dataclasses import replace

import numpy as np
import plain_reader
import pytest
import shapes
import torch
from test_evaluators import batch_for, converted, reference_loss

import hktex
from hktex.cli.main import main
from hktex.export import baking
from hktex.fitting.devices.cpu import Device
from hktex.fitting.devices.tensors import TensorDevice
from hktex.rendering import pictures
from hktex.shading import fused, reference
from hktex.sources.cameras import orbit
from hktex.sources.model import Layer
from hktex.surface.normals import normals_of


def degrees(first, second):
    return np.degrees(np.arccos((first * second).sum(1).clip(-1, 1)))


def source_normals(source, points):
    return normals_of(source.mesh, *points, source.sampler(("normal",))(*points))


def uniform_map(normal):
    return np.full((2, 2, 3), (np.array(normal) + 1) / 2, np.float32)


@pytest.mark.parametrize(
    ("u_along_x", "changes", "wanted"),
    [
        (1, {}, [0.6, 0.48, 0.64]),
        (-1, {}, [-0.6, 0.48, 0.64]),
        (1, {"factor": (0.5, 0.5, 1)}, [0.3, 0.24, 0.64]),
        (-1, {"space": "object"}, [0.6, 0.48, 0.64]),
        (1, {"tangents": np.tile(np.float32([0, 1, 0, 1]), (8, 3, 1))}, [-0.48, 0.6, 0.64]),
    ],
)
def test_a_map_means_what_gltf_says(u_along_x, changes, wanted):
    mesh = shapes.grid(2)
    uvs = mesh.vertices[mesh.faces, :2] * [u_along_x, 1]
    source = shapes.painted(mesh, uvs, normal_map=uniform_map([0.6, 0.48, 0.64]))
    source.materials[0]["normal"] = replace(source.materials[0]["normal"], **changes)
    got = source_normals(source, shapes.points(mesh, 50))
    assert got == pytest.approx(np.tile(wanted / np.linalg.norm(wanted), (50, 1)), abs=1e-3)


@pytest.mark.parametrize("kind", ["local", "spectral"])
@pytest.mark.parametrize("device", ["cpu", "llvm"])
@pytest.mark.slow
def test_vectors_and_their_gradients_match_the_reference(kind, device, make_spectral):
    mesh = shapes.blob()
    model = shapes.local_model(mesh, 1) if kind == "local" else make_spectral(mesh, vectors=1)
    table = shapes.table_of(model, shapes.random_kernels(model, 200, 5))
    batch = batch_for(table, mesh, 5)
    processor = Device() if device == "cpu" else TensorDevice(device)
    leaves = converted(table, lambda own: torch.tensor(own, dtype=torch.double, requires_grad=True))
    wanted = reference.evaluate(leaves, *batch.surface_points()).detach().numpy()
    assert fused.evaluate(table, *batch.surface_points()) == pytest.approx(wanted, abs=2e-4)
    (reference_loss(leaves, batch).sum() / 2).backward()
    gradient, _ = processor.gradients(converted(table, processor.put), batch)
    for got, leaf in (
        (gradient.colours, leaves.coefficients.colours),
        (gradient.geometry.profiles, leaves.coefficients.geometry.profiles),
    ):
        assert np.linalg.norm(np.asarray(got) - leaf.grad.numpy()) < 0.01 * leaf.grad.norm()


@pytest.mark.slow
def test_the_documented_reader_gets_a_whole_material(whole):
    header, mesh, points = whole.header, whole.mesh, shapes.points(whole.mesh, 400)
    assert all([header.copies, header.sheets, header.vectors, header.ranges, header.basis])
    got = plain_reader.sample(whole.to_bytes(), mesh.vertices, mesh.faces, *points)
    assert got == pytest.approx(whole.sample_all(*points), abs=4e-4)


def test_mirrored_and_sheared_copies_lean_as_their_source_does(whole):
    points = shapes.points(whole.mesh)
    errors = degrees(whole.sample_normals(*points), source_normals(shapes.whole_material(), points))
    assert np.sqrt((errors**2).mean()) == pytest.approx(whole.report.normal_degrees, rel=0.1)
    assert max(errors[points[0] // 18 == part].mean() for part in range(5)) < 4


def test_no_seam_shows_on_a_smooth_sphere():
    ball = shapes.sphere(4)
    mesh = hktex.Mesh(ball.vertices, ball.faces, ball.vertices[ball.faces])
    uvs = mesh.vertices[mesh.faces, :2] / 2.2 + 0.5
    source = shapes.painted(mesh, uvs)
    source.materials[0]["normal"] = Layer(
        (1.0,) * 3, shapes.bumps(), uvs.astype(np.float32), space="object"
    )
    texture = hktex.fit_model(source, kernels=600, settings=shapes.QUICK | {"cut_contrast": 0})
    sides, middles = np.arange(mesh.faces.size), (np.eye(3) + np.roll(np.eye(3), 1, 1)) / 2
    normals = texture.sample_normals(sides // 3, middles[sides % 3])
    assert degrees(normals, normals[mesh.radial]).mean() < 0.5


@pytest.mark.slow
def test_mitsuba_renders_the_normals_and_the_glow(whole):
    source, light = shapes.whole_material(), np.zeros((8, 16, 3), np.float32)
    light[2, 3] = 60
    assert pictures.compare(source, whole, light, 192, 4).figures["psnr"] > 33
    scene = pictures.kernel_scene(whole, 0 * light)
    assert scene.render(orbit(whole.mesh.vertices, "Z", 0, 80, 32), 1).max() > 2


@pytest.mark.slow
def test_mitsuba_lights_a_leaning_normal_by_its_cosine():
    mesh, brightness = shapes.grid(1), []
    light = np.zeros((16, 32, 3), np.float32)
    light[1] = 20
    for normal in ([0, 0, 1], [0.6, 0, 0.8]):
        source = shapes.painted(
            mesh,
            mesh.vertices[mesh.faces, :2],
            np.full((1, 1, 3), 200, np.uint8),
            uniform_map(normal),
        )
        source.materials[0]["specular"] = Layer((0.0,))
        scene = pictures.kernel_scene(hktex.fit_model(source, kernels=150, preset="draft"), light)
        brightness.append(
            scene.render(orbit(mesh.vertices, "Z", 0, 85, 32), 16)[13:19, 13:19].mean()
        )
    assert brightness[1] / brightness[0] == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("matrix", [[[0.9, 0], [0, 0.9]], [[0, 0.7], [0.8, 0.15]]])
def test_a_baked_map_gives_the_same_normals_on_any_layout(matrix):
    flat = shapes.grid(4)
    mesh = hktex.Mesh(flat.vertices + [0, 0, 0.4] * flat.vertices[:, :1] ** 2, flat.faces)
    uvs = mesh.vertices[mesh.faces, :2]
    source = shapes.painted(mesh, uvs, normal_map=shapes.bumps())
    texture = hktex.fit_model(source, kernels=300, settings=shapes.QUICK)
    layout = uvs @ matrix + 0.02
    baked = shapes.painted(
        mesh, layout, normal_map=baking.bake(texture, layout, 256).maps["normal"]
    )
    points = shapes.points(mesh)
    assert degrees(source_normals(baked, points), texture.sample_normals(*points)).mean() < 0.5


@pytest.mark.slow
def test_a_baked_glb_and_an_embedded_mesh_keep_the_normals(whole, tmp_path):
    whole.save(tmp_path / "whole.hktex", with_mesh=True)
    points = shapes.points(whole.mesh)
    reopened = hktex.load(tmp_path / "whole.hktex")
    assert degrees(reopened.sample_normals(*points), whole.sample_normals(*points)).max() < 0.2
    assert (
        main(
            [
                "bake",
                str(tmp_path / "whole.hktex"),
                "-o",
                str(tmp_path / "plain.glb"),
                "--resolution",
                "1024",
            ]
        )
        == 0
    )
    baked = hktex.read_model(tmp_path / "plain.glb")
    upright = source_normals(baked, points)[:, [0, 2, 1]] * [1, -1, 1]
    assert degrees(upright, whole.sample_normals(*points)).mean() < 1
    assert (
        shapes.psnr(baked.sampler(("emission",))(*points), whole.sample(*points, "emission")) > 35
    )


@pytest.mark.slow
def test_a_channel_that_repeats_another_or_barely_varies_costs_next_to_nothing():
    source = shapes.laid_out("once", image=shapes.picture())
    colour = source.materials[0]["colour"]
    faint = (128 + shapes.picture()[..., 1:2] // 128).astype(np.uint8)
    more = {
        "roughness": Layer((1.0,), np.ascontiguousarray(colour.image[..., :1]), colour.uvs),
        "occlusion": Layer((1.0,), np.ascontiguousarray(colour.image[..., 1:2]), colour.uvs),
        "metallic": Layer((1.0,), faint, colour.uvs),
    }
    plain, full = (
        hktex.fit_model(model, kernels=1000, preset="draft")
        for model in (source, replace(source, materials=[source.materials[0] | more]))
    )
    assert list(dict(full.channels)) == ["colour", "roughness", "occlusion"]
    assert len(full.to_bytes()) < 1.08 * len(plain.to_bytes())
    assert full.report.psnr > plain.report.psnr - 0.7
