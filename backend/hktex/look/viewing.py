"""How one mesh is seen: what a fit needs to know of the views of its scene."""

from dataclasses import dataclass, replace

import numpy as np

from hktex.channels import channel_slices
from hktex.look.sensitivity import Sensitivity
from hktex.look.settings import LOOK
from hktex.look.source_field import SourceField
from hktex.surface.mesh import Mesh
from hktex.surface.visibility import visibility
from hktex.utils.arrays import Array

OPAQUE = 0.9  # the alpha from which a face hides others


@dataclass(frozen=True)
class Viewing:
    """A viewing says how a mesh is seen, alone or as a part of something larger."""

    diagonal: float | None = None  # the length that spans the view, in the mesh's units
    area_share: float = 1.0  # its part of the whole's area, with all its instances
    face_weights: Array | None = None  # (F,) each face's share of the pixels over that of the area
    harshness: float = 1.0  # a factor on the squared errors
    source_bytes: int = 0  # of the images that the kernels replace
    cheap_share: float = 0.4  # the part of those that a simple model's cheap kernels may take
    decodes_first: bool = False  # whether its viewer blends texels in linear light, as glTF asks
    zooms: Array | None = None  # (F,) from how many times closer a face is seen
    regions: Array | None = None  # (F,) numbers the faces that must reach the target together
    most_kernels: int | None = None  # where the source holds no more detail than so many can

    def pixel_side(self, mesh: Mesh, pixels: int) -> float:
        """Return a pixel's side, in the mesh's units, in a view of so many pixels across."""
        return (self.diagonal or diagonal_of(mesh)) / pixels

    def mean_visibility(self, mesh: Mesh) -> float:
        """Return the mesh's share of the pixels over its share of the area."""
        if self.face_weights is None:
            return 1.0
        return max(float(self.face_weights @ mesh.areas), LOOK.least_visibility)

    def on_faces(self, faces: Array) -> "Viewing":
        """Return the viewing of a mesh whose faces are these (F,) of ours."""
        names = "face_weights", "zooms", "regions"
        arrays = {name: getattr(self, name) for name in names}
        return replace(
            self, **{name: one[faces] for name, one in arrays.items() if one is not None}
        )


def diagonal_of(mesh: Mesh) -> float:
    """Return the diagonal of a mesh's bounding box, in its own units."""
    return float(np.linalg.norm(np.ptp(mesh.vertices, axis=0)))


def opaque_faces(field: SourceField, constants: dict[str, list[float]]) -> Array:
    """Return whether each of the (F,) faces hides what is behind it, judged at its centre."""
    faces = np.arange(len(field.mesh.faces))
    values = field.values(faces, np.full((len(faces), 3), 1 / 3))
    columns = channel_slices(field.channels)
    alpha, transmission = (
        values[:, columns[name].start]
        if name in columns
        else np.full(len(faces), (constants.get(name) or [default])[0])
        for name, default in (("alpha", 1.0), ("transmission", 0.0))
    )
    return alpha * (1 - transmission) > OPAQUE


def as_seen(
    field: SourceField, constants: dict[str, list[float]], up: str, viewing: Viewing
) -> SourceField:
    """Return the field with every error weighted by what it does to a picture."""
    seen = viewing.face_weights
    if seen is None:
        seen = visibility(field.mesh, opaque_faces(field, constants), up)
    importance = np.maximum(seen, LOOK.least_visibility)
    for factors in (field.importance, viewing.zooms, viewing.zooms):
        importance = importance * (1 if factors is None else factors)
    sensitivity = Sensitivity(field.layout, constants)
    count = int(np.clip(20_000 * viewing.area_share**0.5, 500, 20_000))
    faces, barycentrics = field.mesh.weighted_points(count, importance, np.random.default_rng(0))
    typical = sensitivity(field.values(faces, barycentrics).T).mean(1)
    return replace(field, importance=importance, sensitivity=sensitivity, typical_weights=typical)
