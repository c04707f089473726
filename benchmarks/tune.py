"""The Optuna study behind the default settings: mean surface PSNR at a fixed size."""

import numpy as np
import optuna
import suite

import hktex
from hktex.fitting.settings import Settings

RANGES = {
    "position_rate": (0.02, 0.15),
    "angle_rate": (0.015, 0.15),
    "scale_rate": (0.015, 0.1),
    "sharpness_rate": (0.004, 0.05),
    "colour_rate": (0.003, 0.03),
    "momentum": (0.75, 0.96),
    "decay_share": (0.3, 0.9),
    "max_scale": (1.2, 4.0),
    "max_strain": (0.1, 1.0),
    "uniform_share": (0.1, 0.6),
    "initial_share": (0.08, 0.5),
    "growth_share": (0.25, 0.65),
    "relocation": (0.01, 0.15),
    "least_worth": (0.2, 2.0),
    "new_size": (0.25, 1.0),
    "new_contrast": (0.15, 1.0),
    "cut_contrast": (0.03, 0.2),
    "kernel_bytes": (5.3, 6.8),
}


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--trials", type=int, default=40)
    arguments = parser.parse_args()
    files = suite.chosen(arguments, suite.TUNING_MODELS)
    models = {name: suite.image_colour_only(path) for name, path in files.items()}

    def objective(trial: optuna.Trial) -> float:
        settings = {name: trial.suggest_float(name, *span, log=True) for name, span in RANGES.items()}
        settings["size_rate"] = settings["scale_rate"]
        figures = [
            hktex.fit(model.mesh, model.sampler(), max_bytes=suite.budget(name), settings=settings).report.psnr
            for name, model in models.items()
        ]
        suite.row(trial.number, f"{np.mean(figures):.2f}", *figures, *(f"{value:.3g}" for value in trial.params.values()))
        return float(np.mean(figures))

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=0, multivariate=True, n_startup_trials=10)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    study.enqueue_trial({name: getattr(Settings, name) for name in RANGES})
    suite.heading("Trial", "Mean dB", *models, *RANGES)
    study.optimize(objective, arguments.trials)
    print(f"\nBest: {study.best_value:.2f} dB with {study.best_params}")


if __name__ == "__main__":
    main()
