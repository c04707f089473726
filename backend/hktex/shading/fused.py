"""The fused, threaded CPU evaluator: values at any points, and gradients over packets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hktex.kernels.model import Geometry
from hktex.shading import packet
from hktex.shading.packet import Scratch, make_scratch
from hktex.shading.table import Coefficients, Table
from hktex.surface.grid import cell_of
from hktex.utils import simd
from hktex.utils.arrays import Array
from hktex.utils.parallel import Result, compiled, in_chunks, inlined, uint32
from hktex.utils.simd import WIDTH, Float8, load, store

# Points are sorted by cell a block at a time, which bounds memory and stays in the cache.
BLOCK = 1 << 19
# What a packet costs besides its list, in entries.
PACKET_COST = 2


class Batch(NamedTuple):
    """A batch has N packets of WIDTH points, each packet inside one cell; n = N * WIDTH."""

    cells: Array  # (N,)
    faces: Array  # (N,)
    points: Array  # (2, n) second and third barycentrics
    targets: Array  # (C, n)
    weights: Array  # (C, n), or (1, n) for all channels alike
    clamped: int = 0  # how many of the first channels are clamped to 0..1 before they are compared

    def surface_points(self) -> tuple[Array, Array]:
        """Return the faces and barycentrics of the points."""
        second, third = self.points
        return np.repeat(self.faces, WIDTH), np.stack([1 - second - third, second, third], 1)


class Usage(NamedTuple):
    """Usage holds each kernel's sums over a batch."""

    hits: Array  # points reached
    energy: Array  # alpha
    error: Array  # absolute error, shared out by the kernel's part in the blend
    blame: Array  # weighted squared error, shared out likewise
    saliency: Array  # weighted squared change of the values if the kernel were removed


class _Sorted(NamedTuple):
    cells: Array
    ends: Array
    order: Array
    points: Array


@compiled
def _evaluate(
    table: Table,
    steps: Array,
    faces: Array,
    barycentrics: Array,
    by_cell: _Sorted,
    scratch: Scratch,
    values: Array,
) -> None:
    cells, ends, order, points = by_cell
    for point in range(len(faces)):
        cells[point] = cell_of(table.grid, faces[point], barycentrics, point)
        ends[cells[point] + 1] += 1
    for cell in range(1, len(ends)):
        ends[cell] += ends[cell - 1]
    for point in range(len(faces)):
        place = uint32(ends[cells[point]])
        ends[cells[point]] += 1
        order[place] = point
        points[0, place] = barycentrics[point, 1]
        points[1, place] = barycentrics[point, 2]
    bases, start = table.coefficients.bases, 0
    while start < len(faces):
        cell = cells[order[start]]
        base = table.face_base[faces[order[start]]]
        stop = min(start + WIDTH, ends[cell])
        x = load(points, 0, start)
        y = load(points, 1, start)
        packet.forward(table, steps, cell, x, y, scratch)
        for lane in range(stop - start):
            point = uint32(order[start + lane])
            for channel in range(values.shape[1]):
                values[point, channel] = bases[base, channel] + scratch.blend[channel, lane]
        start = stop


def evaluate(table: Table, faces: Array, barycentrics: Array) -> Array:
    """Return the (n, C) unclamped values."""
    faces = np.ascontiguousarray(faces, np.int64)
    barycentrics = np.ascontiguousarray(barycentrics, np.float32)
    values = np.empty((len(faces), table.coefficients.bases.shape[1]), np.float32)
    steps = packet.step_table(table)

    def work(start: int, stop: int) -> None:
        size = min(BLOCK, stop - start)
        scratch = make_scratch(table)
        by_cell = _Sorted(
            np.empty(size, np.int32),
            np.empty(len(table.lists.start), np.int32),
            np.empty(size, np.int32),
            np.zeros((2, size + WIDTH), np.float32),
        )
        for first in range(start, stop, BLOCK):
            block = slice(first, min(first + BLOCK, stop))
            by_cell.ends[:] = 0
            _evaluate(
                table, steps, faces[block], barycentrics[block], by_cell, scratch, values[block]
            )

    in_chunks(work, len(faces), 2048)
    return values


@compiled
def _add_up_costs(start: Array, cells: Array, costs: Array) -> None:
    total = 0
    for index in range(len(cells)):
        cell = uint32(cells[index])
        total += start[cell + 1] - start[cell] + PACKET_COST
        costs[index] = total


def _over_packets(work: Callable[[int, int], Result], table: Table, batch: Batch) -> list[Result]:
    """Share a batch out by the length of its lists, which differs much along the surface."""
    costs = np.empty(len(batch.cells), np.int64)
    _add_up_costs(table.lists.start, batch.cells, costs)
    return in_chunks(work, len(costs), costs=costs)


@compiled
def _packet_values(
    table: Table, steps: Array, batch: Batch, start: int, stop: int, scratch: Scratch, rows: Array
) -> None:
    bases = table.coefficients.bases
    for index in range(start, stop):
        lane = index * WIDTH
        base = table.face_base[batch.faces[index]]
        x = load(batch.points, 0, lane)
        y = load(batch.points, 1, lane)
        _, coverage = packet.forward(table, steps, batch.cells[index], x, y, scratch)
        for channel in range(bases.shape[1]):
            store(rows, channel, lane, load(scratch.blend, channel, 0) + bases[base, channel])
        store(rows, bases.shape[1], lane, coverage)


def packet_values(table: Table, batch: Batch) -> tuple[Array, Array]:
    """Return the (C, n) unclamped values at a batch's points, and their (n,) sums of alphas."""
    steps = packet.step_table(table)
    rows = np.empty((table.coefficients.bases.shape[1] + 1, batch.points.shape[1]), np.float32)

    def work(start: int, stop: int) -> None:
        _packet_values(table, steps, batch, start, stop, make_scratch(table), rows)

    _over_packets(work, table, batch)
    return rows[:-1], rows[-1]


@inlined
def _shown(value: Float8, channel: int, batch: Batch) -> Float8:
    """Return a value after the batch's clamp.

    Gradients pass the clamp, or a value beyond it could never come back.
    """
    if channel < batch.clamped:
        return 0.0 - simd.maximum(0.0 - simd.maximum(value, 0.0), -1.0)
    return value


@compiled
def _gradients(
    table: Table,
    steps: Array,
    batch: Batch,
    start: int,
    stop: int,
    follow: float,
    scratch: Scratch,
    gradient: Coefficients,
    errors: Array,
) -> None:
    bases = table.coefficients.bases
    for index in range(start, stop):
        lane = index * WIDTH
        base = table.face_base[batch.faces[index]]
        x = load(batch.points, 0, lane)
        y = load(batch.points, 1, lane)
        active, coverage = packet.forward(table, steps, batch.cells[index], x, y, scratch)
        share = 1.0 / simd.maximum(coverage, 1.0)
        d_coverage = simd.splat(0.0)
        error = simd.splat(0.0)
        for channel in range(bases.shape[1]):
            blend = load(scratch.blend, channel, 0)
            value = _shown(blend + bases[base, channel], channel, batch)
            residual = value * follow - load(batch.targets, channel, lane)
            d_value = residual * load(batch.weights, min(channel, len(batch.weights) - 1), lane)
            error = error + d_value * residual
            gradient.bases[base, channel] += simd.total(d_value)
            store(scratch.upstream, channel, 0, d_value * share)
            d_coverage = d_coverage - d_value * share * blend
        store(errors, 0, lane, error)
        d_coverage = simd.where_positive(coverage - 1.0, d_coverage)
        packet.backward(table, steps, active, x, y, d_coverage, scratch, gradient)


def gradients(table: Table, batch: Batch, as_upstream: bool = False) -> tuple[Coefficients, Array]:
    """Return the gradient of sum(weights * (values - targets)²) / 2, and each point's weighted
    error.

    With `as_upstream`, the gradient is that of -sum(weights * targets * values) instead.
    """
    geometry, colours, bases = table.coefficients
    steps = packet.step_table(table)
    errors = np.empty((1, batch.points.shape[1]), np.float32)
    follow = 0.0 if as_upstream else 1.0

    def work(start: int, stop: int) -> list[Array]:
        trained = (
            geometry.charts if table.has_gains else geometry.charts[:0],
            geometry.gains,
            geometry.profiles,
            colours,
            bases,
        )
        sums = [np.zeros(array.shape, np.float32) for array in trained]
        gradient = Coefficients(Geometry(*sums[:3]), *sums[3:])
        _gradients(table, steps, batch, start, stop, follow, make_scratch(table), gradient, errors)
        return sums

    sums, *others = _over_packets(work, table, batch)
    for other in others:
        for ours, theirs in zip(sums, other, strict=True):
            ours += theirs
    return Coefficients(Geometry(*sums[:3]), *sums[3:]), errors[0]


@compiled
def _usage(
    table: Table, steps: Array, batch: Batch, start: int, stop: int, scratch: Scratch, sums: Usage
) -> None:
    _, colours, bases = table.coefficients
    for index in range(start, stop):
        lane = index * WIDTH
        base = table.face_base[batch.faces[index]]
        x = load(batch.points, 0, lane)
        y = load(batch.points, 1, lane)
        active, coverage = packet.forward(table, steps, batch.cells[index], x, y, scratch)
        divisor = simd.maximum(coverage, 1.0)
        for slot in range(active):
            kernel = scratch.kernels[slot]
            alpha = load(scratch.saved, slot, packet.ALPHA)
            saliency = error = blame = simd.splat(0.0)
            for channel in range(colours.shape[1]):
                blend = load(scratch.blend, channel, 0)
                change = packet.change_without(scratch, colours, slot, channel, coverage)
                weight = load(batch.weights, min(channel, len(batch.weights) - 1), lane)
                residual = blend + bases[base, channel] - load(batch.targets, channel, lane)
                saliency = saliency + weight * change * change
                blame = blame + weight * residual * residual
                error = error + simd.maximum(residual, 0.0 - residual)
            sums.hits[kernel] += simd.total(simd.where_positive(alpha, 1.0))
            sums.energy[kernel] += simd.total(alpha)
            sums.error[kernel] += simd.total(error * alpha / divisor)
            sums.blame[kernel] += simd.total(blame * alpha / divisor)
            sums.saliency[kernel] += simd.total(saliency)


def usage(table: Table, batch: Batch) -> Usage:
    """Return how much each kernel takes part in a batch."""
    steps = packet.step_table(table)

    def work(start: int, stop: int) -> Array:
        sums = np.zeros((len(Usage._fields), len(steps)))
        _usage(table, steps, batch, start, stop, make_scratch(table), Usage(*sums))
        return sums

    return Usage(*np.sum(_over_packets(work, table, batch), 0))


class Survey(NamedTuple):
    """A survey holds what density control needs of a batch."""

    saliency: Array  # (K,) as in `Usage`
    errors: Array  # (N,) of each packet, weighted
    worst: Array  # (N,) the point with most of it
    colours: Array  # (N, C) of a kernel that would remove the error there


@compiled
def _survey(
    table: Table,
    steps: Array,
    batch: Batch,
    start: int,
    stop: int,
    negligible: float,
    scratch: Scratch,
    found: Survey,
) -> None:
    _, colours, bases = table.coefficients
    channels = colours.shape[1]
    last_weight = len(batch.weights) - 1
    scalars = channels - 2 * table.vectors
    lanes = scratch.saved
    for index in range(start, stop):
        first = index * WIDTH
        base = table.face_base[batch.faces[index]]
        x = load(batch.points, 0, first)
        y = load(batch.points, 1, first)
        active, coverage = packet.forward(table, steps, batch.cells[index], x, y, scratch)
        divisor = simd.maximum(coverage, 1.0)
        for slot in range(active):
            kernel = uint32(scratch.kernels[slot])
            alpha = load(lanes, slot, packet.ALPHA)
            share = 1.0 / simd.maximum(coverage - alpha, 1.0)
            of_blend = divisor * share - 1.0
            of_value = alpha * share
            saliency = simd.splat(0.0)
            for channel in range(channels):
                own = (
                    colours[kernel, channel]
                    if channel < scalars
                    else scratch.leans[slot, channel - scalars]
                )
                change = load(scratch.blend, channel, 0) * of_blend - of_value * own
                saliency = (
                    saliency
                    + load(batch.weights, min(channel, last_weight), first) * change * change
                )
            found.saliency[kernel] += simd.total(saliency)
        squares = heaviest = simd.splat(0.0)
        for channel in range(channels):
            weight = load(batch.weights, min(channel, last_weight), first)
            blend = load(scratch.blend, channel, 0)
            value = _shown(blend + bases[base, channel], channel, batch)
            gap = simd.where_positive(weight, load(batch.targets, channel, first) - value)
            squares = squares + weight * gap * gap
            heaviest = simd.maximum(heaviest, weight)
            store(scratch.upstream, channel, 0, (blend + gap) * (coverage + 1.0) - blend * divisor)
        squares = simd.where_positive(squares - heaviest * (negligible * channels), squares)
        store(lanes, 0, 0, squares)
        worst = 0
        for lane in range(1, WIDTH):
            worst = lane if lanes[0, lane] > lanes[0, worst] else worst
        found.errors[index] = simd.total(squares)
        found.worst[index] = first + worst
        for channel in range(channels):
            found.colours[index, channel] = scratch.upstream[channel, worst]


def survey(table: Table, batch: Batch, negligible: float) -> Survey:
    """Find each kernel's saliency, and each packet's worst point.

    A mean squared error under `negligible` counts as none.
    """
    steps = packet.step_table(table)
    count = len(batch.cells)
    colours = np.empty((count, len(batch.targets)), np.float32)
    found = Survey(np.zeros(0), np.empty(count), np.empty(count, np.int64), colours)

    def work(start: int, stop: int) -> Array:
        share = found._replace(saliency=np.zeros(len(steps)))
        _survey(table, steps, batch, start, stop, negligible, make_scratch(table), share)
        return share.saliency

    return found._replace(saliency=np.sum(_over_packets(work, table, batch), 0))
