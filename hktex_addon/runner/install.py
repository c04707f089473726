"""Install, repair and remove the backend's private environment."""

import json
import os
import secrets
import shutil
import sys
from pathlib import Path

import bpy

from ..common import Refusal
from . import backend
from .jobs import job_folder
from .process import Task, run

# Megabytes, rounded up from the wheels that the pins resolve to.
DOWNLOAD_MB = {"CPU": 220, "CUDA": 3500}


def log_file() -> Path:
    return backend.home() / "install.log"


def flavour(choice: str) -> str:
    """Resolve AUTO: CUDA where NVIDIA's driver is there and PyPI has packages for it."""
    if choice != "AUTO":
        return choice
    return "CUDA" if sys.platform == "linux" and shutil.which("nvidia-smi") else "CPU"


def is_offline(chosen: str) -> bool:
    """Whether this copy of the add-on holds every wheel that this Python needs."""
    marker = backend.shipped("wheels") / "offline.json"
    wanted = {"python": "{}.{}".format(*sys.version_info), "system": sys.platform}
    return chosen == "CPU" and marker.exists() and json.loads(marker.read_text("utf-8")) == wanted


def download_note(chosen: str) -> str:
    if is_offline(chosen):
        return "Nothing to download: the packages came with the add-on"
    return f"Downloads about {DOWNLOAD_MB[chosen]:,} MB of {chosen} packages"


def _remove_environments(keep: str = "") -> None:
    for folder in backend.home().glob("env-*"):
        if folder.name != keep:
            shutil.rmtree(folder, ignore_errors=True)


def install(chosen: str) -> Task[list[str]]:
    """Build a new environment beside the old one, which serves until the new one works."""
    wheels = backend.shipped("wheels")
    offline = is_offline(chosen)
    if not any(wheels.glob("hktex-*.whl")) or not any(wheels.glob("pip-*.whl")):
        raise Refusal("This copy of the add-on has no wheels. Build it with: python dev.py package")
    if not offline and not bpy.app.online_access:
        raise Refusal(
            "Installing needs a download. Turn on Preferences > System > Network > Allow "
            "Online Access."
        )
    # A short name, for Windows' limit of 260 characters to a path.
    environment = backend.home() / f"env-{secrets.token_hex(2)}"
    plan = {
        "environment": str(environment),
        "wheels": str(wheels),
        "offline": offline,
        "cuda": chosen == "CUDA",
        "log": str(log_file()),
        "record": {**backend.stamp(), "flavour": chosen},
        "parent": os.getpid(),
    }
    try:
        with job_folder() as folder:
            backend.home().mkdir(parents=True, exist_ok=True)
            (folder / "plan.json").write_text(json.dumps(plan), "utf-8")
            script = Path(__file__).with_name("build_environment.py")
            yield from run(
                [sys.executable, *backend.FLAGS, "-B", str(script), str(folder)], folder, "Backend"
            )
    finally:
        _remove_environments(keep=backend.installed().get("interpreter", "").partition("/")[0])
    return [f"The backend is installed with {chosen} packages."]


def remove() -> None:
    (backend.home() / "backend.json").unlink(missing_ok=True)
    _remove_environments()
