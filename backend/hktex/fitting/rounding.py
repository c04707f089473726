"""Round a fit to integers, a few values at a time, letting the others make up for each loss.

Each kernel gets the precision at which its rounding adds the same error as every other's, so
faint kernels take few bits and crisp ones many.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hktex.arrays import Array, like, rotate, to_host
from hktex.fitting.density import batch_points, probe, spared
from hktex.fitting.fitter import Fitter
from hktex.kernels import codes
from hktex.kernels.codes import MAX_LEVEL, Ground, KernelCodes
from hktex.kernels.model import COLOUR, GEOMETRY, OFFSET, SHAPE, Geometry, Kernels
from hktex.shading import fused

SENSITIVITY_PROBES = 12
COLOUR_ROUNDS = 3
RETRIES = 7
# In tolerances: the error from which a rounding counts as harmful, what a kernel must save,
# and what a typical one should.
HARM, LEAST_WORTH, TYPICAL_WORTH = 60, 15, 150


@dataclass(frozen=True)
class Budget:
    """A size that the file must not pass. With `spend`, room left over buys precision."""

    max_bytes: int
    weigh: Callable[[KernelCodes, Ground], int]
    spend: bool


def sensitivities(fitter: Fitter, rng: np.random.Generator) -> tuple[Array, Array]:
    """Per kernel, the error that a unit step of its geometry, and of its colour, adds.

    The squared gradient for residuals of random sign estimates the Gauss-Newton diagonal.
    """
    squares = np.zeros(fitter.free.shape)
    for round_number in range(SENSITIVITY_PROBES):
        if round_number % 3 == 0:
            table, batch = probe(fitter)
        signs = rng.integers(0, 2, batch.targets.shape, np.int8) * np.float32(2) - 1
        noise = batch._replace(targets=signs, weights=np.sqrt(batch.weights))
        d_table, _ = fused.gradients(table, noise, as_upstream=True)
        fitter.footprints.geometry(fitter.values)
        on_device = Geometry(*(like(part, fitter.values) for part in d_table.geometry))
        squares[:, GEOMETRY] += to_host(fitter.footprints.backward(fitter.values, on_device)) ** 2
        squares[:, COLOUR] += d_table.colours**2
    squares[:, GEOMETRY] *= fitter.model.step_units(fitter.kernels.shapes) ** 2
    squares /= SENSITIVITY_PROBES
    return squares[:, GEOMETRY].mean(1), squares[:, COLOUR].max(1) / 2 + squares[:, COLOUR].mean(
        1
    ) / 2


def _levels(sensitivity: Array, tolerance: float, least: int) -> Array:
    step = np.sqrt(12 * tolerance / np.maximum(sensitivity, 1e-30))
    return np.clip(np.round(-np.log2(step)), least, MAX_LEVEL).astype(np.int64)


def _least_that_fits(fits: Callable[[float], bool], low: float, high: float) -> float:
    """Search the tolerances from `low` up; the answer is usually under `high`."""
    if fits(low):
        return low
    while not fits(high) and high < 1:
        low, high = high, 16 * high
    for _ in range(5):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if fits(middle) else (middle, high)
    return high


class Rounder:
    """Rounds the free kernels of a fitter. The others keep their rows of `kept`, by their origin.

    The tolerance is the mean squared error that rounding one value may add.
    """

    def __init__(
        self,
        fitter: Fitter,
        ground: Ground,
        kept: KernelCodes | None,
        budget: Budget | None,
        rng: np.random.Generator,
    ) -> None:
        self._fitter, self._rng, self._kept, self._budget = fitter, rng, kept, budget
        self.ground = replace(
            ground, bases=np.round(to_host(fitter.bases) * ground.steps).astype(np.int64)
        )
        fitter.bases, fitter.bases_free = (
            fitter.device.put(self.ground.values().astype(np.float32)),
            False,
        )
        share = max(fitter.settings.rounding_share, 1e-6) / max(fitter.free.sum(), 1)
        self._finest = share * max(fitter.settings.error_floor, 1e-12)
        self._tolerance = max(share * fitter.target.error, self._finest)
        self._prune()
        self._fixed = np.asarray(~fitter.free.any(1))
        self._shape_cost, self._colour_cost = sensitivities(fitter, rng)

    def _worth(self) -> Array:
        return fused.usage(*probe(self._fitter, 32)).worth

    def _prune(self) -> None:
        """Drop the kernels that save less error than their bits would save elsewhere."""
        fitter = self._fitter
        for _ in range(6 if fitter.settings.prune else 0):
            worth = np.where(fitter.free.any(1), self._worth(), np.inf)
            # On noisy sources most error is beyond any kernel, and says little about a bit's price.
            typical = np.median(worth[np.isfinite(worth)]) if np.isfinite(worth).any() else 0
            self._tolerance = min(self._tolerance, max(typical / TYPICAL_WORTH, self._finest))
            order = np.argsort(worth, kind="stable")
            keep = spared(fitter, order[worth[order] < LEAST_WORTH * self._tolerance])
            fitter.exchange(keep)
            fitter.rebuild()
            if np.count_nonzero(~keep) <= 0.02 * len(keep):
                break

    def _codes(self, kernels: Kernels, levels: Array) -> KernelCodes:
        shapes, offsets = codes.geometry_codes(self._fitter.model, kernels, levels)
        colour_levels = _levels(self._colour_cost, self._tolerance, 2)
        colours = codes.colour_codes(kernels.colours, colour_levels)
        result = KernelCodes(
            kernels.faces.astype(np.int64), levels, shapes, offsets, colour_levels, colours
        )
        if self._kept is not None:
            for name, column in vars(result).items():
                column[self._fixed] = getattr(self._kept, name)[self._fitter.origin[self._fixed]]
        return result

    def _meet_budget(self, budget: Budget) -> None:
        def fits(tolerance: float) -> bool:
            self._tolerance = tolerance
            rounded = self._codes(self._fitter.kernels, _levels(self._shape_cost, tolerance, 1))
            # Harmful roundings will take a little more.
            return budget.weigh(rounded, self.ground) <= 0.99 * budget.max_bytes

        usual = self._tolerance
        self._tolerance = _least_that_fits(fits, usual / (16 if budget.spend else 1), 3 * usual)

    def _recover(self, factor: float) -> None:
        fitter, steps = self._fitter, self._fitter.settings.rounding_steps
        for step in range(steps if fitter.free.any() else 0):
            rate = factor * (1 - step / steps)
            fitter.step(rate, rate)

    def _round_geometry(self, levels: Array, sources: bool) -> KernelCodes:
        """Round the shapes, and the sources if asked, more finely wherever that did harm.

        On a tight curve a tiny move can reroute a chart, which no derivative foresees.
        """
        fitter, model, values = self._fitter, self._fitter.model, to_host(self._fitter.values)
        charted = replace(
            fitter.kernels,
            colours=np.where(self._fixed[:, None], fitter.kernels.colours, values[:, COLOUR]),
        )
        moves = rotate(values[:, OFFSET], model.step_axes(charted.shapes))
        before, batch = probe(fitter, 48)
        batch = batch._replace(
            targets=np.ascontiguousarray(fused.evaluate(before, *batch_points(batch)).T)
        )
        attempts = []
        for attempt in range(RETRIES):
            exact = replace(charted, points=charted.points + moves)
            rounded = self._codes(exact, levels)
            if sources:
                kernels = replace(codes.decode_kernels(model, rounded), colours=exact.colours)
            else:
                shapes = model.coded_shapes(rounded.shapes, codes.precision_of(rounded.levels))
                kernels = replace(
                    exact, shapes=np.where(self._fixed[:, None], exact.shapes, shapes)
                )
            fitter.assign(kernels)
            fitter.rebuild()
            harm = fused.usage(fitter.host_table(), batch).blame / (HARM * self._tolerance)
            attempts.append((harm.sum(), rounded, kernels))
            # Slight harm that two finer levels have not cured is a neighbour's doing.
            harmful = harm > (1 if attempt < 2 else 10)
            if not harmful.any():
                break
            moves[harm > 4] = 0
            levels = np.minimum(levels + harmful + (harm > 10), MAX_LEVEL)
        _, rounded, best = min(attempts, key=lambda own: own[0])
        if best is not kernels:
            fitter.assign(best)
            fitter.rebuild()
        return rounded

    def _round_colours(self, rounded: KernelCodes, rows: Array) -> None:
        """Round these rows in place, coarsely enough to keep the budget."""
        colours, budget = (
            to_host(self._fitter.values)[rows, COLOUR].astype(np.float64),
            self._budget,
        )

        def fits(tolerance: float) -> bool:
            rounded.colour_levels[rows] = _levels(self._colour_cost[rows], tolerance, 2)
            rounded.colours[rows] = codes.colour_codes(colours, rounded.colour_levels[rows])
            return budget is None or budget.weigh(rounded, self.ground) <= budget.max_bytes

        if not fits(self._tolerance):
            fits(_least_that_fits(fits, self._tolerance, 3 * self._tolerance))

    def run(self) -> KernelCodes:
        fitter = self._fitter
        if self._budget is not None:
            self._meet_budget(self._budget)
        rounded = self._round_geometry(_levels(self._shape_cost, self._tolerance, 1), sources=False)
        fitter.moments.select(np.full(len(fitter), len(fitter)))
        fitter.freeze(slice(None), SHAPE)
        self._recover(0.15)
        rounded = self._round_geometry(rounded.levels, sources=True)
        fitter.freeze(slice(None), OFFSET)

        # Coarse colours first, so that the fine ones absorb their errors.
        order = np.lexsort((self._rng.random(len(fitter)), rounded.colour_levels))
        parts = np.array_split(order[~self._fixed[order]], COLOUR_ROUNDS)
        for number, rows in enumerate(parts):
            self._recover(0.3)
            self._round_colours(rounded, np.concatenate(parts[number:]))
            colours = to_host(fitter.values)[:, COLOUR].astype(np.float64)
            colours[rows] = codes.coded_colours(rounded.colours[rows], rounded.colour_levels[rows])
            fitter.assign(replace(fitter.kernels, colours=colours))
            fitter.freeze(rows, COLOUR)
        return self._trimmed(rounded)

    def _trimmed(self, rounded: KernelCodes) -> KernelCodes:
        """The last resort of a budget that not even the coarsest values keep: fewer kernels."""
        budget = self._budget
        if budget is None or budget.weigh(rounded, self.ground) <= budget.max_bytes:
            return rounded
        rows = np.argsort(-self._worth(), kind="stable")
        while (
            len(rows)
            and (excess := budget.weigh(rounded[np.sort(rows)], self.ground) - budget.max_bytes) > 0
        ):
            rows = rows[: -(excess // 8 + 1)]
        return rounded[np.sort(rows)]
