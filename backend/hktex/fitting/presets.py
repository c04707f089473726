"""The presets, as the settings in which they differ from the defaults."""

import math
from typing import Any

_SPECTRAL = {
    "kernel_bytes": 7.5,
    "max_scale": 1.2,
    "angle_rate": 0.02,
    "scale_rate": 0.02,
    "size_rate": 0.03,
}
# The paper's table of hyperparameters, for UV fitting and for views.
_PAPER = {
    **_SPECTRAL,
    "steps": 5000,
    "batch": 4096,
    "batch_uses": 1,
    "initial_share": 0.2,
    "least_threshold": 0.7,
    "clamped_loss": True,
    "rebuild_every": 20,
    # The paper stores floats.
    "rounding_share": 0.05,
    "base_rate": 9.61e-4,
    "colour_rate": 6.15e-3,
    "angle_rate": 9.93e-2,
    "scale_rate": 4.67e-3,
    "size_rate": 1.09e-3,
    "sharpness_rate": 1.29e-3,
    "position_rate": 9.91e-2,
    "momentum": 0.9,
    "variance_decay": 0.999,
    "relative_steps": False,
    "position_optimiser": "sgd",
    "schedule": "step",
    "position_schedule": "step",
    "colour_limit": 1.0,
    "paper_bounds": True,
    "sampling": "pool",
    "initialisation": "gradient",
    "density_control": "paper",
}
PAPER_VIEWS = {
    "kernels": 10_000,
    "initial_share": 0.5,
    "least_threshold": 0.7,
    "initialisation": "farthest",
    "view_steps": 3840,
    "view_rays": 1024,
    "view_samples": 8,
    "view_rate": 1.0,
    "warm_start": False,
    # For the steps before rounding. Those on pixels draw their own.
    "sampling": "cells",
    "batch": 16384,
    "diffusion_time": 1.11e-6,
    "blend_limit": 20,
    "base_rate": 1.71e-3,
    "colour_rate": 3.33e-2,
    "angle_rate": 1.07e-4,
    "scale_rate": 3.66e-2,
    "size_rate": 1.36e-3,
    "sharpness_rate": 1.2e-3,
    "position_rate": 6.3e-2,
    "position_momentum": 0.0,
    "position_schedule": "cosine",
    "decay_share": 0.999,
    "least_hits": 2.49e-3,
    "least_energy": 2.05e-2,
    "densify_error": 2.38e-2,
    "split_extent": 0.181,
}
_DRAFT = {"steps": 200, "rounding_steps": 10, "view_steps": 40}
_HIGH = {"steps": 4000, "batch": 40960, "rounding_steps": 60, "view_steps": 800}
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "local": {"draft": _DRAFT, "standard": {}, "high": _HIGH},
    "spectral": {
        "draft": {**_SPECTRAL, **_DRAFT},
        "standard": _SPECTRAL,
        "high": {**_SPECTRAL, **_HIGH},
        "paper": _PAPER,
    },
}


# A large fit is limited by how many points it sees, not by its steps. So from the first count to the
# second, the local model's settings move to these multiples of their preset's.
_SMALL_FIT = 5000
_LARGE_FIT = 20_000
_LARGE_FIT_FACTORS = {
    "steps": 0.35,
    "batch": 4.0,
    "rebuild_every": 0.6,
    "rounding_steps": 0.4,
    "position_rate": 2.4,
    "angle_rate": 1.9,
    "scale_rate": 2.3,
    "size_rate": 2.3,
    "colour_rate": 0.7,
    "new_size": 0.7,
    "initial_share": 0.5,
    "growth_share": 1.5,
    "strain_tolerance": 1.0,
}
# A fit by look ends near 40 dB, where many small steps gain little. Even a small one takes this much
# of the way to a large fit's settings, but with these factors on the batch of a small and a large one.
_LOOK_WAY = 0.9
_LOOK_BATCH_FACTORS = 1.8, 3.0


def factors_for(kernels: int, by_look: bool = False) -> dict[str, float]:
    """Return the factor on each setting that follows the count of kernels."""
    way = min(math.log(max(kernels, _SMALL_FIT) / _SMALL_FIT, _LARGE_FIT / _SMALL_FIT), 1)
    if not by_look:
        return {name: factor**way for name, factor in _LARGE_FIT_FACTORS.items()}
    factors = {name: factor ** max(way, _LOOK_WAY) for name, factor in _LARGE_FIT_FACTORS.items()}
    small, large = _LOOK_BATCH_FACTORS
    # Strained charts save such a fit no bytes, and the viewers' light tables draw them badly.
    return factors | {"batch": small * (large / small) ** way, "strain_tolerance": 0.0}
