"""Unpack Debian 13's packages into a folder, without installing them."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "trixie"
KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")
LIBRARIES = Path("usr/lib/x86_64-linux-gnu")


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def can_unpack() -> bool:
    """Return whether this machine has what unpacking needs."""
    return KEYRING.exists() and all(map(shutil.which, ("apt-get", "dpkg-deb", "patchelf")))


def _mirror() -> str:
    """Return the address of the Debian archive that this machine already uses."""
    addresses = output("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)")
    for address in addresses.split():
        if address.endswith("/debian/"):
            return address
    sys.exit("apt knows no Debian archive here.")


def _private_apt(scratch: Path) -> list[str]:
    """Return an apt-get that knows only the release, and takes nothing to be installed."""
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
    output(*apt, "update")
    return apt


def unpack(packages: tuple[str, ...], root: Path, with_dependencies: bool) -> None:
    root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        apt = _private_apt(Path(scratch))
        archives = Path(scratch, "archives")
        if with_dependencies:
            output(*apt, "install", "-y", "--download-only", "--no-install-recommends", *packages)
        else:
            subprocess.run([*apt, "download", *packages], cwd=archives, check=True)
        for archive in sorted(archives.glob("*.deb")):
            output("dpkg-deb", "--extract", archive, root)


def relink(program: Path, root: Path, search_path: str) -> None:
    """Make a program load the unpacked libraries, whose glibc may be newer than the host's.

    LD_LIBRARY_PATH would also reach the programs that it starts, so the path goes into the file.
    """
    output("patchelf", "--set-interpreter", root / LIBRARIES / "ld-linux-x86-64.so.2", program)
    output("patchelf", "--force-rpath", "--set-rpath", search_path, program)
