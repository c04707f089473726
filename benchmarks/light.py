"""Baked light in Chromium against Cycles, from the files that light_in_blender.py has written.

    python benchmarks/light.py out/light room product living_room game_level

It also writes NAME.png: Cycles, Blender's own export under an environment, and our light.
"""

import importlib
import json
import sys
from pathlib import Path

import light_map
import numpy as np
import suite
from PIL import Image

sys.path.insert(0, str(suite.ROOT / "tests" / "web"))
browser = importlib.import_module("browser")
FIELD_OF_VIEW = 1.0
SUPERSAMPLING = 3


def pictures(stage, path: Path, eyes: list, side: int, **light) -> list[np.ndarray]:
    stage.load(path)
    large = (stage.from_eye(*eye, FIELD_OF_VIEW, SUPERSAMPLING * side, **light) for eye in eyes)
    return [browser.reduced(one, SUPERSAMPLING) for one in large]


def main() -> None:
    folder, names = Path(sys.argv[1]), sys.argv[2:]
    suite.heading(
        "Scene",
        "File, KB",
        "Seconds",
        *(f"Place {one}, dB" for one in (1, 2, 3)),
        "Light, KB",
        "Light map, KB",
        "Both, dB",
    )
    with browser.stage("mesa") as stage:
        for name in names:
            record = json.loads((folder / f"{name}.json").read_text())
            wanted = [np.load(folder / f"{name}-{number}.npy") for number in range(3)]
            given = record["eyes"], len(wanted[0])
            unlit = pictures(stage, folder / f"{name}-unlit.glb", *given, environment=True)
            ours = pictures(stage, folder / f"{name}.glb", *given)
            sheet = np.vstack([np.hstack(row) for row in zip(wanted, unlit, ours, strict=True)])
            Image.fromarray(np.round(255 * sheet[..., :3]).astype(np.uint8)).save(
                folder / f"{name}.png"
            )
            size = (folder / f"{name}.glb").stat().st_size / 1000
            decibels = (f"{browser.psnr(*pair):.1f}" for pair in zip(wanted, ours, strict=True))
            paths = folder / f"{name}.glb", folder / f"{name}-bake.npz"
            reached, *sizes = light_map.compare(*paths, record["eyes"])
            rivalry = *(f"{one / 1000:.1f}" for one in sizes), f"{reached:.1f}"
            suite.row(name, f"{size:.1f}", round(record["seconds"]), *decibels, *rivalry)
            print(record["said"], *record["notes"], file=sys.stderr)


if __name__ == "__main__":
    main()
