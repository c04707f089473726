"""Run the CUDA path on a driver whose kernels take no time and compute nothing.

The fit first runs on LLVM, where all that the host fetches is recorded. On CUDA each copy is then
made, but the host is given the recorded array, so it does exactly the work of a real fit.
"""

import ctypes
import os
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

SOURCE = Path(__file__).resolve().parents[1] / "tools" / "null_cuda.c"
COUNTERS = "launches", "copies", "syncs", "memsets", "bytes"


def built(source: Path, folder: Path) -> dict[str, str]:
    """The variables with which Dr.Jit takes the driver, and leaves each kernel's PTX in `folder`."""
    library = folder / "null-cuda.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-pthread", "-o", library, source], check=True)
    return {"DRJIT_LIBCUDA_PATH": str(library), "NULL_CUDA_PTX": str(folder)}


class NullDriver:
    def __init__(self, source: Path, folder: Path, capability: int = 86) -> None:
        """Must come before Dr.Jit is imported."""
        os.environ.update(built(source, folder), NULL_CUDA_CAPABILITY=str(capability))
        library = ctypes.CDLL(os.environ["DRJIT_LIBCUDA_PATH"])
        self._counters = {name: ctypes.c_long.in_dll(library, name) for name in COUNTERS}

    def counts(self) -> Counter[str]:
        return Counter({name: counter.value for name, counter in self._counters.items()})


def recorded(work: Callable[[], object]) -> tuple[object, list]:
    """The result of some work, and what it fetched."""
    from hktex.utils import jit

    fetched, fetch = [], jit.fetch

    def record(array):
        fetched.append(fetch(array))
        return fetched[-1].copy()

    with mock.patch.object(jit, "fetch", record):
        return work(), fetched


@contextmanager
def replaying(fetched: list) -> Iterator[None]:
    from hktex.utils import accelerators, jit

    pending = [array.copy() for array in reversed(fetched)]
    fetch = jit.fetch

    def replay(array):
        if fetch(array).shape != pending[-1].shape:
            raise AssertionError("The fit has left its recording.")
        return pending.pop()

    # The probe would find that this driver computes nothing.
    with (
        mock.patch.object(jit, "fetch", replay),
        mock.patch.object(accelerators, "problem") as probe,
    ):
        probe.return_value = None
        yield
    if pending:
        raise AssertionError("The fit ended before its recording.")
