"""Grow one fit until it has a look, and then remove its specks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hktex.fitting.descent.density import relocate
from hktex.fitting.descent.sampling import CellSampler
from hktex.fitting.fitter import Fitter
from hktex.fitting.loop import optimise
from hktex.fitting.losses import SurfaceLoss
from hktex.fitting.quality.look import PixelProbes, QualityLevel, Viewing
from hktex.fitting.quality.specks import find_specks
from hktex.fitting.settings import Settings
from hktex.progress import Reporter
from hktex.surface.instancing import Instancing
from hktex.utils.colour import psnr

DOUBLING_GAIN = 2.8  # dB that twice the kernels gain
SETTLING_GAIN = 2.6  # dB that the falling rates gain, less what quantising loses
ROUND_SHARE = 0.4  # the part of the missing kernels that one round adds
LEAST_ROUND = 0.03  # the fewest kernels that a round adds, as a part of the count
LARGEST_ROUND = 0.2  # the most, likewise
HEADROOM = 1.4  # cells and batches are made for this many times the present count
SETTLING_WORK = 3.0  # the work of the steps after growth, against that of growing from nothing
LEAST_ROUNDING_LOSS = 0.45  # dB that quantising loses at least
TOLERANCE = 0.3  # dB of shortfall that are worth a top-up
TOP_UPS = 3  # times that a settled fit may grow again

SPECK_ROUNDS = 2  # passes of detection and refit
SPECK_STEPS = 12  # Adam steps in each pass
SPECK_RATE = 0.25  # the factor on the learning rates with which a pass begins
SPECK_WEIGHT = 16  # the most by which the error at a speck is multiplied
SPECK_SHARE = 0.1  # the part of the kernels whose weight all specks together may have

LEAST_KERNELS = 100
CHEAP_SHARE = 0.4  # kernels count as cheap up to this part of the source's bytes

# Moves a fitter to the cells and batches of other settings.
Resize = Callable[[Fitter, Settings], None]


@dataclass(frozen=True)
class LookCriterion:
    """A fit by look stops when the probes estimate `psnr`, within these counts of kernels."""

    probes: PixelProbes
    psnr: float
    least_kernels: int
    most_kernels: int

    @staticmethod
    def at(
        level: QualityLevel, probes: PixelProbes, viewing: Viewing, most: int, kernel_bytes: float
    ) -> "LookCriterion":
        """Return the criterion of a quality level. `kernel_bytes` is what one kernel takes."""
        cheap = level.least_kernels * viewing.area_share
        if viewing.source_bytes:
            cheap = min(cheap, CHEAP_SHARE * viewing.source_bytes / kernel_bytes)
        least = min(max(round(cheap), LEAST_KERNELS), most)
        return LookCriterion(probes, level.psnr, least, most)

    def estimate(self) -> int:
        """Guess the count of kernels before any fit. This can be off by a factor of three."""
        count = self.least_kernels
        while count < self.most_kernels and psnr(self.probes.detail(count)) < self.psnr:
            count *= 2
        return min(count, self.most_kernels)

    def shortfall(self, instancing: Instancing, fitter: Fitter) -> float:
        """Return by how many dB the kernels, as they are now, miss the look."""
        return self.psnr - psnr(self.probes.error(instancing, fitter.shown()))


class Growth:
    """One fit that adds kernels for as long as it misses its look."""

    def __init__(
        self,
        fitter: Fitter,
        settings: Settings,
        criterion: LookCriterion,
        instancing: Instancing,
        resize: Resize,
        rng: np.random.Generator,
    ) -> None:
        self.settings = settings  # for the count of kernels that the fit has come to
        self._fitter = fitter
        self._criterion = criterion
        self._instancing = instancing
        self._resize_fitter = resize
        self._rng = rng

    def _shortfall(self) -> float:
        return self._criterion.shortfall(self._instancing, self._fitter)

    def _resize(self, count: int) -> None:
        self.settings = self.settings.sized(count)
        self._resize_fitter(self._fitter, self.settings)

    def _add_rounds(self, done: float, report: Reporter) -> float:
        """Add kernels at the full learning rate. Return the part of the whole fit that is done."""
        fitter = self._fitter
        most = self._criterion.most_kernels
        count = len(fitter)
        while count < most:
            doublings = (self._shortfall() - SETTLING_GAIN) / DOUBLING_GAIN
            if doublings <= 0:
                break
            before = len(fitter)
            share = np.clip(ROUND_SHARE * (2**doublings - 1), LEAST_ROUND, LARGEST_ROUND)
            count = min(math.ceil(before * (1 + share)), most)
            if count > self.settings.kernels:
                self._resize(min(round(count * min(HEADROOM, 2**doublings)), most))
            rebuilds = self.settings.rebuilds
            relocate(fitter, self.settings.density, count - before, rebuilds.slack, self._rng)
            for _ in range(rebuilds.rebuild_every):
                fitter.step(1, 1)
            likely_count = min(len(fitter) * 2**doublings, most)
            done = max(done, len(fitter) / likely_count / (1 + SETTLING_WORK))
            report("Adding kernels", done, psnr(fitter.error), len(fitter))
            if len(fitter) <= before:
                break
        if count != self.settings.kernels and count > self._criterion.least_kernels:
            fitter.rebuild()
            self._resize(count)
        return done

    def _top_up(self, report: Reporter) -> bool:
        """Add the kernels that a settled fit still lacks, and settle again. Return whether any."""
        fitter = self._fitter
        missing = self._shortfall() + LEAST_ROUNDING_LOSS
        wanted = round(len(fitter) * 2 ** min(missing / DOUBLING_GAIN, 1))
        count = min(wanted, self._criterion.most_kernels)
        if missing < TOLERANCE or count <= len(fitter) * (1 + LEAST_ROUND):
            return False
        self._resize(count)
        relocate(fitter, self.settings.density, count - len(fitter), 0, self._rng)
        decay = 1 - self.settings.optimiser.decay_share, 1
        optimise(fitter, self.settings, self._rng, report, decay)
        return True

    def run(self, report: Reporter) -> None:
        """Fit with the first settings' count of kernels, and with more for as long as needed."""
        first = self.settings
        grown = first.density.growth_share
        done = 0.5 * grown * first.kernels / max(self._criterion.estimate(), first.kernels)
        optimise(self._fitter, first, self._rng, report.part(0, done), (0, grown))
        done = self._add_rounds(done, report)
        rest = self.settings.density.growth_share, 1
        optimise(self._fitter, self.settings, self._rng, report.part(done, 0.9), rest)
        last_part = report.part(0.9, 1)
        for number in range(TOP_UPS):
            if not self._top_up(last_part.part(number / TOP_UPS, (number + 1) / TOP_UPS)):
                break


def remove_specks(
    fitter: Fitter, settings: Settings, pixel: float, most_kernels: int, rng: np.random.Generator
) -> None:
    """Let the error at each speck count more, and add kernels there.

    `pixel` is the side of a pixel, in the mesh's units.
    """
    if len(fitter) == 0:
        return
    loss = fitter.loss
    assert isinstance(loss, SurfaceLoss) and isinstance(loss.sampler, CellSampler)
    for _ in range(SPECK_ROUNDS):
        specks = find_specks(loss.sampler.field, fitter.shown(), len(fitter), pixel, rng)
        if len(specks.faces) == 0:
            break
        # Among few kernels, many specks are just missing detail, and must not outweigh the rest.
        weight = min(SPECK_WEIGHT, 1 + SPECK_SHARE * len(fitter) / len(specks.faces))
        loss.sampler.emphasise(specks.faces, specks.barycentrics, weight)
        loss.forget_batches()
        more = min(len(specks.faces), len(fitter) // 100, most_kernels - len(fitter))
        relocate(fitter, replace(settings.density, prune=False), more, settings.rebuilds.slack, rng)
        for step in range(SPECK_STEPS):
            rate = SPECK_RATE * (1 - step / SPECK_STEPS)
            fitter.step(rate, rate)
        fitter.rebuild()
