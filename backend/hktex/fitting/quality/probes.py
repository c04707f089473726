"""Estimate how close a lit picture of a fit would come to its source's, without a renderer."""

from collections.abc import Callable

import numpy as np

from hktex.fitting.quality.look import Viewing, diagonal_of, mark_weights, same_look
from hktex.fitting.source_field import ColourFunction, SourceField
from hktex.surface.geodesics import exponential_map
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.normals import inverted, turned, turns_of
from hktex.utils.arrays import Array, rotate
from hktex.utils.colour import psnr

PROBES = 12_000  # of a whole scene, each of which stands for one pixel
LEAST_PROBES = 1500  # of one of its meshes
POINTS_A_PROBE = 8
# The deviation of a pixel's filter on a surface that it sees at an average slant, in pixels.
FILTER_WIDTH = 0.5
# A fit reads images at texels of this many pixels. Finer ones would only add noise to its steps.
TEXEL_PIXELS = 0.7
# A pixel at an average slant reads texels of about this many times its own side.
ONE_SAMPLE_TEXELS = 1.5
# These factors on squared errors match the estimates to Chromium (docs/benchmarks.md).
ERROR_FACTOR = 1.0
ALIASING_FACTOR = 0.38
# An object counts in full from this mean visibility on. One that is seldom seen may be further off.
FULL_VISIBILITY = 0.5
# A fit's error, as a part of how much the source changes over half a kernel spacing.
DETAIL_SHARE = 0.05
GOLDEN_ANGLE = 2.4

Points = tuple[Array, Array]  # (n,) faces and (n, 3) barycentrics


def walked(mesh: Mesh, faces: Array, starts: Array, steps: Array) -> tuple[Points, Array]:
    """Walk (n, 2) steps from (n, 2) points in the faces' frames.

    Return the ends, and the (n, 3) turns that carry a vector from there back to the start.
    """
    walk = exponential_map(mesh, faces, starts, steps)
    ends = mesh.to_barycentrics(walk.faces, walk.points).clip(0, 1)
    points = walk.faces, ends / ends.sum(1, keepdims=True)
    return points, inverted(turns_of(walk.turns, walk.mirrored))


class PixelProbes:
    """Probes are small discs of points, spread over the surface as a camera's pixels would be."""

    def __init__(self, field: SourceField, viewing: Viewing, pixels: int) -> None:
        """Place the probes for a view of so many pixels. `field` comes from `as_seen`."""
        mesh = field.mesh
        rng = np.random.default_rng(1)
        self._field = field
        self.side = viewing.pixel_side(mesh, pixels)
        self.pixels_across = max(round(diagonal_of(mesh) / self.side), 1)
        count = int(np.clip(PROBES * viewing.area_share**0.5, LEAST_PROBES, PROBES))
        chances = np.cumsum(mesh.areas * field.importance)
        homes = np.searchsorted(chances, (np.arange(count) + 0.5) / count * chances[-1])
        self._centres = homes, rng.dirichlet([1, 1, 1], count)

        # The points of a probe lie on a sunflower, at the quantiles of a Gaussian.
        ranks = np.tile(np.arange(POINTS_A_PROBE), count)
        radii = np.sqrt(-2 * np.log((ranks + 0.5) / POINTS_A_PROBE))
        radii *= FILTER_WIDTH * self.side / mesh.scale
        angles = GOLDEN_ANGLE * ranks + rng.uniform(0, 2 * np.pi, count).repeat(POINTS_A_PROBE)
        starts = mesh.to_frame(*self._centres).repeat(POINTS_A_PROBE, 0)
        steps = rotate(np.column_stack([radii, 0 * radii]), angles)
        self._points, self._turns_home = walked(mesh, homes.repeat(POINTS_A_PROBE), starts, steps)
        self._wanted = field.values(*self._points)

        visibility = viewing.mean_visibility(mesh)
        exposure = min(visibility / FULL_VISIBILITY, 1)
        # The picture's error is the sum of each mesh's, times this.
        self.weight = viewing.area_share * visibility / exposure
        # A probe's error is the fit's own, filtered, times this.
        self.gain = ERROR_FACTOR * exposure * viewing.harshness
        gains = np.full((1, len(ranks)), self.gain, np.float32)
        self._roots = np.sqrt(field.weighted(gains, self._wanted.T)).T
        scalars = self._wanted[:, : field.layout.scalar_width]
        self._marks = mark_weights(scalars.reshape(count, POINTS_A_PROBE, -1).mean(1))
        # The mean squared error of the source's own ordinary picture, if that is known.
        self.aliasing = 0.0

    @property
    def look(self) -> float:
        """Return the PSNR from which this mesh looks the same."""
        return same_look(psnr(self.aliasing))

    def measure_aliasing(self, coarse: ColourFunction) -> None:
        """Compare the probes with one sample each of the source, filtered as for a whole pixel."""
        samples = self._field.layout.to_fitted(coarse(*self._centres)).repeat(POINTS_A_PROBE, 0)
        errors = samples - self._at_home(self._wanted.copy())
        self.aliasing = ALIASING_FACTOR * float(self._squares(errors).mean())

    def error(self, instancing: Instancing, prototype_values: ColourFunction) -> float:
        """Return the mean squared error of the pixels, given the fitted values on the prototypes."""
        rows, weights = instancing.to_prototypes(*self._points)
        got = prototype_values(rows, weights)
        scalars = self._field.layout.scalar_width
        got[:, :scalars] = got[:, :scalars].clip(0, 1)
        if self._field.vectors and not instancing.is_trivial:
            got[:, scalars:] = turned(got[:, scalars:], instancing.turns_at(self._points[0], rows))
        return self._mean_square(self._at_home(got - self._wanted))

    def error_of(self, sample: Callable[[Array, Array], Array]) -> float:
        """Return the mean squared error of the pixels, given a texture's values on the whole mesh."""
        got = self._field.layout.to_fitted(sample(*self._points))
        return self._mean_square(self._at_home(got - self._wanted))

    def _at_home(self, values: Array) -> Array:
        """Turn the vectors among the points' values, in place, into their probes' frames."""
        scalars = self._field.layout.scalar_width
        if self._field.vectors:
            values[:, scalars:] = turned(values[:, scalars:], self._turns_home)
        return values

    def _squares(self, errors: Array) -> Array:
        """Return each probe's squared error, given the errors at its points."""
        by_probe = (errors * self._roots).reshape(-1, POINTS_A_PROBE, errors.shape[1])
        means = np.einsum("npc->nc", by_probe) / POINTS_A_PROBE
        return np.einsum("nc,nc->n", means, means)

    def _mean_square(self, errors: Array) -> float:
        return float((self._squares(errors) * self._marks).mean())

    def detail(self, kernels: int) -> float:
        """Estimate the error that so many kernels would leave, from how fast the source changes."""
        field = self._field
        faces, barycentrics = (part[::3] for part in self._points)
        half_spacing = np.array([[0.5 / np.sqrt(kernels), 0]])
        steps = rotate(half_spacing, GOLDEN_ANGLE * np.arange(len(faces)))
        ends, turns = walked(field.mesh, faces, field.mesh.to_frame(faces, barycentrics), steps)
        there = field.values(*ends)
        scalars = field.layout.scalar_width
        there[:, scalars:] = turned(there[:, scalars:], turns)
        changes = (((there - self._wanted[::3]) * self._roots[::3]) ** 2).sum(1)
        # Kernels gather where the changes are, so a few large ones cost less than their mean says.
        return DETAIL_SHARE * float(np.sqrt(changes).mean() ** 2)
