"""The one optimisation loop, shared by both kernel models and by every kind of target."""

import numpy as np

from hktex.colour import psnr
from hktex.fitting.density import WorthControl, new_kernels, residuals
from hktex.fitting.fitter import Fitter
from hktex.fitting.optimiser import rate_factor
from hktex.fitting.paper_control import PaperControl, initial_kernels
from hktex.fitting.probes import probe
from hktex.progress import Reporter

# In rebuild intervals at the full rate.
STALE_TRAVEL = 0.8


def _place_first_kernels(fitter: Fitter, rng: np.random.Generator) -> None:
    settings = fitter.settings
    count = max(round(settings.initial_share * settings.kernels), 1) - len(fitter)
    if count > 0:
        by_error = settings.initialisation == "error"
        added = (
            new_kernels(fitter, residuals(*probe(fitter), fitter.nursery), count, rng)
            if by_error
            else initial_kernels(fitter, count, rng)
        )
        fitter.exchange(np.ones(len(fitter), bool), added)
        fitter.rebuild()


def optimise(fitter: Fitter, rng: np.random.Generator, report: Reporter) -> None:
    """Place, grow and train the kernels for `settings.steps` steps. They end settled."""
    settings = fitter.settings
    control = (WorthControl if settings.density_control == "worth" else PaperControl)(fitter, rng)
    _place_first_kernels(fitter, rng)
    travelled = 0.0
    for step in range(settings.steps if len(fitter) else 0):
        factors = [
            rate_factor(own, step, settings)
            for own in (settings.schedule, settings.position_schedule)
        ]
        if step % settings.rebuild_every == 0:
            # As the rates fall, kernels move less, and the table stays valid for longer.
            if control.is_due(step) or travelled > STALE_TRAVEL * settings.rebuild_every:
                slack = settings.slack * max(factors)
                if control.is_due(step):
                    control.adjust(step, slack)
                else:
                    fitter.settle(slack)
                fitter.rebuild()
                travelled = 0
            report(
                "Fitting",
                step / settings.steps,
                psnr(fitter.target.error) if step else None,
                len(fitter),
            )
        fitter.step(*factors)
        travelled += max(factors)
    fitter.settle()
    fitter.rebuild()
