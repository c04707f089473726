"""The paper's ablation table, on its own preset."""

import suite

import hktex

ROWS = {
    "Full model": {},
    "No densification": {"densify": False},
    "No pruning": {"prune": False},
    "No density control": {"densify": False, "prune": False},
    "No top-K colour formation": {"top_k": False},
    "No biharmonic weighting": {"biharmonic_weighting": False},
    "No importance sampling": {"sampling": "uniform"},
    "No projection": {"bounds": "activation"},
}


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--steps", type=int, default=5000, help="the paper runs 5,000")
    parser.add_argument("--pool", type=int, default=10_000_000)
    arguments = parser.parse_args()
    models = {
        name: suite.image_colour_only(path)
        for name, path in suite.chosen(arguments, ("fox", "cesium_milk_truck")).items()
    }
    suite.heading(
        f"{arguments.steps} steps",
        *(f"{name}: {column}" for name in models for column in ("dB", "kernels", "s")),
    )
    for row, changes in ROWS.items():
        cells = []
        for model in models.values():
            settings = {"steps": arguments.steps, "pool_size": arguments.pool, **changes}
            texture = hktex.fit(
                model.mesh, model.sampler(), model="spectral", preset="paper", settings=settings
            )
            cells += [texture.report.psnr, texture.kernels, round(texture.report.seconds)]
        suite.row(row, *cells)


if __name__ == "__main__":
    main()
