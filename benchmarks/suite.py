"""The models that the benchmarks run on."""

import argparse
import json
import os
import platform
import runpy
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import hktex
from hktex.models import READERS
from hktex.sources.model import SourceModel
from hktex.utils.parallel import thread_count

ROOT = Path(__file__).resolve().parents[1]
DEFAULT_FOLDER = runpy.run_path(str(ROOT / "tools" / "fetch_models.py"))["models_folder"]()
PBR_SET = "stool", "tea_set", "water_bottle", "avocado", "lumberjack", "flight_helmet", "dutch_ship"
TEST_SET = (*PBR_SET, "cat", "toy_car", "chess_board")
FIRST_EIGHT = (
    "spot",
    "cesium_milk_truck",
    "cesium_man",
    "fox",
    "flight_helmet",
    "dutch_ship",
    "tree",
    "ycb_banana",
)
# About what 5,000 kernels take.
SMALL_BYTES = 35_000
# The defaults for small fits were chosen on these alone.
TUNING_MODELS = ("spot", "cesium_man", "cesium_milk_truck", "dutch_ship")


def model_files(folder: Path = DEFAULT_FOLDER) -> dict[str, Path]:
    """The model in each sub-folder of `folder`, and those lying in it."""
    files = sorted([*folder.glob("*/*"), *folder.glob("*")])
    found = {
        path.stem if path.parent == folder else path.parent.name: path
        for path in files
        if path.suffix.lower() in READERS
    }
    if not found:
        raise SystemExit(f'No models in "{folder}". Run tools/fetch_models.py, or give --models.')
    return found


def image_colour_only(path: Path) -> SourceModel:
    """The textured faces with their images alone, so that flat parts flatter no method."""
    model = hktex.read_model(path)
    layers = [material["colour"] for material in model.materials]
    kept = np.array([layer.image is not None for layer in layers])[model.face_materials]
    materials = [
        {"colour": replace(layer, factor=(1.0,) * 3, tint=None, uvs=layer.uvs[kept])}
        if layer.image is not None
        else {}
        for layer in layers
    ]
    mesh = hktex.Mesh(model.mesh.vertices, model.mesh.faces[kept])
    return replace(model, mesh=mesh, face_materials=model.face_materials[kept], materials=materials)


def parser(description: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--models", type=Path, default=DEFAULT_FOLDER, help="a folder of models")
    result.add_argument("--only", nargs="+", metavar="NAME", help="run these models alone")
    return result


def chosen(arguments: argparse.Namespace, default: tuple[str, ...] = ()) -> dict[str, Path]:
    files = model_files(arguments.models)
    print(f"{platform.system()} {platform.machine()}, {thread_count()} threads\n")
    names = arguments.only or [name for name in default if name in files] or files
    return {name: files[name] for name in names}


def row(*cells: object) -> None:
    """Print a line of a Markdown table."""
    print(
        "| " + " | ".join(f"{c:.1f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """After one run that compiles and warms up."""
    work()
    return float(np.median(timeit.repeat(work, number=1, repeat=repeats)))


def measured_process(
    *words: object, variables: dict[str, str] | None = None
) -> tuple[dict, float, float]:
    """Run a Python process that prints JSON last. Returns that, its seconds and its peak
    megabytes.
    """
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, words)], stdout=subprocess.PIPE, env=variables
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed: {output.decode()}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return json.loads(output.splitlines()[-1]), time.perf_counter() - started, megabytes
