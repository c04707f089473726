"""Diffuse and specular colours as a base colour and a metallic value, by Khronos's conversion."""

from dataclasses import replace

import numpy as np
from PIL import Image

from hktex.sources.lookup import full_scale
from hktex.sources.model import Layer
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb

# What a dielectric reflects head-on.
DIELECTRIC = 0.04
_BRIGHTNESS = np.array([0.299, 0.587, 0.114], np.float32)


def _linear(layer: Layer, size: tuple[int, int]) -> Array:
    factor = np.array(layer.factor, np.float32)
    if layer.image is None:
        return factor[None, None]
    values = layer.image / np.float32(full_scale(layer.image))
    if values.shape[1::-1] != size:
        mode = Image.Resampling.NEAREST if layer.nearest else Image.Resampling.BILINEAR
        values = np.dstack(
            [np.asarray(Image.fromarray(values[..., i]).resize(size, mode)) for i in range(3)]
        )
    return (to_linear(values) if layer.srgb else values) * factor


def _convert(diffuse: Array, specular: Array) -> tuple[Array, Array]:
    """Solve diffuse = base (1 - m) (1 - D) / rest and specular = D (1 - m) + base m for m."""
    rest = 1 - specular.max(2, keepdims=True)
    dull, shiny = (np.sqrt(colour**2 @ _BRIGHTNESS)[..., None] for colour in (diffuse, specular))
    linear_term = dull * rest / (1 - DIELECTRIC) + shiny - 2 * DIELECTRIC
    root = np.sqrt(np.maximum(linear_term**2 - 4 * DIELECTRIC * (DIELECTRIC - shiny), 0))
    metallic = ((root - linear_term) / (2 * DIELECTRIC)).clip(0, 1) * (shiny > DIELECTRIC)
    from_diffuse = diffuse * rest / (1 - DIELECTRIC) / np.maximum(1 - metallic, 1e-6)
    from_specular = (specular - DIELECTRIC * (1 - metallic)) / np.maximum(metallic, 1e-6)
    return (from_diffuse + (from_specular - from_diffuse) * metallic**2).clip(0, 1), metallic


def to_metallic_roughness(
    diffuse: Layer, specular: Layer, faces: Array
) -> tuple[Layer, Layer] | None:
    """Return the colour and the metallic layer; None if the two images lie differently on `faces`."""
    images = [layer.image for layer in (diffuse, specular) if layer.image is not None]
    uvs = [layer.uvs[faces] for layer in (diffuse, specular) if layer.uvs is not None]
    if uvs and not np.array_equal(uvs[0], uvs[-1]):
        return None
    height, width = np.max([image.shape[:2] for image in images] or [(1, 1)], 0).tolist()
    colour, metallic = _convert(*(_linear(layer, (width, height)) for layer in (diffuse, specular)))
    if not images:
        return Layer(tuple(colour[0, 0].tolist())), Layer((float(metallic[0, 0, 0]),))
    placed = diffuse if diffuse.image is not None else specular
    colour, metallic = (
        np.round(part * 65535).astype(np.uint16) for part in (to_srgb(colour), metallic)
    )
    return (
        replace(placed, factor=(1.0,) * 3, image=colour, srgb=True),
        replace(placed, factor=(1.0,), image=metallic, srgb=False),
    )
