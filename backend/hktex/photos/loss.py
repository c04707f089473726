"""Pixels serve as the loss of the fitting loop: L1 in gamma space, as in the paper."""

from collections import deque

import numpy as np

from hktex.fitting.losses import ViewSettings
from hktex.photos.pixels import TrainingPixels
from hktex.photos.subject import Subject
from hktex.shading import fused
from hktex.shading.fused import Batch
from hktex.shading.table import Coefficients, Table
from hktex.surface.grid import locate
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb
from hktex.utils.simd import WIDTH

REMEMBERED_STEPS = 10


def gamma_space(linear: Array, clipped: bool) -> Array:
    return to_srgb(linear.clip(0, 1 if clipped else None))


def _gamma_slope(linear: Array) -> Array:
    return 1.055 / 2.4 * np.maximum(linear, 0.0031308) ** (1 / 2.4 - 1)


def _single_points(
    table: Table, faces: Array, barycentrics: Array, targets: Array, weight: float
) -> Batch:
    """Return a batch with a packet for each point."""
    points, columns = (
        np.repeat(part.T.astype(np.float32), WIDTH, 1) for part in (barycentrics[:, 1:], targets)
    )
    weights = np.full((1, points.shape[1]), weight / WIDTH, np.float32)
    return Batch(
        locate(table.grid, faces, barycentrics), faces.astype(np.int32), points, columns, weights
    )


class PixelLoss:
    """This loss is for unlit pictures, in which a pixel is the mean colour over its footprint."""

    def __init__(
        self,
        pixels: TrainingPixels,
        subject: Subject,
        clipped: bool,
        settings: ViewSettings,
        rng: np.random.Generator,
    ) -> None:
        self._pixels = pixels
        self._subject = subject
        self._clipped = clipped
        self._rng = rng
        self._rays = settings.view_rays
        self._samples = settings.view_samples
        self._chances = np.cumsum(pixels.hits.weights + np.float64(1e-12))
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED_STEPS)

    @property
    def error(self) -> float:
        squares = [(residuals**2).mean() for _, residuals in self._recent]
        return float(np.mean(squares)) if squares else 0.0

    def _draw(self, count: int) -> Array:
        quantiles = (np.arange(count) + self._rng.random(count)) * (self._chances[-1] / count)
        return np.minimum(np.searchsorted(self._chances, quantiles), len(self._chances) - 1)

    def _d_radiance(self, chosen: Array, predicted: Array) -> Array:
        """Return, for each path, the gradient of half the mean error: the optimiser expects the
        half.
        """
        wanted = self._pixels.hits.colours[chosen]
        residuals = gamma_space(wanted, self._clipped) - gamma_space(predicted, self._clipped)
        self._recent.append((chosen, residuals))
        slopes = -np.sign(residuals) * _gamma_slope((predicted + wanted) / 2)
        return np.repeat(slopes / (2 * slopes.size * self._samples), self._samples, 0)

    def _footprints(self, chosen: Array, samples: int) -> tuple[Array, Array]:
        hits = self._pixels.hits
        faces, barycentrics, _ = self._subject.caster.hits(
            *self._pixels.rays[chosen].spread(samples, self._rng)
        )
        missed = np.flatnonzero(faces < 0)
        own = chosen[missed // samples]
        faces[missed], barycentrics[missed] = hits.faces[own], hits.barycentrics[own]
        return faces, barycentrics

    def radiance(self, table: Table, chosen: Array) -> Array:
        """Return the (n, 3) linear radiance of some pixels, with little noise."""
        values = fused.evaluate(table, *self._footprints(chosen, 16)).clip(0, 1)
        return to_linear(values).reshape(-1, 16, 3).mean(1)

    def gradient(self, table: Table) -> Coefficients:
        chosen = self._draw(self._rays)
        points = self._footprints(chosen, self._samples)
        linear = to_linear(fused.evaluate(table, *points).clip(0, 1))
        d_linear = self._d_radiance(chosen, linear.reshape(len(chosen), -1, 3).mean(1))
        batch = _single_points(table, *points, -d_linear / _gamma_slope(linear), 1)
        return fused.gradients(table, batch, as_upstream=True)[0]

    def large_batch(self, table: Table, size: int) -> Batch:
        """Return the latest rays' first hits, each wanting its colour plus its error in the
        picture.
        """
        hits = self._pixels.hits
        if self._recent:
            chosen, residuals = map(np.concatenate, zip(*self._recent, strict=True))
        else:
            chosen = self._draw(size // WIDTH)
            residuals = gamma_space(hits.colours[chosen], True) - table.coefficients.bases.mean(0)
        point = hits.faces[chosen], hits.barycentrics[chosen]
        wanted = fused.evaluate(table, *point) + residuals
        return _single_points(table, *point, wanted, 1 / wanted.size)
