"""The settings of the spectral model, apart from it because it is slow to import."""

from dataclasses import dataclass
from typing import Any

from hktex.utils.settings import setting

COARSE_POWER = 30.0  # the paper's power for coarse meshes
COARSE_VERTICES = 100  # under which a mesh counts as coarse
# A power shrinks the largest kernel. With fewer kernels than this to each unit, gaps would stay.
KERNELS_PER_POWER = 1300


@dataclass(frozen=True)
class SpectralSettings:
    """Spectral model"""

    modes: int = setting(256, "eigenfunctions of the largest component")
    frames: str = setting(
        "curvature", "the field from which angles are measured", "curvature", "smooth"
    )
    diffusion_time: float = setting(6.25e-2, "the heat kernel's t")
    biharmonic_weighting: bool = setting(True, "whether heat fades with the biharmonic distance")
    biharmonic_sigma: float = setting(0.05, "the width of that fading")
    power: float = setting(0.0, "to which the kernel is raised; 0 chooses by the mesh")
    neighbours: int = setting(50, "the paper's K_s: sources considered at a point")
    top_k: bool = setting(True, "whether only the strongest kernels blend")
    blend_limit: int = setting(30, "the paper's K_c: how many those are")
    paper_bounds: bool = setting(False, "keep the paper's bounds on threshold and sharpness")

    def options(self, kernels: int, vertices: int) -> dict[str, Any]:
        """Return what defines the kernels, and so goes into the file."""
        power = COARSE_POWER if vertices < COARSE_VERTICES else 1.0
        roomy = max(kernels, 2) / KERNELS_PER_POWER
        weight = self.biharmonic_weighting / (2 * max(self.biharmonic_sigma, 1e-4) ** 2)
        copied = ("modes", "frames", "diffusion_time", "neighbours", "paper_bounds")
        return {
            **{name: getattr(self, name) for name in copied},
            "biharmonic_weight": round(weight, 6),
            "power": self.power or round(power if self.paper_bounds else min(power, roomy), 4),
            "blend_limit": self.blend_limit * self.top_k,
            "search_cell": round(2 * kernels**-0.5, 5),
        }
