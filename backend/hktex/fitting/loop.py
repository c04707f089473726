"""The one optimisation loop, shared by both kernel models and by every kind of loss."""

import numpy as np

from hktex.fitting.descent.density import SaliencyControl, appraised, new_kernels
from hktex.fitting.fitter import Fitter
from hktex.fitting.losses import SurfaceLoss
from hktex.fitting.paper.control import PaperControl, initial_kernels
from hktex.fitting.settings import Settings
from hktex.progress import Reporter
from hktex.utils.colour import psnr

# In rebuild intervals at the full rate.
STALE_TRAVEL = 0.8


def _place_first_kernels(fitter: Fitter, settings: Settings, rng: np.random.Generator) -> None:
    density = settings.density
    count = max(round(density.initial_share * settings.kernels), 1) - len(fitter)
    if count <= 0:
        return
    if density.initialisation == "error":
        _, found = appraised(fitter)
        added = new_kernels(fitter, density, found, count, rng)
    else:
        added = initial_kernels(fitter, density.initialisation, settings.paper, count, rng)
    fitter.exchange(np.ones(len(fitter), bool), added)


def _control(
    fitter: Fitter, settings: Settings, rng: np.random.Generator
) -> SaliencyControl | PaperControl:
    if settings.density.density_control == "paper":
        return PaperControl(fitter, settings.density, settings.paper, settings.points_per_step())
    return SaliencyControl(fitter, settings.density, rng)


def optimise(
    fitter: Fitter,
    settings: Settings,
    rng: np.random.Generator,
    report: Reporter,
    part: tuple[float, float] = (0, 1),
) -> None:
    """Place, grow and train the kernels over a `part` of the schedule, and end with a rebuild."""
    steps, interval = fitter.settings.steps, settings.rebuilds.rebuild_every
    first, last = (round(share * steps) for share in part)
    control = _control(fitter, settings, rng)
    _place_first_kernels(fitter, settings, rng)
    travelled, error = 0.0, fitter.error
    for step in range(first, last if len(fitter) else 0):
        factors = fitter.settings.rate_factors(step)
        if step % interval == 0:
            slack = settings.rebuilds.slack * max(factors)
            if control.is_due(step):
                control.adjust(step, slack)
                fitter.follow_kernels()
                travelled, error = 0, fitter.error
            # As the rates fall, kernels move less, and the table stays valid for longer.
            elif travelled > STALE_TRAVEL * interval:
                fitter.rebuild(slack)
                travelled, error = 0, fitter.error
            if settings.following and isinstance(fitter.loss, SurfaceLoss):
                growing = step < settings.density.growth_share * steps
                fitter.loss.resize(
                    settings.points.points_per_step(len(fitter) if growing else settings.kernels)
                )
            report(
                "Fitting",
                (step - first) / (last - first),
                psnr(error) if step and error else None,
                len(fitter),
            )
        fitter.step(*factors)
        travelled += max(factors)
    fitter.rebuild()
