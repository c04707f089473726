"""Mitsuba textures that are Dr.Jit functions of a face and its barycentrics."""

from collections.abc import Callable
from functools import cache
from typing import Any

import drjit as dr

from hktex.channels import Layout, channel_slices, is_srgb
from hktex.rendering.variant import floats, jit_backend, mitsuba
from hktex.shading.jit import JitTable
from hktex.shading.table import Table
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.utils.jit import Float, Mask, UInt, between_corners, decode_srgb

# Linear values at (face, second barycentric, third barycentric, active). A normal comes in
# the mesh's coordinates, with any length.
Lookup = Callable[[UInt, Float, Float, Mask], list[Float]]


@cache
def _texture_class(variant: str) -> Any:
    mi = mitsuba(variant)

    class SurfaceTexture(mi.Texture):  # type: ignore[name-defined]
        """This texture is traced into the renderer's kernel once, so no ray ever calls Python."""

        def __init__(self, lookup: Lookup, is_normal: bool) -> None:
            super().__init__(mi.Properties())
            self.lookup = lookup
            self.is_normal = is_normal

        def eval(self, si: Any, active: Mask = True) -> Any:
            # On a shape without UVs, si.uv holds the barycentrics.
            values = self.lookup(si.prim_index, si.uv.x, si.uv.y, active)
            if self.is_normal:
                return mi.Color3f(0.5 + 0.5 * si.to_local(dr.normalize(mi.Vector3f(values))))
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


def as_texture(lookup: Lookup, is_normal: bool = False) -> Any:
    return _texture_class(mitsuba().variant())(lookup, is_normal)


def kernel_lookup(
    table: JitTable,
    columns: slice,
    srgb: bool,
    outlines: bool = False,
    limits: tuple[float, float] = (0, 1),
) -> Lookup:
    def lookup(face: UInt, x: Float, y: Float, active: Mask) -> list[Float]:
        values = table.evaluate(face, x, y, active, columns, outlines)
        # The clamp lets gradients through, or a value past it could never come back.
        clamped = [value + dr.detach(dr.clip(value, *limits) - value) for value in values]
        return [decode_srgb(value) if srgb else value for value in clamped]

    return lookup


def loaded(table: Table, instancing: Instancing) -> JitTable:
    result = JitTable(jit_backend(), instancing)
    result.load(table)
    return result


def normal_lookup(leans: Lookup, mesh: Mesh) -> Lookup:
    """Return a lookup that turns leans into normals, as surface/normals.py does."""
    mi = mitsuba()
    normals = floats(mesh.corner_normals)
    axes = floats(mesh.axes)

    def lookup(face: UInt, x: Float, y: Float, active: Mask) -> list[Float]:
        along, across = (dr.clip(value, -1, 1) for value in leans(face, x, y, active))
        shading = dr.normalize(mi.Vector3f(between_corners(normals, 3, face, x, y, active)))
        x_axis, y_axis, flat = (
            dr.gather(mi.Vector3f, axes, 3 * face + row, active) for row in range(3)
        )
        facing = dr.dot(flat, shading)
        in_face = x_axis * along + y_axis * across
        lean = in_face - (flat * dr.sign(facing) + shading) * (
            dr.dot(in_face, shading) / (1 + dr.abs(facing))
        )
        return list(2 * lean + shading * (1 - along * along - across * across))

    return lookup


def channel_lookup(
    table: JitTable, mesh: Mesh, layout: Layout, channel: str, outlines: bool = False
) -> Lookup:
    columns = channel_slices(layout.channels)[channel]
    if channel in layout.vector_names:
        return normal_lookup(
            lambda face, x, y, active: table.evaluate(face, x, y, active, columns), mesh
        )
    low, high = layout.ranges.get(channel, (0, 1))
    return kernel_lookup(table, columns, is_srgb(channel), outlines, (low, high))


def mitsuba_texture(table: Table, instancing: Instancing, layout: Layout, channel: str) -> Any:
    lookup = channel_lookup(loaded(table, instancing), instancing.mesh, layout, channel)
    return as_texture(lookup, is_normal=channel in layout.vector_names)
