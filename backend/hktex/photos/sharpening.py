"""Make up for the fine detail that pictures lose in their mean, where they do not quite line up."""

import numpy as np
from scipy import ndimage

from hktex.photos.alignment import detail_blurs, is_corrected, typical_agreement
from hktex.photos.photo import Photo
from hktex.sources.lookup import full_scale
from hktex.utils.arrays import Array
from hktex.utils.parallel import each

# Of the unsharp mask, in the finest blurs at which the pictures were compared.
WIDTH = 1.5
GAIN = 2.0  # makes up for the mask, which passes about half of that finest band
LARGEST_AMOUNT = 1.0  # of the unsharp mask
# One pixel in so many each way is kept as it was, for the report.
KEPT_EVERY = 3


def _sharpen(photo: Photo, blur: float, amount: float) -> None:
    photo.unsharpened = photo.image[::KEPT_EVERY, ::KEPT_EVERY].copy()
    radius = WIDTH * blur / photo.pixel_size
    image = photo.image.astype(np.float32)
    image += amount * (image - ndimage.gaussian_filter(image, (radius, radius, 0), truncate=3))
    if photo.image.dtype.kind != "f":
        image = np.round(image)
    top = full_scale(photo.image) if photo.clips else None
    photo.image = image.clip(0, top).astype(photo.image.dtype)


def restore_contrast(photos: list[Photo]) -> None:
    """Sharpen corrected pictures with an unsharp mask.

    A mean keeps about that part of each picture's detail on which it agrees with the others.
    """
    agreement = typical_agreement(photos)
    # Exact pictures disagree by their noise alone.
    if is_corrected(photos) and agreement > 0:
        amount = min(GAIN * (1 / agreement - 1), LARGEST_AMOUNT)
        blur = detail_blurs(photos)[-1]
        each(lambda photo: _sharpen(photo, blur, amount), photos)


def original_colours(photo: Photo, places: Array) -> tuple[Array, Array]:
    """Mark those of (n, 2) places, in shares of the picture, that are known as photographed, and
    return their sRGB.
    """
    image, every = (
        (photo.image, 1) if photo.unsharpened is None else (photo.unsharpened, KEPT_EVERY)
    )
    pixels, rest = np.divmod((places * photo.camera.size).astype(int), every)
    is_known = rest.sum(1) == 0
    columns, rows = pixels[is_known].T
    return is_known, image[rows, columns] / np.float32(full_scale(image))
