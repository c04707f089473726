"""What the backend's environment is made of, and where it runs. dev.py reads this too."""

import os
import platform
import re
import sys
from pathlib import Path
from typing import NamedTuple

BASE = "base"
PYTHONS = ("3.11", "3.12", "3.13")
LEAST_MACOS = (13,)
LEAST_GLIBC = (2, 28)
_MACHINES = {"win32": "amd64", "darwin": "arm64", "linux": "x86_64"}
_PIN = re.compile(r'([\w.-]+==[\w.]+)(?:; sys_platform (==|!=) "(\w+)")?')


class Part(NamedTuple):
    """A part is packages that are installed together."""

    title: str
    pins: str
    megabytes: dict[str, int]  # to download, by system; `check-pins` holds these to the wheels
    free_bytes: float


PARTS = {
    BASE: Part("the backend", "pins.txt", {"linux": 135, "win32": 115, "darwin": 100}, 0.8e9),
    "views": Part("Mitsuba", "pins-views.txt", {"linux": 65, "win32": 45, "darwin": 50}, 0.4e9),
    "spectral": Part("FAISS", "pins-spectral.txt", {"linux": 20, "win32": 15}, 0.2e9),
    "cuda": Part("PyTorch and FAISS for CUDA", "pins-cuda.txt", {"linux": 3500}, 12e9),
}


def requirements(part: str, system: str = sys.platform) -> list[str]:
    lines = Path(__file__).with_name(PARTS[part].pins).read_text("utf-8").splitlines()
    found = []
    for line in lines:
        if line and not line.startswith("#"):
            match = _PIN.fullmatch(line)
            if match is None:
                raise ValueError(f'"{line}" is not a pin')
            pin, test, named = match.groups()
            if test is None or (named == system) == (test == "=="):
                found.append(pin)
    return found


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)))


def _machine() -> str:
    # Windows on ARM runs an x64 Blender, and so x64 wheels, whatever the processor is.
    is_x64 = sys.platform == "win32" and "AMD64" in sys.version
    return "amd64" if is_x64 else platform.machine().lower()


def unsupported() -> str | None:
    """Return why the packages do not exist for this system, if they do not."""
    python = "{}.{}".format(*sys.version_info)
    if _MACHINES.get(sys.platform) != _machine():
        return (
            f"The backend has no packages for {platform.system()} on {platform.machine()}. It needs "
            "Windows or Linux on x86-64, or Blender for Apple Silicon"
        )
    if python not in PYTHONS:
        return (
            f"The backend needs Python {PYTHONS[0]} to {PYTHONS[-1]}, and this Blender has {python}"
        )
    release = platform.mac_ver()[0]
    if sys.platform == "darwin" and _numbers(release) < LEAST_MACOS:
        return f"The backend needs macOS {LEAST_MACOS[0]} or newer, and this is {release}"
    if sys.platform == "linux" and _numbers(_glibc()) < LEAST_GLIBC:
        return "The backend needs a Linux with glibc {}.{} or newer".format(*LEAST_GLIBC)
    return None


def _glibc() -> str:
    try:
        return os.confstr("CS_GNU_LIBC_VERSION") or ""
    except (OSError, ValueError):
        return ""
