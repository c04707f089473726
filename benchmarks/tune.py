"""The Optuna study behind the default settings: mean surface PSNR at a fixed size."""

import numpy as np
import optuna
import suite

import hktex
from hktex.fitting.settings import DECLARED

# `max_scale` and the steps are not tuned here: more of either only trades speed for quality.
RANGES = {
    "position_rate": (0.03, 0.07),
    "angle_rate": (0.03, 0.07),
    "scale_rate": (0.04, 0.09),
    "sharpness_rate": (0.015, 0.05),
    "colour_rate": (0.006, 0.02),
    "decay_share": (0.3, 0.55),
    "momentum": (0.65, 0.9),
    "variance_decay": (0.85, 0.97),
    "max_jump": (50, 1000),
    "max_strain": (0.1, 1.0),
    "rounding_share": (0.1, 0.3),
    "uniform_share": (0.07, 0.3),
    "growth_share": (0.25, 0.5),
    "relocation": (0.03, 0.1),
    "new_size": (0.35, 0.8),
    "kernel_bytes": (5.4, 6.4),
}


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    files = suite.chosen(arguments, suite.TUNING_MODELS)
    models = {name: suite.image_colour_only(path) for name, path in files.items()}

    def objective(trial: optuna.Trial) -> float:
        settings = {
            name: trial.suggest_float(name, *span, log=True) for name, span in RANGES.items()
        }
        settings["size_rate"] = settings["scale_rate"]
        figures = [
            hktex.fit(
                model.mesh, model.sampler(), max_bytes=suite.SMALL_BYTES, settings=settings
            ).report.psnr
            for name, model in models.items()
        ]
        suite.row(
            trial.number,
            f"{np.mean(figures):.2f}",
            *figures,
            *(f"{value:.3g}" for value in trial.params.values()),
        )
        return float(np.mean(figures))

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=0, multivariate=True, n_startup_trials=10)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    study.enqueue_trial({name: DECLARED[name][1].default for name in RANGES})
    suite.heading("Trial", "Mean dB", *models, *RANGES)
    study.optimize(objective, arguments.trials)
    print(f"\nBest: {study.best_value:.2f} dB with {study.best_params}")


if __name__ == "__main__":
    main()
