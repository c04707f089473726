"""Values on one mesh, as they show on another that lies over it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hktex.channels import Layout
from hktex.sources.mipmaps import MipFilter
from hktex.sources.model import SourceModel
from hktex.sources.sampler import Picture
from hktex.surface.mesh import Mesh
from hktex.surface.overlay import Overlay
from hktex.utils.arrays import Array


class Field(Protocol):
    """A field gives channels over a mesh. It is a texture, or a model's sampler."""

    @property
    def mesh(self) -> Mesh: ...

    @property
    def layout(self) -> Layout: ...

    def sample_all(self, faces: Array, barycentrics: Array) -> Array: ...


class Overlaid:
    """This is a field, and a colour function, on the upper mesh of an overlay."""

    def __init__(self, field: Field, overlay: Overlay) -> None:
        self._field = field
        self._overlay = overlay
        self.mesh = overlay.over.mesh
        self.layout = field.layout
        self.channels = field.layout.channels

    def sample_all(self, faces: Array, barycentrics: Array) -> Array:
        beneath, weights = self._overlay.beneath(faces, barycentrics)
        values = self._field.sample_all(beneath, weights)
        if self.layout.vectors:
            leans = values[:, self.layout.scalar_width :]
            leans[:] = self._overlay.lifted(leans, beneath, faces)
        return values

    __call__ = sample_all

    def corner_keys(self) -> Array:
        """Return the keys of the corners beneath, where the field is a sampler."""
        sampler: Any = self._field
        count = len(self.mesh.faces)
        near_corners = np.tile(0.997 * np.eye(3) + 0.001, (count, 1))
        beneath, weights = self._overlay.beneath(np.arange(count).repeat(3), near_corners)
        return sampler.corner_keys()[beneath, weights.argmax(1)].reshape(-1, 3)

    def pictures(self) -> Iterator[Picture]:
        """Return no pictures, as none lies evenly on a face."""
        return iter(())


@dataclass(frozen=True, kw_only=True)
class SubdividedModel(SourceModel):
    """This model is a cage that shows what its subdivision shows, whose UVs are smoothed."""

    fine: SourceModel
    overlay: Overlay

    def sampler(
        self, groups: tuple[str, ...] = ("colour",), mip_filter: MipFilter | None = None
    ) -> Any:
        return Overlaid(self.fine.sampler(groups, mip_filter), self.overlay)

    def survey(self, share: float = 1) -> tuple[tuple[str, ...], dict[str, list[float]]]:
        return self.fine.survey(share)
