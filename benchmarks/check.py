"""The check against Chromium: the PSNR of one result in both, from the same camera.

python benchmarks/check.py --results out/yardstick   # its NAME.glb files, or else new ones
"""

import importlib
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import suite

import hktex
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


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--results", type=Path, default=Path("out/check"))
    parser.add_argument("--driver", choices=browser.DRIVERS, default="mesa")
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    suite.heading("Model", "KB", "Target, dB", "The check, dB", "Chromium, dB")
    with browser.stage(arguments.driver) as stage:
        for name, source in suite.chosen(arguments, suite.TEST_SET).items():
            result = arguments.results / f"{name}.glb"
            if not result.exists():
                result.write_bytes(hktex.convert(source).data)
            wanted = looks.reference(stage, source, PIXELS)
            in_browser = browser.psnr(wanted.picture, looks.picture_of(stage, result, PIXELS))
            figures = wanted.look, checked_psnr(result, source), in_browser
            suite.row(name, round(result.stat().st_size / 1000), *(f"{one:.1f}" for one in figures))


if __name__ == "__main__":
    main()
