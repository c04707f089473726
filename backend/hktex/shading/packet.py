"""The blend and its derivative for one packet: eight points in one cell, a point to a lane."""

from typing import NamedTuple

import numpy as np

from hktex import lanes
from hktex.arrays import Array
from hktex.kernels.model import SHARPNESS, THRESHOLD
from hktex.kernels.profile import CUTOFF
from hktex.lanes import WIDTH, Lanes, load, store
from hktex.parallel import compiled, inlined, uint32, uint64
from hktex.shading.table import Coefficients, Table

# Columns of the per-kernel terms of the soft step.
REACH, GAIN, BIAS, GAIN_BY_SHARPNESS, BIAS_BY_SHARPNESS, GAIN_BY_THRESHOLD, BIAS_BY_THRESHOLD = (
    range(7)
)
# Where the lanes of one active footprint are kept between the passes.
CHART_X, CHART_Y, U, V, FALLOFF, HEAT, STEP, ALPHA = range(0, 8 * WIDTH, WIDTH)


class Scratch(NamedTuple):
    footprints: Array  # those of the cell's list that reach the packet
    kernels: Array
    saved: Array
    blend: Array  # (C, WIDTH) value less base
    upstream: Array  # (C, WIDTH) gradient of the blend's numerator


def make_scratch(table: Table) -> Scratch:
    # A kernel is in a list once at most. Rows that are never reached cost no memory.
    rows, channels = len(table.coefficients.colours) + 1, table.coefficients.bases.shape[1]
    return Scratch(
        np.empty(rows, np.int32),
        np.empty(rows, np.int32),
        np.empty((rows, 8 * WIDTH), np.float32),
        np.empty((channels, WIDTH), np.float32),
        np.empty((channels, WIDTH), np.float32),
    )


@compiled
def _fill_steps(shapes: Array, columns: Array, steps: Array) -> None:
    """Eight kernels at a time, a kernel to a lane. `columns` is room to turn rows into lanes."""
    for first in range(0, len(shapes), WIDTH):
        for lane in range(WIDTH):
            kernel = uint64(min(first + lane, len(shapes) - 1))
            columns[0, lane], columns[1, lane] = (
                shapes[kernel, SHARPNESS],
                shapes[kernel, THRESHOLD],
            )
        sharpness, threshold = load(columns, 0, 0), load(columns, 1, 0)
        low = 1.0 / (lanes.exp(sharpness * threshold) + 1.0)
        high = 1.0 / (lanes.exp(sharpness * (threshold - 1.0)) + 1.0)
        gain, level = 1.0 / (high - low), low + (high - low) * CUTOFF
        least_heat = threshold + lanes.log(level / (1.0 - level)) / sharpness
        store(columns, REACH, 0, 0.0 - lanes.log(least_heat))
        store(columns, GAIN, 0, gain)
        store(columns, BIAS, 0, 0.0 - low * gain - CUTOFF)
        low_slope, high_slope = low * (1.0 - low), high * (1.0 - high)
        for column, d_low, d_high in (
            (GAIN_BY_SHARPNESS, 0.0 - threshold * low_slope, (1.0 - threshold) * high_slope),
            (GAIN_BY_THRESHOLD, 0.0 - sharpness * low_slope, 0.0 - sharpness * high_slope),
        ):
            d_gain = gain * gain * (d_low - d_high)
            store(columns, column, 0, d_gain)
            store(columns, column + 1, 0, 0.0 - d_low * gain - low * d_gain)
        for lane in range(min(WIDTH, len(shapes) - first)):
            for column in range(7):
                steps[uint64(first + lane), column] = columns[column, lane]


def step_table(table: Table) -> Array:
    """(K, 7) terms of each kernel's soft step (see kernels/profile.py), and their derivatives."""
    geometry = table.coefficients.geometry
    steps = np.empty((len(geometry.shapes), 7), np.float32)
    _fill_steps(geometry.shapes, np.empty((7, WIDTH), np.float32), steps)
    if len(geometry.gains):
        # A gain moves the edge of the support, so the distance alone cannot cull.
        steps[:, REACH] = np.inf
    return steps


@inlined
def _affine(rows: Array, row: int, column: int, x: Lanes, y: Lanes) -> Lanes:
    return x * rows[row, column + 1] + (y * rows[row, column + 2] + rows[row, column])


@inlined
def _cull(table: Table, steps: Array, cell: int, x: Lanes, y: Lanes, scratch: Scratch) -> int:
    """Keep the footprints that reach a lane, without a branch that the processor could miss."""
    lists, geometry, saved = table.lists, table.coefficients.geometry, scratch.saved
    active = uint64(0)
    for entry in range(uint32(lists.start[cell]), uint32(lists.start[cell + 1])):
        footprint = uint32(lists.entries[entry])
        kernel = uint32(lists.kernel[footprint])
        chart_x = _affine(geometry.charts, footprint, 0, x, y)
        chart_y = _affine(geometry.charts, footprint, 3, x, y)
        u = _affine(geometry.shapes, kernel, 0, chart_x, chart_y)
        v = _affine(geometry.shapes, kernel, 3, chart_x, chart_y)
        scratch.footprints[active], scratch.kernels[active] = footprint, kernel
        store(saved, active, CHART_X, chart_x)
        store(saved, active, CHART_Y, chart_y)
        store(saved, active, U, u)
        store(saved, active, V, v)
        active += uint64(lanes.any_below(u * u + v * v, steps[kernel, REACH]))
    return active


@inlined
def forward(
    table: Table, steps: Array, cell: int, x: Lanes, y: Lanes, scratch: Scratch
) -> tuple[int, Lanes]:
    """Fill `scratch.blend`. Returns the number of active footprints and the sum of their alphas."""
    geometry, colours, saved = (
        table.coefficients.geometry,
        table.coefficients.colours,
        scratch.saved,
    )
    active = _cull(table, steps, cell, x, y, scratch)
    # Two short loops overlap their iterations better than one long chain of dependent steps.
    for slot in range(active):
        u, v = load(saved, slot, U), load(saved, slot, V)
        heat = lanes.exp(0.0 - u * u - v * v)
        store(saved, slot, FALLOFF, heat)
        if len(geometry.gains):
            heat = heat * _affine(geometry.gains, uint32(scratch.footprints[slot]), 0, x, y)
        store(saved, slot, HEAT, heat)
    coverage = lanes.splat(0.0)
    for slot in range(active):
        kernel = uint32(scratch.kernels[slot])
        below = geometry.shapes[kernel, THRESHOLD] - load(saved, slot, HEAT)
        step = 1.0 / (lanes.exp(below * geometry.shapes[kernel, SHARPNESS]) + 1.0)
        alpha = lanes.maximum(step * steps[kernel, GAIN] + steps[kernel, BIAS], 0.0)
        store(saved, slot, STEP, step)
        store(saved, slot, ALPHA, alpha)
        coverage = coverage + alpha
    share = 1.0 / lanes.maximum(coverage, 1.0)
    for channel in range(colours.shape[1]):
        blend = lanes.splat(0.0)
        for slot in range(active):
            blend = (
                blend + load(saved, slot, ALPHA) * colours[uint32(scratch.kernels[slot]), channel]
            )
        store(scratch.blend, channel, 0, blend * share)
    return active, coverage


@inlined
def change_without(
    scratch: Scratch, colours: Array, slot: int, channel: int, coverage: Lanes
) -> Lanes:
    """How the value would change if an active footprint were left out, after `forward`."""
    alpha, blend = load(scratch.saved, slot, ALPHA), load(scratch.blend, channel, 0)
    rest = blend * lanes.maximum(coverage, 1.0) - alpha * colours[scratch.kernels[slot], channel]
    return rest / lanes.maximum(coverage - alpha, 1.0) - blend


@inlined
def _add_affine(rows: Array, row: int, column: int, gradient: Lanes, x: Lanes, y: Lanes) -> None:
    rows[row, column] += lanes.total(gradient)
    rows[row, column + 1] += lanes.total(gradient * x)
    rows[row, column + 2] += lanes.total(gradient * y)


@inlined
def backward(
    table: Table,
    steps: Array,
    active: int,
    x: Lanes,
    y: Lanes,
    d_coverage: Lanes,
    scratch: Scratch,
    gradient: Coefficients,
) -> None:
    """Add the packet's share to `gradient`, given `scratch.upstream`, after `forward`.

    Charts and gains get gradients only where the table has gains: otherwise they are constants.
    """
    shapes, colours, saved = (
        table.coefficients.geometry.shapes,
        table.coefficients.colours,
        scratch.saved,
    )
    d_charts, d_gains, d_shapes = gradient.geometry
    for slot in range(active):
        kernel = uint32(scratch.kernels[slot])
        alpha, step, heat = (
            load(saved, slot, ALPHA),
            load(saved, slot, STEP),
            load(saved, slot, HEAT),
        )
        d_alpha = d_coverage
        for channel in range(colours.shape[1]):
            upstream = load(scratch.upstream, channel, 0)
            d_alpha = d_alpha + upstream * colours[kernel, channel]
            gradient.colours[kernel, channel] += lanes.total(upstream * alpha)
        d_alpha = lanes.where_positive(alpha, d_alpha)
        d_argument = d_alpha * steps[kernel, GAIN] * (step - step * step)
        d_heat = d_argument * shapes[kernel, SHARPNESS]
        d_sharpness = d_argument * (heat - shapes[kernel, THRESHOLD]) + d_alpha * (
            step * steps[kernel, GAIN_BY_SHARPNESS] + steps[kernel, BIAS_BY_SHARPNESS]
        )
        d_threshold = (
            d_alpha * (step * steps[kernel, GAIN_BY_THRESHOLD] + steps[kernel, BIAS_BY_THRESHOLD])
            - d_heat
        )
        d_radius = d_heat * heat * -2.0
        d_u, d_v = d_radius * load(saved, slot, U), d_radius * load(saved, slot, V)
        chart_x, chart_y = load(saved, slot, CHART_X), load(saved, slot, CHART_Y)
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
        store(d_shapes, kernel, 0, load(d_shapes, kernel, 0) + lanes.totals(terms))
        if len(d_gains):
            footprint = uint32(scratch.footprints[slot])
            _add_affine(d_gains, footprint, 0, d_heat * load(saved, slot, FALLOFF), x, y)
            _add_affine(
                d_charts, footprint, 0, d_u * shapes[kernel, 1] + d_v * shapes[kernel, 4], x, y
            )
            _add_affine(
                d_charts, footprint, 3, d_u * shapes[kernel, 2] + d_v * shapes[kernel, 5], x, y
            )
