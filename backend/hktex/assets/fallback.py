"""What a viewer without the extension shows: each input's mean, and the colour at the vertices."""

from typing import Any

import numpy as np

from hktex.channels import CHANNELS, channel_slices, is_srgb
from hktex.gltf.document import at
from hktex.gltf.material_reader import texture_paths
from hktex.gltf.material_writer import SLOTS, STRENGTH
from hktex.gltf.primitives import Primitive
from hktex.gltf.writer import put
from hktex.sources.overlaid import Field
from hktex.sources.sampler import Sampler
from hktex.utils.arrays import Array, row_numbers
from hktex.utils.colour import to_linear

GLOSSY = "KHR_materials_pbrSpecularGlossiness"
COLOUR_LEVELS = 24  # steps of each sRGB channel
SMOOTH_VERTICES = 3000  # vertices that earn one more round of smoothing
_WEIGHTS = (
    np.array([[4, 1, 1], [1, 4, 1], [1, 1, 4], [10, 1, 1], [1, 10, 1], [1, 1, 10]])
    / np.repeat([6, 12], 3)[:, None]
)


def _around_corners(sampler: Field, faces: Array) -> Array:
    """Return the (n, 3, C) values near each corner of these faces."""
    values = sampler.sample_all(faces.repeat(len(_WEIGHTS)), np.tile(_WEIGHTS, (len(faces), 1)))
    return values.reshape(len(faces), 2, 3, -1).mean(1)


def vertex_colours(primitive: Primitive, sampler: Field, faces: Array) -> Array:
    """Return (V, 3) linear colours as bytes.

    Vertices at one place get one colour, so none is split.
    """
    numbers = row_numbers(list(primitive.positions.T))
    corners = numbers[primitive.faces]
    areas = sampler.mesh.areas[faces, None] + 1e-20
    colours = _around_corners(sampler, faces)[..., :3]
    weights = np.bincount(corners.ravel(), areas.repeat(3))
    for _ in range(1 + min(numbers.max() // SMOOTH_VERTICES, 4)):
        sums = [
            np.bincount(corners.ravel(), (colours[..., axis] * areas).ravel()) for axis in range(3)
        ]
        smooth = np.stack(sums, 1) / weights[:, None]
        colours = smooth[corners].mean(1, keepdims=True).repeat(3, 1)
    levels = np.round(smooth.clip(0, 1) * COLOUR_LEVELS) / COLOUR_LEVELS
    return np.round(to_linear(levels) * 255).astype(np.uint8)[numbers]


def channel_totals(sampler: Sampler, faces: Array) -> dict[str, Array]:
    """Return, by channel, the linear values summed by area, and last the area."""
    areas = sampler.mesh.areas[faces] * sampler.mesh.scale**2 + 1e-30
    values = _around_corners(sampler, faces).mean(1)
    return {
        name: np.r_[
            areas @ (to_linear(values[:, columns]) if is_srgb(name) else values[:, columns]),
            areas.sum(),
        ]
        for name, columns in channel_slices(sampler.channels).items()
    }


def remove_textures(material: dict[str, Any]) -> None:
    for path in list(texture_paths(material)):
        parent, _, key = path.rpartition(".")
        del (at(material, parent) if parent else material)[key]


def set_factors(material: dict[str, Any], values: dict[str, Array]) -> None:
    """Set a material's factors from each channel's linear value."""
    for name, value in values.items():
        slot = SLOTS.get(name)
        if slot is None or not slot.texture or slot.factor.startswith(slot.texture):
            continue
        value = value / slot.unit
        if name == "emission" and (value.max() > 1 or at(material, STRENGTH) is not None):
            put(material, STRENGTH, float(max(value.max(), 1)))
            value = value / max(value.max(), 1)
        is_bounded = CHANNELS[name].bounded or name in ("colour", "emission")
        # A viewer switches a feature off where its factor is 0.
        numbers = [float(f"{number:.4g}") for number in value.clip(1e-4, 1 if is_bounded else None)]
        if name in ("colour", "alpha"):
            whole = list(at(material, slot.factor, [1] * 4))
            whole[slot.first_factor : slot.first_factor + len(numbers)] = numbers
            numbers = whole
        put(material, slot.factor, numbers if len(numbers) > 1 else numbers[0])
