"""The yardstick of "looks the same", as docs/benchmarks.md defines it."""

from typing import NamedTuple

import numpy as np
from browser import psnr, reduced
from scipy import ndimage

MID_ANIMATION = 0.5


class Reference(NamedTuple):
    picture: np.ndarray
    ordinary_psnr: float  # of the source at one sample a pixel, inside its outline

    @property
    def look(self):
        """A busy model hides more, so its look is lower."""
        return float(np.clip(self.ordinary_psnr + 2, 34, 40))


def picture_of(stage, path, pixels=1024, **options):
    """Drawn at twice the size, and reduced in linear light."""
    stage.load(path, time=MID_ANIMATION, **options)
    return reduced(stage.picture(2 * pixels), 2)


def reference(stage, source, pixels=1024):
    """This also aims the camera, for all later pictures."""
    wanted = picture_of(stage, source, pixels, frame=True, tangents=True)
    inside = ndimage.binary_erosion(wanted[..., 3] > 0.5, iterations=2)
    return Reference(wanted, psnr(np.dstack([wanted[..., :3], inside]), stage.picture(pixels)))
