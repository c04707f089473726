"""Measure how much each kernel's alpha differs between two sets of its footprints."""

from typing import NamedTuple

import numpy as np

from hktex.arrays import Array
from hktex.kernels.model import SHARPNESS, THRESHOLD, Geometry
from hktex.parallel import compiled, in_chunks, inlined
from hktex.shading.binning import Affine, warped

# A change of alpha that does not count; and, in u and v, a face that one point describes.
SAME, SMALL = 0.02, 0.5
# Larger faces are probed on a sunflower of this many points, out to this radius.
PROBES, RADIUS = 48, 1.7
_SUNFLOWER = RADIUS * np.sqrt((np.arange(PROBES) + 0.5) / PROBES) * np.exp(2.4j * np.arange(PROBES))


class Charted(NamedTuple):
    """Some kernels' footprints, without gains. Kernel k has rows `start[k]` to `start[k + 1]`."""

    kernels: Array
    start: Array
    face: Array
    geometry: Geometry


@inlined
def _alpha(slope: float, offset: float, u: Affine, v: Affine, x: float, y: float) -> float:
    """A straight ramp stands in for the soft step."""
    squared = (u[0] + u[1] * x + u[2] * y) ** 2 + (v[0] + v[1] * x + v[2] * y) ** 2
    return 0.0 if squared > 4.0 else min(max(np.exp(-squared) * slope - offset, 0.0), 1.0)


@inlined
def _lost(own: Charted, other: Charted, index: int, row: int, match: int) -> float:
    """The mean over a face of the squared alpha that `own` has there and `other` has not."""
    kernel, shapes = own.kernels[index], own.geometry.shapes
    u, v = warped(own.geometry, row, kernel, 0), warped(own.geometry, row, kernel, 3)
    other_u, other_v = (9.0, 0.0, 0.0), (9.0, 0.0, 0.0)
    if match >= 0:
        other_u = warped(other.geometry, match, other.kernels[index], 0)
        other_v = warped(other.geometry, match, other.kernels[index], 3)
    slope, gap = max(shapes[kernel, SHARPNESS] / 5, 1.0), 0.0
    for term in range(3):
        gap += abs(u[term] - other_u[term]) + abs(v[term] - other_v[term])
    if gap * slope < SAME:
        return 0.0
    offset = max(shapes[kernel, THRESHOLD] * slope - 0.5, 0.0)
    small = max(abs(u[1]), abs(u[2]), abs(v[1]), abs(v[2])) < SMALL
    inverse, total = 1.0 / (u[1] * v[2] - u[2] * v[1] + 1e-30), 0.0
    for probe in range(1 if small else PROBES):
        x = y = 1 / 3
        if not small:
            du, dv = _SUNFLOWER[probe].real - u[0], _SUNFLOWER[probe].imag - v[0]
            x, y = (du * v[2] - dv * u[2]) * inverse, (dv * u[1] - du * v[1]) * inverse
        if min(x, y, 1.0 - x - y) >= 0.0:
            change = _alpha(slope, offset, u, v, x, y) - _alpha(
                slope, offset, other_u, other_v, x, y
            )
            total += max(change, 0.0) ** 2
    return total if small else min(total * 2 * np.pi * RADIUS**2 / PROBES * abs(inverse), 1.0)


@compiled
def _add_losses(
    own: Charted, other: Charted, areas: Array, start: int, stop: int, rows: Array, sums: Array
) -> None:
    for index in range(start, stop):
        first, last = other.start[other.kernels[index]], other.start[other.kernels[index] + 1]
        for row in range(first, last):
            rows[other.face[row]] = row
        for row in range(own.start[own.kernels[index]], own.start[own.kernels[index] + 1]):
            face = own.face[row]
            match = rows[face] if first <= rows[face] < last else -1
            sums[index] += areas[face] * _lost(own, other, index, row, match)


def jumps(before: Charted, after: Charted, areas: Array) -> Array:
    """Per pair of kernels, about the integral of the squared change of alpha over faces of `areas`."""
    sums = np.zeros(len(before.kernels))

    def work(start: int, stop: int) -> None:
        for own, other in ((before, after), (after, before)):
            _add_losses(own, other, areas, start, stop, np.full(len(areas), -1, np.int32), sums)

    in_chunks(work, len(sums), 64)
    return sums
