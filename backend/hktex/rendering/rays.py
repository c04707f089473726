"""Rays through pixels."""

from dataclasses import dataclass
from typing import Any

import drjit as dr
import numpy as np

from hktex.rendering.variant import mitsuba, vectors
from hktex.sources.cameras import Camera
from hktex.utils.arrays import Array, Rows

# A pixel's footprint, in pixels: close to the filters of Cycles and of Mitsuba, and to a sharp
# lens.
FILTER_SIGMA = 0.4


@dataclass(frozen=True)
class PixelRays(Rows):
    """(n, 3) rays through pixel centres, and how their directions change for a step right or down."""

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

    def jittered(self, samples: int, seed: int) -> Any:
        """Mitsuba rays, `samples` in a row for each pixel, spread over its footprint."""
        mi = mitsuba()
        count = len(self.origins) * samples
        sampler = mi.load_dict({"type": "independent"})
        sampler.seed(seed + 0x5EED0000, count)
        index = dr.arange(mi.UInt32, count)
        origin, direction, right, down = (
            dr.gather(mi.Vector3f, vectors(mi.Vector3f, part), index // samples)
            for part in vars(self).values()
        )
        shift = mi.warp.square_to_std_normal(sampler.next_2d()) * FILTER_SIGMA
        return mi.Ray3f(
            mi.Point3f(origin), dr.normalize(direction + right * shift.x + down * shift.y)
        )


def block_means(radiance: Any, samples: int) -> Array:
    """(n, 3) means of each pixel's samples."""
    return np.nan_to_num(np.array(dr.block_sum(radiance, samples)).T / samples, posinf=0, neginf=0)
