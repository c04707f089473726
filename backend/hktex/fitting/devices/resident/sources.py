"""Look up a source field's values and weights on the device."""

from dataclasses import dataclass
from typing import Any

import drjit as dr
import numpy as np

from hktex.channels import channel_slices, is_srgb
from hktex.look.source_field import ColourFunction, PrototypeColours, SourceField
from hktex.sources.jit_layers import JitLayers, Part, linear_values, load_layers, mapped_normal
from hktex.sources.sampler import Sampler
from hktex.utils.arrays import Array
from hktex.utils.jit import Backend, Float, UInt, between_corners, encode_srgb, row_at


@dataclass
class Materials:
    layers: list[JitLayers]
    normals: Float | None
    axes: Float | None


def _samplers(colour: ColourFunction) -> list[tuple[Sampler, Array]] | None:
    """Return the samplers behind a colour function, each with the faces that it serves in turn."""
    if type(colour) is Sampler:
        return [(colour, np.arange(len(colour.mesh.faces)))]
    if isinstance(colour, PrototypeColours) and type(colour.whole) is Sampler:
        sheets = [] if colour.on_sheets is None else _samplers(colour.on_sheets)
        return None if sheets is None else [(colour.whole, colour.kept), *sheets]
    return None


def load_materials(backend: Backend, field: SourceField) -> Materials | None:
    """Put a field's images on the device.

    Return None where only the host can work out the colour.
    """
    samplers = _samplers(field.colour)
    if samplers is None or samplers[0][0].layout != field.layout:
        return None
    if sum(len(faces) for _, faces in samplers) != len(field.mesh.faces):
        return None
    layers = [
        load_layers(
            backend,
            [Part(one.layers(name), one.face_materials, faces) for one, faces in samplers],
            3 if name in field.layout.vector_names else width,
        )
        for name, width in field.channels
    ]
    if not field.vectors:
        return Materials(layers, None, None)
    normals = np.concatenate([one.mesh.corner_normals[faces] for one, faces in samplers])
    axes = np.concatenate([one.mesh.axes[faces] for one, faces in samplers])
    return Materials(layers, backend.floats(normals), backend.floats(axes))


def _unit(vector: Any) -> Any:
    return vector * dr.rsqrt(dr.squared_norm(vector) + 1e-30)


def _lean(
    vector: Any, materials: Materials, layers: JitLayers, face: UInt, x: Float, y: Float
) -> list[Float]:
    """Return the lean of a normal map, as `sources/normal_maps.py` does."""
    shading = vector(between_corners(materials.normals, 3, face, x, y))
    normal = _unit(mapped_normal(layers, shading, face, x, y))
    shading = _unit(shading)
    x_axis, y_axis, flat = (vector(row_at(materials.axes, 3 * face + row, 3)) for row in range(3))
    cosine = dr.dot(normal, shading)
    facing = dr.dot(flat, shading)
    lean = normal - shading * cosine
    length = dr.maximum(cosine + 1, dr.norm(lean) + 1e-9)
    in_face = lean - shading * (dr.mulsign(dr.dot(lean, flat), facing) / (dr.abs(facing) + 1))
    return [dr.dot(in_face, axis) / length for axis in (x_axis, y_axis)]


def fitted_values(
    backend: Backend, field: SourceField, materials: Materials, face: UInt, x: Float, y: Float
) -> list[Float]:
    """Return the field's values at points, as `SourceField.values` does."""
    values = []
    for (name, _), layers in zip(field.channels, materials.layers, strict=True):
        if name in field.layout.vector_names:
            values += _lean(backend.Vector, materials, layers, face, x, y)
            continue
        low, high = field.ranges.get(name, (0, 1))
        for value in linear_values(layers, face, x, y):
            encoded = encode_srgb(dr.maximum(value, 0)) if is_srgb(name) else value
            values.append((dr.clip(encoded, low, high) - low) / (high - low))
    return values


def weighted(field: SourceField, plain: Float, targets: list[Float]) -> list[Float]:
    """Return the weight of each channel's error, as `SourceField.weighted` does."""
    if field.sensitivity is None:
        weights = field.channel_weights().tolist()
    else:
        weights = field.sensitivity.rows(targets, dr.maximum)
    alpha = channel_slices(field.channels).get("alpha")
    if alpha is None or not field.weighs_channels:
        return [plain * weight for weight in weights]
    shown = dr.select(targets[alpha.start] > 0, plain, 0)
    return [
        (plain if channel == alpha.start else shown) * weight
        for channel, weight in enumerate(weights)
    ]
