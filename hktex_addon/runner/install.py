"""Install, extend, repair and remove the backend's private environment."""

import json
import os
import secrets
import shutil
import sys
from pathlib import Path

import bpy

from ..common import Refusal
from . import backend, packages
from .packages import BASE, PARTS
from .process import Task, job_folder, run


def log_file() -> Path:
    return backend.home() / "install.log"


def _is_offline(parts: list[str]) -> bool:
    """Return whether this copy of the add-on holds every wheel that this Python needs."""
    marker = backend.shipped("wheels") / "offline.json"
    wanted = {"python": "{}.{}".format(*sys.version_info), "system": sys.platform}
    return (
        "cuda" not in parts and marker.exists() and json.loads(marker.read_text("utf-8")) == wanted
    )


def _megabytes(parts: list[str]) -> int:
    return sum(PARTS[part].megabytes.get(sys.platform, 0) for part in parts)


def _titles(parts: list[str]) -> str:
    return " and ".join(PARTS[part].title for part in parts)


def _added_parts() -> list[str]:
    return backend.installed().get("parts", [])


def _whole(with_cuda: bool = False) -> list[str]:
    """Return the parts of a whole install. A repair keeps what has been added since the first."""
    parts = {*_added_parts(), *["cuda"] * with_cuda}
    # The two builds of faiss are one module, so only one may be installed.
    parts -= {"spectral"} if "cuda" in parts else set()
    return [part for part in PARTS if part == BASE or part in parts and packages.requirements(part)]


def download_note() -> str:
    if problem := packages.unsupported():
        return problem
    if _is_offline(_whole()):
        return "Nothing to download: the packages came with the add-on"
    return f"Downloads about {_megabytes(_whole()):,} MB"


def _missing(parts: list[str]) -> list[str]:
    if backend.chosen_interpreter() or backend.problem():
        return []
    present = set(_added_parts())
    if "cuda" in present:
        present.add("spectral")
    return [
        part for part in parts if part not in present and PARTS[part].megabytes.get(sys.platform)
    ]


def fetch_note(part: str) -> str | None:
    """Return what the first use of a part will download."""
    if not _missing([part]) or _is_offline([part]):
        return None
    return f"The first use downloads {_titles([part])}, about {_megabytes([part])} MB."


def _remove_environments(keep: str = "") -> None:
    for folder in backend.home().glob("env-*"):
        if folder.name != keep:
            shutil.rmtree(folder, ignore_errors=True)


def _present_environment() -> str:
    return backend.installed().get("interpreter", "").partition("/")[0]


def _can_reach(parts: list[str]) -> bool:
    return _is_offline(parts) or bpy.app.online_access


def _build(environment: str, parts: list[str], recorded: list[str], label: str) -> Task[None]:
    wheels = backend.shipped("wheels")
    if not any(wheels.glob("hktex-*.whl")) or not any(wheels.glob("pip-*.whl")):
        raise Refusal("This copy of the add-on has no wheels. Build it with: python dev.py package")
    if not _can_reach(parts):
        raise Refusal(
            f"Installing {_titles(parts)} needs a download of about {_megabytes(parts):,} MB. Turn on "
            "Preferences > System > Network > Allow Online Access."
        )
    plan = {
        "environment": str(backend.home() / environment),
        "wheels": str(wheels),
        "offline": _is_offline(parts),
        "requirements": [pin for part in parts for pin in packages.requirements(part)],
        "free_bytes": sum(PARTS[part].free_bytes for part in parts),
        "log": str(log_file()),
        "record": {**backend.stamp(), "parts": recorded},
        "parent": os.getpid(),
    }
    with job_folder() as folder:
        backend.home().mkdir(parents=True, exist_ok=True)
        (folder / "plan.json").write_text(json.dumps(plan), "utf-8")
        script = Path(__file__).with_name("build_environment.py")
        yield from run(
            [sys.executable, *backend.FLAGS, "-B", str(script), str(folder)], folder, label
        )


def install(flavour: str = "AUTO") -> Task[list[str]]:
    """Build a new environment beside the old one, which serves until the new one works."""
    if problem := packages.unsupported():
        raise Refusal(problem + ".")
    parts = _whole(flavour == "CUDA")
    try:
        # A short name, for Windows' limit of 260 characters to a path.
        yield from _build(f"env-{secrets.token_hex(2)}", parts, parts, "Backend")
    finally:
        _remove_environments(keep=_present_environment())
    return ["The backend is installed."]


def fetch(parts: list[str]) -> Task[list[str]]:
    """Add the parts that the add-on's own backend lacks. Returns a note, if there were some."""
    # Without FAISS the spectral model is only slower.
    parts = [part for part in _missing(parts) if part != "spectral" or _can_reach([part])]
    if not parts:
        return []
    what = f"{_titles(parts)} ({_megabytes(parts)} MB)"
    yield from _build(_present_environment(), parts, _added_parts() + parts, what)
    return [f"The backend now has {what}."]


def remove() -> None:
    (backend.home() / "backend.json").unlink(missing_ok=True)
    _remove_environments()
