"""What a surface fit aims at: a colour function, and how much each value matters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hktex.channels import CHANNELS, Channels, channel_slices, total_width
from hktex.errors import HKTexError
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.limits import MAX_CHANNELS, check_limit

ColourFunction = Callable[[Array, Array], Array]
# Points behind every reported PSNR.
MEASURE_POINTS = 400_000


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
    low, high = values.min(initial=0), values.max(initial=1)
    if not np.isfinite(low + high):
        raise HKTexError("The colour function returned NaN or infinite values.")
    if low < -0.01 or high > 1.01:
        raise HKTexError(
            f"The colour function returned {low if low < -0.01 else high:g}. Values must be "
            "in 0..1."
        )
    return values


@dataclass(frozen=True)
class Goal:
    mesh: Mesh
    colour: ColourFunction
    channels: Channels
    material_weight: float = 1.0
    importance: Array | None = None  # (F,) relative weight of each face's error

    @property
    def width(self) -> int:
        return total_width(self.channels)

    def values(self, faces: Array, barycentrics: Array) -> Array:
        values = checked_values(self.colour, faces, barycentrics)
        if values.shape[1] != self.width:
            raise HKTexError(
                f"The colour function returned {values.shape[1]} channels, not {self.width}."
            )
        return values

    def on_prototypes(self, instancing: Instancing) -> "Goal":
        """The same aim on the prototypes alone, each of which counts for all that show it."""
        if len(instancing.instances) == 0:
            return self
        kept = instancing.prototype_faces
        areas = self.mesh.areas + 1e-30
        masses = np.bincount(
            instancing.prototype_rows, areas * (1 if self.importance is None else self.importance)
        )
        return replace(
            self,
            mesh=instancing.prototype_mesh,
            colour=lambda faces, barycentrics: self.colour(kept[faces], barycentrics),
            importance=masses / areas[kept],
        )

    def channel_weights(self) -> Array:
        """(C,) weights. Errors are summed over channels, and those of the first group add up to 1."""
        first_name, first_width = self.channels[0]
        weights = []
        for name, width in self.channels:
            listed = CHANNELS[name].weight if name in CHANNELS else None
            weights += [1.0 if name == first_name else listed or self.material_weight] * width
        return np.array(weights, np.float32) / first_width

    def weighted(self, point_weights: Array, targets: Array) -> Array:
        """Weights for (..., C, n) targets from (..., 1, n) ones; nothing counts under zero alpha."""
        if len(self.channels) == 1:
            return point_weights / np.float32(self.width)
        weights = point_weights * self.channel_weights()[:, None]
        alpha = channel_slices(self.channels).get("alpha")
        if alpha is not None:
            is_alpha = np.arange(self.width)[:, None] == alpha.start
            weights *= (targets[..., alpha, :] > 0) | is_alpha
        return weights

    def measure(self, sample: ColourFunction, seed: int = 0) -> dict[str, float]:
        """Surface PSNR of each channel group, at points that no fit has seen."""
        faces, barycentrics = self.mesh.random_points(
            MEASURE_POINTS, np.random.default_rng([seed, 1])
        )
        wanted = self.values(faces, barycentrics)
        squares = (sample(faces, barycentrics) - wanted) ** 2
        slices = channel_slices(self.channels)
        visible = wanted[:, slices["alpha"].start] > 0 if "alpha" in slices else slice(None)
        figures = {}
        for name, columns in slices.items():
            counted = squares[:, columns] if name == "alpha" else squares[visible, columns]
            figures[name] = psnr(float(counted.mean(dtype=np.float64)) if counted.size else 0.0)
        return figures
