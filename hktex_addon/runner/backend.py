"""Which interpreter runs the backend, and the state of the private environment."""

import json
import os
import platform
import sys
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import bpy

from ..common import ADDON, Refusal

PACKAGE = Path(__file__).resolve().parents[1]
# Blender's PYTHONHOME and PYTHONPATH, and the working folder, must not leak into the backend.
FLAGS = ("-E", "-P", "-X", "utf8")


def preferences() -> Any:
    addon = bpy.context.preferences.addons.get(ADDON)
    return addon and addon.preferences


def shipped(name: str) -> Path:
    """Return a file that lies inside an installed add-on, and beside it in a checkout."""
    return PACKAGE / name if (PACKAGE / name).exists() else PACKAGE.parent / name


@cache
def stamp() -> dict[str, str]:
    """Return what an environment must have been built for."""
    manifest = tomllib.loads(shipped("blender_manifest.toml").read_text("utf-8"))
    return {
        "addon": manifest["version"],
        "python": f"{sys.version_info[0]}.{sys.version_info[1]} {platform.machine()}",
    }


def home() -> Path:
    try:
        return Path(bpy.utils.extension_path_user(ADDON))
    except ValueError:
        return Path(bpy.utils.user_resource("DATAFILES")) / "hktex"


def installed() -> dict[str, Any]:
    """Return the record that the installer wrote last, or nothing."""
    try:
        return json.loads((home() / "backend.json").read_text("utf-8"))
    except (OSError, ValueError):
        return {}


def chosen_interpreter() -> str:
    chosen = preferences()
    return os.environ.get("HKTEX_PYTHON") or (
        bpy.path.abspath(chosen.python) if chosen and chosen.python else ""
    )


def problem() -> str | None:
    """Return why no job can start, if none can."""
    if chosen := chosen_interpreter():
        where = "HKTEX_PYTHON" if os.environ.get("HKTEX_PYTHON") else "the HKTex preferences"
        return (
            None
            if Path(chosen).is_file()
            else f'The interpreter "{chosen}" does not exist. Correct it in {where}'
        )
    record = installed()
    if not record:
        return "The backend is not installed. Press Install Backend in the HKTex panel"
    for key, what in (("python", "Blender's Python"), ("addon", "The add-on")):
        if record.get(key) != stamp()[key]:
            return f"{what} has changed since the backend was installed. Press Repair Backend"
    if not (home() / record["interpreter"]).exists() or not Path(record["base"]).exists():
        return "The backend, or the Blender that installed it, has moved. Press Repair Backend"
    return None


def interpreter() -> str:
    if reason := problem():
        raise Refusal(reason + ".")
    return chosen_interpreter() or str(home() / installed()["interpreter"])


def device() -> str:
    chosen = preferences()
    return chosen.device.lower() if chosen else "auto"
