"""What a batch says about a table: gradients, and the statistics of density control."""

from dataclasses import dataclass

import drjit as dr

from hktex.fitting.devices.resident.table import Blend, Entry, Table, blend_at, over_list
from hktex.kernels.local import FIXED_THRESHOLD
from hktex.utils.jit import Float, UInt, add_at, at, indices, random_share, replayed
from hktex.utils.simd import WIDTH


@dataclass
class Batch:
    """Every member has an element for each point. The points of a packet follow each other."""

    cells: UInt
    faces: UInt
    x: Float
    y: Float
    targets: list[Float]
    weights: list[Float]
    clamped: int


@dataclass
class Gradient:
    values: Float
    bases: Float


def _blend(table: Table, batch: Batch) -> Blend:
    return blend_at(table, batch.faces, batch.cells, batch.x, batch.y)


def _residuals(blend: Blend, batch: Batch) -> list[Float]:
    return [
        (dr.clip(value, 0, 1) if channel < batch.clamped else value) - target
        for channel, (value, target) in enumerate(zip(blend.values, batch.targets, strict=True))
    ]


def _dot(first: list[Float], second: list[Float]) -> Float:
    return sum(one * other for one, other in zip(first, second, strict=True))


def _weighted_squares(batch: Batch, differences: list[Float]) -> Float:
    return _dot(batch.weights, [difference * difference for difference in differences])


def _backward(table: Table, batch: Batch, blend: Blend, d_values: list[Float], sums: Float) -> None:
    share = 1 / dr.maximum(blend.coverage, 1)
    upstream = [d_value * share for d_value in d_values]
    d_coverage = dr.select(blend.coverage > 1, -_dot(upstream, blend.blends), 0)

    def add(entry: Entry) -> None:
        profile, u, v = entry.profile, entry.u, entry.v
        d_alpha = d_coverage + _dot(upstream, entry.colours)
        d_argument = d_alpha * profile.gain * entry.step * (1 - entry.step)
        d_sharpness = d_argument * (entry.heat - FIXED_THRESHOLD) + d_alpha * (
            entry.step * profile.gain_by_sharpness + profile.bias_by_sharpness
        )
        d_radius = -2 * d_argument * profile.sharpness * entry.heat
        d_u = d_radius * u
        d_v = d_radius * v
        d_geometry = [
            -(d_u * profile.u_x + d_v * profile.v_x),
            -(d_u * profile.u_y + d_v * profile.v_y),
            d_u * v * profile.slimness - d_v * u / profile.slimness,
            -d_u * u,
            -d_v * v,
            d_sharpness * profile.sharpness,
        ]
        d_colours = [part * entry.alpha for part in upstream]
        for pair in range(table.channels - 2 * table.vectors, table.channels, 2):
            cos, sin, handedness = entry.turn
            d_x, d_y = d_colours[pair : pair + 2]
            d_colours[pair : pair + 2] = cos * d_x + sin * d_y, (cos * d_y - sin * d_x) * handedness
        for column, term in enumerate(d_geometry + d_colours):
            add_at(sums, term, entry.kernel * table.width + column, entry.alpha > 0)

    over_list(table, batch.cells, batch.x, batch.y, add)


@replayed
def gradients(table: Table, batch: Batch, sums: Gradient) -> tuple[Gradient, Float]:
    """Add the gradient of half the weighted squared error, and give each point's error."""
    blend = _blend(table, batch)
    residuals = _residuals(blend, batch)
    d_values = [
        weight * residual for weight, residual in zip(batch.weights, residuals, strict=True)
    ]
    for channel in range(table.channels - 2 * table.vectors):
        add_at(sums.bases, d_values[channel], blend.base * table.channels + channel)
    _backward(table, batch, blend, d_values, sums.values)
    return sums, _dot(d_values, residuals)


@replayed
def noise_gradient(table: Table, batch: Batch, seed: UInt, sums: Float) -> Float:
    first = indices(batch.x) * table.channels
    d_values = [
        dr.mulsign(dr.sqrt(weight), random_share(first + channel, seed) - 0.5)
        for channel, weight in enumerate(batch.weights)
    ]
    _backward(table, batch, _blend(table, batch), d_values, sums)
    return sums


@replayed
def shown(table: Table, batch: Batch) -> list[Float]:
    return _blend(table, batch).values


@replayed
def blame(table: Table, batch: Batch, sums: Float) -> Float:
    blend = _blend(table, batch)
    error = _weighted_squares(batch, _residuals(blend, batch)) / dr.maximum(blend.coverage, 1)

    def add(entry: Entry) -> None:
        add_at(sums, error * entry.alpha, entry.kernel, entry.alpha > 0)

    over_list(table, batch.cells, batch.x, batch.y, add)
    return sums


@replayed
def survey(
    table: Table, batch: Batch, negligible: Float, saliency: Float
) -> tuple[Float, Float, list[Float]]:
    """Add up the saliency. Also gives each point's error, and the colour that would remove it."""
    blend = _blend(table, batch)
    divisor = dr.maximum(blend.coverage, 1)

    def add(entry: Entry) -> None:
        share = 1 / dr.maximum(blend.coverage - entry.alpha, 1)
        changes = [
            mixed * (divisor * share - 1) - entry.alpha * share * colour
            for mixed, colour in zip(blend.blends, entry.colours, strict=True)
        ]
        add_at(saliency, _weighted_squares(batch, changes), entry.kernel, entry.alpha > 0)

    over_list(table, batch.cells, batch.x, batch.y, add)
    residuals = _residuals(blend, batch)
    errors = _weighted_squares(batch, residuals)
    heaviest = batch.weights[0]
    colours = []
    for mixed, residual, weight in zip(blend.blends, residuals, batch.weights, strict=True):
        heaviest = dr.maximum(heaviest, weight)
        wanted = mixed - dr.select(weight > 0, residual, 0)
        colours.append(wanted * (blend.coverage + 1) - mixed * divisor)
    return saliency, dr.select(errors > heaviest * negligible * table.channels, errors, 0), colours


@replayed
def worst_points(packets: UInt, errors: Float, columns: list[Float]) -> tuple[Float, list[Float]]:
    """Return each packet's error, and the columns at the point that has most of it."""
    worst = packets * WIDTH
    total = most = at(errors, worst)
    for lane in range(1, WIDTH):
        point = packets * WIDTH + lane
        error = at(errors, point)
        worst = dr.select(error > most, point, worst)
        total = total + error
        most = dr.maximum(most, error)
    return total, [at(column, worst) for column in columns]
