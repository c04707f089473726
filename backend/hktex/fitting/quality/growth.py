"""Grow the fits of a scene's meshes side by side, until together they have a look.

Every fit starts with few kernels. After each round the probes measure where all stand, and
`allocation.py` says how many each still needs. So no first guess is paid for. When the rates have
fallen, a fit that is short gets more kernels, and one that has passed its aim sheds its least salient.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hktex.fitting.descent.density import relocate, shed
from hktex.fitting.fitter import Fitter
from hktex.fitting.loop import optimise
from hktex.fitting.quality.allocation import ERROR_EXPONENT, RateDistortion, allocate
from hktex.fitting.quality.despeckling import remove_specks
from hktex.fitting.settings import Settings
from hktex.look.estimate import PixelProbes, Points
from hktex.look.settings import LOOK
from hktex.look.targets import QualityLevel, squared_error, target_psnr
from hktex.look.viewing import Viewing
from hktex.progress import Reporter
from hktex.surface.instancing import Instancing
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.parallel import side_by_side

# These are the dB that a fit still gains, less what quantising loses: from the end of its growth,
# and from each later look at it while the rates are held. They err on the side of too few kernels.
SETTLING_GAIN = 4.5
HOLDING_GAINS = 1.5, 1.1
ROUNDING_LOSS = 0.5  # dB that quantising loses where a bit is worth as much there as in a kernel
# At the full rate, kernels jitter: by 2 dB on a calm model, and by 6 on a busy one. A few steps at
# these factors on the rate come before each measurement, so that it says how the fit will end.
COOLING = 0.5, 0.25, 0.12, 0.05
ROUND_STEPS = 3  # at the full rate, after each round has added its kernels
ROUND_SHARE = 0.5  # the part of the missing kernels that one round adds
LEAST_ROUND = 0.04  # the fewest kernels that a round adds, as a part of the count
LARGEST_ROUND = 0.35  # the most, likewise
HEADROOM = 1.4  # cells and batches are made for this many times the present count
# Quantising takes up a lack or a surplus of less than these factors in the count, at next to no cost.
LACK_TOLERANCE = 1.08
SURPLUS_TOLERANCE = 1.15
CORRECTIONS = 2  # times that a settled fit may grow or shed
CORRECTION_SHARE = 0.7  # the part of the falling rates that a correction runs again
SHED_DAMPING = 0.7  # kernels that go cost more than those that were never added
MOST_SHED = 0.4  # the part of its kernels that a fit sheds at once
# The error that quantising may add, as parts of the error before it.
ROUNDING_SHARES = 0.08, 0.4
OVERHEAD_KERNELS = 1000  # a step costs as much as if it had this many more kernels
GROWING_SHARE = 0.3  # of the work, up to the end of growth

LEAST_KERNELS = 100
# A region that holds few of a mesh's kernels may still need this part of them more.
MOST_REPAIR_GROWTH = 2  # times the kernels, as the check may ask for what no count can give
LEAST_REPAIR_SHARE = 0.2

# Moves a fitter to the cells and batches of other settings.
Resize = Callable[[Fitter, Settings], None]


@dataclass(frozen=True)
class LookCriterion:
    """A fit by look stops when its probes estimate the look, within these counts of kernels."""

    probes: PixelProbes
    margin: float  # dB above the target, or below it
    least_kernels: int
    most_kernels: int
    kernel_bytes: float
    break_even: float  # the count of kernels that are as large as the images
    few_kernels: float  # this mesh's part of the setting of that name

    @staticmethod
    def at(
        level: QualityLevel, probes: PixelProbes, viewing: Viewing, most: int, kernel_bytes: float
    ) -> "LookCriterion":
        """Return the criterion of a quality level. `kernel_bytes` is what one kernel takes."""
        if viewing.diagonal is not None:
            # No view shows more than a kernel for each pixel, however small the mesh is in it.
            most = min(most, LEAST_KERNELS + round(probes.surface_pixels))
        cheap_count = level.least_without_view if viewing.diagonal is None else level.least_kernels
        break_even = viewing.source_bytes / kernel_bytes or math.inf
        cheap = min(cheap_count * viewing.area_share, viewing.cheap_share * break_even)
        least = min(max(round(cheap), LEAST_KERNELS), most)
        few = LOOK.few_kernels * viewing.area_share
        return LookCriterion(probes, level.margin, least, most, kernel_bytes, break_even, few)

    @property
    def psnr(self) -> float:
        """Return the estimate that this mesh would aim at if it were alone."""
        return self.probes.target + self.margin


class Growth:
    """Add and remove one mesh's kernels until its estimated PSNR reaches the target."""

    def __init__(
        self,
        fitter: Fitter,
        settings: Settings,
        criterion: LookCriterion,
        instancing: Instancing,
        resize: Resize,
        rng: np.random.Generator,
    ) -> None:
        self.fitter = fitter
        self.settings = settings  # for the count of kernels that the fit has come to
        self.criterion = criterion
        self.most_kernels = criterion.most_kernels
        self.error = math.inf  # as the probes last measured it
        self.worst_error = math.inf  # likewise, of its worst region
        self.report = Reporter()  # for the steps of the part of the schedule that runs next
        self._instancing = instancing
        self._resize_fitter = resize
        self._rng = rng

    def _measure(self) -> None:
        self.error, self.worst_error = self.criterion.probes.errors(
            self._instancing, self.fitter.shown()
        )

    def _cool(self, hot_steps: int = 0) -> None:
        if len(self.fitter):
            for rate in (*[1.0] * hot_steps, *COOLING):
                self.fitter.step(rate, rate)

    def _resize(self, count: int) -> None:
        self.settings = self.settings.sized(count)
        self.fitter.rebuild(self.settings.rebuilds.slack)
        self._resize_fitter(self.fitter, self.settings)

    def _optimise(self, start: float, end: float) -> None:
        optimise(self.fitter, self.settings, self._rng, self.report, (start, end))
        if end < 1:
            self._cool()
        self._measure()

    def begin(self) -> None:
        """Place the first few kernels."""
        self._optimise(0, self.settings.density.growth_share / 2)

    def add_round(self, wanted: float) -> None:
        """Go a part of the way to `wanted` kernels, at the full learning rate."""
        fitter = self.fitter
        before = len(fitter)
        share = np.clip(ROUND_SHARE * (wanted / max(before, 1) - 1), LEAST_ROUND, LARGEST_ROUND)
        count = min(math.ceil(max(before, 1) * (1 + share)), self.most_kernels)
        if count > self.settings.kernels:
            self._resize(round(max(min(count * HEADROOM, wanted), count)))
        slack = self.settings.rebuilds.slack
        relocate(fitter, self.settings.density, count - before, slack, self._rng)
        if len(fitter) <= before:
            # No error is left that a kernel could take away.
            self.most_kernels = len(fitter)
        self._cool(ROUND_STEPS)
        self._measure()

    def _move_towards(self, wanted: float) -> None:
        """Add or shed kernels, and make the cells and batches for the new count."""
        fitter = self.fitter
        before = len(fitter)
        if wanted < before:
            shed(fitter, round(before - min(SHED_DAMPING * (before - wanted), MOST_SHED * before)))
            self._resize(max(len(fitter), self.criterion.least_kernels))
            return
        count = round(min(wanted, 2 * max(before, 1)))
        self._resize(count)
        relocate(fitter, self.settings.density, count - before, 0, self._rng)
        if len(fitter) <= before:
            self.most_kernels = len(fitter)

    def hold(self, wanted: float, part: int) -> None:
        """Go to about `wanted` kernels, and run one part of the steps at the full rate."""
        count = len(self.fitter)
        if not count / (1 + 2 * LEAST_ROUND) < wanted < count * (1 + LEAST_ROUND):
            self._move_towards(wanted)
        elif not count <= self.settings.kernels <= count * (1 + LEAST_ROUND):
            self._resize(max(count, self.criterion.least_kernels))
        grown = self.settings.density.growth_share
        held = max(1 - self.settings.optimiser.decay_share, grown)
        marks = [*np.linspace(grown, held, len(HOLDING_GAINS) + 1), 1]
        self._optimise(marks[part], marks[part + 1])

    def correct(self, wanted: float) -> None:
        """Bring a settled fit to about `wanted` kernels, and let the rates fall again."""
        self._move_towards(wanted)
        self._optimise(1 - CORRECTION_SHARE * self.settings.optimiser.decay_share, 1)

    def repair(self, kernel_share: float, spots: Points) -> None:
        """Add kernels to a finished fit until its regions have what the probes now ask of them.

        `kernel_share` of its kernels lie on those regions. `spots` are points of the prototypes.
        """
        allowed = squared_error(self.criterion.psnr + ROUNDING_LOSS)
        most = min(self.most_kernels, MOST_REPAIR_GROWTH * (len(self.fitter) + LEAST_KERNELS))
        for _ in range(CORRECTIONS + 1):
            self._measure()
            if self.worst_error <= allowed or len(self.fitter) >= 0.95 * most:
                break
            more = (self.worst_error / allowed) ** (1 / ERROR_EXPONENT) - 1
            count = max(len(self.fitter), LEAST_KERNELS / 2)
            self.correct(min(count * (1 + max(kernel_share, LEAST_REPAIR_SHARE) * more), most))
        self.finish(0, spots)

    def finish(self, allowed_error: float, spots: Points | None = None) -> None:
        """Remove specks, and let quantising take up what is left of the allowed error."""
        side = self.criterion.probes.side
        remove_specks(self.fitter, self.settings, side, self.most_kernels, self._rng, spots)
        self._measure()
        share = float(np.clip(allowed_error / max(self.error, 1e-12) - 1, *ROUNDING_SHARES))
        if len(self.fitter) > self.criterion.least_kernels:
            self.settings = self.settings.changed(rounding_share=share)


class SceneGrowth:
    """These fits share one look."""

    def __init__(
        self, parts: Sequence[Growth], in_parallel: bool = True, picture_share: float = 0.0
    ) -> None:
        """Join the fits. Without `in_parallel`, they take turns on one thread.

        They may spend the error of so much of the picture, which may include parts that have none.
        """
        self._parts = parts
        self._in_parallel = in_parallel
        criteria = [part.criterion for part in parts]
        self._weights = np.array([one.probes.weight for one in criteria])
        self._weights /= max(self._weights.sum(), picture_share, 1e-30)
        aliasing = self._weights @ [one.probes.aliasing for one in criteria]
        self._allowed_error = squared_error(target_psnr(psnr(aliasing)) + criteria[0].margin)

    def _curves(self, gain: float) -> RateDistortion:
        """Return where the fits would stand after gaining so many more dB."""
        parts = self._parts
        errors = np.array([part.error for part in parts]) + 1e-12
        # A region's error is taken to fall as its mesh's does.
        worst_ratios = np.array([part.worst_error for part in parts]) / errors + 1e-12
        own_targets = np.array([squared_error(part.criterion.psnr) for part in parts])
        most_counts = np.array([max(part.most_kernels, 1) for part in parts], float)
        return RateDistortion(
            counts=np.array([max(len(part.fitter), 1) for part in parts], float),
            errors=errors * squared_error(gain),
            weights=self._weights,
            kernel_bytes=np.array([part.criterion.kernel_bytes for part in parts]),
            worst_errors=own_targets / worst_ratios,
            least_counts=np.minimum([part.criterion.least_kernels for part in parts], most_counts),
            most_counts=most_counts,
        )

    def _wanted(self, curves: RateDistortion) -> Array:
        """Return the (M,) counts of kernels with which the fits would end."""
        needed = allocate(curves, self._allowed_error)
        safer = allocate(curves, self._allowed_error * squared_error(LOOK.few_kernels_margin))
        break_even = [part.criterion.break_even for part in self._parts]
        extra = np.maximum(np.minimum(safer, break_even) - needed, 0)
        spare = sum(part.criterion.few_kernels for part in self._parts) - needed.sum()
        return needed + extra * np.clip(spare / max(extra.sum(), 1), 0, 1)

    def _for_each(
        self, work: Callable[[Growth, Any], None], given: Any, chosen: Array | None = None
    ) -> None:
        """Call `work` with each fit, or each of the (M,) chosen ones, and its entry of `given`."""
        numbers = (
            list(range(len(self._parts))) if chosen is None else np.flatnonzero(chosen).tolist()
        )
        if self._in_parallel:
            costs = [len(self._parts[number].fitter) + OVERHEAD_KERNELS for number in numbers]
            side_by_side(lambda number: work(self._parts[number], given[number]), numbers, costs)
        else:
            for number in numbers:
                work(self._parts[number], given[number])

    def grow(self, report: Reporter, most_bytes: Sequence[float] | float = math.inf) -> None:
        """Add kernels at the full learning rate, until the fits would end with the look.

        A fit also stops when its kernels take more than its entry of `most_bytes`.
        """
        done = 0.0
        while True:
            curves = self._curves(SETTLING_GAIN)
            wanted = self._wanted(curves)
            is_short = wanted > curves.counts * (1 + LEAST_ROUND / 2)
            is_short &= curves.counts * curves.kernel_bytes <= most_bytes
            if not is_short.any():
                return
            self._for_each(Growth.add_round, wanted, is_short)
            done = max(done, min(curves.counts.sum() / wanted.sum(), 1))
            figure = psnr(self._weights @ curves.errors)
            report("Adding kernels", done, figure, int(curves.counts.sum()))

    def settle(self, report: Reporter) -> None:
        """Let the rates fall, land on the look from below or above, and remove specks."""
        marks = [*np.linspace(0, 0.35, len(HOLDING_GAINS) + 1), 0.85]
        for number, gain in enumerate((SETTLING_GAIN, *HOLDING_GAINS)):
            wanted = self._wanted(self._curves(gain))
            reporters = report.part(marks[number], marks[number + 1]).shared(wanted.tolist())
            for part, reporter in zip(self._parts, reporters, strict=True):
                part.report = reporter
            self._for_each(partial(Growth.hold, part=number), wanted)
        for part in self._parts:
            part.report = Reporter()
        for number in range(CORRECTIONS + 1):
            curves = self._curves(-ROUNDING_LOSS)
            wanted = self._wanted(curves)
            # A fit that found no use for its cheap kernels does not get them again.
            is_short = (wanted > LACK_TOLERANCE * curves.counts) & (wanted > curves.least_counts)
            is_off = is_short | (wanted < curves.counts / SURPLUS_TOLERANCE)
            if number == CORRECTIONS or not is_off.any():
                break
            report("Adjusting the kernels", 0.85 + 0.1 * number / CORRECTIONS)
            self._for_each(Growth.correct, wanted, is_off)
        report("Removing specks", 0.95)
        self._for_each(Growth.finish, curves.errors_at(wanted))
