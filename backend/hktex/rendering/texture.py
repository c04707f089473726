"""Mitsuba textures that are Dr.Jit functions of a face and its barycentrics."""

from collections.abc import Callable
from functools import cache
from typing import Any

import drjit as dr
import numpy as np

from hktex.channels import is_srgb
from hktex.rendering.variant import jit_backend, mitsuba
from hktex.shading.jit import Float, JitTable, Mask, UInt
from hktex.shading.table import Table
from hktex.sources.lookup import full_scale
from hktex.sources.model import Layer, SourceModel, layer_of
from hktex.surface.instancing import Instancing

# Linear values at (face, second barycentric, third barycentric, active).
Lookup = Callable[[UInt, Float, Float, Mask], list[Float]]


def decode(encoded: Float) -> Float:
    """sRGB to linear light."""
    return dr.select(
        encoded <= 0.04045, encoded / 12.92, ((dr.maximum(encoded, 0.04045) + 0.055) / 1.055) ** 2.4
    )


def encode(linear: Float) -> Float:
    return dr.select(
        linear <= 0.0031308,
        linear * 12.92,
        1.055 * dr.maximum(linear, 0.0031308) ** (1 / 2.4) - 0.055,
    )


@cache
def _texture_class(variant: str) -> Any:
    mi = mitsuba(variant)

    class SurfaceTexture(mi.Texture):  # type: ignore[name-defined]
        """It is traced into the renderer's kernel once; no ray ever calls Python."""

        def __init__(self, lookup: Lookup) -> None:
            super().__init__(mi.Properties())
            self.lookup = lookup

        def eval(self, si: Any, active: Mask = True) -> Any:
            # On a shape without UVs, si.uv holds the barycentrics.
            values = self.lookup(si.prim_index, si.uv.x, si.uv.y, active)
            return mi.Color3f(*(values[index % len(values)] for index in range(3)))

        def eval_3(self, si: Any, active: Mask = True) -> Any:
            return self.eval(si, active)

        def eval_1(self, si: Any, active: Mask = True) -> Float:
            return dr.mean(self.eval(si, active))

        def mean(self) -> Float:
            return mi.Float(0.5)

        def to_string(self) -> str:
            return "HKTex[]"

    return SurfaceTexture


def as_texture(lookup: Lookup) -> Any:
    return _texture_class(mitsuba().variant())(lookup)


def kernel_lookup(table: JitTable, columns: slice, srgb: bool, outlines: bool = False) -> Lookup:
    def lookup(face: UInt, x: Float, y: Float, active: Mask) -> list[Float]:
        values = table.evaluate(face, x, y, active, columns, outlines)
        # The clamp lets gradients through, or a value past it could never come back.
        clamped = [value + dr.detach(dr.clip(value, 0, 1) - value) for value in values]
        return [decode(value) if srgb else value for value in clamped]

    return lookup


def loaded(table: Table, instancing: Instancing) -> JitTable:
    result = JitTable(jit_backend(), instancing)
    result.load(table)
    return result


def mitsuba_texture(table: Table, instancing: Instancing, columns: slice, channel: str) -> Any:
    return as_texture(kernel_lookup(loaded(table, instancing), columns, is_srgb(channel)))


def _wrapped(index: Any, size: int, mode: str) -> Any:
    if mode == "clamp":
        return dr.clip(index, 0, size - 1)
    period = size * (2 if mode == "mirror" else 1)
    index = (index % period + period) % period
    return dr.minimum(index, 2 * size - 1 - index)


def _layer_lookup(layer: Layer) -> Lookup:
    """A source layer, filtered exactly as fitting filters it."""
    mi = mitsuba()
    width = len(layer.factor)
    image, uvs, tint = (
        None if part is None else mi.Float(np.ascontiguousarray(part, np.float32).ravel())
        for part in (layer.image, layer.uvs, layer.tint)
    )

    def between_corners(
        array: Float, count: int, face: UInt, x: Float, y: Float, active: Mask
    ) -> list[Float]:
        corners = [
            [dr.gather(mi.Float, array, (3 * face + i) * count + column, active) for i in range(3)]
            for column in range(count)
        ]
        return [
            first + (second - first) * x + (third - first) * y for first, second, third in corners
        ]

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
            dr.clip(value, 0, 1)
            if layer.cutoff is None
            else dr.select(value >= layer.cutoff, 1.0, 0.0)
            for value in values
        ]

    return lookup


def source_lookup(source: SourceModel, channel: str) -> Lookup:
    """One channel group of a UV-textured model, on the same UV-free shape as its kernels."""
    mi = mitsuba()
    face_materials = mi.UInt32(source.face_materials.astype(np.uint32))
    layers = [_layer_lookup(layer_of(material, channel)) for material in source.materials]

    def lookup(face: UInt, x: Float, y: Float, active: Mask) -> list[Float]:
        material = dr.gather(mi.UInt32, face_materials, face, active)
        values: list[Float] = []
        for index, layer in enumerate(layers):
            layer_values = layer(face, x, y, (material == index) & active)
            values = [
                dr.select(material == index, new, old)
                for new, old in zip(layer_values, values or layer_values, strict=True)
            ]
        return values

    return lookup
