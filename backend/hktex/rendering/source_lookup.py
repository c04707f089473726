"""A UV-textured model's channels as Dr.Jit functions, on the same UV-free shape as its kernels."""

from dataclasses import replace
from typing import Any

import drjit as dr
import numpy as np

from hktex.channels import is_srgb
from hktex.rendering.texture import Lookup, between_corners, decode
from hktex.rendering.variant import floats, mitsuba
from hktex.shading.jit import Float, Mask, UInt
from hktex.sources.lookup import full_scale
from hktex.sources.model import Layer, SourceModel
from hktex.surface.mesh import Mesh
from hktex.utils.colour import to_linear


def _wrapped(index: Any, size: int, mode: str) -> Any:
    if mode == "clamp":
        return dr.clip(index, 0, size - 1)
    period = size * (2 if mode == "mirror" else 1)
    index = (index % period + period) % period
    return dr.minimum(index, 2 * size - 1 - index)


def _layer_lookup(layer: Layer, low: float, high: float) -> Lookup:
    """A source layer, filtered exactly as fitting filters it."""
    mi = mitsuba()
    width = len(layer.factor)
    image, uvs, tint = (
        None if part is None else floats(part) for part in (layer.image, layer.uvs, layer.tint)
    )

    def taps(coordinate: Float, size: int, mode: str) -> list[tuple[UInt, Float]]:
        position = coordinate * size - (0.0 if layer.nearest else 0.5)
        index = mi.Int32(dr.floor(position))
        share = (position - dr.floor(position)) * (not layer.nearest)
        return [
            (mi.UInt32(_wrapped(index + step, size, mode)), weight)
            for step, weight in enumerate((1 - share, share))
        ]

    def lookup(face: UInt, x: Float, y: Float, active: Mask) -> list[Float]:
        values = [mi.Float(factor) for factor in layer.factor]
        if layer.image is not None:
            (rows, columns, _) = layer.image.shape
            (u, v) = between_corners(uvs, 2, face, x, y, active)
            texels = [
                ((row * columns + column) * width, up * across / full_scale(layer.image))
                for row, up in taps(v, rows, layer.wrap[1])
                for column, across in taps(u, columns, layer.wrap[0])
            ]
            read = [
                sum(
                    dr.gather(mi.Float, image, at + channel, active) * weight
                    for at, weight in texels
                )
                for channel in range(width)
            ]
            values = [
                value * (decode(texel) if layer.srgb else texel)
                for value, texel in zip(values, read, strict=True)
            ]
        if tint is not None:
            values = [
                value * shade
                for value, shade in zip(
                    values, between_corners(tint, width, face, x, y, active), strict=True
                )
            ]
        values = [value + layer.offset for value in values]
        return [
            dr.clip(value, low, high)
            if layer.cutoff is None
            else dr.select(value >= layer.cutoff, 1.0, 0.0)
            for value in values
        ]

    return lookup


def _normal_lookup(layer: Layer, mesh: Mesh) -> Lookup:
    mi, normals = mitsuba(), floats(mesh.corner_normals)
    if layer.image is None:
        return lambda *point: between_corners(normals, 3, *point)
    texels = _layer_lookup(replace(layer, factor=(1.0,) * 3, offset=0), 0, 1)
    tangents = None if layer.tangents is None else floats(layer.tangents)

    def lookup(*point: Any) -> list[Float]:
        mapped = (2 * mi.Vector3f(texels(*point)) - 1) * mi.Vector3f(layer.factor)
        mapped.z += layer.offset
        if tangents is not None:
            normal = mi.Vector3f(between_corners(normals, 3, *point))
            *tangent, sign = between_corners(tangents, 4, *point)
            bitangent = dr.cross(normal, mi.Vector3f(tangent)) * sign
            mapped = mi.Vector3f(tangent) * mapped.x + bitangent * mapped.y + normal * mapped.z
        return list(mapped)

    return lookup


def source_lookup(source: SourceModel, channel: str) -> Lookup:
    mi, sampler = mitsuba(), source.sampler((channel,))
    face_materials = mi.UInt32(source.face_materials.astype(np.uint32))
    limits = np.array(sampler.layout.ranges.get(channel, (0.0, 1.0)))
    low, high = (to_linear(limits) if is_srgb(channel) else limits).tolist()
    layers = [
        _normal_lookup(layer, source.mesh)
        if sampler.layout.vectors
        else _layer_lookup(layer, low, high)
        for layer in sampler.layers(channel)
    ]

    def lookup(face: UInt, x: Float, y: Float, active: Mask) -> list[Float]:
        material = dr.gather(mi.UInt32, face_materials, face, active)
        values: list[Float] = []
        for index, layer in enumerate(layers):
            found = layer(face, x, y, (material == index) & active)
            values = [
                dr.select(material == index, new, old)
                for new, old in zip(found, values or found, strict=True)
            ]
        return values

    return lookup
