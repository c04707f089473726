"""A fit on the GPU against the same on the CPU, in turns.

With --null, and no GPU, it gives the host's share of the CUDA path.
"""

import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median
from unittest import mock

import null_cuda
import suite

import hktex
from hktex.fitting.fitter import Fitter
from hktex.utils import accelerators


def timed(model, kernels: int, device: str) -> tuple[hktex.Texture, float, float]:
    """The texture, and the seconds on the clock and on the processor."""
    clock = time.perf_counter()
    processor = time.process_time()
    texture = hktex.fit_model(model, kernels=kernels, device=device)
    if texture.report.device != device:
        raise SystemExit(" ".join(texture.report.notes))
    return texture, time.perf_counter() - clock, time.process_time() - processor


def print_row(label: str, runs: list[tuple[hktex.Texture, float, float]]) -> list[float]:
    textures, *times = zip(*runs, strict=True)
    channels = ", ".join(f"{name} {db:.2f}" for name, db in textures[0].report.channel_psnr.items())
    seconds = [median(column) for column in times]
    suite.row(label, *seconds, len(textures[0].to_bytes()) / 1000, channels)
    return seconds


def on_null_driver(driver: null_cuda.NullDriver, model, kernels: int, turns: int) -> dict:
    on_llvm, fetched = null_cuda.recorded(lambda: timed(model, kernels, "llvm"))
    runs = {"cpu": [], "llvm": [on_llvm], "cuda, the host alone": []}
    steps, step = [], Fitter.step

    def counted(*arguments) -> None:
        before = driver.counts()
        step(*arguments)
        steps.append(driver.counts() - before)

    for _ in range(turns):
        runs["cpu"].append(timed(model, kernels, "cpu"))
        steps.clear()
        before = driver.counts()
        with null_cuda.replaying(fetched), mock.patch.object(Fitter, "step", counted):
            runs["cuda, the host alone"].append(timed(model, kernels, "cuda"))
    suite.heading(f"Over {len(steps)} steps", *null_cuda.COUNTERS)
    totals = {"In a step": sum(steps, Counter()), "In all, a step": driver.counts() - before}
    for label, total in totals.items():
        suite.row(label, *(total[name] / len(steps) for name in null_cuda.COUNTERS))
    return runs


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--kernels", type=int, default=50_000)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--device", choices=("cuda", "metal", "llvm"), help="by default, the GPU")
    parser.add_argument("--null", nargs="?", type=Path, const=null_cuda.SOURCE, metavar="DRIVER.c")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        driver = arguments.null and null_cuda.NullDriver(arguments.null, Path(folder))
        device = arguments.device or next(iter(accelerators.gpu_drivers()), "cuda")
        for name, path in suite.chosen(arguments, ("stool",)).items():
            model = hktex.read_model(path)
            # The first fits compile.
            for first in ("cpu", "llvm" if driver else device):
                timed(model, 500, first)
            if driver:
                runs = on_null_driver(driver, model, arguments.kernels, arguments.turns)
            else:
                runs = {"cpu": [], device: []}
                for turn in [*runs] * arguments.turns:
                    runs[turn].append(timed(model, arguments.kernels, turn))
            suite.heading(name, "s", "Processor, s", "KB", "dB")
            cpu, *_, other = (print_row(label, found) for label, found in runs.items())
            clock, processor = (ours / theirs for ours, theirs in zip(other, cpu, strict=True))
            print(
                f"\nAgainst the CPU: {clock:.2f} of the time, {processor:.2f} of the processor's."
            )


if __name__ == "__main__":
    try:
        main()
    except hktex.HKTexError as error:
        raise SystemExit(error) from error
