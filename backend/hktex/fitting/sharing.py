"""Decide which faces of a fit share their kernels."""

import numpy as np

from hktex.fitting.goal import MEASURE_POINTS, Goal
from hktex.fitting.settings import Settings
from hktex.fitting.source import Sampler
from hktex.surface.matching import find_repeats
from hktex.surface.repeats import Repeats

# Kernels are not spread evenly, so a copy must save twice what it costs.
SURE_SHARE = 0.5


def choose_repeats(goal: Goal, model: str, settings: Settings) -> Repeats:
    """Only a model's UVs prove that two faces are alike; a plain function shares nothing."""
    if not (settings.share_repeats and model == "local" and isinstance(goal.colour, Sampler)):
        return Repeats.none(goal.mesh)
    worth = SURE_SHARE * 8 * settings.kernel_bytes * settings.kernels
    return find_repeats(goal.mesh, goal.colour.corner_keys(), worth)


def still_hold(repeats: Repeats, goal: Goal) -> bool:
    """Whether every copy looks like its original under a new goal."""
    if len(repeats.copies) == 0:
        return True
    if isinstance(goal.colour, Sampler):
        keys = goal.colour.corner_keys()
        return np.array_equal(keys, np.take_along_axis(keys[repeats.originals], repeats.corners, 1))
    points = goal.mesh.random_points(MEASURE_POINTS, np.random.default_rng(0))
    shown = goal.on_core(repeats).values(*repeats.to_core(*points))
    return bool(np.abs(goal.values(*points) - shown).max() < 1 / 255)
