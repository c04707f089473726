"""The local model's warps and their gradients, compiled. `LocalFootprints` has the plain formulas."""

import numpy as np

from hktex.kernels.model import GEOMETRY_WIDTH, PROFILE_WIDTH
from hktex.utils import simd
from hktex.utils.arrays import Array
from hktex.utils.parallel import ROWS_A_THREAD, compiled, float32, in_chunks, inlined, uint64
from hktex.utils.simd import WIDTH, Float8, load, store


@inlined
def _cos_and_sin(angle: Float8) -> tuple[Float8, Float8]:
    """Return the cosine and sine, from series for a sixteenth of the angle.

    They are good up to two turns.
    """
    part = angle * (1 / 16)
    square = part * part
    sin = part * (square * (square * (1 / 120 - square * (1 / 5040)) - 1 / 6) + 1.0)
    drop = square * (square * (square * (1 / 720) - 1 / 24) + 0.5)
    for _ in range(4):
        sin, drop = sin * (2.0 - drop * 2.0), sin * sin * 2.0
    return 1.0 - drop, sin


@compiled
def _profiles(
    values: Array, angles: Array, threshold: float, lanes: Array, profiles: Array
) -> None:
    for first in range(0, len(values), WIDTH):
        for lane in range(WIDTH):
            kernel = uint64(min(first + lane, len(values) - 1))
            for column in range(GEOMETRY_WIDTH):
                lanes[column, lane] = values[kernel, column]
            lanes[2, lane] -= angles[kernel]
        x = load(lanes, 0, 0)
        y = load(lanes, 1, 0)
        cos, sin = _cos_and_sin(load(lanes, 2, 0))
        per_along = simd.exp(0.0 - load(lanes, 3, 0))
        per_across = simd.exp(0.0 - load(lanes, 4, 0))
        store(lanes, 6, 0, simd.exp(load(lanes, 5, 0)))
        store(lanes, 0, 0, 0.0 - (cos * x + sin * y) * per_along)
        store(lanes, 1, 0, cos * per_along)
        store(lanes, 2, 0, sin * per_along)
        store(lanes, 3, 0, (sin * x - cos * y) * per_across)
        store(lanes, 4, 0, 0.0 - sin * per_across)
        store(lanes, 5, 0, cos * per_across)
        store(lanes, 7, 0, simd.splat(threshold))
        for lane in range(min(WIDTH, len(values) - first)):
            for column in range(PROFILE_WIDTH):
                profiles[uint64(first + lane), column] = lanes[column, lane]


def profiles_of(values: Array, chart_angles: Array, threshold: float) -> Array:
    profiles = np.empty((len(values), PROFILE_WIDTH), np.float32)

    def work(start: int, stop: int) -> None:
        rows = slice(start, stop)
        lanes = np.empty((PROFILE_WIDTH, WIDTH), np.float32)
        _profiles(values[rows], chart_angles[rows], threshold, lanes, profiles[rows])

    in_chunks(work, len(values), ROWS_A_THREAD)
    return profiles


@compiled
def _pull_back(values: Array, profiles: Array, upstream: Array, gradient: Array) -> None:
    for kernel in range(uint64(len(values))):
        x, y = values[kernel, 0], values[kernel, 1]
        u_x, u_y = profiles[kernel, 1], profiles[kernel, 2]
        v_x, v_y = profiles[kernel, 4], profiles[kernel, 5]
        d_u, d_v = upstream[kernel, 0], upstream[kernel, 3]
        d_ux = upstream[kernel, 1] - d_u * x
        d_uy = upstream[kernel, 2] - d_u * y
        d_vx = upstream[kernel, 4] - d_v * x
        d_vy = upstream[kernel, 5] - d_v * y
        gradient[kernel, 0] = float32(0) - (d_u * u_x + d_v * v_x)
        gradient[kernel, 1] = float32(0) - (d_u * u_y + d_v * v_y)
        gradient[kernel, 2] = d_uy * u_x - d_ux * u_y + d_vy * v_x - d_vx * v_y
        gradient[kernel, 3] = float32(0) - (d_ux * u_x + d_uy * u_y)
        gradient[kernel, 4] = float32(0) - (d_vx * v_x + d_vy * v_y)
        gradient[kernel, 5] = upstream[kernel, 6] * profiles[kernel, 6]


def pulled_back(values: Array, profiles: Array, upstream: Array) -> Array:
    """Return the (K, 6) gradient of the offsets and shapes, from that of their `profiles`."""
    gradient = np.empty((len(values), GEOMETRY_WIDTH), np.float32)

    def work(start: int, stop: int) -> None:
        _pull_back(*(array[start:stop] for array in (values, profiles, upstream, gradient)))

    in_chunks(work, len(values), ROWS_A_THREAD)
    return gradient
