"""The paper's ablation table, on its own preset."""

import suite

import hktex

# Each row's settings, and the paper's mean PSNR of rendered views over its 92 models.
ROWS = {
    "Full model": ({}, 45.05),
    "No densification": ({"densify": False}, 43.05),
    "No pruning": ({"prune": False}, 45.06),
    "No density control": ({"densify": False, "prune": False}, 43.09),
    "No top-K colour formation": ({"top_k": False}, 45.04),
    "No biharmonic weighting": ({"biharmonic_weighting": False}, 43.99),
    "No importance sampling": ({"pool_importance": False}, 45.13),
    "No projection": ({"bounds": "activation"}, 44.22),
}


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--steps", type=int, default=5000, help="the paper runs 5,000")
    parser.add_argument("--pool", type=int, default=10_000_000)
    arguments = parser.parse_args()
    for name, path in suite.chosen(arguments, ("spot",)).items():
        model = suite.image_colour_only(path)
        figures = []
        suite.heading(name, "dB", "Change", "The paper's change", "Kernels", "KB", "s")
        for row, (changes, published) in ROWS.items():
            settings = {"steps": arguments.steps, "pool_size": arguments.pool, **changes}
            texture = hktex.fit(
                model.mesh, model.sampler(), model="spectral", preset="paper", settings=settings
            )
            figures.append((texture.report.psnr, published))
            gaps = (f"{now - full:+.2f}" for now, full in zip(figures[-1], figures[0], strict=True))
            size = len(texture.to_bytes()) / 1000
            seconds = round(texture.report.seconds)
            suite.row(row, texture.report.psnr, *gaps, texture.kernels, size, seconds)


if __name__ == "__main__":
    main()
