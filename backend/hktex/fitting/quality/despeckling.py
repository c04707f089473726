"""Remove the specks of a fit, which PSNR hardly counts and the eye finds at once."""

from dataclasses import replace

import numpy as np

from hktex.fitting.descent.density import relocate
from hktex.fitting.descent.sampling import CellSampler
from hktex.fitting.fitter import Fitter
from hktex.fitting.losses import SurfaceLoss
from hktex.fitting.quality.specks import find_specks
from hktex.fitting.settings import Settings
from hktex.look.estimate import Points

SPECK_ROUNDS = 2  # passes of detection and refit
SPECK_STEPS = 12  # Adam steps in each pass
SPECK_RATE = 0.25  # the factor on the learning rates with which a pass begins
SPECK_WEIGHT = 16  # the most by which the error at a speck is multiplied
SPOT_WEIGHT = 4  # a further factor, in each pass, where the check has found a fault
SPECK_SHARE = 0.1  # the part of the kernels whose weight all specks together may have


def remove_specks(
    fitter: Fitter,
    settings: Settings,
    pixel: float,
    most_kernels: int,
    rng: np.random.Generator,
    spots: Points | None = None,
) -> None:
    """Let the error at each speck count more, and add kernels there.

    `pixel` is the side of a pixel, in the mesh's units. `spots` count as specks too.
    """
    if len(fitter) == 0:
        return
    loss = fitter.loss
    assert isinstance(loss, SurfaceLoss) and isinstance(loss.sampler, CellSampler)
    for _ in range(SPECK_ROUNDS):
        specks = find_specks(loss.sampler.field, fitter.shown(), len(fitter), pixel, rng)
        if spots is not None:
            faces, barycentrics = map(np.concatenate, zip(specks[:2], spots, strict=True))
            specks = specks._replace(faces=faces, barycentrics=barycentrics)
            # The check has seen these, so they count in full however many others there are.
            loss.sampler.emphasise(*spots, SPOT_WEIGHT)
        if len(specks.faces) == 0:
            break
        # Among few kernels, many specks are just missing detail, and must not outweigh the rest.
        weight = min(SPECK_WEIGHT, 1 + SPECK_SHARE * len(fitter) / len(specks.faces))
        loss.sampler.emphasise(specks.faces, specks.barycentrics, weight)
        loss.forget_batches()
        more = min(len(specks.faces), len(fitter) // 100 + 10, most_kernels - len(fitter))
        relocate(fitter, replace(settings.density, prune=False), more, settings.rebuilds.slack, rng)
        for step in range(SPECK_STEPS):
            rate = SPECK_RATE * (1 - step / SPECK_STEPS)
            fitter.step(rate, rate)
        fitter.rebuild()
