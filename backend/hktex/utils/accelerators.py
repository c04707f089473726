"""Try LLVM or a GPU in a child process, because an unsuitable one aborts whoever loads it."""

import ctypes
import os
import platform
import subprocess
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from hktex.errors import HKTexError

TIMEOUT_SECONDS = 180
LEAST_MACOS_FOR_METAL = 15
TITLES = {"cuda": "CUDA", "metal": "Metal", "llvm": "LLVM"}
FAISS_ADVICE = (
    "The spectral model is slower without FAISS. Install hktex with its [spectral] extra, "
    "or on a CUDA card with [cuda]."
)
_LLVM_FIXES = {
    "linux": "Install LLVM 19 or newer (on Debian or Ubuntu: apt install libllvm19)",
    "darwin": "Install LLVM (brew install llvm)",
    "win32": "Run the LLVM project's installer, version 19 or newer, and add it to PATH",
}


# The GPUs that have taken an earlier attempt down with them.
crashed: set[str] = set()


def in_child(module: str, *words: str) -> tuple[str, str | None]:
    """Run a module of this package. Returns what it printed, and why it failed, if it did."""
    hidden: dict[str, Any] = {"creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0)}
    # Blender's PYTHONHOME, which this process was told to ignore, must not reach the child.
    flags = ["-P", *["-E"] * sys.flags.ignore_environment]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONHOME"}
    try:
        done = subprocess.run(
            [sys.executable, *flags, "-m", module, *words],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=TIMEOUT_SECONDS,
            env=environment,
            **hidden,
        )
    except subprocess.TimeoutExpired:
        return "", "a test never ended"
    if done.returncode == 0:
        return done.stdout.decode(errors="replace"), None
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    telling = [line for line in lines if "ERROR" in line or "Error" in line] or lines
    return "", telling[-1].strip()[:200] if telling else "a test crashed"


def _cuda_driver_version() -> int | None:
    default = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
    version = ctypes.c_int()
    try:
        driver = ctypes.CDLL(os.environ.get("DRJIT_LIBCUDA_PATH") or default)
        driver.cuDriverGetVersion(ctypes.byref(version))
    except (OSError, AttributeError):
        return None
    return version.value


@cache
def gpu_drivers() -> dict[str, str]:
    """Return the version of each GPU back end's driver on this machine.

    Looking starts none of them.
    """
    if sys.platform == "darwin":
        release = platform.mac_ver()[0]
        is_recent = int(release.partition(".")[0] or 0) >= LEAST_MACOS_FOR_METAL
        return {"metal": release} if is_recent else {}
    version = _cuda_driver_version()
    return {} if version is None else {"cuda": str(version)}


@cache
def problem(backend: str, task: str = "compute") -> str | None:
    """Return why a back end cannot "compute", "render", or share "tensors" with torch, or None."""
    if backend == "cuda" and backend not in gpu_drivers():
        return "no NVIDIA driver was found"
    if backend == "metal" and backend not in gpu_drivers():
        return f"it needs macOS {LEAST_MACOS_FOR_METAL} or newer"
    if task == "tensors" and find_spec("torch") is None:
        return "PyTorch is not installed"
    return in_child("hktex.utils.accelerators", backend, task)[1]


def llvm_advice(cause: str) -> str:
    fix = _LLVM_FIXES.get(sys.platform, _LLVM_FIXES["linux"])
    return (
        f"Mitsuba found no graphics card and no suitable LLVM ({cause}). {fix}, or point "
        "DRJIT_LIBLLVM_PATH at its library. Converting UV textures, and unlit fits from pictures, "
        "work without it."
    )


def renderer() -> str:
    """Return the first back end on which Mitsuba renders: CUDA, Metal, then LLVM."""
    if find_spec("mitsuba") is None:
        raise HKTexError("This needs Mitsuba. Install it with: pip install mitsuba")
    for backend in gpu_drivers().keys() - crashed:
        if problem(backend, "render") is None:
            return backend
    if cause := problem("llvm", "render"):
        raise HKTexError(llvm_advice(cause))
    return "llvm"


def _try(backend: str, task: str) -> None:
    import drjit as dr

    if task == "render":
        import mitsuba as mi

        mi.set_variant(f"{backend}_ad_rgb")
        scene = {
            "type": "scene",
            "integrator": {"type": "path"},
            "light": {"type": "constant"},
            "sensor": {"type": "perspective", "film": {"type": "hdrfilm", "width": 2, "height": 2}},
            "shape": {"type": "cube", "bsdf": {"type": "principled"}},
        }
        mi.render(mi.load_dict(scene), spp=1).numpy()
        return
    kind = import_module(f"drjit.{backend}").Float
    if task == "tensors":
        import torch

        kind(torch.ones(4, device="cuda" if backend == "cuda" else "cpu")).torch().sum().item()
    if list(dr.minimum(dr.arange(kind, 4) * 2, 5)) != [0, 2, 4, 5]:
        sys.exit("Error: it computes wrong numbers")


if __name__ == "__main__":
    _try(*sys.argv[1:])
