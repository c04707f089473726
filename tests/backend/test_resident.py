"""The GPU's fit against the CPU's, part by part and whole, on Dr.Jit's LLVM back end."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapes

import hktex
from hktex.fitting.descent.optimiser import Limits, OptimiserSettings
from hktex.fitting.devices.cpu import Device
from hktex.fitting.devices.resident import charts
from hktex.fitting.devices.resident.batches import Batch
from hktex.fitting.devices.resident.device import ResidentDevice
from hktex.fitting.fitter import Fitter
from hktex.kernels.local import LocalFootprints
from hktex.look.source_field import SourceField
from hktex.look.viewing import Viewing, as_seen
from hktex.shading import fused
from hktex.sources.model import Layer
from hktex.surface.grid import locate, make_grid
from hktex.utils import jit
from hktex.utils.arrays import to_host
from hktex.utils.simd import WIDTH

BACKEND = jit.Backend("llvm")


def close(got, wanted, share=2e-3):
    return np.all(np.linalg.norm(got - wanted, axis=0) <= share * np.linalg.norm(wanted, axis=0))


class Side:
    """One device, with some kernels that have moved since they were charted."""

    def __init__(self, device):
        self.device, self.model = device, shapes.local_model(shapes.blob(), 1)
        mesh = self.model.mesh
        self.kernels = shapes.random_kernels(self.model, 200, 5)
        self.grid = make_grid(mesh, 0.03)
        noise = np.random.default_rng(0).normal(size=(200, 11)).astype(np.float32)
        self.values = device.put(self.kernels.values() + 0.002 * noise)
        face_base = (np.arange(len(mesh.faces)) % 2).astype(np.int32)
        self.rebuilder = device.rebuilder(
            self.model, self.grid, face_base, self.kernels, self.values
        )
        bases = np.array([[0.5, 0.2, 0.9, 0, 0], [0.1, 0.3, 0.4, 0, 0]], np.float32)
        self.table = self.rebuilder.table(self.values, device.put(bases))
        field = SourceField(mesh, shapes.waves(mesh, 5), (("values", 3), ("more", 2)))
        batch = (
            Device().sampler(field, self.grid, 0.5, np.random.default_rng(0)).draw(1, 20_000)[0][0]
        )
        self.batch = batch._replace(clamped=3)
        if device.name != "cpu":
            places = (BACKEND.uints(np.repeat(part, WIDTH)) for part in batch[:2])
            points, targets, weights = (list(map(BACKEND.floats, rows)) for rows in batch[2:5])
            self.batch = Batch(*places, *points, targets, weights, 3)


@pytest.fixture
def sides():
    return Side(Device()), Side(ResidentDevice("llvm"))


def test_values_and_gradients(sides):
    cpu, gpu = sides
    points = shapes.points(cpu.model.mesh)
    wanted = fused.evaluate(cpu.table, *points)
    assert gpu.device.evaluate(gpu.table, *points) == pytest.approx(wanted, abs=1e-4)
    d_table, errors = fused.gradients(cpu.table, cpu.batch)
    gradient, own_errors = gpu.device.gradients(gpu.table, gpu.batch)
    assert close(jit.fetch(own_errors), errors)
    assert close(
        jit.fetch(gradient.values).reshape(200, 11),
        np.hstack(cpu.rebuilder.gradients(cpu.values, d_table)),
    )
    assert close(jit.fetch(gradient.bases).reshape(2, 5)[:, :3], d_table.bases[:, :3])


def test_statistics(sides):
    (saliency, wanted), (own_saliency, got) = (
        side.device.survey(side.table, side.batch, 1e-6) for side in sides
    )
    assert close(own_saliency, saliency) and close(got.errors, wanted.errors)
    assert np.array_equal(got.cells, wanted.cells)
    same_point = np.isclose(got.barycentrics, wanted.barycentrics).all(1)
    assert same_point.mean() > 0.99 and close(got.colours[same_point], wanted.colours[same_point])
    cpu, gpu = sides
    plain = gpu.device.blame(gpu.table, replace(gpu.batch, clamped=0))
    assert close(plain, cpu.device.blame(cpu.table, cpu.batch))

    def pull_back(gradient):
        return cpu.rebuilder.footprints.backward(cpu.values, gradient)

    wanted, got = (
        side.device.curvatures(side.table, side.batch, pull_back, 60, np.random.default_rng(1))
        for side in sides
    )
    assert np.median(got / wanted, 0) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "mesh, count", [(shapes.blob(), 200), (shapes.cube(), 60), (shapes.blob(12), 150)]
)
def test_charts_also_past_a_threads_memory(mesh, count):
    model = shapes.local_model(mesh, 1)
    kernels = shapes.random_kernels(model, count, 5)
    host = LocalFootprints.of(model, kernels, kernels.values())
    assert (np.diff(host.start).max() > charts.MOST_FACES) == (len(mesh.faces) > 1000)
    got = charts.Unfolder(BACKEND, model).unfold(kernels)
    kernel, face, previous, *columns = (
        jit.fetch(part)[: got.rows] for part in charts._columns(got.charts)
    )
    rows, last = [], jit.fetch(got.last)
    for row in last:
        chain = []
        while row != jit.NONE:
            chain, row = [row, *chain], previous[row]
        rows += chain
    assert np.array_equal(kernel[rows], host.kernel) and np.array_equal(face[rows], host.face)
    wanted = np.hstack([host.unfolded.maps, host.turns])
    assert np.stack(columns, 1)[rows] == pytest.approx(wanted, abs=1e-4)
    assert got.strain == pytest.approx(host.strain, abs=1e-3)


def test_both_undo_the_same_jumps(sides):
    undone = []
    for side in sides:
        side.rebuilder.before_settling(side.values)
        turns = np.outer(np.arange(200) % 2, [1, 0, 0, 0])
        turned = replace(side.kernels, shapes=side.kernels.shapes + turns)
        allowed = np.where(turns[:, 0], 2e-4, np.inf)
        undone.append(side.rebuilder.rebuild(turned, side.device.put(turned.values()), allowed)[2])
    assert 10 < len(undone[0]) < 90 and np.array_equal(*undone)


def test_adam():
    results = []
    for device in (Device(), ResidentDevice("llvm")):
        rng = np.random.default_rng(0)
        values = device.put(rng.normal(size=(30, 11)).astype(np.float32))
        limits = Limits(
            *(device.put(np.full((30, 11), bound, np.float32)) for bound in (0.1, -1, 1))
        )
        moments = device.moments(values, OptimiserSettings(), True)
        for gradient in rng.normal(size=(4, 30, 11)).astype(np.float32):
            given = np.hsplit(gradient, [6]) if device.name == "cpu" else BACKEND.floats(gradient)
            values = moments.descend(values, given, limits, (0.5, 0.7))
            moments.turn(slice(9, None), rng.normal(size=(30, 3)).astype(np.float32))
            moments.halt(rng.integers(0, 30, 5))
            moments.select(rng.integers(0, 35, 30))
        results.append(to_host(values))
    assert results[1] == pytest.approx(results[0], abs=1e-5)


def varied_materials():
    source = shapes.whole_material()
    first, second = source.materials
    uvs, picture = 3 * first["colour"].uvs - 1, shapes.picture(16)
    tint = np.random.default_rng(0).random((len(uvs), 3, 3), np.float32)
    first = first | {
        "roughness": Layer(
            (-0.5,),
            picture[..., :1].astype(np.uint16) * 257,
            uvs,
            wrap=("mirror", "clamp"),
            offset=1,
        ),
        "alpha": Layer((1.0,), picture[..., 1:2], uvs, cutoff=0.3),
    }
    second = second | {
        "emission": Layer(
            (2.0,) * 3, picture.astype(np.float32) / 255, uvs, nearest=True, tint=tint
        ),
        "normal": Layer((1.0,) * 3, shapes.bumps(), uvs, space="object"),
    }
    return replace(source, face_materials=np.arange(len(uvs)) % 3, materials=[first, second, {}])


def test_points_are_drawn_and_looked_up_on_the_device():
    source = varied_materials()
    sampler = source.sampler(source.survey()[0])
    field = as_seen(SourceField.of(source.mesh, sampler, sampler.layout), {}, "Z", Viewing())
    grid = make_grid(source.mesh, 0.02)
    on_device = ResidentDevice("llvm").sampler(field, grid, 0.3, np.random.default_rng(0))
    assert on_device._source._materials is not None
    for _ in range(4):
        ((batch, note),) = on_device.draw(1, 200_003)
        faces, x, y, plain = map(jit.fetch, (batch.faces, batch.x, batch.y, note[1]))
        on_device.record(batch, note, BACKEND.floats(plain * (faces < 5)))
    masses = source.mesh.areas * field.importance / (source.mesh.areas @ field.importance)
    assert np.mean(faces < 5) > 1.3 * masses[:5].sum()
    assert np.bincount(faces, plain) == pytest.approx(masses, rel=0.05)
    points = faces.astype(int), np.stack([1 - x - y, x, y], 1)
    assert np.mean(locate(grid, *points) == jit.fetch(batch.cells)) > 0.98
    wanted = field.values(*points).T
    # A point on the very edge of a texel, or of the cutoff, may round either way.
    assert np.mean(np.abs(np.array(batch.targets) - wanted).max(0) < 1e-3) > 0.999
    agree = np.isclose(np.array(batch.weights), field.weighted(plain[None], wanted), 0.01, 0)
    assert agree.all(0).mean() > 0.999


@pytest.mark.parametrize("own_function", [False, True])
@pytest.mark.slow
def test_steps_are_replayed_and_the_host_hears_only_of_rebuilds(monkeypatch, own_function):
    source, steps, events = shapes.laid_out("once"), [], []
    step, fetch, loop = Fitter.step, jit.fetch, charts.dr.while_loop

    def watched(*arguments):
        events.clear()
        step(*arguments)
        steps.append(set(events))

    monkeypatch.setattr(Fitter, "step", watched)
    monkeypatch.setattr(jit, "fetch", lambda array: events.append("fetch") or fetch(array))
    monkeypatch.setattr(
        charts.dr, "while_loop", lambda *parts: events.append("trace") or loop(*parts)
    )
    colour = shapes.waves(source.mesh) if own_function else source.sampler()
    texture = shapes.quick_fit(source.mesh, colour, settings={"steps": 200}, device="llvm")
    assert texture.report.device == "llvm"
    assert sum("trace" in found for found in steps) <= 2
    fetching = sum("fetch" in found for found in steps)
    assert 0 < fetching < len(steps) / 12 if own_function else fetching == 0


WITHOUT_TORCH = """
import json, sys
sys.modules["torch"] = None
import hktex
source = hktex.read_model(sys.argv[1])
options = {"kernels": 2000, "settings": {"steps": 300}}
fits = [hktex.fit_model(source, device=name, **options) for name in ("cpu", "llvm")]
print(json.dumps([[one.report.device, one.report.channel_psnr, len(one.to_bytes())] for one in fits]))
"""


@pytest.mark.slow
def test_without_torch_the_stool_comes_out_as_on_the_cpu(models):
    (path,) = (models / "stool").glob("*.gl*")
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_TORCH, path])
    (_, wanted, size), (device, got, own_size) = json.loads(printed)
    assert device == "llvm" and len(got) == 3
    assert got == pytest.approx(wanted, abs=0.3) and own_size == pytest.approx(size, rel=0.05)


@pytest.mark.slow
def test_a_look_a_size_and_a_retouch_work_there_too():
    source = shapes.whole_material()
    options = {"quality": "low", "max_bytes": 6000, "preset": "draft"}
    wanted, got = (hktex.fit_model(source, device=name, **options) for name in ("cpu", "llvm"))
    assert got.report.device == "llvm" and len(got.to_bytes()) <= 6000
    assert got.report.look_psnr == pytest.approx(wanted.report.look_psnr, abs=0.7)
    painted = np.zeros(50, int), np.random.default_rng(0).dirichlet([1, 1, 1], 50)
    colour = source.sampler(tuple(dict(got.channels)))
    again = hktex.refit(got, colour, painted=painted, device="llvm").report
    assert again.device == "llvm" and again.psnr > got.report.psnr - 0.5
