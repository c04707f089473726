"""Where the trainable values live, and which evaluator differentiates them."""

from collections.abc import Iterator
from contextlib import contextmanager

from hktex import probe
from hktex.arrays import Array, DeviceArray
from hktex.errors import HKTexError
from hktex.shading import fused
from hktex.shading.fused import Batch
from hktex.shading.table import Coefficients, Table


class Device:
    """The CPU: numpy arrays and the Numba evaluator."""

    name, variant = "cpu", "llvm_ad_rgb"

    def __init__(self) -> None:
        # What the user should know about this choice.
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def put(self, array: Array) -> DeviceArray:
        return array

    def gradients(self, table: Table, batch: Batch) -> tuple[Coefficients, Array]:
        """As `fused.gradients`, with the coefficients and their gradients on this device."""
        return fused.gradients(table, batch)


@contextmanager
def memory_errors() -> Iterator[None]:
    """Turn running out of memory, here or on the GPU, into an error that says what to do."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        video = not isinstance(error, MemoryError) and "DefaultCPUAllocator" not in str(error)
        advice = "Use the CPU device" if video else "Close other programs"
        raise HKTexError(
            f"Out of {'video ' if video else ''}memory. {advice}, or use fewer kernels or "
            "triangles."
        ) from error


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or any(
        sign in text for sign in ("out of memory", "can't allocate memory")
    )


def choose_device(name: str) -> Device:
    """Besides auto, cpu and cuda there is llvm, which runs the CUDA path's code on the CPU."""
    if name not in ("auto", "cpu", "cuda", "llvm"):
        raise HKTexError(f'There is no device "{name}". Use "auto", "cpu" or "cuda".')
    problem = probe.cuda_problem() if name in ("auto", "cuda") else None
    if name == "cuda" and problem:
        raise HKTexError(f"CUDA cannot be used: {problem}. Use the CPU device.")
    if name == "cpu" or problem:
        device = Device()
        if problem and probe.has_cuda_driver():
            device.note(f"The fit ran on the CPU, because CUDA cannot be used: {problem}.")
        return device
    if name == "llvm":
        probe.require_llvm()
    from hktex.fitting.jit_device import JitDevice

    return JitDevice("llvm" if name == "llvm" else "cuda")
