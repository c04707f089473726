"""A UV-textured model's channels as Dr.Jit functions, on the same UV-free shape as its kernels."""

import drjit as dr
import numpy as np

from hktex.channels import is_srgb
from hktex.rendering.texture import Lookup
from hktex.rendering.variant import backend_name, floats, mitsuba
from hktex.sources.jit_layers import Part, linear_values, load_layers, mapped_normal
from hktex.sources.model import SourceModel
from hktex.utils.colour import to_linear
from hktex.utils.jit import Backend, Float, Mask, UInt, between_corners


def source_lookup(source: SourceModel, channel: str) -> Lookup:
    """Return a lookup of a model's channel, filtered exactly as fitting filters it."""
    mi = mitsuba()
    sampler = source.sampler((channel,))
    part = Part(sampler.layers(channel), source.face_materials, np.arange(len(source.mesh.faces)))
    width = 3 if sampler.layout.vectors else sampler.layout.width
    layers = load_layers(Backend(backend_name()), [part], width)
    if sampler.layout.vectors:
        normals = floats(source.mesh.corner_normals)

        def normal(face: UInt, x: Float, y: Float, active: Mask) -> list[Float]:
            shading = mi.Vector3f(between_corners(normals, 3, face, x, y, active))
            return list(mapped_normal(layers, shading, face, x, y, active))

        return normal
    limits = np.array(sampler.layout.ranges.get(channel, (0.0, 1.0)))
    low, high = (to_linear(limits) if is_srgb(channel) else limits).tolist()
    return lambda *point: [dr.clip(value, low, high) for value in linear_values(layers, *point)]
