"""Find a kernel count that reaches a PSNR, in a few fits."""

import math
from collections.abc import Callable

from hktex.progress import Reporter
from hktex.texture import Texture

FIRST_COUNT, ATTEMPTS = 1500, 6
# Decibels per doubling of the kernels, until two fits have measured it.
USUAL_SLOPE = 3.0
# A fit this close above the target is not worth shrinking.
CLOSE_ENOUGH = 1.0

Attempt = Callable[[int, Reporter], tuple[Texture, float]]


def reach_psnr(attempt: Attempt, target: float, most: int, report: Reporter) -> Texture:
    """The smallest texture found at or over `target`, else the best with up to `most` kernels."""
    tried: dict[int, tuple[Texture, float]] = {}
    count, slope = min(FIRST_COUNT, most), USUAL_SLOPE
    for number in range(ATTEMPTS):
        previous = next(reversed(tried), None)
        tried[count] = attempt(count, report.part(1 - 0.6**number, 1 - 0.6 ** (number + 1)))
        psnr = tried[count][1]
        if previous is not None:
            slope = min(max((psnr - tried[previous][1]) / math.log2(count / previous), 1.0), 8.0)
        reached = [own for own, (_, figure) in tried.items() if figure >= target]
        if target <= psnr < target + CLOSE_ENOUGH or (reached and number >= 3):
            break
        doublings = min(max((target + CLOSE_ENOUGH / 3 - psnr) / slope, -3), 3)
        count = most if number == ATTEMPTS - 2 else min(max(round(count * 2**doublings), 1), most)
        if count in tried or count > min(reached, default=most):
            break
    return tried[min(reached) if reached else max(tried, key=lambda own: tried[own][1])][0]
