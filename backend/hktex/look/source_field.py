"""A source field is what a fit follows: a colour function, and how much each value matters."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hktex.channels import Channels, Layout, channel_named, channel_slices
from hktex.errors import HKTexError
from hktex.look.sensitivity import Sensitivity
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.normals import degrees_between
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.limits import MAX_CHANNELS, check_limit
from hktex.utils.parallel import in_chunks

ColourFunction = Callable[[Array, Array], Array]
# Points behind every reported PSNR.
MEASURE_POINTS = 400_000
POINTS_PER_SHEET_FACE = 40


def checked_values(colour: ColourFunction, faces: Array, barycentrics: Array) -> Array:
    """Call a caller's colour function, and say what is wrong with its answer."""
    answer = colour(faces, barycentrics)
    try:
        values = np.asarray(answer, np.float32)
    except (TypeError, ValueError) as error:
        raise HKTexError(
            f"The colour function did not return an array of numbers: {error}"
        ) from error
    if values.ndim != 2 or len(values) != len(faces) or values.shape[1] == 0:
        raise HKTexError(
            f"The colour function returned shape {values.shape} for {len(faces)} points; "
            f"it must return ({len(faces)}, channels)."
        )
    check_limit(values.shape[1], MAX_CHANNELS, "channels")
    return values


def _check_range(values: Array, layout: Layout) -> None:
    """Raise unless the (n, C) values, as they will be fitted, are finite and within range."""
    ends = in_chunks(
        lambda start, stop: (values[start:stop].min(initial=0), values[start:stop].max(initial=1)),
        len(values),
        1 << 16,
    )
    low = np.min(ends)
    high = np.max(ends)
    if not np.isfinite(low + high):
        raise HKTexError("The colour function returned NaN or infinite values.")
    if low < -0.01 - (layout.vectors > 0) or high > 1.01:
        raise HKTexError(
            f"The colour function returned {low if low < -0.01 else high:g}. Values must be "
            "in 0..1."
        )


def _sheet_masses(instancing: Instancing, importance: Array) -> Array:
    """Return how much of the surface shows each face of the prototype mesh by way of a sheet."""
    mesh = instancing.mesh
    mapped = np.flatnonzero(instancing.on_sheet)
    wanted = max(POINTS_PER_SHEET_FACE * instancing.maps.starts[-1], MEASURE_POINTS // 4)
    counts = np.ceil(wanted * mesh.areas[mapped] / mesh.areas[mapped].sum() + 1e-9).astype(np.int64)
    faces = np.repeat(mapped, counts)
    rows, _ = instancing.to_prototypes(
        faces, np.random.default_rng(0).dirichlet([1, 1, 1], len(faces))
    )
    weights = np.repeat((mesh.areas * importance)[mapped] / counts, counts)
    return np.bincount(rows, weights, len(instancing.prototype_mesh.faces))


@dataclass(frozen=True, eq=False)
class PrototypeColours:
    """This colour function serves the faces `kept` of another's mesh, and then the sheets."""

    whole: ColourFunction
    kept: Array
    on_sheets: ColourFunction | None
    width: int

    def __call__(self, faces: Array, barycentrics: Array) -> Array:
        on_sheet = faces >= len(self.kept)
        if not on_sheet.any():
            return self.whole(self.kept[faces], barycentrics)
        values = np.zeros((len(faces), self.width), np.float32)
        if self.on_sheets is not None:
            values[on_sheet] = self.on_sheets(
                faces[on_sheet] - len(self.kept), barycentrics[on_sheet]
            )
        if not on_sheet.all():
            values[~on_sheet] = self.whole(self.kept[faces[~on_sheet]], barycentrics[~on_sheet])
        return values


class Figures(NamedTuple):
    psnr: dict[str, float]  # of each channel group, against the span of its range
    normal_degrees: float | None


@dataclass(frozen=True)
class SourceField:
    mesh: Mesh
    colour: ColourFunction
    channels: Channels
    material_weight: float = 1.0
    importance: Array | None = None  # (F,) relative weight of each face's error
    seamless_from: int | None = None  # the first face of the sheets
    vectors: int = 0
    ranges: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    # For a fit by look: the (C, n) weights at (C, n) values, and their (C,) means.
    sensitivity: Sensitivity | None = None
    typical_weights: Array | None = None
    clamps: bool = False  # whether errors are taken after the clamp to 0..1

    @staticmethod
    def of(mesh: Mesh, colour: ColourFunction, layout: Layout) -> "SourceField":
        return SourceField(
            mesh, colour, layout.channels, vectors=layout.vectors, ranges=layout.ranges
        )

    @property
    def layout(self) -> Layout:
        return Layout(self.channels, self.vectors, self.ranges)

    @property
    def width(self) -> int:
        return self.layout.width

    @property
    def clamped(self) -> int:
        return self.layout.scalar_width * self.clamps

    def values(self, faces: Array, barycentrics: Array) -> Array:
        values = checked_values(self.colour, faces, barycentrics)
        if values.shape[1] != self.width:
            raise HKTexError(
                f"The colour function returned {values.shape[1]} channels, not {self.width}."
            )
        values = self.layout.to_fitted(values)
        _check_range(values, self.layout)
        return values

    def on_prototypes(
        self, instancing: Instancing, on_sheets: ColourFunction | None = None
    ) -> "SourceField":
        """Return this field on the prototypes alone, each of which counts for all that show it.

        `on_sheets` gives the values on the sheets' triangles; without it they count for nothing.
        """
        if instancing.is_trivial:
            return self
        mesh, kept = instancing.prototype_mesh, instancing.prototype_faces
        importance = np.ones(len(self.mesh.areas)) if self.importance is None else self.importance
        on_surface = (self.mesh.areas + 1e-30) * importance * ~instancing.on_sheet
        masses = np.bincount(instancing.prototype_rows, on_surface, len(mesh.faces))
        if instancing.maps.sheets and on_sheets is not None:
            masses += _sheet_masses(instancing, importance)

        areas = mesh.areas * (mesh.scale / self.mesh.scale) ** 2 + 1e-30
        return replace(
            self,
            mesh=mesh,
            colour=PrototypeColours(self.colour, kept, on_sheets, self.width),
            importance=np.maximum(masses / areas, 1e-9),
            seamless_from=len(kept),
        )

    def channel_weights(self) -> Array:
        """Return the (C,) weights of the channels.

        Errors are summed over channels, and those of the first group add up to 1.
        """
        if self.typical_weights is not None:
            return self.typical_weights
        first_name, first_width = self.channels[0]
        weights = []
        for name, width in self.channels:
            channel = channel_named(name)
            listed = channel.weight if channel and channel.width == width else None
            weights += [1.0 if name == first_name else listed or self.material_weight] * width
        return np.array(weights, np.float32) / first_width

    @property
    def weighs_channels(self) -> bool:
        return self.sensitivity is not None or len(self.channels) > 1

    def weighted(self, point_weights: Array, targets: Array) -> Array:
        """Turn (1, n) weights of points into weights for their (C, n) targets.

        Nothing counts under zero alpha.
        """
        if self.sensitivity is not None:
            weights = point_weights * self.sensitivity(targets)
        elif not self.weighs_channels:
            return point_weights / np.float32(self.width)
        else:
            weights = point_weights * self.channel_weights()[:, None]
        alpha = channel_slices(self.channels).get("alpha")
        if alpha is not None:
            is_alpha = np.arange(self.width)[:, None] == alpha.start
            weights *= (targets[..., alpha, :] > 0) | is_alpha
        return weights

    def measure(self, sample: ColourFunction, seed: int = 0, share: float = 1) -> Figures:
        """Measure the surface PSNR of each channel group, at points that no fit has seen.

        A mesh that is only a `share` of its scene gets that share of the points.
        """
        count = max(round(share * MEASURE_POINTS), MEASURE_POINTS // 100)
        faces, barycentrics = self.mesh.random_points(count, np.random.default_rng([seed, 1]))
        wanted = self.values(faces, barycentrics)
        got = self.layout.to_fitted(sample(faces, barycentrics))
        squares = (got - wanted) ** 2
        slices = channel_slices(self.channels)
        visible = wanted[:, slices["alpha"].start] > 0 if "alpha" in slices else slice(None)
        figures = {}
        for name, columns in slices.items():
            counted = squares[:, columns] if name == "alpha" else squares[visible, columns]
            figures[name] = psnr(float(counted.mean(dtype=np.float64)) if counted.size else 0.0)
        if "normal" not in self.layout.vector_names:
            return Figures(figures, None)
        angles = degrees_between(got[visible, slices["normal"]], wanted[visible, slices["normal"]])
        return Figures(
            figures, float(np.sqrt((angles**2).sum(dtype=np.float64) / max(len(angles), 1)))
        )
