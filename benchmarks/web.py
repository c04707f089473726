"""What converted GLBs cost in Chromium, live and expanded, and how close they look.

The files are those that yardstick.py has left. They are set against glTF-Transform's `optimize` with
Draco and WebP images of up to 1,024 pixels.
"""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import rival
import suite

sys.path.insert(0, str(suite.ROOT / "tests" / "web"))
browser = importlib.import_module("browser")
looks = importlib.import_module("looks")
PIXELS = 1024
FAR = 8  # times further away
MID_ANIMATION = {"time": 0.5}


def timings(stage, paths: list[Path], turns: int) -> np.ndarray:
    """Return, for each file, the median milliseconds to its first frame and of a later one."""
    runs = []
    for path in paths * turns:
        loaded = stage.load(path, **MID_ANIMATION)
        runs.append([loaded["milliseconds"], stage.call("frameMilliseconds", PIXELS)])
    return np.median(np.reshape(runs, (turns, len(paths), 2)), 0)


def live_row(stage, webp: Path, kernels: Path, turns: int) -> list[float | str]:
    (webp_start, webp_frame), (start, frame) = timings(stage, [webp, kernels], turns)
    images, bare, ours = stage.load(webp), stage.load(kernels, plugin=False), stage.load(kernels)
    return [
        (start - webp_start) / 1000,
        f"{frame / webp_frame:.2f}",
        images["videoBytes"] / 1e6,
        ours["tableBytes"] / 1e6,
        (ours["geometryBytes"] - bare["geometryBytes"]) / 1e6,
    ]


def expanded_row(stage, source: Path, kernels: Path, plain: Path) -> list[float]:
    wanted = looks.picture_of(stage, source, frame=True, tangents=True)
    outcome = stage.expand(kernels, plain)
    assert not browser.validation_errors(plain)
    near, far = [], []
    for path in kernels, plain:
        near.append(browser.psnr(wanted, looks.picture_of(stage, path)))
        far.append(browser.psnr(browser.reduced(wanted, FAR), stage.picture(PIXELS // FAR)))
    return [*near, *far, outcome["milliseconds"] / 1000, outcome["bytes"] / 1e6]


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/yardstick"))
    parser.add_argument("--gltf-transform", nargs="+", default=rival.GLTF_TRANSFORM)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--part", choices=("live", "expanded"), help="measure only this")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    files = suite.chosen(arguments, suite.TEST_SET)
    kernels = {name: arguments.out / f"{name}-{PIXELS}-never.glb" for name in files}
    webp = {name: arguments.out / f"{name}-{PIXELS}-webp.glb" for name in files}
    for name in files:
        if not kernels[name].exists():
            parser.error(f"run yardstick.py first, as {kernels[name]} is missing")
        if not webp[name].exists():
            flags = "--compress=draco", "--texture-compress=webp", f"--texture-size={PIXELS}"
            words = [*arguments.gltf_transform, "optimize", files[name], webp[name], *flags]
            subprocess.run([*words, "--simplify=false"], check=True, capture_output=True)

    with browser.stage() as stage:
        if arguments.part != "expanded":
            suite.heading(
                *("Model", "Later than WebP, s", "A frame, over WebP's", "WebP's images, MB"),
                *("Tables, MB", "Geometry grows by, MB"),
            )
            for name in files:
                stage.load(webp[name], frame=True, **MID_ANIMATION)
                suite.row(name, *live_row(stage, webp[name], kernels[name], arguments.turns))
        if arguments.part != "live":
            suite.heading(
                *("Model", "Live, dB", "Expanded, dB", "Live from afar, dB"),
                *("Expanded from afar, dB", "Expanding, s", "Expanded, MB"),
            )
            for name, source in files.items():
                plain = arguments.out / "plain.glb"
                suite.row(name, *expanded_row(stage, source, kernels[name], plain))


if __name__ == "__main__":
    main()
