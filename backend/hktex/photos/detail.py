"""One band of the photographs' detail, as it lies on common points of the surface.

The band is of the logarithm of the light, so exposure and broad highlights do not show in it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from hktex.photos import sight
from hktex.photos.photo import Photo, size_within
from hktex.photos.subject import Subject
from hktex.sources.lookup import full_scale
from hktex.utils.arrays import Array
from hktex.utils.parallel import each

# The band lies between a blur and this many times that.
BAND = 3.0
# In blurs: how far off an outline may be when a band is taken.
DOUBT = 1.5
# A blur spans at least so many pixels of the picture in which it is taken.
PIXELS_A_BLUR = 1.2
# Added to sRGB values, so that the noise of black stays small in the logarithm.
FLOOR = 0.08
MOST_PIXELS_IN_ALL = 60e6  # of the bands of all pictures
MOST_RAYS = 60_000  # for the depth map of one picture
MOST_RAYS_IN_ALL = 5e6  # for the depth maps of all pictures
# In typical residuals: where a point's weight has fallen to a quarter.
ROBUST_WIDTH = 4.0
NOISE = 0.01  # a difference of the band under this is no evidence
LARGEST = 0.2  # a difference over this counts as no more than this


class Samples(NamedTuple):
    """These are one photograph's values at the n points that it sees."""

    rows: Array  # (n,) among all the points
    positions: Array  # (n, 2) in the picture, in pixels
    values: Array  # (n,) of the band
    slopes: Array  # (n, 2) of the values, by the position
    weights: Array  # (n,)


class Comparison(NamedTuple):
    """A comparison holds how far each photograph is from the robust mean of all."""

    samples: list[Samples]
    weights: list[Array]  # which leave out the outliers
    residuals: list[Array]
    means: Array  # (points,) over all photographs
    totals: Array  # of those weights at each point
    spread: float  # the typical residual
    mismatch: float  # the residuals against the detail itself

    def others(self, index: int) -> tuple[Array, Array]:
        """Return what all but one photograph say at its points, and with what weight."""
        rows = self.samples[index].rows
        values = self.samples[index].values
        weights = self.weights[index]
        rest = np.maximum(self.totals[rows] - weights, 0)
        return (self.means[rows] * self.totals[rows] - weights * values) / (rest + 1e-9), rest


def _masked_blur(image: Array, trust: Array, radius: float) -> tuple[Array, Array]:
    """Return the normalised convolution of an (H, W) image with a Gaussian, and the blurred trust."""
    sums = ndimage.gaussian_filter(image * trust, radius, truncate=3)
    cover = ndimage.gaussian_filter(trust, radius, truncate=3)
    return sums / (cover + np.float32(1e-12)), cover


def _band(photo: Photo, subject: Subject, blur: float, count: int) -> Array:
    """Return the band, its two slopes and its trust as (H, W, 4).

    The background has no part in it.
    """
    radius = blur / photo.pixel_size
    pixels = np.prod(photo.camera.size) * min(PIXELS_A_BLUR / radius, 1) ** 2
    size = size_within(photo.camera.size, min(pixels, MOST_PIXELS_IN_ALL / count))
    scale = size[0] / photo.camera.size[0]
    grey = photo.image @ np.array([0.3, 0.5, 0.2], np.float32) / np.float32(full_scale(photo.image))
    grey = np.asarray(Image.fromarray(grey).resize(size, Image.Resampling.BOX))
    if photo.outlined is not photo.camera:
        photo.trace_outline(subject, min(MOST_RAYS, MOST_RAYS_IN_ALL / count))
    photo.doubt_outline(DOUBT * radius)
    trust = np.asarray(
        Image.fromarray(photo.outline[..., sight.TRUST].copy()).resize(
            size, Image.Resampling.BILINEAR
        )
    )
    logs = np.log(grey + np.float32(FLOOR))
    radius = max(radius * scale, 0.6)
    fine, _ = _masked_blur(logs, trust, radius)
    coarse, cover = _masked_blur(logs, trust, BAND * radius)
    # Where the wide blur hangs over an outline, a plain slope would pass for detail.
    inside = cover**2
    band = fine - coarse
    slopes = (ndimage.correlate1d(band, [-0.5 * scale, 0, 0.5 * scale], axis) for axis in (1, 0))
    return np.dstack([band, *slopes, inside])


@dataclass
class Detail:
    """Detail holds one band of each photograph, and the surface points at which they are compared."""

    photos: list[Photo]
    blur: float  # in the world's units
    bands: list[Array]
    points: Array  # (n, 3) in the world
    normals: Array  # (n, 3)

    @staticmethod
    def at(
        photos: list[Photo], subject: Subject, blur: float, places: tuple[Array, Array]
    ) -> "Detail":
        return Detail(
            photos,
            blur,
            each(lambda photo: _band(photo, subject, blur, len(photos)), photos),
            *places,
        )

    def _samples(self, index: int, stride: int) -> Samples:
        photo, band = self.photos[index], self.bands[index]
        seen = photo.observe(self.points[::stride], self.normals[::stride])
        rows = np.flatnonzero(seen.trust)
        positions = seen.positions[rows]
        found = sight.sample(band, positions * np.divide(band.shape[1::-1], photo.camera.size))
        # A slanted view blurs the band, and so does one whose pixels are larger than it.
        cosines = np.minimum(seen.density[rows] * photo.pixel_size**2, 1)
        weights = seen.trust[rows] ** 0.5 * cosines**2 * min(self.blur / photo.pixel_size, 1) ** 2
        return Samples(rows, positions, found[:, 0], found[:, 1:3], weights * found[:, 3])

    def compare(self, stride: int = 1) -> Comparison:
        """Compare the photographs at every `stride`th point, with their cameras and warps as they
        are now.
        """
        samples = each(lambda index: self._samples(index, stride), range(len(self.photos)))
        rows = np.concatenate([one.rows for one in samples])
        values = np.concatenate([one.values for one in samples])
        plain = np.concatenate([one.weights for one in samples])
        sizes = [len(one.rows) for one in samples]
        count = len(self.points[::stride])
        owners = np.repeat(np.arange(len(samples)), sizes)
        robust = plain
        # This is iteratively reweighted least squares, with Geman and McClure's weight.
        for _ in range(3):
            weights = robust
            totals = np.bincount(rows, weights, count)
            means = np.bincount(rows, weights * values, count) / (totals + 1e-12)
            residuals = values - means[rows]
            # A point that one photograph has to itself says nothing.
            shared = plain * (1 - weights / (totals[rows] + 1e-12))
            gaps = np.bincount(owners, shared * np.minimum(np.abs(residuals), LARGEST), len(sizes))
            spreads = gaps / (np.bincount(owners, shared, len(sizes)) + 1e-12)
            spread = max(float(np.median(spreads)), NOISE / 2)
            # A picture that is off everywhere counts for less, but is not made of outliers.
            own = np.maximum(spreads, spread)[owners]
            robust = plain * (spread / own / (1 + (residuals / (ROBUST_WIDTH * own)) ** 2)) ** 2
        left, whole = (
            shared @ np.minimum(part**2, LARGEST**2) / (shared.sum() + 1e-12) + NOISE**2
            for part in (residuals, values)
        )
        edges = np.cumsum(sizes)[:-1]
        parts = np.split(weights, edges), np.split(residuals, edges)
        return Comparison(samples, *parts, means, totals, spread, float(np.sqrt(left / whole)))
