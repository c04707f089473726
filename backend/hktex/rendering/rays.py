"""Pixels' rays in Mitsuba."""

from typing import Any

import drjit as dr
import numpy as np

from hktex.rendering.variant import mitsuba, vectors
from hktex.sources.pixel_rays import FILTER_SIGMA, PixelRays
from hktex.utils.arrays import Array


def jittered(rays: PixelRays, samples: int, seed: int) -> Any:
    """Return Mitsuba rays, `samples` in a row for each pixel, spread over its footprint."""
    mi = mitsuba()
    count = len(rays) * samples
    sampler = mi.load_dict({"type": "independent"})
    sampler.seed(seed + 0x5EED0000, count)
    index = dr.arange(mi.UInt32, count)
    origin, direction, right, down = (
        dr.gather(mi.Vector3f, vectors(mi.Vector3f, part), index // samples)
        for part in vars(rays).values()
    )
    shift = mi.warp.square_to_std_normal(sampler.next_2d()) * FILTER_SIGMA
    return mi.Ray3f(mi.Point3f(origin), dr.normalize(direction + right * shift.x + down * shift.y))


def block_means(radiance: Any, samples: int) -> Array:
    """Return the (n, 3) means of each pixel's samples."""
    return np.nan_to_num(np.array(dr.block_sum(radiance, samples)).T / samples, posinf=0, neginf=0)
