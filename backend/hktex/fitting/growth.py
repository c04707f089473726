"""One fit that grows until it has a look."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hktex.fitting.density import relocate
from hktex.fitting.fitter import Fitter
from hktex.fitting.look import Level, Pixels, Viewing
from hktex.fitting.loop import optimise
from hktex.fitting.sampling import CellSampler
from hktex.fitting.settings import Settings
from hktex.fitting.specks import find_specks
from hktex.fitting.targets import SurfaceTarget
from hktex.progress import Reporter
from hktex.surface.instancing import Instancing
from hktex.utils.colour import psnr

# In dB: what twice the kernels gain, and what settling gains, less what quantising loses.
DOUBLING_GAIN, SETTLING_GAIN = 2.8, 2.6
# A round adds this part of what seems to be missing, within these shares of the count.
ROUND_SHARE, LEAST_ROUND, LARGEST_ROUND = 0.4, 0.03, 0.2
# Cells and batches are made for this many times the present count.
HEADROOM = 1.4
# The work of the steps after growth, against that of growing from nothing.
SETTLING_WORK = 3.0
# In dB: what quantising loses at least, and the shortfall after it that is worth another round.
LEAST_ROUNDING_LOSS, TOLERANCE = 0.45, 0.3
TOP_UPS = 3
SPECK_ROUNDS, SPECK_STEPS, SPECK_RATE, SPECK_WEIGHT = 2, 12, 0.25, 16
SPECK_SHARE = 0.1
LEAST_KERNELS = 100
# Of the source's bytes.
CHEAP_SHARE = 0.4


@dataclass(frozen=True)
class Aim:
    pixels: Pixels
    psnr: float
    least_kernels: int
    most_kernels: int

    @staticmethod
    def at(level: Level, pixels: Pixels, viewing: Viewing, most: int, kernel_bytes: float) -> "Aim":
        cheap = level.least_kernels * viewing.area_share
        if viewing.source_bytes:
            cheap = min(cheap, CHEAP_SHARE * viewing.source_bytes / kernel_bytes)
        return Aim(pixels, level.psnr, min(max(round(cheap), LEAST_KERNELS), most), most)

    def estimate(self) -> int:
        """The count that it may take, before any fit. This can be off by a factor of three."""
        count = self.least_kernels
        while count < self.most_kernels and psnr(self.pixels.detail(count)) < self.psnr:
            count *= 2
        return min(count, self.most_kernels)

    def shortfall(self, instancing: Instancing, fitter: Fitter) -> float:
        """In dB, as the kernels are now."""
        return self.psnr - psnr(self.pixels.error(instancing, fitter.shown()))


def grow(
    fitter: Fitter,
    settings: Settings,
    aim: Aim,
    instancing: Instancing,
    resize: Callable[[Fitter, Settings], None],
    rng: np.random.Generator,
    report: Reporter,
) -> Settings:
    """Fit with the settings' count, and more for as long as needed. Returns the last settings."""
    grown = settings.density.growth_share
    first_part = 0.5 * settings.kernels / max(aim.estimate(), settings.kernels)
    optimise(fitter, settings, rng, report.part(0, first_part * grown), (0, grown))
    done, count, stalled = first_part * grown, len(fitter), False
    while count < aim.most_kernels and not stalled:
        missing = (aim.shortfall(instancing, fitter) - SETTLING_GAIN) / DOUBLING_GAIN
        if missing <= 0:
            break
        share = np.clip(ROUND_SHARE * (2**missing - 1), LEAST_ROUND, LARGEST_ROUND)
        count = min(math.ceil(len(fitter) * (1 + share)), aim.most_kernels)
        if count > settings.kernels:
            settings = settings.sized(
                min(round(count * min(HEADROOM, 2**missing)), aim.most_kernels)
            )
            resize(fitter, settings)
        before = len(fitter)
        relocate(fitter, settings.density, count - before, settings.rebuilds.slack, rng)
        stalled = len(fitter) <= before
        for _ in range(settings.rebuilds.rebuild_every):
            fitter.step(1, 1)
        likely = min(len(fitter) * 2**missing, aim.most_kernels)
        done = max(done, len(fitter) / likely / (1 + SETTLING_WORK))
        report("Adding kernels", done, psnr(fitter.error), len(fitter))
    if count != settings.kernels and count > aim.least_kernels:
        fitter.rebuild()
        resize(fitter, settings := settings.sized(count))
    optimise(fitter, settings, rng, report.part(done, 0.9), (settings.density.growth_share, 1))
    for number in range(TOP_UPS):
        missing = aim.shortfall(instancing, fitter) + LEAST_ROUNDING_LOSS
        count = min(round(len(fitter) * 2 ** min(missing / DOUBLING_GAIN, 1)), aim.most_kernels)
        if missing < TOLERANCE or count <= len(fitter) * (1 + LEAST_ROUND):
            break
        resize(fitter, settings := settings.sized(count))
        relocate(fitter, settings.density, count - len(fitter), 0, rng)
        part = report.part(*(0.9 + 0.1 * (number + end) / TOP_UPS for end in (0, 1)))
        optimise(fitter, settings, rng, part, (1 - settings.optimiser.decay_share, 1))
    return settings


def remove_specks(fitter: Fitter, settings: Settings, aim: Aim, rng: np.random.Generator) -> None:
    """Let the error at each speck count more, and add kernels there."""
    target = fitter.target
    assert isinstance(target, SurfaceTarget) and isinstance(target.sampler, CellSampler)
    for _ in range(SPECK_ROUNDS if len(fitter) else 0):
        shown = fitter.shown()
        specks = find_specks(target.sampler.goal, shown, len(fitter), aim.pixels.side, rng)
        if len(specks.faces) == 0:
            break
        # Among few kernels, many specks are just missing detail, and must not outweigh the rest.
        weight = min(SPECK_WEIGHT, 1 + SPECK_SHARE * len(fitter) / len(specks.faces))
        target.sampler.emphasise(specks.faces, specks.barycentrics, weight)
        target.forget_batches()
        more = min(len(specks.faces), len(fitter) // 100, aim.most_kernels - len(fitter))
        relocate(fitter, replace(settings.density, prune=False), more, settings.rebuilds.slack, rng)
        for step in range(SPECK_STEPS):
            fitter.step(rate := SPECK_RATE * (1 - step / SPECK_STEPS), rate)
        fitter.rebuild()
