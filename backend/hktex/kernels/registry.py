"""Kernel models by name."""

from typing import Any

from hktex.arrays import Array
from hktex.errors import HKTexError
from hktex.kernels.local import LocalModel
from hktex.kernels.model import KernelModel
from hktex.progress import Reporter
from hktex.surface.repeats import Repeats


def make_model(
    name: str, repeats: Repeats, cuts: Array, options: dict[str, Any], report: Reporter
) -> KernelModel:
    """Build a model on the core, whose kernels do not cross the sides listed in `cuts`."""
    if name == "local":
        return LocalModel.on_core(repeats, cuts)
    if name == "spectral":
        from hktex.kernels.spectral.model import Options, SpectralModel

        return SpectralModel(repeats.core, Options.checked(options), report)
    raise HKTexError(f'There is no kernel model "{name}". Use "local" or "spectral".')
