"""Choose a fit's device, and fall back to the CPU when a GPU fails."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from hktex.errors import HKTexError
from hktex.fitting.devices import trial
from hktex.fitting.devices.cpu import Device
from hktex.fitting.settings import Settings
from hktex.utils import accelerators, supervision
from hktex.utils.accelerators import TITLES
from hktex.utils.memory import is_out_of_memory

Result = TypeVar("Result")
_FROM_THE_DEVICE = re.compile(r"jit_\w+\(|drjit|cuda|metal", re.IGNORECASE)


def _can_stay_resident(model: str, settings: Settings) -> bool:
    """Return whether a fit can stay on a GPU. The paper's choices are on the host alone."""
    return (
        model == "local"
        and settings.points.sampling != "pool"
        and settings.optimiser.position_optimiser == "adam"
        and settings.optimiser.bounds == "projection"
        and settings.density.initialisation == "error"
        and settings.density.density_control == "worth"
    )


def _cpu(reason: str | None = None) -> Device:
    device = Device()
    if reason:
        device.note(f"The fit ran on the CPU, because {reason}.")
    return device


def _resident(name: str) -> Device:
    from hktex.fitting.devices.resident.device import ResidentDevice

    return ResidentDevice(name)


def _automatic(model: str, settings: Settings) -> Device:
    if not _can_stay_resident(model, settings):
        return _cpu()
    for name in accelerators.gpu_drivers():
        verdict = trial.remembered(name)
        if verdict.problem:
            return _cpu(f"{TITLES[name]} cannot be used: {verdict.problem}")
        if verdict.is_faster(settings.kernels):
            return _resident(name)
    return _cpu()


def choose_device(name: str, model: str, settings: Settings) -> Device:
    """Return the device of that name, or the CPU where it cannot do this fit.

    Besides auto, cpu, cuda and metal there is llvm, which runs the GPU's code on the CPU.
    """
    if name not in ("auto", "cpu", *TITLES):
        raise HKTexError(f'There is no device "{name}". Use "auto", "cpu", "cuda" or "metal".')
    if name == "cpu":
        return _cpu()
    for gpu in accelerators.crashed:
        return _cpu(f"{TITLES[gpu]} crashed")
    if name == "auto":
        return _automatic(model, settings)
    if problem := accelerators.problem(name):
        raise HKTexError(f"{TITLES[name]} cannot be used: {problem}. Use the CPU device.")
    if _can_stay_resident(model, settings):
        return _resident(name)
    if problem := "Metal has no path" if name == "metal" else accelerators.problem(name, "tensors"):
        return _cpu(f"the paper's model and settings need CUDA and PyTorch on a GPU, and {problem}")
    from hktex.fitting.devices.tensors import TensorDevice

    return TensorDevice(name)


def with_fallback(device: Device, work: Callable[[Device], Result]) -> Result:
    """Run `work` on the device. If that fails, run it again from the start on the CPU."""
    if device.name != "cpu":
        supervision.note_use(device.name)
    try:
        return work(device)
    except (MemoryError, RuntimeError) as error:
        is_full = is_out_of_memory(error)
        if device.name == "cpu" or not (is_full or _FROM_THE_DEVICE.search(str(error))):
            raise
        cause = "ran out of memory" if is_full else f"failed ({str(error).splitlines()[0][:200]})"
    finally:
        # A device that has failed may fail here too.
        with suppress(RuntimeError):
            device.release()
    return work(_cpu(f"{TITLES[device.name]} {cause}"))
