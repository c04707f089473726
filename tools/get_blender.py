"""Unpack Debian 13's Blender into a folder of its own, and print the path of its launcher.

The `bpy` wheel has neither a window nor a command line, so some tests need a real executable.
This works on Debian 12 and 13, needs `patchelf`, and installs nothing. Elsewhere, download Blender
from blender.org and name it in HKTEX_BLENDER.
"""

import argparse
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "trixie"
# Mesa draws the window without a graphics card.
PACKAGES = "blender", "python3-numpy", "libgl1-mesa-dri", "libglx-mesa0", "libegl1", "libegl-mesa0"
KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")
DEFAULT_FOLDER = Path.home() / ".cache" / "hktex-blender"
LIBRARIES = Path("usr/lib/x86_64-linux-gnu")


def _output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def _mirror() -> str:
    """Return the address of the Debian archive that this machine already uses."""
    addresses = _output("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)")
    for address in addresses.split():
        if address.endswith("/debian/"):
            return address
    sys.exit("apt knows no Debian archive here. Name a Blender executable in HKTEX_BLENDER.")


def _download(scratch: Path) -> list[Path]:
    """Fetch the packages and all that they depend on, as for a machine that has nothing."""
    for folder in ("lists/partial", "archives/partial", "no-parts"):
        (scratch / folder).mkdir(parents=True)
    (scratch / "status").touch()
    (scratch / "sources.list").write_text(f"deb [signed-by={KEYRING}] {_mirror()} {RELEASE} main\n")
    places = {
        "Dir::Etc::SourceList": scratch / "sources.list",
        "Dir::Etc::SourceParts": scratch / "no-parts",
        "Dir::State::Lists": scratch / "lists",
        "Dir::State::Status": scratch / "status",
        "Dir::Cache": scratch,
    }
    apt = ["apt-get", "-qq", *(f"--option={name}={path}" for name, path in places.items())]
    _output(*apt, "update")
    _output(*apt, "install", "--yes", "--download-only", "--no-install-recommends", *PACKAGES)
    return sorted(scratch.glob("archives/*.deb"))


def _relink(root: Path) -> None:
    """Make the programs load the unpacked libraries, whose glibc may be newer than the host's.

    LD_LIBRARY_PATH would also reach the backend that Blender starts, so the path goes into the files.
    """
    libraries = root / LIBRARIES
    inner = [libraries / name for name in ("blas", "lapack", "pulseaudio", "libproxy")]
    search_path = ":".join(map(str, [libraries, *inner, libraries.parent]))
    for program in (root / "usr/bin/blender", *root.glob("usr/bin/python3.??")):
        _output("patchelf", "--set-interpreter", libraries / "ld-linux-x86-64.so.2", program)
        _output("patchelf", "--force-rpath", "--set-rpath", search_path, program)
    for library in libraries.parent.rglob("*.so*"):
        if library.is_symlink() or not library.is_file():
            continue
        # A library's RUNPATH hides the program's RPATH, and its RPATH does not.
        found = subprocess.run(["patchelf", "--print-rpath", library], capture_output=True)
        if own_path := found.stdout.decode().strip():
            _output("patchelf", "--force-rpath", "--set-rpath", own_path, library)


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


def is_possible() -> bool:
    """Return whether this machine has what unpacking needs."""
    return KEYRING.exists() and all(map(shutil.which, ("apt-get", "dpkg-deb", "patchelf")))


def get_blender(root: Path = DEFAULT_FOLDER) -> Path:
    """Return the launcher. It is written last, so an interrupted run starts again."""
    launcher = root / "blender"
    if not launcher.exists():
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            for archive in _download(Path(scratch)):
                _output("dpkg-deb", "--extract", archive, root)
        _relink(root)
        _write_launcher(root, launcher)
    return launcher


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DEFAULT_FOLDER)
    folder = parser.parse_args().folder.resolve()
    if not is_possible():
        sys.exit("This needs Debian with patchelf. Elsewhere, name a Blender in HKTEX_BLENDER.")
    print(get_blender(folder))
