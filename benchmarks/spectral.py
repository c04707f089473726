"""The spectral model from a cold cache, and its speed against the paper's equations as written."""

import os
import tempfile
from pathlib import Path

import numpy as np
import suite

import hktex
from hktex.fitting.settings import make_settings


def literal_seconds_per_point(texture, count: int = 1024) -> float:
    import torch

    from hktex.kernels.spectral.literal import LiteralKernels

    mesh = texture.mesh
    kernels = texture.decoded()
    arrays = mesh.to_barycentrics(kernels.faces, kernels.points), kernels.shapes, kernels.colours
    weights, shapes, colours = (
        torch.tensor(own, dtype=torch.float32, requires_grad=True) for own in arrays
    )
    faces, points = mesh.random_points(count, np.random.default_rng(0))

    def step(share: int) -> None:
        literal = LiteralKernels(texture.kernel_model, kernels.faces, weights, shapes)
        literal.colours(
            faces[:share], torch.tensor(points[:share]).float(), colours, 0.5
        ).square().mean().backward()

    # The difference leaves out the work per kernel, which the paper's larger batch would spread.
    return (
        suite.median_seconds(lambda: step(count), 2) - suite.median_seconds(lambda: step(1), 2)
    ) / (count - 1)


def main() -> None:
    files = suite.chosen(suite.parser(__doc__).parse_args(), ("spot", "cesium_milk_truck"))
    suite.heading(
        "Model",
        "dB",
        "KB",
        "Whole process, s",
        "Peak, MB",
        "Open, s: cached",
        "Literal, µs a sample",
        "Ours",
        "Ratio",
    )
    with tempfile.TemporaryDirectory() as folder:
        os.environ["HKTEX_CACHE"], runs = folder, {}
        for name, path in files.items():
            output = Path(folder, f"{name}.hktex")
            runs[output] = suite.measured_process(
                "-m",
                "hktex",
                "fit",
                path,
                "-o",
                output,
                "--model",
                "spectral",
                "--with-mesh",
                "--json",
            )
        for output, (report, seconds, megabytes) in runs.items():
            opening = suite.median_seconds(lambda output=output: hktex.load(output).table, 1)
            texture = hktex.load(output)
            settings = make_settings("spectral", "standard", {})
            # Ours is charged the whole fit, basis and rounding included.
            literal = literal_seconds_per_point(texture)
            ours = report["seconds"] / (settings.optimiser.steps * settings.points_per_step())
            figures = (
                report["psnr"],
                len(texture.to_bytes()) / 1000,
                seconds,
                round(megabytes),
                opening,
            )
            suite.row(
                output.stem, *figures, round(literal * 1e6), ours * 1e6, round(literal / ours)
            )


if __name__ == "__main__":
    main()
