"""Say what a look is: the view for which it holds, the PSNR that it takes, and that in words."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hktex.channels import channel_slices
from hktex.errors import HKTexError
from hktex.fitting.quality.sensitivity import Sensitivity
from hktex.fitting.source_field import SourceField
from hktex.surface.mesh import Mesh
from hktex.surface.visibility import visibility
from hktex.utils.arrays import Array

USUAL_PIXELS = 1024  # that the model's diagonal spans at the closest view
SAME_LOOK = 40.0  # dB from which a lit picture of a calm model looks the same
# A busy model hides more. Its look is this many dB above what an ordinary picture of its source,
# at one sample a pixel, gets against a supersampled one; but never under the least.
BUSY_MARGIN = 2.0
LEAST_LOOK = 34.0
# One object of a scene may be this many dB under its own look, if the whole picture has its look.
OBJECT_SLACK = 1.5
# An estimate this many dB under the look still counts as the same, and as close down to the second.
SAME_WITHIN = 2.0
CLOSE_WITHIN = 6.0
# What is hidden now may show when the model moves.
LEAST_VISIBILITY = 0.08
LEAST_VIEW_SHARE = 1 / 3  # of the view, that small objects span between them
# A mark stands out from plain ground by this much in a channel. However small they are, the marks
# on a surface count as this part of it between them.
MARK_CONTRAST = 0.12
LEAST_MARK_SHARE = 0.02
PEER_SIZE = 2.0  # an object up to this many times as large as another is its peer


class QualityLevel(NamedTuple):
    """A level is a PSNR, and a count of kernels that is too cheap to be worth saving."""

    psnr: float  # for a calm model
    least_kernels: int  # these keep a simple model sharp closer up
    least_without_view: int  # likewise, where nobody has said from how close it is seen


LEVELS = {
    "low": QualityLevel(SAME_LOOK - 5, 500, 1500),
    "medium": QualityLevel(SAME_LOOK, 1500, 5000),
    "high": QualityLevel(SAME_LOOK + 4, 6000, 12_000),
}


@dataclass(frozen=True)
class Viewing:
    """A viewing says how a mesh is seen, alone or as a part of something larger."""

    diagonal: float | None = None  # the length that spans the view, in the mesh's units
    area_share: float = 1.0  # its part of the whole's area, with all its instances
    face_weights: Array | None = None  # (F,) in place of the mesh's own visibility
    harshness: float = 1.0  # a factor on the squared errors
    source_bytes: int = 0  # of the images that the kernels replace
    cheap_share: float = 0.4  # the part of those that a simple model's cheap kernels may take
    decodes_first: bool = False  # whether its viewer blends texels in linear light, as glTF asks

    def pixel_side(self, mesh: Mesh, pixels: int) -> float:
        """Return a pixel's side, in the mesh's units, in a view of so many pixels across."""
        return (self.diagonal or diagonal_of(mesh)) / pixels

    def mean_visibility(self, mesh: Mesh) -> float:
        """Return the mesh's share of the pixels over its share of the area."""
        if self.face_weights is None:
            return 1.0
        return max(float(self.face_weights @ mesh.areas), LEAST_VISIBILITY)


def diagonal_of(mesh: Mesh) -> float:
    """Return the diagonal of a mesh's bounding box, in its own units."""
    return float(np.linalg.norm(np.ptp(mesh.vertices, axis=0)))


def closer_views(sizes: Array, counts: Array) -> Array:
    """Return (M,) factors, at most 1, on the length that spans the view of each of M objects.

    A prop on a large floor is looked at from closer than the floor is. So an object and all that
    are not much larger must together span a part of the view. `sizes` are their diagonals, against
    the scene's, and `counts` say how often each is there.
    """
    order = np.argsort(sizes)
    squares = np.cumsum((counts * sizes**2)[order])
    last_peer = np.searchsorted(sizes[order], PEER_SIZE * sizes, "right") - 1
    return np.clip(np.sqrt(squares[last_peer]) / LEAST_VIEW_SHARE, 1e-9, 1)


def with_closer_views(meshes: list[Mesh], viewings: list[Viewing]) -> list[Viewing]:
    """Return the viewings of a scene's meshes, with the small ones seen from closer."""
    own = [diagonal_of(mesh) for mesh in meshes]
    wholes = [viewing.diagonal or size for viewing, size in zip(viewings, own, strict=True)]
    diagonals = closer_views(np.divide(own, wholes), np.ones(len(own))) * wholes
    pairs = zip(viewings, diagonals.tolist(), strict=True)
    return [replace(viewing, diagonal=diagonal) for viewing, diagonal in pairs]


def mark_weights(values: Array) -> Array:
    """Return (n,) factors on the squared errors of probes that show (n, C) values.

    A label on a plain wall could vanish without harm to the PSNR, but the eye goes straight to it.
    """
    is_mark = (np.abs(values - np.median(values, 0)) > MARK_CONTRAST).any(1)
    return np.where(is_mark, max(LEAST_MARK_SHARE * len(values) / max(is_mark.sum(), 1), 1), 1)


def level_named(quality: str) -> QualityLevel:
    if not isinstance(quality, str) or quality.lower() not in LEVELS:
        raise HKTexError(f'There is no quality "{quality}". Use "low", "medium" or "high".')
    return LEVELS[quality.lower()]


def same_look(aliasing_psnr: float) -> float:
    """Return the PSNR from which a model looks the same, given that of its ordinary picture."""
    return float(np.clip(aliasing_psnr + BUSY_MARGIN, LEAST_LOOK, SAME_LOOK))


def verdict(lead: float, pixels: int) -> str:
    """Put into words by how many dB an estimate leads its look, in a view of so many pixels."""
    view = f"{pixels:,} pixels across"
    if lead >= -SAME_WITHIN:
        return f"It looks the same as its source, up to {view}."
    if lead >= -CLOSE_WITHIN:
        return f"At {view} it is close to its source, but its finest detail is softer."
    return (
        f"At {view} it looks painted beside its source. Choose a higher quality or a larger size."
    )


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
