"""Every setting of a fit, and the presets."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from hktex.errors import HKTexError
from hktex.limits import MAX_KERNELS, check_limit

# The paper's power for coarse meshes, and where a mesh counts as one.
COARSE_POWER, COARSE_VERTICES = 30.0, 100
# A power shrinks the largest kernel. With fewer kernels than this to each unit, gaps would stay.
KERNELS_PER_POWER = 1300


@dataclass(frozen=True)
class Settings:
    """The defaults are the standard preset of the local model. docs/settings.md explains each."""

    kernels: int = 5000
    steps: int = 700
    batch: int = 24576
    batch_uses: int = 2
    rebuild_every: int = 10

    position_rate: float = 0.05
    angle_rate: float = 0.048
    scale_rate: float = 0.074
    size_rate: float = 0.074
    sharpness_rate: float = 0.024
    colour_rate: float = 0.018
    base_rate: float = 0.001
    momentum: float = 0.68
    variance_decay: float = 0.87
    relative_steps: bool = True
    position_optimiser: str = "adam"
    position_momentum: float = 0.9
    schedule: str = "cosine"
    position_schedule: str = "cosine"
    decay_share: float = 0.36
    bounds: str = "projection"
    max_scale: float = 1.75
    colour_limit: float = 2.0

    sampling: str = "cells"
    uniform_share: float = 0.19
    initialisation: str = "error"
    initial_share: float = 0.3
    density_control: str = "worth"
    densify: bool = True
    prune: bool = True
    growth_share: float = 0.29
    relocation_share: float = 0.75
    relocation: float = 0.055
    new_size: float = 0.53
    new_contrast: float = 0.5
    least_worth: float = 0.5

    cut_contrast: float = 0.1
    share_repeats: bool = True
    rounding_share: float = 0.14
    rounding_steps: int = 20
    max_jump: float = 340.0
    slack: float = 0.08
    max_strain: float = 0.13
    strain_tolerance: float = 20.0
    material_weight: float = 0.25
    kernel_bytes: float = 5.6
    error_floor: float = 6e-7

    # The paper's sampling, initialisation and density control.
    pool_size: int = 10_000_000
    least_threshold: float = 0.7
    least_hits: float = 1.69e-3
    least_energy: float = 3.42e-2
    densify_error: float = 2.37e-2
    split_extent: float = 0.174

    # The spectral model. A power of 0 is chosen by the mesh.
    modes: int = 256
    frames: str = "curvature"
    diffusion_time: float = 6.25e-2
    biharmonic_weighting: bool = True
    biharmonic_sigma: float = 0.05
    power: float = 0.0
    neighbours: int = 50
    top_k: bool = True
    blend_limit: int = 30
    paper_bounds: bool = False

    # Fitting from views.
    view_steps: int = 200
    view_rays: int = 8192
    view_samples: int = 4
    view_rate: float = 0.3
    warm_start: bool = True

    def on_rebuilds(self, steps: Iterable[float]) -> set[int]:
        """The nearest steps at which the table is rebuilt."""
        return {max(round(step / self.rebuild_every), 1) * self.rebuild_every for step in steps}

    def points_per_step(self) -> int:
        """The batch, scaled from the usual kernel count to this one."""
        scaled = self.batch * (self.kernels / Settings.kernels) ** 0.8
        return self.batch if self.sampling == "pool" else int(max(scaled, self.batch / 4))

    def model_options(self, model: str, vertices: int) -> dict[str, Any]:
        """The settings that define the kernels, and so go into the file."""
        if model != "spectral":
            return {}
        power = COARSE_POWER if vertices < COARSE_VERTICES else 1.0
        roomy = max(self.kernels, 2) / KERNELS_PER_POWER
        copied = ("modes", "frames", "diffusion_time", "neighbours", "paper_bounds")
        return {
            **{name: getattr(self, name) for name in copied},
            "biharmonic_weight": round(
                self.biharmonic_weighting / (2 * max(self.biharmonic_sigma, 1e-4) ** 2), 6
            ),
            "power": self.power or round(power if self.paper_bounds else min(power, roomy), 4),
            "blend_limit": self.blend_limit * self.top_k,
            "search_cell": round(2 * self.kernels**-0.5, 5),
        }


CHOICES = {
    "position_optimiser": ("adam", "sgd"),
    "schedule": ("cosine", "step"),
    "position_schedule": ("cosine", "step"),
    "bounds": ("projection", "activation"),
    "sampling": ("cells", "pool", "uniform"),
    "initialisation": ("error", "farthest", "gradient"),
    "density_control": ("worth", "paper"),
    "frames": ("curvature", "smooth"),
}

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
    "least_threshold": 0.3,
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
_PRESETS: dict[tuple[str, str], dict[str, Any]] = {
    ("local", "draft"): _DRAFT,
    ("local", "standard"): {},
    ("local", "high"): _HIGH,
    ("spectral", "draft"): {**_SPECTRAL, **_DRAFT},
    ("spectral", "standard"): _SPECTRAL,
    ("spectral", "high"): {**_SPECTRAL, **_HIGH},
    ("spectral", "paper"): _PAPER,
}


def _checked(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, bool):
        valid, wanted = isinstance(value, bool), "true or false"
    elif isinstance(default, str):
        valid, wanted = value in CHOICES[name], "one of " + ", ".join(CHOICES[name])
    elif isinstance(default, int):
        valid, wanted = hasattr(value, "__index__") and value >= 1, "a whole number from 1 up"
    elif name.endswith(("_share", "momentum", "_decay")):
        valid, wanted = isinstance(value, int | float) and 0 < value + 1e-9 < 1, "from 0 to under 1"
    else:
        valid, wanted = (
            isinstance(value, int | float) and 0 <= value < math.inf,
            "a number from 0 up",
        )
    if not valid:
        raise HKTexError(f"The setting {name} must be {wanted}, not {value!r}.")
    return type(default)(value)


def make_settings(model: str, preset: str, overrides: Mapping[str, Any]) -> Settings:
    """A preset with some settings replaced, all checked."""
    if model not in {name for name, _ in _PRESETS}:
        raise HKTexError(f'There is no kernel model "{model}". Use "local" or "spectral".')
    if (model, preset) not in _PRESETS:
        known = ", ".join(own for name, own in _PRESETS if name == model)
        raise HKTexError(f'The {model} model has no preset "{preset}". It has: {known}.')
    defaults = {field.name: field.default for field in fields(Settings)}
    for name in overrides.keys() - defaults.keys():
        raise HKTexError(f'There is no setting "{name}". See docs/settings.md.')
    chosen = {name: _checked(name, value, defaults[name]) for name, value in overrides.items()}
    settings = replace(Settings(**_PRESETS[model, preset]), **chosen)
    check_limit(settings.kernels, MAX_KERNELS, "kernels")
    return settings
