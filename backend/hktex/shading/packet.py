"""The blend and its derivative for one packet: eight points in one cell, a point to a lane."""

from typing import NamedTuple

import numpy as np

from hktex.kernels.model import (
    CHART_X,
    CHART_Y,
    PER_X,
    PER_Y,
    SHARPNESS,
    THRESHOLD,
    WARP_U,
    WARP_V,
)
from hktex.kernels.profile import CUTOFF
from hktex.shading.table import Coefficients, Table
from hktex.utils import simd
from hktex.utils.arrays import Array
from hktex.utils.parallel import ROWS_A_THREAD, compiled, in_chunks, inlined, uint32, uint64
from hktex.utils.simd import WIDTH, Float8, load, store

# Columns of the per-kernel terms of the soft step.
STEP_TERMS = 7
REACH, GAIN, BIAS = range(3)
GAIN_BY_SHARPNESS, BIAS_BY_SHARPNESS, GAIN_BY_THRESHOLD, BIAS_BY_THRESHOLD = range(3, STEP_TERMS)
# Where the lanes of one active footprint are kept between the passes.
SAVED_X, SAVED_Y, U, V, FALLOFF, HEAT, STEP, ALPHA = range(0, 8 * WIDTH, WIDTH)


class Scratch(NamedTuple):
    footprints: Array  # those of the cell's list that reach the packet
    kernels: Array
    saved: Array
    leans: Array  # the vectors of their kernels, in the face's frame
    blend: Array  # (C, WIDTH) value less base
    upstream: Array  # (C, WIDTH) gradient of the blend's numerator


def make_scratch(table: Table) -> Scratch:
    # A kernel is in a list once at most. Rows that are never reached cost no memory.
    rows = len(table.coefficients.colours) + 1
    channels = table.coefficients.bases.shape[1]
    return Scratch(
        np.empty(rows, np.int32),
        np.empty(rows, np.int32),
        np.empty((rows, 8 * WIDTH), np.float32),
        np.empty((rows, 2 * table.vectors), np.float32),
        np.empty((channels, WIDTH), np.float32),
        np.empty((channels, WIDTH), np.float32),
    )


@compiled
def _fill_steps(profiles: Array, columns: Array, steps: Array) -> None:
    """Fill in the soft steps of eight kernels at a time, a kernel to a lane.

    `columns` is room to turn rows into lanes.
    """
    for first in range(0, len(profiles), WIDTH):
        for lane in range(WIDTH):
            kernel = uint64(min(first + lane, len(profiles) - 1))
            columns[0, lane] = profiles[kernel, SHARPNESS]
            columns[1, lane] = profiles[kernel, THRESHOLD]
        sharpness = load(columns, 0, 0)
        threshold = load(columns, 1, 0)
        low = 1.0 / (simd.exp(sharpness * threshold) + 1.0)
        high = 1.0 / (simd.exp(sharpness * (threshold - 1.0)) + 1.0)
        gain = 1.0 / (high - low)
        level = low + (high - low) * CUTOFF
        least_heat = threshold + simd.log(level / (1.0 - level)) / sharpness
        store(columns, REACH, 0, 0.0 - simd.log(least_heat))
        store(columns, GAIN, 0, gain)
        store(columns, BIAS, 0, 0.0 - low * gain - CUTOFF)
        low_slope = low * (1.0 - low)
        high_slope = high * (1.0 - high)
        for column, d_low, d_high in (
            (GAIN_BY_SHARPNESS, 0.0 - threshold * low_slope, (1.0 - threshold) * high_slope),
            (GAIN_BY_THRESHOLD, 0.0 - sharpness * low_slope, 0.0 - sharpness * high_slope),
        ):
            d_gain = gain * gain * (d_low - d_high)
            store(columns, column, 0, d_gain)
            store(columns, column + 1, 0, 0.0 - d_low * gain - low * d_gain)
        for lane in range(min(WIDTH, len(profiles) - first)):
            for column in range(STEP_TERMS):
                steps[uint64(first + lane), column] = columns[column, lane]


def step_table(table: Table) -> Array:
    """Return the (K, 7) terms of each kernel's soft step (see kernels/profile.py), and their
    derivatives.
    """
    geometry = table.coefficients.geometry
    steps = np.empty((len(geometry.profiles), STEP_TERMS), np.float32)

    def work(start: int, stop: int) -> None:
        _fill_steps(
            geometry.profiles[start:stop],
            np.empty((STEP_TERMS, WIDTH), np.float32),
            steps[start:stop],
        )

    in_chunks(work, len(steps), ROWS_A_THREAD)
    if table.has_gains:
        # A gain moves the edge of the support, so the distance alone cannot cull.
        steps[:, REACH] = np.inf
    return steps


@inlined
def _affine(rows: Array, row: int, column: int, x: Float8, y: Float8) -> Float8:
    return x * rows[row, column + PER_X] + (y * rows[row, column + PER_Y] + rows[row, column])


@inlined
def _cull(table: Table, steps: Array, cell: int, x: Float8, y: Float8, scratch: Scratch) -> int:
    """Keep the footprints that reach a lane, without a branch that the processor could miss."""
    lists = table.lists
    geometry = table.coefficients.geometry
    saved = scratch.saved
    active = uint64(0)
    for entry in range(uint32(lists.start[cell]), uint32(lists.start[cell + 1])):
        footprint = uint32(lists.entries[entry])
        kernel = uint32(lists.kernel[footprint])
        chart_x = _affine(geometry.charts, footprint, CHART_X, x, y)
        chart_y = _affine(geometry.charts, footprint, CHART_Y, x, y)
        u = _affine(geometry.profiles, kernel, WARP_U, chart_x, chart_y)
        v = _affine(geometry.profiles, kernel, WARP_V, chart_x, chart_y)
        scratch.footprints[active] = footprint
        scratch.kernels[active] = kernel
        store(saved, active, SAVED_X, chart_x)
        store(saved, active, SAVED_Y, chart_y)
        store(saved, active, U, u)
        store(saved, active, V, v)
        active += uint64(simd.any_below(u * u + v * v, steps[kernel, REACH]))
    return active


@inlined
def forward(
    table: Table, steps: Array, cell: int, x: Float8, y: Float8, scratch: Scratch
) -> tuple[int, Float8]:
    """Fill `scratch.blend`. Returns the number of active footprints and the sum of their alphas."""
    geometry = table.coefficients.geometry
    colours = table.coefficients.colours
    saved = scratch.saved
    active = _cull(table, steps, cell, x, y, scratch)
    # Two short loops overlap their iterations better than one long chain of dependent steps.
    for slot in range(active):
        u = load(saved, slot, U)
        v = load(saved, slot, V)
        heat = simd.exp(0.0 - u * u - v * v)
        store(saved, slot, FALLOFF, heat)
        if table.has_gains:
            heat = heat * _affine(geometry.gains, uint32(scratch.footprints[slot]), 0, x, y)
        store(saved, slot, HEAT, heat)
    coverage = simd.splat(0.0)
    for slot in range(active):
        kernel = uint32(scratch.kernels[slot])
        below = geometry.profiles[kernel, THRESHOLD] - load(saved, slot, HEAT)
        step = 1.0 / (simd.exp(below * geometry.profiles[kernel, SHARPNESS]) + 1.0)
        alpha = simd.maximum(step * steps[kernel, GAIN] + steps[kernel, BIAS], 0.0)
        store(saved, slot, STEP, step)
        store(saved, slot, ALPHA, alpha)
        coverage = coverage + alpha
    share = 1.0 / simd.maximum(coverage, 1.0)
    scalars = colours.shape[1] - 2 * table.vectors
    for pair in range(0, 2 * table.vectors, 2):
        blend_x = blend_y = simd.splat(0.0)
        for slot in range(active):
            kernel = uint32(scratch.kernels[slot])
            footprint = uint32(scratch.footprints[slot])
            cos = table.turns[footprint, 0]
            sin = table.turns[footprint, 1]
            along = colours[kernel, uint64(scalars + pair)]
            across = colours[kernel, uint64(scalars + pair + 1)] * table.turns[footprint, 2]
            lean_x = cos * along - sin * across
            lean_y = sin * along + cos * across
            scratch.leans[slot, uint64(pair)] = lean_x
            scratch.leans[slot, uint64(pair + 1)] = lean_y
            alpha = load(saved, slot, ALPHA)
            blend_x = blend_x + alpha * lean_x
            blend_y = blend_y + alpha * lean_y
        store(scratch.blend, scalars + pair, 0, blend_x * share)
        store(scratch.blend, scalars + pair + 1, 0, blend_y * share)
    for channel in range(scalars):
        blend = simd.splat(0.0)
        for slot in range(active):
            blend = (
                blend + load(saved, slot, ALPHA) * colours[uint32(scratch.kernels[slot]), channel]
            )
        store(scratch.blend, channel, 0, blend * share)
    return active, coverage


@inlined
def change_without(
    scratch: Scratch, colours: Array, slot: int, channel: int, coverage: Float8
) -> Float8:
    """Return how the value would change if an active footprint were left out, after `forward`."""
    alpha = load(scratch.saved, slot, ALPHA)
    blend = load(scratch.blend, channel, 0)
    lean = channel - (colours.shape[1] - scratch.leans.shape[1])
    value = scratch.leans[slot, lean] if lean >= 0 else colours[scratch.kernels[slot], channel]
    rest = blend * simd.maximum(coverage, 1.0) - alpha * value
    return rest / simd.maximum(coverage - alpha, 1.0) - blend


@inlined
def _add_affine(rows: Array, row: int, column: int, gradient: Float8, x: Float8, y: Float8) -> None:
    rows[row, column] += simd.total(gradient)
    rows[row, column + PER_X] += simd.total(gradient * x)
    rows[row, column + PER_Y] += simd.total(gradient * y)


@inlined
def backward(
    table: Table,
    steps: Array,
    active: int,
    x: Float8,
    y: Float8,
    d_coverage: Float8,
    scratch: Scratch,
    gradient: Coefficients,
) -> None:
    """Add the packet's share to `gradient`, given `scratch.upstream`, after `forward`.

    Charts and gains get gradients only where the table has gains: otherwise they are constants.
    """
    profiles = table.coefficients.geometry.profiles
    colours = table.coefficients.colours
    saved = scratch.saved
    d_charts, d_gains, d_profiles = gradient.geometry
    scalars = colours.shape[1] - 2 * table.vectors
    for slot in range(active):
        kernel = uint32(scratch.kernels[slot])
        alpha = load(saved, slot, ALPHA)
        step = load(saved, slot, STEP)
        heat = load(saved, slot, HEAT)
        d_alpha = d_coverage
        for pair in range(0, 2 * table.vectors, 2):
            footprint = uint32(scratch.footprints[slot])
            column = uint64(scalars + pair)
            by_x = load(scratch.upstream, column, 0)
            by_y = load(scratch.upstream, column + uint64(1), 0)
            d_alpha = (
                d_alpha
                + by_x * scratch.leans[slot, uint64(pair)]
                + by_y * scratch.leans[slot, uint64(pair + 1)]
            )
            d_x = simd.total(by_x * alpha)
            d_y = simd.total(by_y * alpha)
            cos = table.turns[footprint, 0]
            sin = table.turns[footprint, 1]
            gradient.colours[kernel, column] += cos * d_x + sin * d_y
            gradient.colours[kernel, column + uint64(1)] += (cos * d_y - sin * d_x) * table.turns[
                footprint, 2
            ]
        for channel in range(scalars):
            upstream = load(scratch.upstream, channel, 0)
            d_alpha = d_alpha + upstream * colours[kernel, channel]
            gradient.colours[kernel, channel] += simd.total(upstream * alpha)
        d_alpha = simd.where_positive(alpha, d_alpha)
        d_argument = d_alpha * steps[kernel, GAIN] * (step - step * step)
        d_heat = d_argument * profiles[kernel, SHARPNESS]
        d_sharpness = d_argument * (heat - profiles[kernel, THRESHOLD]) + d_alpha * (
            step * steps[kernel, GAIN_BY_SHARPNESS] + steps[kernel, BIAS_BY_SHARPNESS]
        )
        d_threshold = (
            d_alpha * (step * steps[kernel, GAIN_BY_THRESHOLD] + steps[kernel, BIAS_BY_THRESHOLD])
            - d_heat
        )
        d_radius = d_heat * heat * -2.0
        d_u = d_radius * load(saved, slot, U)
        d_v = d_radius * load(saved, slot, V)
        chart_x = load(saved, slot, SAVED_X)
        chart_y = load(saved, slot, SAVED_Y)
        terms = (
            d_u,
            d_u * chart_x,
            d_u * chart_y,
            d_v,
            d_v * chart_x,
            d_v * chart_y,
            d_sharpness,
            d_threshold,
        )
        store(d_profiles, kernel, 0, load(d_profiles, kernel, 0) + simd.totals(terms))
        if table.has_gains:
            footprint = uint32(scratch.footprints[slot])
            _add_affine(d_gains, footprint, 0, d_heat * load(saved, slot, FALLOFF), x, y)
            _add_affine(
                d_charts,
                footprint,
                CHART_X,
                d_u * profiles[kernel, WARP_U + PER_X] + d_v * profiles[kernel, WARP_V + PER_X],
                x,
                y,
            )
            _add_affine(
                d_charts,
                footprint,
                CHART_Y,
                d_u * profiles[kernel, WARP_U + PER_Y] + d_v * profiles[kernel, WARP_V + PER_Y],
                x,
                y,
            )
