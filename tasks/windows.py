"""The commands of the Windows suite: on Windows itself, or else under Wine."""

import shutil
import subprocess
import sys
from pathlib import Path

from .environments import PACKAGES, ROOT, USUAL_PARTS, backend, bpy_python, run

BLENDER = "4.5"
PYTEST = "pytest", "colorama"  # pip judges markers for Linux, so it would leave colorama out
# What the quick tests import beside the add-on's own packages. PyTorch does not load under Wine.
TEST_PACKAGES = "hypothesis", "jsonschema", "matplotlib", "trimesh", "distributed"
INDEPENDENT_CHECKS = "alktx2", "libigl", "potpourri3d"

Command = list[str | Path]


def windows_path(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")


def _installed(folder: Path, requirements: list[str]) -> Path:
    """Return a folder of these packages for Windows. This machine's pip is quicker than Wine's."""
    stamp = folder / "hktex-stamp"
    if not stamp.exists() or stamp.read_text() != repr(requirements):
        shutil.rmtree(folder, ignore_errors=True)
        platform = "--platform=win_amd64", "--python-version=3.11", "--only-binary=:all:"
        pip = backend(), "-m", "pip", "install", "--quiet", "--no-compile"
        run(*pip, *platform, f"--constraint={ROOT}/constraints.txt", "-t", folder, *requirements)
        stamp.write_text(repr(requirements))
    return folder


def _wine_pythons() -> tuple[Command, Command]:
    """Return the commands of two Pythons for Windows: one with the backend, and one with bpy."""
    found = subprocess.run([sys.executable, ROOT / "tools" / "get_wine.py"], stdout=subprocess.PIPE)
    if found.returncode:
        sys.exit("dev.py: the Windows suite needs Windows, or what tools/get_wine.py names.")
    launcher = Path(found.stdout.decode().strip())
    pins = [pin for part in USUAL_PARTS for pin in PACKAGES["requirements"](part, "win32")]
    tools = [*PYTEST, *TEST_PACKAGES, *INDEPENDENT_CHECKS]
    packages = _installed(launcher.with_name("backend"), [*pins, *tools])
    blender = _installed(launcher.with_name("bpy"), [f"bpy=={BLENDER}.*", *PYTEST])
    # Numba's cache in the checkout is that of Linux.
    compiled = launcher.with_name("compiled")
    shutil.rmtree(compiled, ignore_errors=True)
    with_backend = (
        "PYTHONPATH=" + ";".join(map(windows_path, (ROOT / "backend", packages))),
        f"NUMBA_CACHE_DIR={windows_path(compiled)}",
    )
    return ["env", *with_backend, launcher], [
        "env",
        f"PYTHONPATH={windows_path(blender)}",
        launcher,
    ]


def windows_runs() -> dict[str, Command]:
    """Return the pytest commands of the suite, by their titles."""
    pythons: tuple[Command, Command]
    pythons = ([backend()], [bpy_python(BLENDER)]) if sys.platform == "win32" else _wine_pythons()
    return {
        "the add-on on Windows": [*pythons[1], "-m", "pytest", "tests/windows"],
        "the backend on Windows": [*pythons[0], "-m", "pytest", "tests/backend", "-m", "not slow"],
    }
