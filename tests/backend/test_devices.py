"""The CUDA path: on a GPU where there is one, and always on Dr.Jit's LLVM back end."""

import numpy as np
import pytest
import shapes
import torch
from torch.overrides import TorchFunctionMode

import hktex
from hktex.fitting.devices import choose_device
from hktex.fitting.devices.jit import JitDevice
from hktex.rendering.variant import jit_backend
from hktex.utils import accelerators

gpu = pytest.mark.skipif(
    accelerators.cuda_problem() is not None, reason=f"no CUDA: {accelerators.cuda_problem()}"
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
def test_fits_as_well_as_the_cpu_with_no_stray_tensors(model, device):
    mesh = shapes.sphere()
    wanted = shapes.quick_fit(mesh, model=model, settings=SHORT, device="cpu").report.psnr
    # A tensor made without naming its device lands on "meta", and fails in its first use.
    with torch.device("meta"), NoHostOperands():
        report = shapes.quick_fit(mesh, model=model, settings=SHORT, device=device).report
    assert report.device == device
    assert report.psnr == pytest.approx(wanted, abs=1.5)


def test_tensors_are_shared_with_drjit():
    tensor = choose_device("llvm").put(np.zeros(64, np.float32))
    shared = jit_backend().Float(tensor)
    tensor += 3
    assert shared[5] == 3


def test_short_memory_splits_the_batch_then_says_so(monkeypatch):
    backward, room = JitDevice._backward, [200]

    def limited(self, batch, packets):
        if packets.stop - packets.start > room[0]:
            raise RuntimeError("jit_malloc(): out of memory!")
        return backward(self, batch, packets)

    monkeypatch.setattr(JitDevice, "_backward", limited)
    report = shapes.quick_fit(shapes.grid(1), settings=SHORT, device="llvm").report
    assert "each batch was split" in report.notes[0]
    assert report.psnr > 25
    room[0] = 0
    with pytest.raises(hktex.HKTexError, match="Out of video memory"):
        shapes.quick_fit(shapes.grid(1), settings=SHORT, device="llvm")


@pytest.mark.skipif(accelerators.cuda_problem() is None, reason="CUDA works here")
def test_without_cuda_auto_says_cpu_and_cuda_says_why():
    assert choose_device("auto").name == "cpu"
    with pytest.raises(hktex.HKTexError, match="CUDA cannot be used"):
        choose_device("cuda")


@gpu
def test_views_on_cuda():
    from hktex.multiview import fit_synthetic_views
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
