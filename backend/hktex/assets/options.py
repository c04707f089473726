"""What a user asks of a conversion."""

from dataclasses import dataclass, field

from hktex.errors import HKTexError
from hktex.fitting.options import FitOptions
from hktex.fitting.quality.look import SAME_LOOK, level_named

IMAGES = "avif", "webp", "never"
GEOMETRIES = "draco", "meshopt", "none"


@dataclass(frozen=True)
class ConvertOptions:
    """A request for a conversion. docs/command-line.md describes each member.

    ConvertOptions(FitOptions(quality="medium", pixels=2048), images="never")
    """

    fit: FitOptions = field(default_factory=FitOptions)
    images: str = "avif"
    geometry: str = "draco"
    keep_uvs: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("images", IMAGES), ("geometry", GEOMETRIES)):
            if (given := getattr(self, name)) not in choices:
                raise HKTexError(f'{name} must be one of {", ".join(choices)}, not "{given}".')
        if self.fit.model != "local":
            raise HKTexError("A GLB holds only the local model of kernels.")

    @property
    def lead(self) -> float:
        """Return by how many dB the quality is above that of the same look."""
        return 0.0 if self.fit.quality is None else level_named(self.fit.quality).psnr - SAME_LOOK

    @property
    def finer(self) -> float:
        """Return the factor that the quality puts on the precision of the geometry."""
        return float(10 ** (max(self.lead, 0) / 20))
