"""HKTex against image codecs and the paper's baselines, at equal bytes, over a folder of models.

Results collect in a JSON file, so a run can be stopped, resumed and done in parts.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

import numpy as np
import suite
from image_codecs import CODECS, CodecSearch, uv_bytes
from rival_report import CURVE_KB, plot_curves, print_tables

import hktex
from hktex.fitting.goal import Goal
from hktex.kernels.spectral import cache

PARTS = ("kernels", "high", "spectral", "codecs", "baselines", "curves")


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

    output, light = folder / "texture.hktex", np.full((1, 1, 3), 0.8, np.float32)
    # A spectral fit pays for its basis, and the opening that follows finds it cached.
    os.environ["HKTEX_CACHE"] = str(folder / "cache")
    cache.trim(0)
    report, _, _ = suite.measured_process(__file__, "--child", path, model, preset, size, output)
    # Once untimed, so that loading compiled code and starting Mitsuba do not count.
    scene = pictures.kernel_scene(hktex.load(output, source.mesh), light)
    started = time.perf_counter()
    texture = hktex.load(output, hktex.Mesh(source.mesh.vertices, source.mesh.faces))
    texture.sample([0], [[1, 0, 0]])
    opening, camera = (
        time.perf_counter() - started,
        five_views(source.mesh.vertices, source.up, 256)[0],
    )
    rendering = suite.best_seconds(lambda: scene.render(camera, 8), 1)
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


def jobs(name: str, path: Path, arguments):
    """Yield (part, key, function) for every measurement of one model."""
    source, size = suite.image_colour_only(path), suite.budget(name)
    goal, uvs = Goal(source.mesh, source.sampler(), (("colour", 3),)), uv_bytes(source)
    points = source.mesh.random_points(60_000, np.random.default_rng(9))
    wanted = goal.values(*points)
    search = CodecSearch(
        source, lambda colour: -10 * np.log10(((colour(*points) - wanted) ** 2).mean() + 1e-10)
    )

    def score(colour):
        return colour and goal.measure(colour)["colour"]

    def codec(kind: str, budget: int):
        best = search.best(kind, budget) if budget > 0 else None
        return best and score(best[1].sampler())

    def baseline(function: str, *options):
        import baselines
        import torch

        torch.manual_seed(0)
        return score(getattr(baselines, function)(source, *options))

    def kernels(budget: int, preset: str = "standard"):
        return hktex.fit(source.mesh, source.sampler(), max_bytes=budget, preset=preset).report.psnr

    yield "codecs", "UVs, KB", lambda: uvs / 1000
    yield (
        "kernels",
        "local",
        lambda: kernel_figures(path, source, "local", "standard", size, arguments.out),
    )
    yield (
        "spectral",
        "spectral",
        lambda: kernel_figures(path, source, "spectral", "standard", size, arguments.out),
    )
    yield "high", "high", lambda: kernels(size, "high")
    for kind in CODECS:
        yield "codecs", f"{kind}, UVs free", lambda kind=kind: codec(kind, size)
        yield "codecs", f"{kind}, UVs charged", lambda kind=kind: codec(kind, size - uvs)
    yield "baselines", "Vertex colours", lambda: baseline("vertex_colours", size, False)
    yield "baselines", "Subdivided", lambda: baseline("vertex_colours", size, True)
    for label, function in (
        ("Fourier MLP", "fourier_mlp"),
        ("Hash grid", "hash_grid"),
        ("Intrinsic field", "intrinsic_field"),
    ):
        yield (
            "baselines",
            label,
            lambda function=function: baseline(function, size, arguments.steps),
        )
    yield "baselines", "UV Gaussians, UVs free", lambda: baseline("uv_gaussians", size)
    yield "baselines", "UV Gaussians, UVs charged", lambda: baseline("uv_gaussians", size - uvs)
    for kilobytes in CURVE_KB:
        yield "curves", f"curve HKTex {kilobytes}", lambda own=kilobytes: kernels(1000 * own)
        for kind in ("JPEG", "WEBP", "AVIF"):
            yield (
                "curves",
                f"curve {kind} {kilobytes}",
                lambda kind=kind, own=kilobytes: codec(kind, 1000 * own),
            )


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("out/rivals"))
    parser.add_argument("--steps", type=int, default=1500, help="training steps of each network")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    store = arguments.out / "results.json"
    results = json.loads(store.read_text()) if store.exists() else {}
    for name, path in suite.chosen(arguments).items():
        own = results.setdefault(name, {})
        for part, key, measure in jobs(name, path, arguments):
            if part in arguments.parts and key not in own:
                started, own[key] = time.perf_counter(), measure()
                print(
                    f"{name}: {key}: {own[key]} ({time.perf_counter() - started:.0f} s)",
                    file=sys.stderr,
                    flush=True,
                )
                store.write_text(json.dumps(results, indent=1))
    print_tables(results)
    plot_curves(results, arguments.out / "rate-distortion.png")


if __name__ == "__main__":
    fit_in_child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
