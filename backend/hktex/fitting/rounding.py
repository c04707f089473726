"""Round a fit to integers, a few values at a time, letting the others make up for each loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hktex.arrays import Array, rotate, to_host
from hktex.fitting.density import spared
from hktex.fitting.fitter import Fitter
from hktex.fitting.precision import least_that_fits, levels_for, sensitivities
from hktex.fitting.probes import aimed_at, blame_for_change, probe
from hktex.kernels import codes
from hktex.kernels.codes import MAX_LEVEL, Ground, KernelCodes
from hktex.kernels.model import COLOUR, OFFSET, SHAPE, Kernels
from hktex.shading import fused

COLOUR_ROUNDS = 3
RETRIES = 10
# Harm under this share of the fit's error is not worth another retry.
BEARABLE = 0.01
# In steps of the lattice.
NUDGE = 2.0
# In tolerances: the error from which a rounding counts as harmful, what a kernel must save,
# and what a typical one should.
HARM, LEAST_WORTH, TYPICAL_WORTH = 60, 15, 150


@dataclass(frozen=True)
class Budget:
    """A size that the file must not pass. With `spend`, room left over buys precision."""

    max_bytes: int
    weigh: Callable[[KernelCodes, Ground], int]
    spend: bool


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
            keep = spared(fitter, worth, LEAST_WORTH * self._tolerance, len(fitter))
            fitter.exchange(keep)
            fitter.rebuild()
            if np.count_nonzero(~keep) <= 0.02 * len(keep):
                break

    def _codes(self, kernels: Kernels, levels: Array) -> KernelCodes:
        shapes, offsets = codes.geometry_codes(self._fitter.model, kernels, levels)
        colour_levels = levels_for(self._colour_cost, self._tolerance, 2)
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
            rounded = self._codes(self._fitter.kernels, levels_for(self._shape_cost, tolerance, 1))
            # Harmful roundings will take a little more.
            return budget.weigh(rounded, self.ground) <= 0.99 * budget.max_bytes

        usual = self._tolerance
        self._tolerance = least_that_fits(fits, usual / (16 if budget.spend else 1), 3 * usual)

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
        axes, units = model.step_axes(charted.shapes), model.step_units(charted.shapes)
        moves = rotate(values[:, OFFSET], axes)
        before, points = probe(fitter, 48)
        batch = aimed_at(before, points)
        attempts, nudges = [], np.zeros((len(fitter), 6))
        for attempt in range(RETRIES):
            exact = replace(
                charted,
                points=charted.points + moves + rotate(nudges[:, OFFSET], axes),
                shapes=charted.shapes + nudges[:, SHAPE],
            )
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
            harm = blame_for_change(before, fitter.host_table(), batch) / (HARM * self._tolerance)
            attempts.append((harm.sum(), rounded, kernels))
            # Slight harm that two finer levels have not cured is a neighbour's doing.
            harmful = (harm > (1 if attempt < 2 else 10)) & ~self._fixed
            left = harm[harmful].sum() * HARM * self._tolerance
            if left <= (0 if attempt < 2 else BEARABLE * fitter.target.error):
                break
            moves[harm > 4] = 0
            levels = np.minimum(levels + harmful + (harm > 10), MAX_LEVEL)
            if attempt >= 2:
                # These may sit on the very edge of a reroute, which no precision avoids.
                spans = NUDGE * units[harmful] * codes.precision_of(levels[harmful])[:, None]
                nudges[harmful] = self._rng.uniform(-spans, spans)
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
            rounded.colour_levels[rows] = levels_for(self._colour_cost[rows], tolerance, 2)
            rounded.colours[rows] = codes.colour_codes(colours, rounded.colour_levels[rows])
            return budget is None or budget.weigh(rounded, self.ground) <= budget.max_bytes

        if not fits(self._tolerance):
            fits(least_that_fits(fits, self._tolerance, 3 * self._tolerance))

    def run(self) -> KernelCodes:
        fitter = self._fitter
        if self._budget is not None:
            self._meet_budget(self._budget)
        rounded = self._round_geometry(
            levels_for(self._shape_cost, self._tolerance, 1), sources=False
        )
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
