"""Each picture's exposure and white balance, against the typical one's."""

import numpy as np
from scipy import sparse

from hktex.photos import sight
from hktex.photos.photo import Photo
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear

DARKEST = 0.06  # darker sRGB values say little about the light
BRIGHTEST = 0.96  # brighter ones may have been clipped
ROUNDS = 6  # of iteratively reweighted least squares
ROBUST_WIDTH = 1.5  # of the Cauchy weight, in mean residuals
# That a picture is like the rest weighs as so many points.
PRIOR_POINTS = 1.0
# Gloss makes equal exposures differ a little, so gains must remove this part of the disagreement.
LEAST_GAIN = 0.2
# In natural logarithms: gains that all stay under this are noise, or a few pixels' gloss.
LEAST_CHANGE = 0.06


def _logs(photo: Photo, points: Array, normals: Array) -> tuple[Array, Array, Array]:
    seen = photo.observe(points, normals)
    rows = np.flatnonzero(seen.trust)
    colours = sight.sample(photo.image, seen.positions[rows])
    facing = np.minimum(seen.density[rows] * photo.pixel_size**2, 1)
    # The logarithm of a dark value is mostly noise and gloss.
    weights = (seen.trust[rows] * facing**2)[:, None] * np.minimum(colours, 1) ** 2
    weights *= (colours > DARKEST) & ~(photo.clips & (colours > BRIGHTEST))
    return rows, np.log(to_linear(colours) + 1e-4), weights


def _solve(
    count: int, views: Array, rows: Array, logs: Array, plain: Array
) -> tuple[Array, float, float]:
    """Solve log = view's gain + point's value robustly.

    Return the (count,) gains, and the spread before and after.
    """
    gains = np.zeros(count)
    weights = plain
    spreads = []
    doubt = PRIOR_POINTS * float(plain @ plain / (plain.sum() + 1e-12)) + 1e-9
    for _ in range(ROUNDS):
        totals = np.bincount(rows, weights) + 1e-12
        residuals = logs - gains[views]
        residuals -= (np.bincount(rows, weights * residuals) / totals)[rows]
        spreads.append(float(plain @ np.abs(residuals) / (plain.sum() + 1e-12)) + 1e-6)
        # The points' values are eliminated, which leaves their Schur complement.
        coupling = sparse.csr_array(
            (weights / np.sqrt(totals[rows]), (views, rows)), (count, len(totals))
        )
        own = np.bincount(views, weights, count)
        matrix = np.diag(own + doubt) - (coupling @ coupling.T).toarray()
        gains += np.linalg.solve(
            matrix, np.bincount(views, weights * residuals, count) - doubt * gains
        )
        weights = plain / (1 + (residuals / (ROBUST_WIDTH * spreads[-1])) ** 2)
    return gains, spreads[0], spreads[-1]


def match_exposures(photos: list[Photo], points: Array, normals: Array) -> None:
    """Set each photograph's gains from its colours at (n, 3) points, unless they only fit noise."""
    found = [_logs(photo, points, normals) for photo in photos]
    views = np.repeat(np.arange(len(photos)), [len(rows) for rows, _, _ in found])
    rows, logs, weights = map(np.concatenate, zip(*found, strict=True))
    if len(rows) == 0:
        return
    solved = [
        _solve(len(photos), views, rows, logs[:, channel], weights[:, channel])
        for channel in range(3)
    ]
    gains, before, after = (np.array(column) for column in zip(*solved, strict=True))
    if after.sum() < (1 - LEAST_GAIN) * before.sum() and np.abs(gains).max() > LEAST_CHANGE:
        for photo, own in zip(photos, (gains - gains.mean(1, keepdims=True)).T, strict=True):
            photo.gains = np.exp(own).astype(np.float32)
