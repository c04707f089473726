"""Kernel models by name."""

from hktex.errors import HKTexError
from hktex.kernels.local import LocalModel
from hktex.kernels.model import KernelModel


def model_class(name: str) -> type[KernelModel]:
    if name == LocalModel.name:
        return LocalModel
    if name == "spectral":
        # Its eigensolvers take a while to import.
        from hktex.kernels.spectral.model import SpectralModel

        return SpectralModel
    raise HKTexError(f'There is no kernel model "{name}". Use "local" or "spectral".')
