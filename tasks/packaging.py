"""Write the extension's zip, and check the packages that it installs."""

import hashlib
import itertools
import json
import shutil
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from .environments import PACKAGES, ROOT, USUAL_PARTS, backend, npm, run

# What Windows' 260 characters leave inside the environment, for a user name of 20 letters.
LONGEST_PATH = 137
PYTHONS = ("3.11", "3.13")
PLATFORMS = {
    "windows-x64": ("win32", ["win_amd64"]),
    "macos-arm64": ("darwin", ["macosx_13_0_arm64"]),
    "linux-x64": (
        "linux",
        ["manylinux2014_x86_64", *(f"manylinux_2_{minor}_x86_64" for minor in range(17, 29))],
    ),
}


def download(part: str, platform: str, python: str, folder: Path) -> None:
    """Download a part as the add-on installs it: any but the base without its dependencies."""
    system, tags = PLATFORMS[platform]
    options = ["--quiet", "--only-binary", ":all:", "--python-version", python]
    options += [f"--platform={tag}" for tag in tags]
    if part != "base":
        options.append("--no-deps")
    if pins := PACKAGES["requirements"](part, system):
        run(backend(), "-m", "pip", "download", *options, *pins, "-d", folder)


def write_repository(extension: Path) -> None:
    """Write a folder that any web server can serve, from which Blender offers updates."""
    folder = extension.with_name("repository")
    data = extension.read_bytes()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / extension.name).write_bytes(data)
    listing = {
        **tomllib.loads((ROOT / "blender_manifest.toml").read_text("utf-8")),
        "archive_url": f"./{extension.name}",
        "archive_size": len(data),
        "archive_hash": f"sha256:{hashlib.sha256(data).hexdigest()}",
    }
    index = {"version": "v1", "blocklist": [], "data": [listing]}
    (folder / "index.json").write_text(json.dumps(index, indent=2), "utf-8")


def package(offline: str | None = None, python: str = PYTHONS[0]) -> Path:
    version = tomllib.loads((ROOT / "blender_manifest.toml").read_text("utf-8"))["version"]
    wheels = ROOT / "wheels"
    pip = (backend(), "-m", "pip", "--quiet")
    for stale in [*wheels.glob("*.whl"), *wheels.glob("offline.json")]:
        stale.unlink()
    shutil.rmtree(ROOT / "build", ignore_errors=True)
    npm("build")
    run(*pip, "wheel", "--no-deps", "--wheel-dir", wheels, ROOT)
    run(*pip, "download", "--no-deps", "--only-binary", ":all:", "-d", wheels, "pip")
    if offline:
        for part in USUAL_PARTS:
            download(part, offline, python, wheels)
        (wheels / "offline.json").write_text(
            json.dumps({"python": python, "system": PLATFORMS[offline][0]})
        )

    addon = ROOT / "hktex_addon"
    files = {
        path.relative_to(addon): path for path in addon.rglob("*") if path.suffix in (".py", ".txt")
    }
    others = [
        ROOT / "blender_manifest.toml",
        ROOT / "LICENSE",
        *wheels.glob("*.whl"),
        *wheels.glob("*.json"),
    ]
    files |= {path.relative_to(ROOT): path for path in others}
    target = ROOT / "dist" / f"hktex-{version}{f'-{offline}-py{python}' if offline else ''}.zip"
    target.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, path in sorted(files.items()):
            archive.write(path, name)
    print(f"Wrote {target.relative_to(ROOT)}", flush=True)
    if not offline:
        write_repository(target)
    return target


def check_part(part: str, platform: str, python: str) -> list[str]:
    """Return what is wrong with a part's wheels."""
    system = PLATFORMS[platform][0]
    with tempfile.TemporaryDirectory() as folder:
        download(part, platform, python, Path(folder))
        wheels = list(Path(folder).iterdir())
        megabytes = sum(path.stat().st_size for path in wheels) / 1e6
        longest = 0
        for path in wheels:
            with zipfile.ZipFile(path) as archive:
                for name in archive.namelist():
                    place = name.partition(".data/data/")[2] or f"Lib/site-packages/{name}"
                    longest = max(longest, len(place))
    stated = PACKAGES["PARTS"][part].megabytes.get(system, 0)
    where = f"{part}, {platform}, Python {python}"
    print(f"{where}: {len(wheels)} wheels, {megabytes:.0f} MB", flush=True)
    faults = {
        "a dependency has no pin": len(wheels) != len(PACKAGES["requirements"](part, system)),
        f"a path has {longest} characters": system == "win32" and longest > LONGEST_PATH,
        # CUDA's own libraries come with its two pins, unpinned, and are not fetched here.
        f"the add-on says {stated} MB": part != "cuda"
        and abs(megabytes - stated) > 5 + stated / 10,
    }
    return [f"{where}: {fault}" for fault, holds in faults.items() if holds]


def check_pins() -> None:
    cases = itertools.product(PACKAGES["PARTS"], PLATFORMS, PYTHONS)
    if faults := [fault for case in cases for fault in check_part(*case)]:
        sys.exit("\n".join(faults))
