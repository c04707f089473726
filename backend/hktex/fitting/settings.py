"""Every setting of a fit, and the presets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from hktex.errors import HKTexError
from hktex.limits import MAX_KERNELS, check_limit


@dataclass(frozen=True)
class Settings:
    """The defaults are the standard preset of the local model. docs/settings.md explains each."""

    kernels: int = 5000
    steps: int = 1000
    batch: int = 32768
    rebuild_every: int = 10

    position_rate: float = 0.04
    angle_rate: float = 0.04
    scale_rate: float = 0.03
    size_rate: float = 0.03
    sharpness_rate: float = 0.01
    colour_rate: float = 0.008
    base_rate: float = 0.001
    momentum: float = 0.9
    variance_decay: float = 0.99
    relative_steps: bool = True
    position_optimiser: str = "adam"
    position_momentum: float = 0.9
    schedule: str = "cosine"
    position_schedule: str = "cosine"
    decay_share: float = 0.4
    bounds: str = "projection"
    max_scale: float = 2.0
    colour_limit: float = 2.0

    sampling: str = "cells"
    uniform_share: float = 0.5
    initialisation: str = "error"
    initial_share: float = 0.2
    density_control: str = "worth"
    densify: bool = True
    prune: bool = True
    growth_share: float = 0.5
    relocation: float = 0.03
    new_size: float = 0.7
    new_contrast: float = 0.5
    least_worth: float = 0.5

    cut_contrast: float = 0.05
    rounding_share: float = 0.12
    rounding_steps: int = 30
    max_strain: float = 0.3
    material_weight: float = 0.25
    kernel_bytes: float = 6.3

    def points_per_step(self) -> int:
        """The batch, scaled from the usual kernel count to this one."""
        scaled = self.batch * (self.kernels / Settings.kernels) ** 0.8
        return self.batch if self.sampling == "pool" else int(max(scaled, self.batch / 4))

    def model_options(self, model: str) -> dict[str, Any]:
        """The settings that define the kernels, and so go into the file."""
        return {}


CHOICES = {
    "position_optimiser": ("adam", "sgd"),
    "schedule": ("cosine", "step"),
    "position_schedule": ("cosine", "step"),
    "bounds": ("projection", "activation"),
    "sampling": ("cells", "pool", "uniform"),
    "initialisation": ("error", "farthest", "gradient"),
    "density_control": ("worth", "paper"),
}

_PRESETS: dict[tuple[str, str], dict[str, Any]] = {
    ("local", "draft"): {"steps": 300, "rounding_steps": 10},
    ("local", "standard"): {},
    ("local", "high"): {"steps": 4000, "batch": 65536, "rounding_steps": 80},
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
        valid, wanted = isinstance(value, int | float) and 0 <= value < math.inf, "a number from 0 up"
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
