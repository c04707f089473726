"""Unpack Debian 13's Blender into a folder of its own, and print the path of its launcher.

The `bpy` wheel has neither a window nor a command line, so some tests need a real executable.
This works on Debian 12 and 13, needs `patchelf`, and installs nothing. Elsewhere, download Blender
from blender.org and name it in HKTEX_BLENDER.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

from debian import LIBRARIES, can_unpack, output, relink, unpack

# Mesa draws the window without a graphics card.
PACKAGES = "blender", "python3-numpy", "libgl1-mesa-dri", "libglx-mesa0", "libegl1", "libegl-mesa0"
DEFAULT_FOLDER = Path.home() / ".cache" / "hktex-blender"


def _relink(root: Path) -> None:
    libraries = root / LIBRARIES
    inner = [libraries / name for name in ("blas", "lapack", "pulseaudio", "libproxy")]
    search_path = ":".join(map(str, [libraries, *inner, libraries.parent]))
    for program in (root / "usr/bin/blender", *root.glob("usr/bin/python3.??")):
        relink(program, root, search_path)
    for library in libraries.parent.rglob("*.so*"):
        if library.is_symlink() or not library.is_file():
            continue
        # A library's RUNPATH hides the program's RPATH, and its RPATH does not.
        found = subprocess.run(["patchelf", "--print-rpath", library], capture_output=True)
        if own_path := found.stdout.decode().strip():
            output("patchelf", "--force-rpath", "--set-rpath", own_path, library)


def _write_launcher(root: Path, launcher: Path) -> None:
    resources = root / "usr/share/blender"
    variables = {
        "BLENDER_SYSTEM_RESOURCES": resources,
        "BLENDER_SYSTEM_SCRIPTS": resources / "scripts",
        "BLENDER_SYSTEM_DATAFILES": resources / "datafiles",
        "BLENDER_SYSTEM_PYTHON": root / "usr",
        "LIBGL_DRIVERS_PATH": root / LIBRARIES / "dri",
    }
    words = [f"{name}={path}" for name, path in variables.items()]
    command = shlex.join(["env", *words, str(root / "usr/bin/blender")])
    launcher.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    launcher.chmod(0o755)


def get_blender(root: Path = DEFAULT_FOLDER) -> Path:
    """Return the launcher. It is written last, so an interrupted run starts again."""
    launcher = root / "blender"
    if not launcher.exists():
        unpack(PACKAGES, root, with_dependencies=True)
        _relink(root)
        _write_launcher(root, launcher)
    return launcher


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DEFAULT_FOLDER)
    folder = parser.parse_args().folder.resolve()
    if not can_unpack():
        sys.exit("This needs Debian with patchelf. Elsewhere, name a Blender in HKTEX_BLENDER.")
    print(get_blender(folder))
