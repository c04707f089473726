"""Try LLVM or CUDA in a child process, because an unsuitable one aborts whoever loads it."""

import ctypes
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from typing import Any

from hktex.errors import HKTexError

TIMEOUT_SECONDS = 180
_LLVM_FIXES = {
    "linux": "Install LLVM 19 or newer (on Debian or Ubuntu: apt install libllvm19)",
    "darwin": "Install LLVM (brew install llvm)",
    "win32": "Run the LLVM project's installer, version 19 or newer, and add it to PATH",
}


def _in_child(backend: str) -> str | None:
    hidden: dict[str, Any] = {"creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0)}
    command = [sys.executable, "-P", __file__, backend]
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=TIMEOUT_SECONDS,
            **hidden,
        )
    except subprocess.TimeoutExpired:
        return "a test render never ended"
    if done.returncode == 0:
        return None
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    telling = (
        [line for line in lines if "ERROR" in line or "Error" in line]
        or lines
        or ["a test render crashed"]
    )
    return telling[-1].strip()[:200]


@cache
def llvm_problem() -> str | None:
    """Why Mitsuba cannot render on the CPU, with the fix, or None."""
    cause = _in_child("llvm")
    fix = _LLVM_FIXES.get(sys.platform, _LLVM_FIXES["linux"])
    return cause and (
        f"Mitsuba found no suitable LLVM ({cause}). {fix}, or point DRJIT_LIBLLVM_PATH at its "
        "library. "
        "Converting UV textures works without it."
    )


def require_llvm() -> None:
    if problem := llvm_problem():
        raise HKTexError(problem)


def has_cuda_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@cache
def cuda_problem() -> str | None:
    """Why fitting cannot use CUDA, or None."""
    if not has_cuda_driver():
        return "no NVIDIA driver was found"
    if find_spec("torch") is None:
        return "PyTorch is not installed (install the backend's CUDA packages)"
    return _in_child("cuda")


def _try(backend: str) -> None:
    import mitsuba as mi

    mi.set_variant(f"{backend}_ad_rgb")
    if backend == "cuda":
        import torch

        shared: Any = mi.Float(torch.ones(4, device="cuda"))
        shared.torch().sum().item()
    sensor = {"type": "perspective", "film": {"type": "hdrfilm", "width": 2, "height": 2}}
    scene = {
        "type": "scene",
        "integrator": {"type": "path"},
        "light": {"type": "constant"},
        "sensor": sensor,
    }
    mi.render(
        mi.load_dict({**scene, "shape": {"type": "cube", "bsdf": {"type": "principled"}}}), spp=1
    ).numpy()


if __name__ == "__main__":
    _try(sys.argv[1])
