"""Whole-process fit times, the evaluators' throughput, opening a file, and the vector code."""

import os
import re
import tempfile
from pathlib import Path

import numba
import numpy as np
import suite

import hktex
from hktex.fitting.descent.sampling import CellSampler
from hktex.kernels.model import Geometry
from hktex.look.source_field import SourceField
from hktex.shading import fused
from hktex.shading.table import Coefficients

POINTS = 1 << 20


def whole_process(files: dict[str, Path], folder: Path) -> None:
    suite.heading("`hktex fit`", "Whole process, s", "Peak, MB", "dB", "KB")
    first = next(iter(files))
    for name, preset in [(first, "draft"), *((name, "standard") for name in files)]:
        words = [
            "-m",
            "hktex",
            "fit",
            files[name],
            "-o",
            folder / f"{name}.hktex",
            "--preset",
            preset,
            "--json",
        ]
        report, seconds, megabytes = sorted(
            (suite.measured_process(*words) for _ in range(3)), key=lambda run: run[1]
        )[1]
        suite.row(
            f"{name}, {preset}", seconds, round(megabytes), report["psnr"], report["bytes"] / 1000
        )


def reference_rates(table, batch) -> list[float]:
    import torch

    from hktex.shading import reference

    geometry, colours, bases = table.coefficients
    shapes, colours, bases = (
        torch.tensor(own, requires_grad=True) for own in (geometry.profiles, colours, bases)
    )
    tensors = table._replace(
        coefficients=Coefficients(
            Geometry(*map(torch.tensor, geometry[:2]), shapes), colours, bases
        )
    )
    points = batch.surface_points()
    with torch.no_grad():
        forward = suite.median_seconds(lambda: reference.evaluate(tensors, *points))
    both = suite.median_seconds(
        lambda: reference.evaluate(tensors, *points).square().sum().backward()
    )
    return [len(points[0]) / seconds / 1e6 for seconds in (forward, both)]


def throughput(source, texture) -> None:
    table = texture.table
    rng = np.random.default_rng(0)
    sampler = CellSampler(
        SourceField(source.mesh, source.sampler(), texture.channels), table.grid, 1.0, rng
    )
    (large, _) = sampler.draw(1, POINTS)[0]
    (small, _) = sampler.draw(1, 32768)[0]
    faces, weights = source.mesh.random_points(POINTS, rng)
    order = rng.permutation(POINTS)
    faces = faces[order]
    weights = weights[order].astype(np.float32)
    suite.heading(
        "Million points a second",
        "Values, points in any order",
        "With gradients",
        "With gradients, 32,768 a call",
    )
    runs = (
        (POINTS, lambda: fused.evaluate(table, faces, weights), 1),
        (POINTS, lambda: fused.gradients(table, large), 1),
        (32768, lambda: fused.gradients(table, small), 10),
    )
    # The two take turns, so that a busy spell of the machine slows both.
    best = np.zeros((2, len(runs)))
    for turn in range(60):
        os.environ["HKTEX_THREADS"] = str(1 + turn % 2)
        rates = [count / suite.median_seconds(work, repeats) / 1e6 for count, work, repeats in runs]
        best[turn % 2] = np.maximum(best[turn % 2], rates)
    suite.row("Numba, one thread", *best[0].tolist())
    suite.row("Numba, two threads", *best[1].tolist())
    suite.row("ratio", *(f"{own:.2f}" for own in best[1] / best[0]))
    forward, both = reference_rates(table, small)
    suite.row("torch reference", f"{forward:.2f}", "", f"{both:.2f}")


def vector_share() -> None:
    """Compile the gradient kernel afresh, and count its x86 arithmetic by width."""
    kernel = numba.njit(error_model="numpy", _nrt=False)(fused._gradients.py_func)
    kernel.compile(fused._gradients.signatures[0])
    arithmetic = re.findall(
        r"\bv?(?:fn?m(?:add|sub)\d+|mul|add|sub|div)([ps])s\s.*",
        kernel.inspect_asm(kernel.signatures[0]),
    )
    print(
        f"\nFloat arithmetic in the gradient kernel: {arithmetic.count('p')} vector, "
        f"{arithmetic.count('s')} scalar instructions"
    )


def main() -> None:
    files = suite.chosen(suite.parser(__doc__).parse_args(), ("spot", "flight_helmet"))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first = next(iter(files))
        whole_process(files, folder)
        source = hktex.read_model(files[first])
        path = folder / f"{first}.hktex"
        opening = suite.median_seconds(
            lambda: hktex.load(path, hktex.Mesh(source.mesh.vertices, source.mesh.faces)).table
        )
        throughput(source, hktex.load(path, source.mesh))
        print(f"\nOpening {first} and building its table, welding included: {opening:.3f} s")
        vector_share()


if __name__ == "__main__":
    main()
