"""Whole GLBs against the rival's at the same look, in Chromium, and the time that each takes.

    python benchmarks/yardstick.py                       # kernels alone, on the test set
    python benchmarks/yardstick.py --against OLD/backend # with another release's time, in turns
    python benchmarks/yardstick.py --images avif --geometries draco meshopt  # the defaults

Each result is kept in `--out`, with a picture beside its source's, so a run can be done in parts.
Delete a file there to measure it again.
"""

import argparse
import importlib
import json
import os
import resource
import sys
import time
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import rival
import suite
from PIL import Image

sys.path.insert(0, str(suite.ROOT / "tests" / "web"))
browser = importlib.import_module("browser")
looks = importlib.import_module("looks")

# The rival's images are chosen anew until its picture is this near the look, in dB.
NEAR_ENOUGH = 0.25
MOST_TRIES = 4
# Where its last tries do not lie on both sides of the look: the dB that twice the image bytes gain.
DOUBLING_GAIN = 3.0
DECODERS = {
    "hktex-three": ["dist/index.js"],
    "Draco": [
        f"node_modules/three/examples/jsm/libs/draco/gltf/draco_{name}"
        for name in ("decoder.wasm", "wasm_wrapper.js")
    ],
    "meshopt": ["node_modules/three/examples/jsm/libs/meshopt_decoder.module.js"],
}


def remembered(path: Path, measure: Callable[[], dict]) -> dict:
    if not path.exists():
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


def processor_seconds() -> float:
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def converted(source: Path, output: Path, words: list[str], backend: Path | None = None) -> dict:
    """Run `hktex convert`, from another checkout's `backend` if one is given."""
    variables = os.environ | ({"PYTHONPATH": str(backend)} if backend else {})
    before = processor_seconds()
    command = "-m", "hktex", "convert", source, "-o", output, "--json", *words
    report, seconds, megabytes = suite.measured_process(*command, variables=variables)
    figures = {"processor": processor_seconds() - before, "wall": seconds, "megabytes": megabytes}
    return figures | {"bytes": rival.gzipped(output), "kernels": report["kernels"]}


class Contest:
    """One model's measurements."""

    def __init__(self, stage, name: str, source: Path, arguments: argparse.Namespace) -> None:
        self._stage = stage
        self._source = source
        self._arguments = arguments
        self._stem = arguments.out / f"{name}-{arguments.pixels}"

    @cached_property
    def _shown(self) -> Path:
        """Return the source as a file that the browser can open."""
        if self._source.suffix.lower() in (".glb", ".gltf"):
            return self._source
        return rival.without_tangents(self._source, self._path("source.glb"))

    def _reference(self):
        """Draw the source. This also aims the camera, which other models have moved since."""
        return looks.reference(self._stage, self._shown, self._arguments.pixels)

    def _path(self, ending: str) -> Path:
        return Path(f"{self._stem}-{ending}")

    def look(self) -> float:
        return remembered(self._path("look.json"), lambda: {"look": self._reference().look})["look"]

    def ours(self) -> dict:
        images = self._arguments.images
        words = ["--images", images, "--pixels", str(self._arguments.pixels)]
        glb = self._path(f"{images}.glb")
        return remembered(self._path(f"{images}.json"), lambda: converted(self._source, glb, words))

    def earlier(self) -> dict:
        arguments = self._source, self._path("earlier.glb"), [], self._arguments.against
        return remembered(self._path("earlier.json"), lambda: converted(*arguments))

    def our_psnr(self) -> float:
        def measure() -> dict:
            wanted = self._reference().picture
            glb = self._path(f"{images}.glb")
            got = looks.picture_of(self._stage, glb, self._arguments.pixels, tangents=True)
            both = np.round(255 * np.hstack([wanted, got])[..., :3]).astype(np.uint8)
            Image.fromarray(both).save(self._path(f"{images}.png"))
            return {"psnr": browser.psnr(wanted, got)}

        images = self._arguments.images
        return remembered(self._path(f"{images}-psnr.json"), measure)["psnr"]

    def _rival(self, geometry: str) -> dict:
        """Find the least size with which it reaches the look, against a source without tangents."""
        pixels = self._arguments.pixels
        look = self.look()
        plain = rival.without_tangents(self._source, self._path("plain.glb"))
        wanted = looks.picture_of(self._stage, plain, pixels, frame=True)
        before = processor_seconds()
        program = self._arguments.gltf_transform
        theirs = rival.Rival(
            rival.optimised(program, plain, self._path("rival.glb"), geometry, pixels), pixels
        )
        tries = []
        lead = 0.0
        while len(tries) < MOST_TRIES and not (tries and abs(tries[-1][0] - look) < NEAR_ENOUGH):
            path, image_bytes = theirs.write(self._path(f"{geometry}.glb"), lead)
            if not tries:
                seconds = processor_seconds() - before
            figure = browser.psnr(wanted, looks.picture_of(self._stage, path, pixels))
            tries.append((figure, rival.gzipped(path), image_bytes))
            lead += float(np.clip(1.2 * (look - figure), -6, 6))
        figures, sizes, _ = np.transpose(sorted(tries))
        if figures[0] <= look <= figures[-1]:
            size = np.exp(np.interp(look, figures, np.log(sizes)))
        else:
            figure, size, image_bytes = min(tries, key=lambda one: abs(one[0] - look))
            # A rival that stays far short of the look is charged for no more than it was near.
            size += image_bytes * (2 ** (min(look - figure, NEAR_ENOUGH) / DOUBLING_GAIN) - 1)
        return {"bytes": float(size), "processor": seconds, "tries": tries}

    def _geometry_bytes(self, geometry: str) -> dict:
        plain = rival.without_tangents(self._source, self._path("plain.glb"))
        program, pixels = self._arguments.gltf_transform, self._arguments.pixels
        path = rival.optimised(program, plain, self._path("rival.glb"), geometry, pixels)
        return {"bytes": rival.gzipped(path)}

    def rival(self) -> dict:
        """Return the better of its pipelines. They differ in the geometry alone."""

        def size_with(geometry: str) -> int:
            measure = partial(self._geometry_bytes, geometry)
            return remembered(self._path(f"{geometry}-only.json"), measure)["bytes"]

        geometries = self._arguments.geometries
        best = min(geometries, key=size_with) if len(geometries) > 1 else geometries[0]
        return remembered(self._path(f"{best}.json"), partial(self._rival, best))


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.log(values).mean()))


def print_sizes(contests: dict[str, Contest]) -> None:
    suite.heading(
        "Model", "Look, dB", "Ours, dB", "Kernels", "KB", "Rival, KB", "Ours over the rival's"
    )
    ratios = []
    for name, contest in contests.items():
        ours = contest.ours()
        theirs = contest.rival()["bytes"]
        ratios.append(ours["bytes"] / theirs)
        sizes = (f"{size / 1000:,.0f}" for size in (ours["bytes"], theirs))
        figures = contest.look(), contest.our_psnr(), f"{ours['kernels']:,}"
        suite.row(name, *figures, *sizes, f"{ratios[-1]:.2f}")
    print(f"\nIn the geometric mean: {geometric_mean(ratios):.2f}")
    suite.heading("Decoder", "KB")
    for name, files in DECODERS.items():
        suite.row(name, round(sum(rival.gzipped(browser.WEB / file) for file in files) / 1000))


def print_times(contests: dict[str, Contest], with_earlier: bool) -> None:
    against = ("Earlier, s", "Ours over that") if with_earlier else ()
    suite.heading("Model", "Processor, s", "Peak, MB", "Rival, s", *against)
    ratios = []
    for name, contest in contests.items():
        ours = contest.ours()
        cells = [
            round(one)
            for one in (ours["processor"], ours["megabytes"], contest.rival()["processor"])
        ]
        if with_earlier:
            earlier = contest.earlier()["processor"]
            ratios.append(ours["processor"] / earlier)
            cells += [round(earlier), f"{ratios[-1]:.2f}"]
        suite.row(name, *cells)
    if ratios:
        print(f"\nIn the geometric mean: {geometric_mean(ratios):.2f}")


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/yardstick"))
    parser.add_argument("--pixels", type=int, default=1024)
    parser.add_argument("--images", default="never")
    parser.add_argument("--geometries", nargs="+", choices=("draco", "meshopt"), default=["draco"])
    parser.add_argument("--against", type=Path, metavar="BACKEND", help="of another checkout")
    parser.add_argument("--gltf-transform", nargs="+", default=rival.GLTF_TRANSFORM)
    parser.add_argument("--part", choices=("conversions", "rival"), help="measure only this")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    files = suite.chosen(arguments, suite.TEST_SET)
    with browser.stage() as stage:
        contests = {name: Contest(stage, name, path, arguments) for name, path in files.items()}
        # The conversions come first, as Linux counts this process's peak memory into theirs.
        if arguments.part != "rival":
            for name, contest in contests.items():
                print(name, contest.ours(), arguments.against and contest.earlier(), flush=True)
        if arguments.part != "conversions":
            for name, contest in contests.items():
                print(name, "rival", contest.rival(), flush=True)
        if arguments.part is None:
            print_sizes(contests)
            print_times(contests, arguments.against is not None)


if __name__ == "__main__":
    main()
