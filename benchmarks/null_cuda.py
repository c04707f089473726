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

SOURCE = Path(__file__).resolve().parents[2] / "shared" / "tools" / "null-cuda.c"
# Places in the driver's array N.
COUNTERS = {"launches": 0, "copies": 2, "syncs": 3, "memsets": 4, "bytes": 5}


def built(source: Path, folder: Path) -> dict[str, str]:
    """The variables with which Dr.Jit takes the driver, and leaves each kernel's PTX in `folder`."""
    library = folder / "null-cuda.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-w", "-o", library, source], check=True)
    return {"DRJIT_LIBCUDA_PATH": str(library), "STUB_OUT": str(folder)}


class NullDriver:
    def __init__(self, source: Path, folder: Path, capability: int = 86) -> None:
        """Must come before Dr.Jit is imported."""
        os.environ.update(built(source, folder), STUB_CC=str(capability))
        library = ctypes.CDLL(os.environ["DRJIT_LIBCUDA_PATH"])
        self._counters = (ctypes.c_long * 9).in_dll(library, "N")

    def counts(self) -> Counter[str]:
        return Counter({name: self._counters[place] for name, place in COUNTERS.items()})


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

    pending, fetch = [array.copy() for array in reversed(fetched)], jit.fetch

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
