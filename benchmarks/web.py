"""How soon converted GLBs are on screen in Chromium, what a frame costs, and how they look from afar.

They are set against glTF-Transform's Draco with WebP images that keep the look. yardstick.py
compares the sizes.
"""

import importlib
import sys
from pathlib import Path

import numpy as np
import rival
import suite

import hktex

sys.path.insert(0, str(suite.ROOT / "tests" / "web"))
browser = importlib.import_module("browser")
PIXELS = 1024
MID_ANIMATION = {"time": 0.5}


def timings(stage, paths: list[Path], turns: int = 3) -> np.ndarray:
    """For each file, the median milliseconds to its first frame and of a frame, and its video MB."""
    runs = []
    for path in paths * turns:
        loaded = stage.load(path, **MID_ANIMATION)
        stage.call("frameMilliseconds", 512)
        runs.append(
            [
                loaded["milliseconds"],
                stage.call("frameMilliseconds", PIXELS),
                loaded["videoBytes"] / 1e6,
            ]
        )
    return np.median(np.reshape(runs, (turns, len(paths), 3)), 0)


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/web"), help="its GLBs are used again")
    parser.add_argument("--gltf-transform", nargs="+", default=rival.GLTF_TRANSFORM)
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    files = suite.chosen(arguments, suite.TEST_SET)
    suite.heading(
        "Model", "Shown with", "First frame, ms", "A frame, ms", "Video MB", "An eighth, dB"
    )
    with browser.stage() as stage:
        for name, source in files.items():
            paths = {kind: arguments.out / f"{name}-{kind}.glb" for kind in ("WebP", "kernels")}
            if not paths["kernels"].exists():
                paths["kernels"].write_bytes(hktex.convert(source, images="never").data)
            if not paths["WebP"].exists():
                scratch = arguments.out / "rival.glb"
                rival.optimised(arguments.gltf_transform, source, scratch, "draco", PIXELS)
                rival.Rival(scratch, PIXELS, "webp").write(paths["WebP"], 0)
            stage.load(source, frame=True, **MID_ANIMATION)
            from_afar = browser.reduced(stage.picture(PIXELS), 8)
            times = timings(stage, list(paths.values()), arguments.turns)
            for (kind, path), figures in zip(paths.items(), times, strict=True):
                stage.load(path, **MID_ANIMATION)
                small = browser.psnr(from_afar, stage.picture(PIXELS // 8))
                suite.row(name, kind, *map(round, figures), small)


if __name__ == "__main__":
    main()
