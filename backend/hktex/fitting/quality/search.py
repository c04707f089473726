"""Find a kernel count that reaches a PSNR, in a few fits."""

import math
from collections.abc import Callable

from hktex.progress import Reporter
from hktex.texture import Texture

FIRST_COUNT = 1500  # kernels of the first fit
ATTEMPTS = 6  # the most fits of a search
# Decibels per doubling of the kernels, until two fits have measured it.
USUAL_SLOPE = 3.0
# A fit this close above the target is not worth shrinking.
CLOSE_ENOUGH = 1.0

Attempt = Callable[[int, Reporter], tuple[Texture, float]]


def _next_count(figures: dict[int, float], aim: float) -> int:
    """Interpolate, on a log scale, across the aim; or go on from the end that faces it."""
    # On a plateau the figures come in any order, so the two fits are neighbours by count.
    counts = sorted(figures)
    nearest = next((count for count in counts if figures[count] >= aim), counts[-1])
    slope = USUAL_SLOPE
    if len(counts) > 1:
        other = counts[abs(counts.index(nearest) - 1)]
        slope = max((figures[other] - figures[nearest]) / math.log2(other / nearest), 1.0)
    return max(round(nearest * 2 ** min(max((aim - figures[nearest]) / slope, -3), 3)), 1)


def reach_psnr(attempt: Attempt, target: float, most: int, report: Reporter) -> Texture:
    """Return the smallest texture found at or over `target`, else the best with up to `most`
    kernels.
    """
    textures: dict[int, Texture] = {}
    figures: dict[int, float] = {}
    count = min(FIRST_COUNT, most)
    for number in range(ATTEMPTS):
        textures[count], figures[count] = attempt(
            count, report.part(1 - 0.6**number, 1 - 0.6 ** (number + 1))
        )
        reached = [tried for tried, figure in figures.items() if figure >= target]
        if target <= figures[count] < target + CLOSE_ENOUGH or textures[count].kernels == 0:
            break
        last_chance = number == ATTEMPTS - 2 and not reached
        count = most if last_chance else min(_next_count(figures, target + CLOSE_ENOUGH / 2), most)
        if count in figures:
            break
    return textures[min(reached) if reached else max(figures, key=lambda tried: figures[tried])]
