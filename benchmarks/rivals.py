"""HKTex against image codecs and the paper's baselines, at equal bytes, over a folder of models.

Results collect in a JSON file, so a run can be stopped, resumed and done in parts.
"""

import json
import re
import sys
import time
from pathlib import Path

import numpy as np
import suite
from image_codecs import CODECS, CodecSearch, uv_bytes

import hktex
from hktex.fitting.goal import Goal

PARTS = ("kernels", "high", "spectral", "codecs", "baselines", "curves")
CURVE_KB = (10, 30, 100, 300)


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
    from hktex import pictures
    from hktex.rendering.cameras import five_views

    output, light = folder / "texture.hktex", np.full((1, 1, 3), 0.8, np.float32)
    report, _, _ = suite.measured_process(__file__, "--child", path, model, preset, size, output)
    started = time.perf_counter()
    texture = hktex.load(output, hktex.Mesh(source.mesh.vertices, source.mesh.faces))
    scene = pictures.kernel_scene(texture, light)
    opening, camera = (
        time.perf_counter() - started,
        five_views(source.mesh.vertices, source.up, 256)[0],
    )
    rendering = suite.best_seconds(lambda: scene.render(camera, 8), 1)
    views = pictures.compare(source, texture, light, 256, 8).figures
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


def print_tables(results: dict) -> None:
    def table(columns: list[str]) -> None:
        suite.heading("Model", "Local", "Local, high", *columns)
        for name, own in results.items():
            cells = [
                own.get("local", {}).get("surface"),
                own.get("high"),
                *(own.get(column) for column in columns),
            ]
            suite.row(name, *("-" if cell is None else cell for cell in cells))

    table(["UVs, KB", *(f"{kind}, UVs charged" for kind in CODECS)])
    table([f"{kind}, UVs free" for kind in CODECS])
    table(
        [
            "Vertex colours",
            "Subdivided",
            "Fourier MLP",
            "Hash grid",
            "Intrinsic field",
            "UV Gaussians, UVs charged",
            "UV Gaussians, UVs free",
        ]
    )
    suite.heading(
        "Model",
        "Kernels",
        "Surface, dB",
        "Views, dB",
        "MSE",
        "SSIM",
        "MS-SSIM",
        "FLIP",
        "Fit, s",
        "Open, s",
        "Render, s",
        "Peak, MB",
    )
    for name, model, own in (
        (name, model, own[model])
        for name, own in results.items()
        for model in ("local", "spectral")
        if model in own
    ):
        views = [f"{own['mse']:.1e}", *(f"{own[key]:.4f}" for key in ("ssim", "ms_ssim", "flip"))]
        suite.row(
            name,
            model,
            own["surface"],
            own["psnr"],
            *views,
            own["fit"],
            f"{own['open']:.2f}",
            f"{own['render']:.2f}",
            round(own["memory"]),
        )


def plot_curves(results: dict, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    curves = {name: own for name, own in results.items() if f"curve HKTex {CURVE_KB[0]}" in own}
    if not curves:
        return
    figure, panels = pyplot.subplots(
        -(-len(curves) // 4),
        min(len(curves), 4),
        figsize=(3.2 * min(len(curves), 4), 3 * -(-len(curves) // 4)),
        squeeze=False,
        layout="constrained",
    )
    for panel, (name, own) in zip(panels.flat, curves.items(), strict=False):
        for kind, colour in (("HKTex", "black"), ("AVIF", "C3"), ("WEBP", "C0"), ("JPEG", "C2")):
            figures = np.array([own.get(f"curve {kind} {size}") for size in CURVE_KB], float)
            shift = 0 if kind == "HKTex" else own.get("UVs, KB", 0)
            panel.semilogx(
                np.add(CURVE_KB, shift),
                figures,
                "o-",
                color=colour,
                markersize=3,
                label=kind + " + UVs" * (kind != "HKTex"),
            )
            if kind == "AVIF":
                panel.semilogx(CURVE_KB, figures, ":", color=colour, label="AVIF, UVs free")
        panel.set(
            title=name,
            xlabel="KB",
            ylabel="Surface PSNR, dB",
            xticks=CURVE_KB,
            xticklabels=CURVE_KB,
        )
    panels[0, 0].legend(fontsize=7)
    figure.savefig(path, dpi=80)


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
