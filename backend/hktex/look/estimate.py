"""Estimate how close a lit picture of a fit would come to its source's. This only steers the fit."""

import numpy as np

from hktex.look.settings import LOOK
from hktex.look.source_field import ColourFunction, SourceField
from hktex.look.targets import squared_error, target_psnr
from hktex.look.viewing import Viewing, diagonal_of
from hktex.surface.geodesics import exponential_map
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.normals import inverted, turned, turns_of
from hktex.utils.arrays import Array, rotate
from hktex.utils.colour import psnr

PROBES = 12_000  # of a whole scene, each of which stands for one pixel
LEAST_PROBES = 300  # of one of its meshes
REGION_PROBES = 100  # further ones on each region of a mesh that has several
POINTS_A_PROBE = 8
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


def mark_weights(values: Array) -> Array:
    """Return (n,) factors on the squared errors of probes that show (n, C) values.

    A label on a plain wall could vanish without harm to the PSNR, but the eye goes straight to it.
    """
    is_mark = (np.abs(values - np.median(values, 0)) > LOOK.mark_contrast).any(1)
    weight = LOOK.least_mark_share * len(values) / max(is_mark.sum(), 1)
    return np.where(is_mark, max(weight, 1), 1)


class PixelProbes:
    """Probes are small discs of points, spread over the surface as a camera's pixels would be."""

    def __init__(self, field: SourceField, viewing: Viewing, pixels: int) -> None:
        """Place the probes for a view of so many pixels. `field` comes from `as_seen`."""
        mesh = field.mesh
        rng = np.random.default_rng(1)
        self._field = field
        self.side = viewing.pixel_side(mesh, pixels)
        self.pixels_across = max(round(diagonal_of(mesh) / self.side), 1)
        zooms = 1 if viewing.zooms is None else viewing.zooms
        self.surface_pixels = float(np.sum(mesh.areas * zooms**2) * (mesh.scale / self.side) ** 2)
        self._main = int(np.clip(PROBES * viewing.area_share**0.5, LEAST_PROBES, PROBES))
        regions = np.zeros(len(mesh.faces), int) if viewing.regions is None else viewing.regions
        self._face_regions = np.unique(regions, return_inverse=True)[1]
        self._centres = self._draw_centres(rng)
        homes = self._centres[0]
        self._regions = self._face_regions[homes]
        count = len(homes)

        # The points of a probe lie on a sunflower, at the quantiles of a Gaussian.
        ranks = np.tile(np.arange(POINTS_A_PROBE), count)
        radii = np.sqrt(-2 * np.log((ranks + 0.5) / POINTS_A_PROBE))
        radii *= LOOK.filter_width * self.side / mesh.scale
        radii /= 1 if viewing.zooms is None else viewing.zooms[homes].repeat(POINTS_A_PROBE)
        angles = GOLDEN_ANGLE * ranks + rng.uniform(0, 2 * np.pi, count).repeat(POINTS_A_PROBE)
        starts = mesh.to_frame(*self._centres).repeat(POINTS_A_PROBE, 0)
        steps = rotate(np.column_stack([radii, 0 * radii]), angles)
        self._points, self._turns_home = walked(mesh, homes.repeat(POINTS_A_PROBE), starts, steps)
        self._wanted = field.values(*self._points)

        # The picture's error is the sum of each mesh's, times this.
        self.weight = viewing.area_share * viewing.mean_visibility(mesh)
        # A probe's error is the fit's own, filtered, times this.
        self.gain = viewing.harshness
        # Each region's mean error, times its entry here, must stay within the mesh's target too.
        self._region_gains = np.full(
            self._face_regions.max() + 1, squared_error(LOOK.estimate_slack)
        )
        self._mean_gain = 1.0
        gains = np.full((1, len(ranks)), self.gain, np.float32)
        self._roots = np.sqrt(field.weighted(gains, self._wanted.T)).T
        scalars = self._wanted[:, : field.layout.scalar_width]
        self._marks = mark_weights(scalars.reshape(count, POINTS_A_PROBE, -1).mean(1))
        # The mean squared error of the source's own ordinary picture, if that is known.
        self.aliasing = 0.0

    def _draw_centres(self, rng: np.random.Generator) -> Points:
        """Draw the main probes, and then some on each region, so that none goes unmeasured."""
        mesh, weights = self._field.mesh, self._field.importance
        assert weights is not None
        main = mesh.weighted_points(self._main, weights, rng)
        count = self._face_regions.max() + 1
        if count == 1:
            return main
        totals = np.bincount(self._face_regions, mesh.areas * weights) + 1e-300
        further = min(REGION_PROBES * count, PROBES)
        faces, barycentrics = mesh.weighted_points(
            further, weights / totals[self._face_regions], rng
        )
        return np.r_[main[0], faces], np.r_[main[1], barycentrics]

    def _region_means(self, values: Array) -> Array:
        count = self._face_regions.max() + 1
        sums = np.bincount(self._regions, values, count)
        return sums / np.maximum(np.bincount(self._regions, minlength=count), 1)

    @property
    def target(self) -> float:
        """Return the estimate of the PSNR from which this mesh looks the same."""
        return target_psnr(psnr(self.aliasing))

    def measure_aliasing(self, coarse: ColourFunction) -> None:
        """Compare the probes with one sample each of the source, filtered as for a whole pixel."""
        samples = self._field.layout.to_fitted(coarse(*self._centres)).repeat(POINTS_A_PROBE, 0)
        errors = samples - self._at_home(self._wanted.copy())
        self.aliasing = LOOK.aliasing_factor * float(self._squares(errors)[: self._main].mean())

    def errors(
        self, instancing: Instancing, prototype_values: ColourFunction
    ) -> tuple[float, float]:
        """Return the pixels' mean squared error, and the one by which the worst region counts.

        `prototype_values` gives the fitted values on the prototypes.
        """
        rows, weights = instancing.to_prototypes(*self._points)
        got = prototype_values(rows, weights)
        scalars = self._field.layout.scalar_width
        got[:, :scalars] = got[:, :scalars].clip(0, 1)
        if self._field.vectors and not instancing.is_trivial:
            got[:, scalars:] = turned(got[:, scalars:], instancing.turns_at(self._points[0], rows))
        squares = self._squares(self._at_home(got - self._wanted)) * self._marks
        worst = (self._region_means(squares) * self._region_gains).max()
        return self._mean_gain * float(squares[: self._main].mean()), float(worst)

    def ask_for(self, drops: Array, sample: ColourFunction, allowed: float) -> None:
        """From now on, reach the `allowed` error once a texture's has fallen by (F,) factors.

        The check has found that it must, so the estimate is trusted only for the change.
        """
        got = self._field.layout.to_fitted(sample(*self._points))
        squares = self._squares(self._at_home(got - self._wanted)) * self._marks
        region_drops = self._region_means(drops[self._centres[0]])
        gains = allowed * region_drops / (self._region_means(squares) + 1e-12)
        self._region_gains = np.where(region_drops > 1, gains, 0)
        self._mean_gain = 0.0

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
