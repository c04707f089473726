"""The defaults against the usual one-line optimiser, and the check against Chromium.

    python benchmarks/defaults.py --out out/defaults

Each result is kept in `--out`, so a run can be done in parts.
"""

import importlib
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import rival
import suite
import yardstick

from hktex.api.comparing import file_scene
from hktex.look.check import Reference
from hktex.look.scene import Scene
from hktex.look.views import Views
from hktex.utils.arrays import unit

sys.path.insert(0, str(suite.ROOT / "tests" / "web"))
browser = importlib.import_module("browser")
looks = importlib.import_module("looks")

PIXELS = 1024
STAGE_DIRECTION = -unit(np.array([0.6, 0.45, 1]))  # of the camera of web/tests/stage.js


def at_mid_animation(path: Path) -> Scene:
    scene = file_scene(path)
    return replace(scene, poses=scene.poses[:1])


def checked_psnr(result: Path, source: Path) -> float:
    views = Views(at_mid_animation(source), PIXELS, "outside")
    views.directions[:] = STAGE_DIRECTION
    return Reference(views).compare(at_mid_animation(result)).psnr


def optimised(source: Path, path: Path) -> Path:
    words = "optimize", source, path, "--compress", "draco", "--texture-compress", "webp"
    subprocess.run([*rival.GLTF_TRANSFORM, *words], check=True, capture_output=True)
    return path


def in_browser(stage, source: Path, result: Path) -> dict:
    wanted = looks.reference(stage, source, PIXELS)
    figures = {"target": wanted.look, "check": checked_psnr(result, source)}
    for name, path in (
        ("ours", result),
        ("theirs", optimised(source, result.with_suffix(".webp.glb"))),
    ):
        video_bytes = stage.load(path, time=looks.MID_ANIMATION)["videoBytes"]
        psnr = browser.psnr(wanted.picture, browser.reduced(stage.picture(2 * PIXELS), 2))
        figures[name] = {"psnr": psnr, "bytes": rival.gzipped(path), "video": video_bytes}
    return figures


def print_tables(conversions: dict[str, dict], pictures: dict[str, dict]) -> None:
    suite.heading(
        "Model",
        "KB",
        "Optimiser, KB",
        "Ratio",
        "dB",
        "Optimiser, dB",
        "Video memory, MB",
        "Optimiser, MB",
    )
    ratios = []
    for name, shown in pictures.items():
        both = shown["ours"], shown["theirs"]
        ratios.append(both[0]["bytes"] / both[1]["bytes"])
        sizes = (round(one["bytes"] / 1000) for one in both)
        decibels = (f"{one['psnr']:.1f}" for one in both)
        suite.row(
            name,
            *sizes,
            f"{ratios[-1]:.2f}",
            *decibels,
            *(f"{one['video'] / 1e6:.1f}" for one in both),
        )
    print(f"\nIn the geometric mean: {yardstick.geometric_mean(ratios):.2f}")
    suite.heading(
        "Model", "Target, dB", "Chromium, dB", "The check, dB", "Processor, s", "Peak, MB"
    )
    for name, shown in pictures.items():
        decibels = (
            f"{one:.1f}" for one in (shown["target"], shown["ours"]["psnr"], shown["check"])
        )
        suite.row(
            name, *decibels, *(round(conversions[name][one]) for one in ("processor", "megabytes"))
        )


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/defaults"))
    parser.add_argument("--driver", choices=browser.DRIVERS, default="mesa")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    sources = suite.chosen(arguments, suite.TEST_SET)
    results = {name: arguments.out / f"{name}.glb" for name in sources}
    conversions = {
        name: yardstick.remembered(
            path.with_suffix(".json"), partial(yardstick.converted, sources[name], path, [])
        )
        for name, path in results.items()
    }
    with browser.stage(arguments.driver) as stage:
        pictures = {
            name: yardstick.remembered(
                path.with_suffix(".shown.json"), partial(in_browser, stage, sources[name], path)
            )
            for name, path in results.items()
        }
    print_tables(conversions, pictures)


if __name__ == "__main__":
    main()
