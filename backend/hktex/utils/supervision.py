"""Outlive a GPU. When one fails, Dr.Jit mostly aborts the process, and no `except` can help."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from hktex.utils import accelerators
from hktex.utils.exits import crash_cause

# The file in which a supervised process names the GPU that it is using.
_IN_USE = "HKTEX_GPU_IN_USE"


def note_use(backend: str) -> None:
    if backend != "llvm" and (path := os.environ.get(_IN_USE)):
        Path(path).write_text(backend, "utf-8")


def supervised(scratch: Path | None = None) -> int | None:
    """Where there is a GPU, run this process's command again as a child, and return its exit code.

    None means that the work is still to be done here: after a crash, without that GPU.
    """
    if _IN_USE in os.environ or not accelerators.gpu_drivers():
        return None
    with tempfile.TemporaryDirectory(prefix="hktex-", dir=scratch) as folder:
        path = Path(folder) / "gpu"
        command = [sys.executable, *sys.orig_argv[1:]]
        code = subprocess.run(command, env={**os.environ, _IN_USE: str(path)}).returncode
        if not (crash_cause(code) and path.exists()):
            # As a shell passes a signal on.
            return 128 - code if -64 < code < 0 else code
        accelerators.crashed.add(path.read_text("utf-8"))
    return None
