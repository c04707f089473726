"""Decide which faces of a fit share their kernels."""

from dataclasses import dataclass

import numpy as np

from hktex.fitting.goal import MEASURE_POINTS, Goal
from hktex.kernels.model import KernelModel
from hktex.sources.model import Sampler
from hktex.surface.instancing import Instancing
from hktex.surface.matching import find_instances
from hktex.utils.settings import setting

# Kernels are not spread evenly, so an instance must save twice what it costs.
SURE_SHARE = 0.5


@dataclass(frozen=True)
class InstancingSettings:
    """Instancing"""

    share_repeats: bool = setting(True, "whether faces that repeat one picture share their kernels")


def choose_instancing(
    goal: Goal, kind: type[KernelModel], settings: InstancingSettings, kernel_bytes: float
) -> Instancing:
    """Only a model's UVs prove that two faces are alike; a plain function shares nothing.

    `kernel_bytes` is about what all the kernels will take.
    """
    if settings.share_repeats and kind.supports_instancing and isinstance(goal.colour, Sampler):
        return find_instances(goal.mesh, goal.colour.corner_keys(), SURE_SHARE * 8 * kernel_bytes)
    return Instancing.none(goal.mesh)


def still_holds(instancing: Instancing, goal: Goal) -> bool:
    """Whether every instance looks like its prototype under a new goal."""
    if len(instancing.instances) == 0:
        return True
    if isinstance(goal.colour, Sampler):
        keys = goal.colour.corner_keys()
        return np.array_equal(
            keys, np.take_along_axis(keys[instancing.prototypes], instancing.corners, 1)
        )
    points = goal.mesh.random_points(MEASURE_POINTS, np.random.default_rng(0))
    shown = goal.on_prototypes(instancing).values(*instancing.to_prototypes(*points))
    return bool(np.abs(goal.values(*points) - shown).max() < 1 / 255)
