"""Kernel models by name."""

from typing import Any

from hktex.arrays import Array
from hktex.errors import HKTexError
from hktex.kernels.local import LocalModel
from hktex.kernels.model import KernelModel
from hktex.progress import Reporter
from hktex.surface.mesh import Mesh
from hktex.surface.topology import edge_rings


def make_model(
    name: str, mesh: Mesh, cuts: Array, options: dict[str, Any], report: Reporter
) -> KernelModel:
    """Build a model whose kernels do not cross the sides listed in `cuts`."""
    rings = edge_rings(mesh.welded, cuts) if len(cuts) else mesh.rings
    if name == "local":
        return LocalModel(mesh, rings)
    if name == "spectral":
        from hktex.kernels.spectral.model import Options, SpectralModel

        return SpectralModel(mesh, Options.checked(options), report)
    raise HKTexError(f'There is no kernel model "{name}". Use "local" or "spectral".')
