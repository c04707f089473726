"""One input of all materials, looked up in Dr.Jit as `layers.py` does it.

Materials differ in data alone, so one compiled kernel serves every model.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import drjit as dr
import numpy as np

from hktex.sources.layers import Layer
from hktex.sources.lookup import CLAMP, MIRROR, WRAP_MODES, full_scale
from hktex.sources.mipmaps import Mips
from hktex.utils.arrays import Array
from hktex.utils.jit import (
    Backend,
    Float,
    Mask,
    UInt,
    as_float,
    as_uint,
    at,
    between_corners,
    decode_srgb,
    row_at,
)

# Columns of a material's whole numbers, and of its real ones. Its factors follow the latter.
FIRST_WORD, COLUMNS, ROWS, DEPTH, LOG_BYTES, WRAP_U, WRAP_V, NEAREST, SRGB, IN_TANGENTS = range(10)
FORMAT_WIDTH = 10
SCALE, OFFSET, CUTOFF, FACTORS = range(4)
NO_CUTOFF = -1e30
_WHITE = np.ones((1, 1, 1), np.float32)


class Part(NamedTuple):
    """A part is some faces of a model, with a prepared layer for each of its materials."""

    layers: list[Layer]
    face_materials: Array
    faces: Array


@dataclass
class JitLayers:
    width: int
    materials: UInt
    formats: UInt
    numbers: Float
    words: UInt  # all the images' bytes
    uvs: Float
    tints: Float | None
    tangents: Float | None


def _per_corner(parts: list[Part], name: str, width: int, default: float) -> Array | None:
    if all(getattr(layer, name) is None for part in parts for layer in part.layers):
        return None
    blocks = []
    for layers, face_materials, faces in parts:
        block = np.full((len(faces), 3, width), default, np.float32)
        for material, layer in enumerate(layers):
            if (given := getattr(layer, name)) is not None:
                rows = np.flatnonzero(face_materials[faces] == material)
                block[rows] = given[faces[rows]]
        blocks.append(block)
    return np.concatenate(blocks)


def _numbers(layer: Layer, width: int) -> list[float]:
    """Return a layer's row of real numbers."""
    factors = np.array(layer.factor)[np.minimum(np.arange(width), len(layer.factor) - 1)]
    cutoff = NO_CUTOFF if layer.cutoff is None else layer.cutoff
    scale = 0 if layer.image is None else 1 / full_scale(layer.image)
    return [scale, layer.offset, cutoff, *factors]


def load_layers(backend: Backend, parts: list[Part], width: int) -> JitLayers:
    """Put one input of all materials on the device.

    The parts' faces are numbered in turn. A normal map has a `width` of 3.
    """
    formats: list[list[int]] = []
    numbers, images, materials = [], [], []
    first_words: dict[Any, int] = {}
    used = 0
    for part in parts:
        # Each mip level of each material gets a row, as if it were a material of its own.
        rows = np.zeros(len(part.faces), np.int64)
        for material, layer in enumerate(part.layers):
            image = _WHITE if layer.image is None else layer.image
            texels, levels, face_levels = layer.mips or Mips.of(image)
            own = part.face_materials[part.faces] == material
            own_levels = (
                face_levels[part.faces[own]] if len(face_levels) else np.zeros(own.sum(), int)
            )
            read, ranks = np.unique(own_levels, return_inverse=True)
            rows[own] = len(formats) + ranks
            for start, columns, height in levels[read]:
                level = texels[start : start + height * columns * image.shape[2]]
                key = level.ctypes.data, level.shape
                if key not in first_words:
                    first_words[key] = used
                    images += [level.view(np.uint8), np.zeros(-level.nbytes % 4, np.uint8)]
                    used += -(-level.nbytes // 4)
                size = first_words[key], columns, height, image.shape[2], image.itemsize // 2
                flags = layer.nearest, layer.srgb, layer.tangents is not None
                formats.append([*size, *map(WRAP_MODES.index, layer.wrap), *flags])
                numbers.append(_numbers(layer, width))
        materials.append(rows)
    uvs, tints, tangents = (
        None if (array := _per_corner(parts, *wanted)) is None else backend.floats(array)
        for wanted in (("uvs", 2, 0), ("tint", width, 1), ("tangents", 4, 0))
    )
    return JitLayers(
        width,
        backend.uints(np.concatenate(materials)),
        backend.uints(np.array(formats)),
        backend.floats(np.array(numbers)),
        backend.uints(np.concatenate(images).view(np.uint32)),
        uvs,
        tints,
        tangents,
    )


def _taps(coordinate: Float, size: UInt, mode: UInt, nearest: Mask) -> list[tuple[UInt, Float]]:
    signed = dr.int32_array_t(type(size))
    count = signed(size)
    position = coordinate * as_float(size) - dr.select(nearest, 0.0, 0.5)
    floor = dr.floor(position)
    share = dr.select(nearest, 0.0, position - floor)
    period = dr.maximum(dr.select(mode == MIRROR, 2 * count, count), 1)
    taps = []
    for step, weight in enumerate((1 - share, share)):
        index = signed(floor) + step
        cyclic = (index % period + period) % period
        wrapped = dr.minimum(cyclic, 2 * count - 1 - cyclic)
        taps.append(
            (as_uint(dr.select(mode == CLAMP, dr.clip(index, 0, count - 1), wrapped)), weight)
        )
    return taps


def _stored(layers: JitLayers, form: list[UInt], element: UInt, active: Mask) -> Float:
    log_bytes = form[LOG_BYTES]
    word = at(layers.words, form[FIRST_WORD] + (element >> (2 - log_bytes)), active)
    bits = word >> 8 * (element << log_bytes & 3)
    whole = as_float(bits & dr.select(log_bytes == 0, type(word)(0xFF), 0xFFFF))
    return dr.select(log_bytes == 2, dr.reinterpret_array(type(whole), word), whole)


def _texels(
    layers: JitLayers, face: UInt, x: Float, y: Float, active: Mask
) -> tuple[list[Float], list[UInt], list[Float]]:
    """Return the image in linear light, or 1 where there is none; and the material's two rows."""
    material = at(layers.materials, face, active)
    form = row_at(layers.formats, material, FORMAT_WIDTH, active)
    numbers = row_at(layers.numbers, material, FACTORS + layers.width, active)
    if layers.uvs is None:
        return [1.0] * layers.width, form, numbers
    u, v = between_corners(layers.uvs, 2, face, x, y, active)
    nearest = form[NEAREST] != 0
    across = _taps(u, form[COLUMNS], form[WRAP_U], nearest)
    taps = [
        ((row * form[COLUMNS] + column) * form[DEPTH], up * right)
        for row, up in _taps(v, form[ROWS], form[WRAP_V], nearest)
        for column, right in across
    ]
    texels = []
    for channel in range(layers.width):
        place = dr.minimum(form[DEPTH] - 1, channel)
        texel = numbers[SCALE] * sum(
            _stored(layers, form, first + place, active) * weight for first, weight in taps
        )
        texel = dr.select(form[SRGB] != 0, decode_srgb(texel), texel)
        texels.append(dr.select(numbers[SCALE] == 0, 1.0, texel))
    return texels, form, numbers


def linear_values(
    layers: JitLayers, face: UInt, x: Float, y: Float, active: Mask = True
) -> list[Float]:
    """Return a layer's linear values, which are not yet held within any limits."""
    texels, _, numbers = _texels(layers, face, x, y, active)
    values = [texel * factor for texel, factor in zip(texels, numbers[FACTORS:], strict=True)]
    if layers.tints is not None:
        tints = between_corners(layers.tints, layers.width, face, x, y, active)
        values = [value * tint for value, tint in zip(values, tints, strict=True)]
    cutoff = numbers[CUTOFF]
    values = [value + numbers[OFFSET] for value in values]
    return [
        dr.select(cutoff > NO_CUTOFF / 2, dr.select(value >= cutoff, 1.0, 0.0), value)
        for value in values
    ]


def mapped_normal(
    layers: JitLayers, shading: Any, face: UInt, x: Float, y: Float, active: Mask = True
) -> Any:
    """Return the normal, of any length, given the vector that lies between the corners' normals."""
    vector = type(shading)
    texels, form, numbers = _texels(layers, face, x, y, active)
    mapped = (2 * vector(texels) - 1) * vector(numbers[FACTORS:]) + vector(0, 0, numbers[OFFSET])
    if layers.tangents is not None:
        *tangent, sign = between_corners(layers.tangents, 4, face, x, y, active)
        bitangent = dr.cross(shading, vector(tangent)) * sign
        framed = vector(tangent) * mapped.x + bitangent * mapped.y + shading * mapped.z
        mapped = dr.select(form[IN_TANGENTS] != 0, framed, mapped)
    return dr.select(numbers[SCALE] == 0, shading, mapped)
