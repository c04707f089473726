"""Unpack Wine and a CPython for Windows into a folder, and print the path of a launcher.

The launcher runs that Python, or with `--run` any Windows program. Drive Z: is this machine's root.
This needs Debian with `patchelf`, and `micromamba`, which fetches conda-forge's CPython.
"""

import argparse
import shlex
import shutil
import sys
from pathlib import Path

from debian import LIBRARIES, can_unpack, output, relink, unpack

# Wine's other dependencies are for windows, sound and devices.
PACKAGES = "wine", "wine64", "libwine", "libz-mingw-w64", "libc6", "libunwind8", "liblzma5"
DEFAULT_FOLDER = Path.home() / ".cache" / "hktex-wine"
PYTHON_VERSION = "3.11"
# Wine takes its code page, here 1252, from the locale's name. File names need UTF-8 behind it.
LOCALE = "en_US.UTF-8"
# NumPy crashes on Wine's own C runtime, and a missing C++ runtime must fail as it does on Windows.
DLL_OVERRIDES = (
    "mscoree,mshtml,winemenubuilder.exe,winedbg.exe=d",
    "ucrtbase=n,b",
    "msvcp140,msvcp140_1,msvcp140_2,msvcp140_atomic_wait,vcomp140,concrt140=n",
)
# Wine takes a DLL for one of its own if this follows the DOS header.
BUILTIN_MARK = b"Wine builtin DLL".ljust(32, b"\0")
DOS_HEADER_BYTES = 64


def is_possible() -> bool:
    return can_unpack() and shutil.which("micromamba") is not None


def _unpack_wine(root: Path) -> None:
    unpack(PACKAGES, root, with_dependencies=False)
    programs = root / "usr/lib/wine"
    for name in ("wine64", "wineserver64"):
        relink(programs / name, root, str(root / LIBRARIES))
    # Debian's starter script has /usr built in, and its server looks for code pages a folder deeper.
    (programs / "wineserver").unlink()
    (programs / "wineserver").symlink_to("wineserver64")
    (root / "usr/share/wine/wine").symlink_to(".")
    zlib = bytearray((root / "usr/x86_64-w64-mingw32/lib/zlib1.dll").read_bytes())
    zlib[DOS_HEADER_BYTES : DOS_HEADER_BYTES + len(BUILTIN_MARK)] = BUILTIN_MARK
    (root / LIBRARIES / "wine/x86_64-windows/zlib1.dll").write_bytes(zlib)
    (root / "locales").mkdir()
    (root / "locales" / LOCALE).symlink_to("/usr/lib/locale/C.utf8")


def _wine_command(root: Path, program: str = "wine64") -> list[str]:
    variables = {
        "WINEPREFIX": root / "prefix",
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": ";".join(DLL_OVERRIDES),
        "LOCPATH": root / "locales",
        "LC_ALL": LOCALE,
    }
    words = [f"{name}={value}" for name, value in variables.items()]
    return ["env", "-u", "PYENV_ROOT", *words, str(root / "usr/lib/wine" / program)]


def _unpack_python(root: Path) -> None:
    drive = root / "prefix/drive_c"
    home = drive / "Python"
    places = "--root-prefix", root / "mamba", "--prefix", home
    channel = "--platform", "win-64", "--override-channels", "--channel", "conda-forge"
    output(
        "micromamba", "create", "--quiet", "--yes", *places, *channel, f"python={PYTHON_VERSION}"
    )
    # It lays pip out as on Linux, and that `lib` would hide the standard library in `Lib`.
    for folder in (root / "mamba", home / "lib", home / "bin"):
        shutil.rmtree(folder, ignore_errors=True)
    runtime = drive / "windows/system32/ucrtbase.dll"
    runtime.unlink()
    shutil.copy(home / runtime.name, runtime)


def get_wine(root: Path = DEFAULT_FOLDER) -> Path:
    """Return the launcher. It is written last, so an interrupted run starts again."""
    launcher = root / "python"
    if launcher.exists():
        return launcher
    for folder in ("usr", "etc", "locales", "prefix"):
        shutil.rmtree(root / folder, ignore_errors=True)
    _unpack_wine(root)
    output(*_wine_command(root), "wineboot", "--init")
    output(*_wine_command(root, "wineserver"), "--wait")
    _unpack_python(root)
    wine = shlex.join(_wine_command(root))
    lines = (
        "#!/bin/sh",
        f'[ "$1" = --run ] && shift && exec {wine} "$@"',
        f"exec {wine} 'C:\\Python\\python.exe' \"$@\"",
    )
    launcher.write_text("\n".join(lines) + "\n")
    launcher.chmod(0o755)
    return launcher


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DEFAULT_FOLDER)
    folder = parser.parse_args().folder.resolve()
    if not is_possible():
        sys.exit("This needs Debian with patchelf, and micromamba.")
    print(get_wine(folder))
