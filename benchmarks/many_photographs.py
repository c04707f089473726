"""Time and memory of a fit from 200 pictures of 24 megapixels.

Run photographs.py first. Its spoiled pictures are enlarged, given grain, and used several times.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import suite
from photographs import OUT
from PIL import Image

WIDTH = 6000
HEIGHT = 4000
GRAIN = 6


def enlarge(source: Path, folder: Path, count: int) -> None:
    root = json.loads((source / "transforms.json").read_text())
    grain = np.random.default_rng(0).integers(
        0, GRAIN, (HEIGHT, WIDTH + len(root["frames"]), 1), np.uint8
    )
    for index, frame in enumerate(root["frames"]):
        small = Image.open(source / frame["file_path"])
        wide = Image.new("RGB", (WIDTH, HEIGHT))
        wide.paste(small.resize((HEIGHT, HEIGHT)), ((WIDTH - HEIGHT) // 2, 0))
        pixels = np.minimum(np.asarray(wide), 255 - GRAIN) + grain[:, index : index + WIDTH]
        Image.fromarray(pixels).save(folder / frame["file_path"], quality=92)
    root["fl_x"] *= HEIGHT / small.height
    root["frames"] = (root["frames"] * count)[:count]
    (folder / "transforms.json").write_text(json.dumps(root))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="flight_helmet")
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    source = OUT / arguments.model / "spoiled"
    with tempfile.TemporaryDirectory() as folder:
        enlarge(source, Path(folder), arguments.count)
        words = (
            "--cameras",
            folder,
            "--light=unlit",
            "--quality=medium",
            "-o",
            Path(folder, "out.hktex"),
        )
        report, seconds, megabytes = suite.measured_process(
            "-m", "hktex", "fit-views", source / "mesh.ply", *words, "--json"
        )
    suite.heading("Pictures", "Kernels", "Own views, dB", "s", "Peak, MB")
    suite.row(
        arguments.count, report["kernels"], report["view_psnr"], round(seconds), round(megabytes)
    )
    print(*report["notes"], sep="\n")


if __name__ == "__main__":
    main()
