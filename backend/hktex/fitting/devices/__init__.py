"""Where the trainable values live, and which evaluator differentiates them."""

from hktex.errors import HKTexError
from hktex.fitting.devices.cpu import Device
from hktex.utils import accelerators

__all__ = ["Device", "choose_device"]


def choose_device(name: str) -> Device:
    """Besides auto, cpu and cuda there is llvm, which runs the CUDA path's code on the CPU."""
    if name not in ("auto", "cpu", "cuda", "llvm"):
        raise HKTexError(f'There is no device "{name}". Use "auto", "cpu" or "cuda".')
    problem = accelerators.cuda_problem() if name in ("auto", "cuda") else None
    if name == "cuda" and problem:
        raise HKTexError(f"CUDA cannot be used: {problem}. Use the CPU device.")
    if name == "cpu" or problem:
        device = Device()
        if problem and accelerators.has_cuda_driver():
            device.note(f"The fit ran on the CPU, because CUDA cannot be used: {problem}.")
        return device
    if name == "llvm":
        accelerators.require_llvm()
    from hktex.fitting.devices.jit import JitDevice

    return JitDevice("llvm" if name == "llvm" else "cuda")
