"""A fit as the panel describes it."""

from dataclasses import dataclass, fields
from typing import Any

from ..runner import backend


@dataclass(frozen=True)
class Options:
    """These options describe a fit as the panel does. A limit of 0 is not set."""

    kernels: int = 0
    max_kb: float = 0
    target_psnr: float = 0
    quality: str = ""
    whole_selection: bool = False
    model: str = "LOCAL"
    preset: str = "STANDARD"
    seed: int = 0
    colour_only: bool = False
    detail_group: str = ""
    bake_resolution: int = 2048
    fast_cycles: bool = False
    lighting: str = "WORLD"
    pixels: int = 1024
    view: str = "AUTO"

    def asked(self) -> dict[str, Any]:
        """Return all that decides how a fit comes out, wherever it runs."""
        return self.for_backend() | {"device": None, "detail_group": self.detail_group}

    def for_backend(self, *names: str) -> dict[str, Any]:
        everything = {
            "kernels": self.kernels or None,
            "max_bytes": int(self.max_kb * 1000) or None,
            "target_psnr": self.target_psnr or None,
            "quality": self.quality.lower() or None,
            # A count or a size is for every texel alike, unless a view is asked for.
            "pixels": self.pixels if self.quality or self.pixels != Options.pixels else None,
            "model": self.model.lower(),
            "colour_only": self.colour_only,
        }
        chosen = {name: everything[name] for name in names or everything}
        return {
            **chosen,
            "preset": self.preset.lower(),
            "seed": self.seed,
            "device": backend.device(),
        }


@dataclass(frozen=True)
class FileOptions:
    """What an exported GLB holds, and in which form. The names are those of the operator."""

    images: str = "AVIF"
    geometry: str = "DRACO"
    plain: bool = False
    simplify: bool = False
    keep_uvs: bool = False
    use_cameras: bool = False
    use_lights: bool = False
    use_extras: bool = False
    bake_light: bool = False
    light_samples: int = 0  # 0 chooses by the noise

    @staticmethod
    def of(given: Any) -> "FileOptions":
        """Return the options that an operator, or the arguments of a command, have as attributes."""
        return FileOptions(**{one.name: getattr(given, one.name) for one in fields(FileOptions)})

    def for_backend(self) -> dict[str, Any]:
        return {
            "images": self.images.lower(),
            "geometry": self.geometry.lower(),
            "plain": self.plain,
            "simplify": self.simplify,
            "keep_uvs": self.keep_uvs,
        }
