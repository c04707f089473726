"""Views whose pictures stay in their files until they are asked for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.cameras import View
from hktex.sources.lookup import full_scale
from hktex.sources.readers.images import read_image
from hktex.utils.arrays import Array


def check_shape(given: tuple[int, int], path: Path, size: tuple[int, int]) -> None:
    """Raise if an image has another aspect than its camera.

    It may be scaled, but not cropped or turned.
    """
    width, height = given
    if min(size) < 1 or abs(width * size[1] - height * size[0]) > max(*size, width, height):
        raise HKTexError(
            f'"{path}" is {width} x {height}, but its camera is {size[0]} x {size[1]}, which is '
            "another shape."
        )


def read_mask(path: Path, size: tuple[int, int]) -> Array:
    """Read a mask at the given width and height."""
    pixels = read_image(path)
    check_shape((pixels.shape[1], pixels.shape[0]), path, size)
    rows, columns = (
        (2 * np.arange(wanted) + 1) * given // (2 * wanted)
        for wanted, given in zip(size[::-1], pixels.shape, strict=False)
    )
    pixels = pixels[rows][:, columns]
    is_lit = (pixels[..., 0] > 0) | (pixels[..., 1] > 0) | (pixels[..., 2] > 0)
    return is_lit & (pixels[..., 3] > full_scale(pixels) / 2)


@dataclass(frozen=True, repr=False, eq=False)
class StoredView(View):
    """This view reads `image` and `mask` anew each time, unless they were given."""

    path: Path | None = None
    mask_path: Path | None = None

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if value is None and name == "image" and self.path:
            return read_image(self.path)
        if value is None and name == "mask" and self.mask_path:
            return read_mask(self.mask_path, self.camera.size)
        return value

    def __repr__(self) -> str:
        return f"StoredView({self.path})"

    @property
    def has_picture(self) -> bool:
        return True

    def loaded(self, scale: float = 1.0) -> View:
        if vars(self)["image"] is not None or vars(self)["mask"] is not None or not self.path:
            return View(self.camera, self.image, self.srgb, self.mask)
        image = read_image(self.path, scale)
        size = image.shape[1], image.shape[0]
        mask = read_mask(self.mask_path, size) if self.mask_path else None
        return View(self.camera.resized(size), image, self.srgb, mask)
