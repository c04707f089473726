"""Rays through pixels."""

from dataclasses import dataclass

import numpy as np

from hktex.sources.cameras import Camera
from hktex.utils.arrays import Array, Rows

# A pixel's footprint, in pixels: close to the filters of Cycles and Mitsuba, and to a sharp lens.
FILTER_SIGMA = 0.4


@dataclass(frozen=True)
class PixelRays(Rows):
    """These are (n, 3) rays through pixel centres, with how their directions change for a step
    right or down.
    """

    origins: Array
    directions: Array
    rights: Array
    downs: Array

    @staticmethod
    def through(camera: Camera, pixels: Array) -> "PixelRays":
        directions = camera.directions(pixels)
        steps = (camera.directions(pixels + step) - directions for step in ([1, 0], [0, 1]))
        parts = np.broadcast_to(camera.position, directions.shape), directions, *steps
        return PixelRays(*(np.nan_to_num(part).astype(np.float32) for part in parts))

    def spread(self, samples: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return origins and directions, `samples` in a row for each pixel, in opposite pairs."""
        shifts = FILTER_SIGMA * rng.standard_normal(
            (2, len(self), (samples + 1) // 2, 1), np.float32
        )
        right, down = np.concatenate([shifts, -shifts], 2)[:, :, :samples]
        directions = (
            self.directions[:, None] + self.rights[:, None] * right + self.downs[:, None] * down
        )
        return self.origins.repeat(samples, 0), directions.reshape(-1, 3)
