"""The settings of a fit: each part declares its own, and a flat name finds its part."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, fields, is_dataclass, replace
from typing import Any

from hktex.errors import HKTexError
from hktex.fitting.descent.density import DensitySettings
from hktex.fitting.descent.optimiser import OptimiserSettings
from hktex.fitting.descent.rebuild import RebuildSettings
from hktex.fitting.descent.sampling import SamplingSettings
from hktex.fitting.instancing.choice import InstancingSettings
from hktex.fitting.losses import ViewSettings
from hktex.fitting.paper.control import PaperSettings
from hktex.fitting.presets import PRESETS, factors_for
from hktex.fitting.quantisation.quantiser import QuantisationSettings
from hktex.fitting.seams import SeamSettings
from hktex.kernels.registry import model_class
from hktex.kernels.spectral.settings import SpectralSettings
from hktex.utils.limits import MAX_KERNELS, check_limit
from hktex.utils.settings import checked, setting

# What each channel past the third adds to a kernel.
CHANNEL_BYTES = 0.4


@dataclass(frozen=True)
class Settings:
    """These are all the settings of a fit.

    The defaults are the standard preset of the local model.
    """

    kernels: int = setting(5000, "the most kernels")
    instancing: InstancingSettings = InstancingSettings()
    seams: SeamSettings = SeamSettings()
    optimiser: OptimiserSettings = OptimiserSettings()
    rebuilds: RebuildSettings = RebuildSettings()
    points: SamplingSettings = SamplingSettings()
    density: DensitySettings = DensitySettings()
    paper: PaperSettings = PaperSettings()
    quantisation: QuantisationSettings = QuantisationSettings()
    spectral: SpectralSettings = SpectralSettings()
    views: ViewSettings = ViewSettings()
    # The preset's values of those settings that follow the count of kernels.
    following: tuple[tuple[str, float], ...] = ()
    by_look: bool = False  # whether they follow it as in a fit by look

    def value(self, name: str) -> Any:
        part, _ = DECLARED[name]
        return getattr(getattr(self, part) if part else self, name)

    def sized(self, kernels: int) -> "Settings":
        """Return a copy for another count of kernels."""
        factors = factors_for(kernels, self.by_look)
        changes = {
            name: round(value * factors[name]) if isinstance(value, int) else value * factors[name]
            for name, value in self.following
        }
        return self.changed(kernels=kernels, **changes)

    def changed(self, **flat: Any) -> "Settings":
        """Return a copy with these values, each on the part that declares its name."""
        changes: dict[str, Any] = {}
        for name, value in flat.items():
            part, _ = DECLARED[name]
            if part:
                changes[part] = replace(changes.get(part, getattr(self, part)), **{name: value})
            else:
                changes[name] = value
        return replace(self, **changes)

    def kernel_bytes(self, width: int) -> float:
        """Estimate the bytes that a kernel with this many values takes in the file."""
        return max(self.quantisation.kernel_bytes, 1) + CHANNEL_BYTES * (width - 3)

    def points_per_step(self) -> int:
        return self.points.points_per_step(self.kernels)


def _declared() -> dict[str, tuple[str, Field[Any]]]:
    found = {}
    for member in fields(Settings):
        part: Any = member.default
        if member.metadata:
            found[member.name] = "", member
        elif is_dataclass(part):
            found |= {declared.name: (member.name, declared) for declared in fields(part)}
    return found


# By flat name: the member of `Settings` that holds it, and its declaration.
DECLARED = _declared()


def make_settings(model: str, preset: str, overrides: Mapping[str, Any]) -> Settings:
    """Return a preset with some settings replaced, all checked."""
    presets = PRESETS[model_class(model).name]
    if preset not in presets:
        raise HKTexError(
            f'The {model} model has no preset "{preset}". It has: {", ".join(presets)}.'
        )
    for name in overrides.keys() - DECLARED.keys():
        raise HKTexError(f'There is no setting "{name}". See docs/settings.md.')
    chosen = {name: checked(DECLARED[name][1], value) for name, value in overrides.items()}
    settings = Settings().changed(**presets[preset] | chosen)
    check_limit(settings.kernels, MAX_KERNELS, "kernels")
    if not model_class(model).has_basis:
        names = [name for name in factors_for(settings.kernels) if name not in chosen]
        settings = replace(
            settings, following=tuple((name, settings.value(name)) for name in names)
        )
    return settings.sized(settings.kernels)
