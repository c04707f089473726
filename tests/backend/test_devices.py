"""Choosing a device, falling back from it, and the spectral model's path through torch."""

import json

import numpy as np
import pytest
import shapes
import torch
from torch.overrides import TorchFunctionMode

import hktex
from hktex.cli.trial import verdict_on
from hktex.fitting.devices import choice, trial
from hktex.fitting.devices.resident.device import ResidentDevice
from hktex.fitting.devices.tensors import TensorDevice
from hktex.fitting.settings import make_settings
from hktex.rendering.variant import jit_backend
from hktex.utils import accelerators

gpu = pytest.mark.skipif(
    accelerators.problem("cuda") is not None, reason=f"no CUDA: {accelerators.problem('cuda')}"
)
SHORT = {"steps": 40, "modes": 32, "rounding_steps": 2}


class NoHostOperands(TorchFunctionMode):
    """Forbids what works with CPU tensors but fails with CUDA ones: mixing them with numpy arrays."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        name = getattr(function, "__name__", "")
        assert name != "__array__", "a tensor was read as a numpy array"
        if name not in ("as_tensor", "new_tensor"):
            operands = [
                own
                for given in arguments
                for own in (given if isinstance(given, list | tuple) else [given])
            ]
            assert not any(isinstance(own, np.ndarray) for own in operands), (
                f"{name} got a numpy array"
            )
        return function(*arguments, **(options or {}))


def test_the_stray_check_can_fail():
    with NoHostOperands(), pytest.raises((AssertionError, TypeError)):
        np.sqrt(torch.ones(2))


@pytest.mark.parametrize("device", ["llvm", pytest.param("cuda", marks=gpu)])
@pytest.mark.parametrize("model", ["local", "spectral"])
@pytest.mark.slow
def test_fits_as_well_as_the_cpu_with_no_stray_tensors(model, device):
    mesh = shapes.sphere()
    wanted = shapes.quick_fit(mesh, model=model, settings=SHORT, device="cpu").report.psnr
    # A tensor made without naming its device lands on "meta", and fails in its first use.
    with torch.device("meta"), NoHostOperands():
        report = shapes.quick_fit(mesh, model=model, settings=SHORT, device=device).report
    assert report.device == device
    assert report.psnr == pytest.approx(wanted, abs=1.5)


def test_tensors_are_shared_with_drjit():
    tensor = TensorDevice("llvm").put(np.zeros(64, np.float32))
    shared = jit_backend().Float(tensor)
    tensor += 3
    assert shared[5] == 3


@pytest.mark.slow
def test_short_memory_splits_the_batch_then_says_so(monkeypatch):
    backward, room = TensorDevice._backward, [200]

    def limited(self, batch, packets):
        if packets.stop - packets.start > room[0]:
            raise RuntimeError("jit_malloc(): out of memory!")
        return backward(self, batch, packets)

    monkeypatch.setattr(TensorDevice, "_backward", limited)
    with_tensors = SHORT | {"initialisation": "gradient"}
    report = shapes.quick_fit(shapes.grid(1), settings=with_tensors, device="llvm").report
    assert "each batch was split" in report.notes[0]
    assert report.psnr > 25
    room[0] = 0
    report = shapes.quick_fit(shapes.grid(1), settings=with_tensors, device="llvm").report
    assert (report.device, report.notes) == (
        "cpu",
        ["The fit ran on the CPU, because LLVM ran out of memory."],
    )


@pytest.mark.skipif(accelerators.problem("cuda") is None, reason="CUDA works here")
def test_without_cuda_auto_says_cpu_and_cuda_says_why():
    assert shapes.quick_fit(shapes.grid(1), settings=SHORT).report.device == "cpu"
    with pytest.raises(hktex.HKTexError, match="CUDA cannot be used"):
        shapes.quick_fit(shapes.grid(1), device="cuda")


@gpu
def test_views_on_cuda():
    from hktex.api.views import fit_synthetic_views
    from hktex.rendering.variant import mitsuba
    from hktex.sources.model import Layer, SourceModel

    mesh = shapes.sphere()
    layer = Layer((1.0,) * 3, tint=(0.4 + 0.3 * mesh.vertices)[mesh.faces])
    source = SourceModel(mesh, np.zeros(len(mesh.faces), int), [{"colour": layer}])
    try:
        assert (
            fit_synthetic_views(
                source, count=12, size=48, kernels=150, preset="draft", device="cuda"
            ).report.psnr
            > 30
        )
    finally:
        mitsuba("llvm_ad_rgb")


@pytest.mark.parametrize(
    "message, note",
    [
        ("jit_malloc(): out of memory!", "ran out of memory"),
        ("jit_cuda_compile(): no", "failed (jit_cuda"),
    ],
)
def test_a_failing_gpu_leaves_the_fit_to_the_cpu(monkeypatch, message, note):
    def fail(*_):
        raise RuntimeError(message)

    monkeypatch.setattr(ResidentDevice, "gradients", fail)
    wanted = shapes.quick_fit(shapes.grid(1), settings=SHORT, device="cpu")
    texture = shapes.quick_fit(shapes.grid(1), settings=SHORT, device="llvm")
    assert texture.report.device == "cpu" and note in texture.report.notes[0]
    assert texture.to_bytes() == wanted.to_bytes()


def test_a_callers_error_is_not_taken_for_the_gpus():
    stages = []

    def cancel(progress):
        stages.append(progress.stage)
        raise RuntimeError("enough")

    with pytest.raises(RuntimeError, match="enough"):
        shapes.quick_fit(shapes.grid(1), device="llvm", progress=cancel)
    assert len(stages) == 1


def test_auto_takes_a_gpu_only_where_its_remembered_trial_won(monkeypatch, tmp_path):
    trials = []

    def in_child(*words):
        trials.append(words)
        return json.dumps(trial.Verdict(cpu=[1, 10], gpu=[2, 3])), None

    def chosen(kernels, model="local"):
        return choice.choose_device(
            "auto", model, make_settings(model, "standard", {"kernels": kernels})
        ).name

    monkeypatch.setenv("HKTEX_CACHE", str(tmp_path))
    monkeypatch.setattr(accelerators, "gpu_drivers", lambda: {"llvm": "1"})
    monkeypatch.setattr(accelerators, "problem", lambda *_: None)
    monkeypatch.setattr(accelerators, "in_child", in_child)
    assert [chosen(500), chosen(4000), chosen(8000), chosen(8000, "spectral")] == [
        "cpu",
        "cpu",
        "llvm",
        "cpu",
    ]
    assert len(trials) == 1
    monkeypatch.setattr(accelerators, "gpu_drivers", lambda: {"llvm": "a newer driver"})
    assert (chosen(8000), len(trials)) == ("llvm", 2)
    (tmp_path / "trial-llvm.json").write_text("[damaged")
    assert (chosen(8000), len(trials)) == ("llvm", 3)


@pytest.mark.slow
def test_the_trial_times_real_fits(monkeypatch):
    monkeypatch.setattr("hktex.cli.trial.KERNELS", (200, 400))
    monkeypatch.setattr("hktex.cli.trial.STEPS", 30)
    verdict = verdict_on("llvm")
    assert verdict.problem is None and len(verdict.cpu) == len(verdict.gpu) == 2


def test_the_probe_ignores_blenders_pythonhome(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONHOME", str(tmp_path))
    assert accelerators.problem.__wrapped__("llvm") is None


def test_mitsuba_takes_a_gpu_that_renders_and_else_llvm(monkeypatch):
    broken = set()
    monkeypatch.setattr(accelerators, "gpu_drivers", lambda: {"metal": "15"})
    monkeypatch.setattr(accelerators, "problem", lambda name, _: "no" if name in broken else None)
    assert accelerators.renderer() == "metal"
    broken.add("metal")
    assert accelerators.renderer() == "llvm"
