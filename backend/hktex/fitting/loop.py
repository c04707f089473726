"""The one optimisation loop, shared by both kernel models and by every kind of target."""

import numpy as np

from hktex.colour import psnr
from hktex.fitting.density import WorthControl
from hktex.fitting.fitter import Fitter
from hktex.fitting.optimiser import rate_factor
from hktex.progress import Reporter


def optimise(fitter: Fitter, rng: np.random.Generator, report: Reporter) -> None:
    """Place, grow and train the kernels for `settings.steps` steps. They end settled."""
    settings = fitter.settings
    control = WorthControl(fitter, rng)
    control.start()
    for step in range(settings.steps if len(fitter) else 0):
        if step % settings.rebuild_every == 0:
            if step:
                control.adjust(step)
                report("Fitting", step / settings.steps, psnr(fitter.target.error), len(fitter))
            fitter.rebuild()
        fitter.step(
            rate_factor(settings.schedule, step, settings),
            rate_factor(settings.position_schedule, step, settings),
        )
    fitter.settle()
    fitter.rebuild()
