"""Ask for a look, and estimate how close a lit picture of a fit would come to its source's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hktex.channels import channel_slices
from hktex.errors import HKTexError
from hktex.fitting.quality.sensitivity import Sensitivity
from hktex.fitting.source_field import SourceField
from hktex.surface.geodesics import exponential_map
from hktex.surface.instancing import Instancing
from hktex.surface.normals import inverted, turned, turns_of
from hktex.surface.visibility import visibility
from hktex.utils.arrays import Array, rotate

PIXELS_ACROSS = 1024  # that the model's diagonal spans
SAME_LOOK = 38.0  # dB from which a lit picture looks the same
# The deviation of a pixel's filter on a surface that it sees at an average slant, in pixels.
FILTER_WIDTH = 0.5
PIXELS = 12_000  # probes, each of which stands for one pixel
POINTS_A_PIXEL = 12  # over which a probe averages
# What is hidden now may show when the model moves.
LEAST_VISIBILITY = 0.08
# Measured on the stool, the lumberjack and the avocado.
DETAIL_SHARE = 0.05


class QualityLevel(NamedTuple):
    psnr: float  # the estimate to reach, which leaves room for harsher light
    least_kernels: int  # so many are cheap, and keep a simple model sharp close up


LEVELS = {
    "low": QualityLevel(35.5, 1500),
    "medium": QualityLevel(40.5, 5000),
    "high": QualityLevel(44.5, 12_000),
}


@dataclass(frozen=True)
class Viewing:
    """A viewing says how a mesh is seen as a part of something larger."""

    diagonal: float | None = None  # of the whole, in the mesh's units
    area_share: float = 1.0
    face_weights: Array | None = None  # (F,) in place of the mesh's own visibility
    harshness: float = 1.0  # a factor on the squared errors
    source_bytes: int = 0  # a simple model gets no more cheap kernels than fit in these


def level_named(quality: str) -> QualityLevel:
    if not isinstance(quality, str) or quality.lower() not in LEVELS:
        raise HKTexError(f'There is no quality "{quality}". Use "low", "medium" or "high".')
    return LEVELS[quality.lower()]


def verdict(look_psnr: float) -> str:
    """Put an estimated PSNR into plain words, for a view that the model fills."""
    words = {
        LEVELS["high"].psnr - 1: "It looks the same as its source, even close up.",
        SAME_LOOK: "It looks the same as its source.",
        34: "It is close to its source, but its finest detail is softer.",
        -np.inf: "It looks painted beside its source. Choose a higher quality or a larger size.",
    }
    return next(text for least, text in words.items() if look_psnr >= least)


def opaque_faces(field: SourceField, constants: dict[str, list[float]]) -> Array:
    faces = np.arange(len(field.mesh.faces))
    values = field.values(faces, np.full((len(faces), 3), 1 / 3))
    columns = channel_slices(field.channels)
    alpha, transmission = (
        values[:, columns[name].start]
        if name in columns
        else np.full(len(faces), (constants.get(name) or [default])[0])
        for name, default in (("alpha", 1.0), ("transmission", 0.0))
    )
    return alpha * (1 - transmission) > 0.9


def as_seen(
    field: SourceField, constants: dict[str, list[float]], up: str, viewing: Viewing
) -> SourceField:
    """Return the field with every error weighted by what it does to a picture."""
    seen = viewing.face_weights
    if seen is None:
        seen = visibility(field.mesh, opaque_faces(field, constants), up)
    importance = np.maximum(seen, LEAST_VISIBILITY) * (
        1 if field.importance is None else field.importance
    )
    sensitivity = Sensitivity(field.layout, constants)
    faces, barycentrics = field.mesh.random_points(20_000, np.random.default_rng(0))
    typical = np.average(sensitivity(field.values(faces, barycentrics).T), 1, importance[faces])
    return replace(
        field,
        importance=importance,
        sensitivity=sensitivity,
        typical_weights=typical.astype(np.float32),
    )


class PixelProbes:
    """Probes are small discs of points, spread over the surface as a camera's pixels would be."""

    def __init__(self, field: SourceField, viewing: Viewing) -> None:
        """Place the probes, and sample a field that comes from `as_seen`."""
        mesh = field.mesh
        rng = np.random.default_rng(1)
        chances = np.cumsum(mesh.areas * field.importance)
        homes = np.searchsorted(chances, (np.arange(PIXELS) + 0.5) / PIXELS * chances[-1])
        centres = mesh.to_frame(homes, rng.dirichlet([1, 1, 1], PIXELS))
        diagonal = viewing.diagonal or np.linalg.norm(np.ptp(mesh.vertices, axis=0))
        ranks = np.tile(np.arange(POINTS_A_PIXEL), PIXELS)
        radii = np.sqrt(-2 * np.log((ranks + 0.5) / POINTS_A_PIXEL))
        self.side = float(diagonal / PIXELS_ACROSS)
        radii *= FILTER_WIDTH * self.side / mesh.scale
        angles = 2.4 * ranks + rng.uniform(0, 7, PIXELS).repeat(POINTS_A_PIXEL)
        steps = rotate(np.column_stack([radii, 0 * radii]), angles)
        walk = exponential_map(
            mesh, homes.repeat(POINTS_A_PIXEL), centres.repeat(POINTS_A_PIXEL, 0), steps
        )
        ends = mesh.to_barycentrics(walk.faces, walk.points).clip(0, 1)
        self._points = walk.faces, ends / ends.sum(1, keepdims=True)
        self._wanted = field.values(*self._points)
        # A part that is seldom seen may be further off.
        seen = (
            1
            if viewing.face_weights is None
            else max(float(np.sum(viewing.face_weights * mesh.areas)), LEAST_VISIBILITY)
        )
        self._roots = np.sqrt(
            field.weighted(
                np.full((1, len(ranks)), seen * viewing.harshness, np.float32), self._wanted.T
            )
        ).T
        self._turns_home = inverted(turns_of(walk.turns, walk.mirrored))
        self._field = field

    def error(
        self, instancing: Instancing, prototype_values: Callable[[Array, Array], Array]
    ) -> float:
        """Return the mean squared error of the pixels, given the fitted values on the prototypes."""
        rows, weights = instancing.to_prototypes(*self._points)
        got = prototype_values(rows, weights)
        scalars = self._field.layout.scalar_width
        got[:, :scalars] = got[:, :scalars].clip(0, 1)
        if self._field.vectors and not instancing.is_trivial:
            got[:, scalars:] = turned(got[:, scalars:], instancing.turns_at(self._points[0], rows))
        return self._filtered(got - self._wanted)

    def error_of(self, sample: Callable[[Array, Array], Array]) -> float:
        """Return the mean squared error of the pixels, given a texture's values on the whole mesh."""
        return self._filtered(self._field.layout.to_fitted(sample(*self._points)) - self._wanted)

    def _filtered(self, errors: Array) -> float:
        scalars = self._field.layout.scalar_width
        if self._field.vectors:
            errors[:, scalars:] = turned(errors[:, scalars:], self._turns_home)
        means = (errors * self._roots).reshape(PIXELS, POINTS_A_PIXEL, -1).mean(1)
        return float((means**2).sum(1).mean())

    def detail(self, kernels: int) -> float:
        """Estimate the error that so many kernels would leave, from how fast the source changes."""
        field, mesh = self._field, self._field.mesh
        faces, barycentrics = (part[::3] for part in self._points)
        steps = rotate(np.array([[0.5 / np.sqrt(kernels), 0]]), 2.4 * np.arange(len(faces)))
        walk = exponential_map(mesh, faces, mesh.to_frame(faces, barycentrics), steps)
        ends = mesh.to_barycentrics(walk.faces, walk.points).clip(0, 1)
        there = field.values(walk.faces, ends / ends.sum(1, keepdims=True))
        scalars = field.layout.scalar_width
        there[:, scalars:] = turned(
            there[:, scalars:], inverted(turns_of(walk.turns, walk.mirrored))
        )
        changes = (((there - self._wanted[::3]) * self._roots[::3]) ** 2).sum(1)
        # Kernels gather where the changes are, so a few large ones cost less than their mean says.
        return DETAIL_SHARE * float(np.sqrt(changes).mean() ** 2)
