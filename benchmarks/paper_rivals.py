"""Both kernel models against the paper's baselines, on colour alone, at one size."""

import json
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import suite
from image_codecs import uv_bytes

import hktex
from hktex.kernels.spectral import cache
from hktex.look.source_field import SourceField

PARTS = "local", "spectral", "baselines"


def fit_in_child(path: str, model: str, preset: str, size: str, output: str) -> None:
    source = suite.image_colour_only(Path(path))
    texture = hktex.fit(
        source.mesh, source.sampler(), model=model, preset=preset, max_bytes=int(size), up=source.up
    )
    texture.save(output)
    # The usual figure would include the memory of the parent, which has torch loaded.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(json.dumps({**texture.summary(), "memory": int(peak[1]) / 1e3}))


def kernel_figures(path: Path, source, model: str, preset: str, size: int, folder: Path) -> dict:
    from hktex.rendering import pictures
    from hktex.sources.cameras import five_views

    output = folder / "texture.hktex"
    light = np.full((1, 1, 3), 0.8, np.float32)
    # A spectral fit pays for its basis, and the opening that follows finds it cached.
    os.environ["HKTEX_CACHE"] = str(folder / "cache")
    cache.trim(0)
    report, _, _ = suite.measured_process(__file__, "--child", path, model, preset, size, output)
    # Once untimed, so that loading compiled code and starting Mitsuba do not count.
    scene = pictures.kernel_scene(hktex.load(output, source.mesh), light)
    started = time.perf_counter()
    texture = hktex.load(output, hktex.Mesh(source.mesh.vertices, source.mesh.faces))
    texture.sample([0], [[1, 0, 0]])
    opening = time.perf_counter() - started
    camera = five_views(source.mesh.vertices, source.up, 256)[0]
    rendering = suite.median_seconds(lambda: scene.render(camera, 8), 1)
    views = pictures.compare(source, texture, light, 256, 8).figures
    cache.trim(0)
    return {
        "surface": report["psnr"],
        "fit": report["seconds"],
        "memory": report["memory"],
        "open": opening,
        "render": rendering,
        **views,
    }


def baseline_figures(source, steps: int) -> dict[str, float | None]:
    import baselines
    import torch

    torch.manual_seed(0)
    field = SourceField(source.mesh, source.sampler(), (("colour", 3),))
    size = suite.SMALL_BYTES
    colours = {
        "Vertex colours": baselines.vertex_colours(source, size, False),
        "Subdivided": baselines.vertex_colours(source, size, True),
        "Fourier MLP": baselines.fourier_mlp(source, size, steps),
        "Hash grid": baselines.hash_grid(source, size, steps),
        "Intrinsic field": baselines.intrinsic_field(source, size, steps),
        "UV Gaussians, UVs free": baselines.uv_gaussians(source, size),
        "UV Gaussians, UVs charged": baselines.uv_gaussians(source, size - uv_bytes(source)),
    }
    return {
        name: colour and field.measure(colour).psnr["colour"] for name, colour in colours.items()
    }


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--steps", type=int, default=1500, help="training steps of each network")
    arguments = parser.parse_args()
    for name, path in suite.chosen(arguments, suite.FIRST_EIGHT).items():
        source = suite.image_colour_only(path)
        for part in arguments.parts:
            with tempfile.TemporaryDirectory() as folder:
                figures = (
                    baseline_figures(source, arguments.steps)
                    if part == "baselines"
                    else kernel_figures(
                        path, source, part, "standard", suite.SMALL_BYTES, Path(folder)
                    )
                )
            suite.heading("Model", *figures)
            suite.row(
                f"{name}, {part}",
                *("-" if value is None else f"{value:.4g}" for value in figures.values()),
            )


if __name__ == "__main__":
    fit_in_child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
