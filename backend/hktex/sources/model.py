"""A UV-textured model."""

from dataclasses import dataclass

import numpy as np

from hktex.channels import BASIC, CHANNELS, channel_slices
from hktex.errors import HKTexError
from hktex.sources.layers import Layer
from hktex.sources.mipmaps import MipFilter
from hktex.sources.sampler import Sampler, listed_channel
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.colour import to_srgb

__all__ = ["Layer", "Sampler", "SourceModel"]

LEAST_SPAN = 1.5 / 255  # an input whose values span less than this is a constant
LEAST_PEAK = 4 / 255  # so is one that stays within this of its mean, as compression noise does
LEAST_SPREAD = 0.6 / 255  # provided that its root mean square deviation is under this
# Further out, a texel's number would overflow, and single precision holds no fraction of a tile.
MAX_VALUE = 1e9


def _constant(values: Array, is_vector: bool) -> list[float] | None:
    mean = np.zeros(2) if is_vector else values.mean(0, dtype=float)
    deviations = np.abs(values - mean)
    is_faint = deviations.max() < LEAST_PEAK and (deviations**2).mean(0).max() < LEAST_SPREAD**2
    is_flat = not is_vector and np.ptp(values, axis=0).max() <= LEAST_SPAN
    return [round(float(value), 4) for value in mean] if is_faint or is_flat else None


@dataclass(frozen=True)
class SourceModel:
    """A source model is a mesh with materials, each a mapping from channel group to layer."""

    mesh: Mesh
    face_materials: Array
    materials: list[dict[str, Layer]]
    source_bytes: int = 0  # of its images and UVs
    up: str = "Z"
    uvs: Array | None = None  # (F, 3, 2) of its first UV map
    notes: tuple[str, ...] = ()  # what its reader left out or had to guess
    kept_channels: frozenset[str] = frozenset()  # these are fitted even if they are constant

    @staticmethod
    def bare(mesh: Mesh, up: str, uvs: Array | None) -> "SourceModel":
        """Return a model of the geometry alone."""
        return SourceModel(mesh, np.zeros(len(mesh.faces), int), [{}], 0, up, uvs)

    def sampler(
        self, groups: tuple[str, ...] = ("colour",), mip_filter: MipFilter | None = None
    ) -> Sampler:
        """Return the colour function of some channel groups, through a filter if one is given."""
        return Sampler(self.mesh, self.face_materials, self.materials, groups, None, mip_filter)

    def textured_channels(self, face: int) -> list[str]:
        """Return the channels that have an image in the material of a face."""
        layers = self.materials[self.face_materials[face]]
        return [name for name, layer in layers.items() if layer.image is not None]

    def survey(self, share: float = 1) -> tuple[tuple[str, ...], dict[str, list[float]]]:
        """Return the groups that vary over the surface, colour always among them, and the others'
        values. A mesh that is only a `share` of its scene is looked at in fewer points.
        """
        present = {*BASIC, *(name for material in self.materials for name in material)}
        names = [name for name in CHANNELS if name in present] + sorted(present - set(CHANNELS))
        names.sort(key=lambda name: listed_channel(name).encoding == "vector")
        everything = self.sampler(tuple(names))
        values = everything(
            *self.mesh.random_points(
                max(round(50_000 * share**0.5), 2000), np.random.default_rng(0)
            )
        )
        varying, constants = [], {}
        for name, columns in channel_slices(everything.channels).items():
            channel = listed_channel(name)
            constant = _constant(values[:, columns], channel.encoding == "vector")
            default = (
                to_srgb(np.array(channel.default))
                if channel.encoding == "srgb"
                else channel.default
            )
            if name == "colour" or name in self.kept_channels or constant is None:
                varying.append(name)
            elif name in BASIC or name not in CHANNELS or not np.allclose(constant, default):
                constants[name] = constant
        return tuple(varying), constants


def checked_numbers(model: SourceModel) -> SourceModel:
    """Return the model, or raise if any of its UVs or colours is NaN or huge."""
    layers = [layer for material in model.materials for layer in material.values()]
    parts = [
        part for layer in layers for part in (layer.factor, layer.uvs, layer.tint, layer.cutoff)
    ]
    for part in {id(part): part for part in (*parts, model.uvs) if part is not None}.values():
        if not (np.abs(part) < MAX_VALUE).all():
            raise HKTexError("It has NaN, infinite or huge UVs or colours.")
    return model
