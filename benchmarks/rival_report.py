"""The tables and the rate-distortion plot of what rivals.py has measured."""

from pathlib import Path

import numpy as np
import suite
from image_codecs import CODECS

CURVE_KB = (10, 30, 100, 300)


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
