"""Measure how much each kernel's alpha differs between two sets of its footprints."""

from typing import NamedTuple

import numpy as np

from hktex.kernels.model import (
    SHARPNESS,
    THRESHOLD,
    WARP_U,
    WARP_V,
    Geometry,
)
from hktex.shading.binning import Affine, warped
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks, inlined

SAME = 0.02  # a change of alpha that does not count
SMALL = 0.5  # the size, in u and v, of a face that one point describes
SAMPLES = 48  # points of the sunflower on which larger faces are sampled
RADIUS = 1.7  # of that sunflower, in u and v
_SUNFLOWER = (
    RADIUS * np.sqrt((np.arange(SAMPLES) + 0.5) / SAMPLES) * np.exp(2.4j * np.arange(SAMPLES))
)


class Charted(NamedTuple):
    """These are some kernels' footprints, without gains.

    Kernel k has rows `start[k]` to `start[k + 1]`.
    """

    kernels: Array
    start: Array
    face: Array
    geometry: Geometry


@inlined
def _alpha(slope: float, offset: float, u: Affine, v: Affine, x: float, y: float) -> float:
    """Return a footprint's alpha, with a straight ramp in place of the soft step."""
    squared = (u[0] + u[1] * x + u[2] * y) ** 2 + (v[0] + v[1] * x + v[2] * y) ** 2
    return 0.0 if squared > 4.0 else min(max(np.exp(-squared) * slope - offset, 0.0), 1.0)


@inlined
def _lost(charted: Charted, other: Charted, index: int, row: int, match: int) -> float:
    """Return the mean over a face of the squared alpha that `charted` has there and `other` has
    not.

    That is the integral of max(alpha - other alpha, 0)² over the face, divided by its area. The
    samples cover a disc of area π R² evenly in (u, v), and there the face has the area |J| / 2,
    with J the determinant of (x, y) -> (u, v). So each counts 2 π R² / (SAMPLES |J|).
    """
    kernel, profiles = charted.kernels[index], charted.geometry.profiles
    u = warped(charted.geometry, row, kernel, WARP_U)
    v = warped(charted.geometry, row, kernel, WARP_V)
    other_u = (9.0, 0.0, 0.0)
    other_v = (9.0, 0.0, 0.0)
    if match >= 0:
        other_u = warped(other.geometry, match, other.kernels[index], WARP_U)
        other_v = warped(other.geometry, match, other.kernels[index], WARP_V)
    slope = max(profiles[kernel, SHARPNESS] / 5, 1.0)
    gap = 0.0
    for term in range(3):
        gap += abs(u[term] - other_u[term]) + abs(v[term] - other_v[term])
    if gap * slope < SAME:
        return 0.0
    offset = max(profiles[kernel, THRESHOLD] * slope - 0.5, 0.0)
    small = max(abs(u[1]), abs(u[2]), abs(v[1]), abs(v[2])) < SMALL
    inverse = 1.0 / (u[1] * v[2] - u[2] * v[1] + 1e-30)
    total = 0.0
    for sample in range(1 if small else SAMPLES):
        x = y = 1 / 3
        if not small:
            du = _SUNFLOWER[sample].real - u[0]
            dv = _SUNFLOWER[sample].imag - v[0]
            x = (du * v[2] - dv * u[2]) * inverse
            y = (dv * u[1] - du * v[1]) * inverse
        if min(x, y, 1.0 - x - y) >= 0.0:
            change = _alpha(slope, offset, u, v, x, y) - _alpha(
                slope, offset, other_u, other_v, x, y
            )
            total += max(change, 0.0) ** 2
    return total if small else min(total * 2 * np.pi * RADIUS**2 / SAMPLES * abs(inverse), 1.0)


@compiled
def _add_losses(
    charted: Charted, other: Charted, areas: Array, start: int, stop: int, rows: Array, sums: Array
) -> None:
    for index in range(start, stop):
        first = other.start[other.kernels[index]]
        last = other.start[other.kernels[index] + 1]
        for row in range(first, last):
            rows[other.face[row]] = row
        for row in range(
            charted.start[charted.kernels[index]], charted.start[charted.kernels[index] + 1]
        ):
            face = charted.face[row]
            match = rows[face] if first <= rows[face] < last else -1
            sums[index] += areas[face] * _lost(charted, other, index, row, match)


def jumps(before: Charted, after: Charted, areas: Array) -> Array:
    """Estimate, for each pair of kernels, the integral of the squared change of alpha over faces of
    `areas`.
    """
    sums = np.zeros(len(before.kernels))

    def work(start: int, stop: int) -> None:
        for charted, other in ((before, after), (after, before)):
            _add_losses(charted, other, areas, start, stop, np.full(len(areas), -1, np.int32), sums)

    in_chunks(work, len(sums), 64)
    return sums
