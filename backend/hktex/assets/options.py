"""What a user asks of a conversion."""

from dataclasses import dataclass, field

import numpy as np

from hktex.errors import HKTexError
from hktex.fitting.options import FitOptions
from hktex.look.views import VIEWS

IMAGES = "avif", "webp", "never"
GEOMETRIES = "draco", "meshopt", "none"


@dataclass(frozen=True)
class ConvertOptions:
    """A request for a conversion. docs/command-line.md describes each member as a flag.

    ConvertOptions(FitOptions(quality="medium", pixels=2048), images="never")
    """

    fit: FitOptions = field(default_factory=FitOptions)
    images: str = "avif"
    geometry: str = "draco"
    keep_uvs: bool = False
    simplify: int = False  # to so many triangles, or with True as far as the look allows
    view: str = "auto"
    plain: bool = (
        False  # no kernels, no compression, and JPEG or PNG; `images` and `geometry` are idle
    )

    def __post_init__(self) -> None:
        for name, choices in (("images", IMAGES), ("geometry", GEOMETRIES), ("view", VIEWS)):
            if (given := getattr(self, name)) not in choices:
                raise HKTexError(f'{name} must be one of {", ".join(choices)}, not "{given}".')
        if not isinstance(self.simplify, int | np.integer) or self.simplify < 0:
            raise HKTexError(
                f"simplify must be True or a number of triangles, not {self.simplify!r}."
            )
        if self.simplify and self.keep_uvs:
            raise HKTexError(
                "A simplified mesh has no UVs to keep. Leave out one of the two options."
            )
        if self.plain and not self.fit.is_free:
            raise HKTexError(
                "A plain GLB is made for a quality, not for a size, a PSNR or a count of kernels. "
                "For a smaller one, lower the quality or the pixels."
            )
        if self.fit.model != "local":
            raise HKTexError("A GLB holds only the local model of kernels.")

    @property
    def image_format(self) -> str:
        return "jpeg" if self.plain else self.images

    @property
    def codec(self) -> str:
        """Return how the geometry is compressed."""
        return "none" if self.plain else self.geometry

    @property
    def finer(self) -> float:
        """Return the factor that the quality puts on the precision of the geometry."""
        return float(10 ** (max(self.fit.margin, 0) / 20))
