"""Quantise a fit to integers, a few values at a time, letting the others make up for each loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hktex.codec import codes
from hktex.codec.codes import MAX_LEVEL, BaseColours, ColourCoding, KernelCodes
from hktex.codec.decorrelation import choose_basis
from hktex.fitting.descent.density import spared
from hktex.fitting.fitter import Fitter
from hktex.fitting.quantisation.precision import (
    POINTS_PER_KERNEL,
    blame_for_change,
    least_that_fits,
    levels_for,
    sensitivities,
)
from hktex.kernels.model import COLOUR, GEOMETRY_WIDTH, OFFSET, SHAPE, Kernels
from hktex.surface.normals import turns_of
from hktex.utils.arrays import Array, rotate
from hktex.utils.settings import setting

COLOUR_ROUNDS = 3  # parts in which the colours are rounded, with steps of recovery in between
PRUNING_ROUNDS = 6  # the most rounds of dropping kernels
RETRIES = 10
# Against a colour's. It bounds a channel's step at four times a colour's.
LEAST_WEIGHT = 1 / 16
# Harm under this share of the fit's error is not worth another retry.
BEARABLE = 0.01
# In steps of the lattice.
NUDGE = 2.0
HARM = 60  # the error, in tolerances, from which a rounding counts as harmful
LEAST_SALIENCY = 15  # the error, in tolerances, that a kernel must save
TYPICAL_SALIENCY = 150  # the error, in tolerances, that the median kernel should save


@dataclass(frozen=True)
class QuantisationSettings:
    """Quantisation"""

    rounding_share: float = setting(
        0.14, "the error that it may add, as a part of the fit's", share=True
    )
    error_floor: float = setting(6e-7, "the least that the fit's error counts as")
    rounding_steps: int = setting(20, "steps of recovery after each stage")
    kernel_bytes: float = setting(5.6, "the guess by which a size becomes a kernel count")


class Quantised(NamedTuple):
    base_colours: BaseColours
    codes: KernelCodes
    basis: list[list[int]]  # as the header has it


@dataclass(frozen=True)
class Budget:
    """A budget is a size that the file must not pass.

    With `spend`, room left over buys precision.
    """

    max_bytes: int
    weigh: Callable[[Quantised], int]
    spend: bool


class Quantiser:
    """A quantiser rounds a fitter's trainable kernels. The others keep their start rows of `kept`.

    The tolerance is the mean squared error that rounding one value may add.
    """

    def __init__(
        self,
        fitter: Fitter,
        settings: QuantisationSettings,
        base_colours: BaseColours,
        weights: Array,
        kept: Quantised | None,
        budget: Budget | None,
        rng: np.random.Generator,
    ) -> None:
        self._fitter = fitter
        self._settings = settings
        self._kept = kept
        self._budget = budget
        self._rng = rng
        self._weights = np.clip(weights / weights[0], LEAST_WEIGHT, 1)
        self._basis = kept.basis if kept else []
        self._base_colours = base_colours.with_values(fitter.bases)
        share = max(settings.rounding_share, 1e-6) / max(fitter.trainable.sum(), 1)
        self._finest = share * max(settings.error_floor, 1e-12)
        self._tolerance = max(share * fitter.error, self._finest)

    @property
    def _coding(self) -> ColourCoding:
        scalars = len(self._weights) - 2 * self._fitter.problem.model.vectors
        return ColourCoding.stored(scalars, self._basis)

    def _size(self, budget: Budget, rounded: KernelCodes) -> int:
        return budget.weigh(Quantised(self._base_colours, rounded, self._basis))

    def _turns(self, rounded: KernelCodes) -> Array:
        model = self._fitter.problem.model
        return codes.vector_turns(model, *codes.placed_shapes(model, rounded))

    def _weigh_values(self) -> None:
        """Find what a step of each kernel costs, and the basis for its values."""
        fitter = self._fitter
        scalars = len(self._coding.basis)
        units = np.where(np.arange(len(self._weights)) < scalars, self._weights, 1)
        self._shape_cost, self._colour_cost = sensitivities(fitter, units, self._rng)
        if self._kept is None:
            steps = codes.precision_of(levels_for(self._colour_cost, self._tolerance, 2))
            self._basis = choose_basis(
                fitter.kernels.colours[:, :scalars] / steps[:, None], units[:scalars]
            )

    def _saliency(self) -> Array:
        return self._fitter.problem.device.saliency(*self._fitter.large_batch(POINTS_PER_KERNEL))

    def _prune(self) -> None:
        """Drop the kernels that save less error than their bits would save elsewhere."""
        fitter = self._fitter
        for _ in range(PRUNING_ROUNDS):
            saliency = np.where(fitter.trainable.any(1), self._saliency(), np.inf)
            # On noisy sources most error is beyond any kernel, and says little about a bit's price.
            typical = (
                np.median(saliency[np.isfinite(saliency)]) if np.isfinite(saliency).any() else 0
            )
            self._tolerance = min(self._tolerance, max(typical / TYPICAL_SALIENCY, self._finest))
            keep = spared(fitter, saliency, LEAST_SALIENCY * self._tolerance, len(fitter))
            fitter.exchange(keep)
            if np.count_nonzero(~keep) <= 0.02 * len(keep):
                break

    def _codes(self, kernels: Kernels, levels: Array) -> KernelCodes:
        shapes, offsets = codes.geometry_codes(self._fitter.problem.model, kernels, levels)
        colour_levels = levels_for(self._colour_cost, self._tolerance, 2)
        model = self._fitter.problem.model
        # Until the colours' own turn comes, their codes serve only to weigh the file.
        turns = turns_of(
            model.step_axes(model.coded_shapes(shapes, codes.precision_of(levels))),
            np.zeros(len(levels)),
        )
        colours = self._coding.codes(kernels.colours, colour_levels, turns)
        result = KernelCodes(
            kernels.faces.astype(np.int64), levels, shapes, offsets, colour_levels, colours
        )
        if self._kept is not None:
            for name, column in vars(result).items():
                column[self._fixed] = getattr(self._kept.codes, name)[
                    self._fitter.start_rows[self._fixed]
                ]
        return result

    def _meet_budget(self, budget: Budget) -> None:
        def fits(tolerance: float) -> bool:
            self._tolerance = tolerance
            rounded = self._codes(self._fitter.kernels, levels_for(self._shape_cost, tolerance, 1))
            # Harmful roundings will take a little more.
            return self._size(budget, rounded) <= 0.99 * budget.max_bytes

        usual = self._tolerance
        self._tolerance = least_that_fits(fits, usual / (16 if budget.spend else 1), 3 * usual)

    def _recover(self, factor: float) -> None:
        fitter = self._fitter
        steps = self._settings.rounding_steps
        for step in range(steps if fitter.trainable.any() else 0):
            rate = factor * (1 - step / steps)
            fitter.step(rate, rate)

    def _quantise_geometry(self, levels: Array, sources: bool) -> KernelCodes:
        """Round the shapes, and the sources if asked, more finely wherever that did harm.

        On a tight curve a tiny move can reroute a chart, which no derivative foresees. So each
        attempt is measured against the table before it:

            harm = the kernel's share of the squared change / (HARM * tolerance)

        Over 1 a kernel gets one more level, and over 10 two. Over 4 it also goes back to where it
        was charted. The attempt with the least harm in all is kept.
        """
        fitter = self._fitter
        model = self._fitter.problem.model
        values = self._fitter.values
        charted = replace(
            fitter.kernels,
            colours=np.where(self._fixed[:, None], fitter.kernels.colours, values[:, COLOUR]),
        )
        axes = model.step_axes(charted.shapes)
        units = model.step_units(charted.shapes)
        moves = rotate(values[:, OFFSET], axes)
        before, points = fitter.large_batch(POINTS_PER_KERNEL)
        device = fitter.problem.device
        batch = device.aimed_at(before, points)
        attempts = []
        nudges = np.zeros((len(fitter), GEOMETRY_WIDTH))
        for attempt in range(RETRIES):
            exact = replace(
                charted,
                points=charted.points + moves + rotate(nudges[:, OFFSET], axes),
                shapes=charted.shapes + nudges[:, SHAPE],
            )
            rounded = self._codes(exact, levels)
            if sources:
                shapes, walk = codes.placed_shapes(model, rounded)
                colours = np.where(
                    self._fixed[:, None], exact.colours, model.carried(exact.colours, walk)
                )
                kernels = Kernels(walk.faces, walk.points, model.transported(shapes, walk), colours)
            else:
                shapes = model.coded_shapes(rounded.shapes, codes.precision_of(rounded.levels))
                kernels = replace(
                    exact, shapes=np.where(self._fixed[:, None], exact.shapes, shapes)
                )
            fitter.overwrite(kernels)
            harm = blame_for_change(device, before, fitter.table(), batch) / (
                HARM * self._tolerance
            )
            attempts.append((harm.sum(), rounded, kernels))
            # Slight harm that two finer levels have not cured is a neighbour's doing.
            harmful = (harm > (1 if attempt < 2 else 10)) & ~self._fixed
            left = harm[harmful].sum() * HARM * self._tolerance
            if left <= (0 if attempt < 2 else BEARABLE * fitter.error):
                break
            moves[harm > 4] = 0
            levels = np.minimum(levels + harmful + (harm > 10), MAX_LEVEL)
            if attempt >= 2:
                # These may sit on the very edge of a reroute, which no precision avoids.
                spans = NUDGE * units[harmful] * codes.precision_of(levels[harmful])[:, None]
                nudges[harmful] = self._rng.uniform(-spans, spans)
        _, rounded, best = min(attempts, key=lambda tried: tried[0])
        if best is not kernels:
            fitter.overwrite(best)
        return rounded

    def _quantise_colours(self, rounded: KernelCodes, rows: Array, turns: Array) -> None:
        """Round these rows in place, coarsely enough to keep the budget."""
        colours = self._fitter.values[rows, COLOUR].astype(np.float64)
        budget = self._budget

        def fits(tolerance: float) -> bool:
            rounded.colour_levels[rows] = levels_for(self._colour_cost[rows], tolerance, 2)
            rounded.colours[rows] = self._coding.codes(
                colours, rounded.colour_levels[rows], turns[rows]
            )
            return budget is None or self._size(budget, rounded) <= budget.max_bytes

        if not fits(self._tolerance):
            fits(least_that_fits(fits, self._tolerance, 3 * self._tolerance))

    def run(self, prune: bool) -> Quantised:
        fitter = self._fitter
        fitter.freeze_bases(self._base_colours.values())
        if prune:
            self._prune()
        self._fixed = np.asarray(~fitter.trainable.any(1))
        self._weigh_values()
        if self._budget is not None:
            self._meet_budget(self._budget)
        rounded = self._quantise_geometry(
            levels_for(self._shape_cost, self._tolerance, 1), sources=False
        )
        fitter.restart(None, fitter.settings)
        fitter.freeze(slice(None), SHAPE)
        self._recover(0.15)
        rounded = self._quantise_geometry(rounded.levels, sources=True)
        fitter.freeze(slice(None), OFFSET)

        turns = self._turns(rounded)
        # Coarse colours first, so that the fine ones absorb their errors.
        order = np.lexsort((self._rng.random(len(fitter)), rounded.colour_levels))
        parts = np.array_split(order[~self._fixed[order]], COLOUR_ROUNDS)
        for number, rows in enumerate(parts):
            self._recover(0.3)
            self._quantise_colours(rounded, np.concatenate(parts[number:]), turns)
            colours = self._coding.colours(
                rounded.colours[rows], rounded.colour_levels[rows], turns[rows]
            )
            fitter.freeze_colours(rows, colours)
        return Quantised(self._base_colours, self._trimmed(rounded), self._basis)

    def _trimmed(self, rounded: KernelCodes) -> KernelCodes:
        """Drop the least salient kernels, as the last resort of a budget that even the coarsest
        values pass.
        """
        budget = self._budget
        if budget is None or self._size(budget, rounded) <= budget.max_bytes:
            return rounded
        rows = np.argsort(-self._saliency(), kind="stable")
        while (
            len(rows)
            and (excess := self._size(budget, rounded[np.sort(rows)]) - budget.max_bytes) > 0
        ):
            rows = rows[: -(excess // 8 + 1)]
        return rounded[np.sort(rows)]
