"""The PSNR that a picture must reach, by quality and by how busy its source is."""

from typing import NamedTuple

import numpy as np

from hktex.errors import HKTexError
from hktex.look.settings import LOOK

USUAL_PIXELS = 1024  # that the model's diagonal spans at the closest view


class QualityLevel(NamedTuple):
    """A level is a margin on the target, and a count of kernels that is too cheap to save."""

    margin: float  # dB
    least_kernels: int  # these keep a simple model sharp closer up
    least_without_view: int  # likewise, where nobody has said from how close it is seen


LEVELS = {
    "low": QualityLevel(-5, 500, 1500),
    "medium": QualityLevel(0, 1500, 5000),
    "high": QualityLevel(4, 6000, 12_000),
}


def level_named(quality: str) -> QualityLevel:
    if not isinstance(quality, str) or quality.lower() not in LEVELS:
        raise HKTexError(f'There is no quality "{quality}". Use "low", "medium" or "high".')
    return LEVELS[quality.lower()]


def target_psnr(aliasing_psnr: float) -> float:
    """Return the PSNR from which a result looks the same as its source.

    `aliasing_psnr` is that of the source at one sample a pixel, against a supersampled picture.
    """
    return float(np.clip(aliasing_psnr + LOOK.busy_margin, LOOK.least_psnr, LOOK.same_psnr))


def squared_error(decibels: float) -> float:
    """Return the mean squared error that has this PSNR, for values in 0..1."""
    return float(10 ** (-decibels / 10))
