"""`shading/jumps.py` on the device, a footprint to a thread."""

import math
from dataclasses import dataclass
from functools import reduce

import drjit as dr

from hktex.fitting.devices.resident.table import Charts, Profiles, warped
from hktex.kernels.local import FIXED_THRESHOLD
from hktex.shading.jumps import RADIUS, SAME, SAMPLES, SMALL
from hktex.utils.jit import NONE, Float, UInt, add_at, as_float, at, replayed


@dataclass
class Look:
    charts: Charts
    last: UInt
    profiles: Profiles


def _match(other: Look, partner: UInt, face: UInt) -> UInt:
    """Return the partner's footprint on a face, or NONE."""
    start = dr.select(partner != NONE, at(other.last, partner, partner != NONE), NONE)
    return dr.while_loop(
        (start,),
        lambda row: (row != NONE) & (at(other.charts.face, row, row != NONE) != face),
        lambda row: (at(other.charts.previous, row),),
    )[0]


@replayed
def losses(
    footprint: UInt, own: Look, other: Look, partners: UInt, areas: Float, sums: Float
) -> Float:
    """Return, for each kernel with a partner, the integral of the squared alpha that the partner
    lacks.
    """
    kernel = at(own.charts.kernel, footprint)
    face = at(own.charts.face, footprint)
    partner = at(partners, kernel)
    profile = own.profiles.rows(kernel)
    match = _match(other, partner, face)
    found = match != NONE
    u, v = warped(own.charts, footprint, profile)
    theirs = warped(
        other.charts, dr.select(found, match, 0), other.profiles.rows(dr.select(found, partner, 0))
    )
    other_u, other_v = (
        [dr.select(found, term, far) for term, far in zip(affine, (9, 0, 0), strict=True)]
        for affine in theirs
    )
    slope: Float = dr.maximum(profile.sharpness / 5, 1)
    offset = dr.maximum(FIXED_THRESHOLD * slope - 0.5, 0)
    gap = sum(dr.abs(one - two) for one, two in zip(u + v, other_u + other_v, strict=True))
    differs = (partner != NONE) & (gap * slope >= SAME)
    small = reduce(dr.maximum, map(abs, u[1:] + v[1:])) < SMALL
    inverse = 1 / (u[1] * v[2] - u[2] * v[1] + 1e-30)

    def alpha(affines: tuple[list[Float], ...], x: Float, y: Float) -> Float:
        squared = sum(
            dr.square(constant + per_x * x + per_y * y) for constant, per_x, per_y in affines
        )
        return dr.select(squared > 4, 0, dr.clip(dr.exp(-squared) * slope - offset, 0, 1))

    def add(sample: UInt, total: Float) -> tuple[UInt, Float]:
        sin, cos = dr.sincos(2.4 * as_float(sample))
        radius = RADIUS * dr.sqrt((as_float(sample) + 0.5) / SAMPLES)
        du = radius * cos - u[0]
        dv = radius * sin - v[0]
        x = dr.select(small, 1 / 3, (du * v[2] - dv * u[2]) * inverse)
        y = dr.select(small, 1 / 3, (dv * u[1] - du * v[1]) * inverse)
        lost = dr.maximum(alpha((u, v), x, y) - alpha((other_u, other_v), x, y), 0)
        inside = (x >= 0) & (y >= 0) & (x + y <= 1)
        return sample + 1, total + dr.select(inside, lost * lost, 0)

    samples = dr.select(small, type(face)(1), SAMPLES)
    start = type(face)(0), type(slope)(0)
    _, total = dr.while_loop(start, lambda sample, _: differs & (sample < samples), add)
    share = dr.minimum(total * (2 * math.pi * RADIUS**2 / SAMPLES) * dr.abs(inverse), 1)
    add_at(sums, at(areas, face) * dr.select(small, total, share), kernel, differs)
    return sums
