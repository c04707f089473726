"""Transfer to Active against Blender's own bake.

Pictures are Chromium's, as in yardstick.py. Results are kept in `--out`; delete one to make it again.
"""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import rival
import suite
from PIL import Image
from scipy import ndimage

sys.path.insert(0, str(suite.ROOT / "tests" / "web"))
browser = importlib.import_module("browser")
looks = importlib.import_module("looks")
PIXELS = 1024
MOST_TRIES = 5


class Judge:
    """A judge compares files with one source."""

    def __init__(self, stage, source: Path) -> None:
        self._stage = stage
        self._wanted = looks.picture_of(stage, source, frame=True, tangents=True)
        inside = ndimage.binary_erosion(self._wanted[..., 3] > 0.5, iterations=2)
        self._inside = np.dstack([self._wanted[..., :3], inside])

    def __call__(self, path: Path) -> tuple[float, float]:
        """Return the PSNR inside the outline, and with it. The picture is saved beside the file."""
        got = looks.picture_of(self._stage, path, tangents=True)
        both = np.round(255 * np.hstack([self._wanted, got])[..., :3]).astype(np.uint8)
        Image.fromarray(both).save(path.with_suffix(".png"))
        return browser.psnr(self._inside, got), browser.psnr(self._wanted, got)


def rival_bytes(judge: Judge, baked: Path, psnr: float, program: list[str]) -> float:
    """Return the size of a bake with Draco and AVIF at a PSNR, or at the best that it reaches."""
    plain = rival.without_tangents(baked, baked.with_name("plain.glb"))
    theirs = rival.Rival(rival.optimised(program, plain, plain, "draco", PIXELS), PIXELS)
    tries, lead = [], 0.0
    while len(tries) < MOST_TRIES and not (tries and abs(tries[-1][0] - psnr) < 0.15):
        path, _ = theirs.write(baked.with_name("avif.glb"), lead)
        tries.append((judge(path)[0], np.log(rival.gzipped(path))))
        lead += float(np.clip(1.6 * (psnr - tries[-1][0]), -5, 5))
    return float(np.exp(np.interp(psnr, *np.transpose(sorted(tries)))))


def transfers(stage, out: Path, names: list[str], program: list[str]) -> None:
    suite.heading(
        *("Model", "Bake, dB", "Ours, dB", "KB", "Bake with Draco and AVIF, KB"),
        *("Bake, s", "Ours, s", "Blender, MB", "Backend, MB"),
    )
    for name in names:
        if not (out / f"{name}.json").exists():
            script = Path(__file__).with_name("transfer_in_blender.py")
            command = [
                sys.executable,
                suite.ROOT / "dev.py",
                "blender",
                script,
                out.resolve(),
                name,
            ]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        figures = json.loads((out / f"{name}.json").read_text())
        judge = Judge(stage, out / f"{name}-source.glb")
        baked, ours = (judge(out / f"{name}-{kind}.glb")[0] for kind in ("baked", "ours"))
        sizes = (
            rival.gzipped(out / f"{name}-ours.glb"),
            rival_bytes(judge, out / f"{name}-baked.glb", ours, program),
        )
        others = (figures[key] for key in ("bake", "ours", "blender_mb", "backend_mb"))
        suite.row(name, baked, ours, *(round(size / 1000) for size in sizes), *map(round, others))


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/transfer"))
    parser.add_argument("--gltf-transform", nargs="+", default=rival.GLTF_TRANSFORM)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with browser.stage() as stage:
        transfers(
            stage, arguments.out, arguments.only or ["sculpt", "scan"], arguments.gltf_transform
        )


if __name__ == "__main__":
    main()
