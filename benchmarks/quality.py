"""Surface PSNR, size and time of UV fitting."""

import itertools

import numpy as np
import suite

import hktex


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--preset", default="standard")
    parser.add_argument("--model", default="local")
    parser.add_argument(
        "--goal", nargs="+", choices=("kernels", "size"), default=["kernels", "size"]
    )
    parser.add_argument("--seeds", type=int, default=1, help="a row for each of this many seeds")
    arguments = parser.parse_args()
    models = {name: suite.image_colour_only(path) for name, path in suite.chosen(arguments).items()}
    for field in arguments.field:
        print("\n5,000 kernels at most" if field == "kernels" else "\nIn 35 KB")
        suite.heading("Model", "dB", "KB", "Kernels", "Fit, s")
        figures = []
        for (name, model), seed in itertools.product(models.items(), range(arguments.seeds)):
            limit = {"kernels": 5000} if field == "kernels" else {"max_bytes": suite.SMALL_BYTES}
            texture = hktex.fit(
                model.mesh,
                model.sampler(),
                model=arguments.model,
                seed=seed,
                preset=arguments.preset,
                **limit,
            )
            figures.append(texture.report.psnr)
            size = len(texture.to_bytes()) / 1000
            suite.row(
                name,
                figures[-1],
                size,
                texture.kernels,
                texture.report.seconds,
            )
        suite.row("mean", f"{np.mean(figures):.2f}", "", "", "")


if __name__ == "__main__":
    main()
