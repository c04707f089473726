"""One input of a material, and its values at surface points."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hktex.channels import Channel
from hktex.sources.lookup import look_up
from hktex.sources.mipmaps import MipFilter, Mips
from hktex.sources.normal_maps import leans_of
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb

MAX_FOLDED_VALUES = 2e8
# A thin line that is blurred falls under its cut-off and is lost, so cut-outs get a finer filter.
CUT_OUT_SHARE = 0.5


@dataclass(frozen=True)
class Layer:
    """A layer's value is offset + factor * image * tint, in linear light.

    With a `space` it is a normal map: the normal is factor * (2 image - 1), plus `offset` on z.
    """

    factor: tuple[float, ...]
    image: Array | None = None  # (H, W, width), bottom row first; uint8, uint16 or float32
    uvs: Array | None = None  # (F, 3, 2)
    srgb: bool = False  # how the image is encoded
    wrap: tuple[str, str] = ("repeat", "repeat")
    nearest: bool = False
    tint: Array | None = None  # (F, 3, width)
    cutoff: float | None = None  # makes the result 0 or 1
    offset: float = 0.0
    space: Literal["", "tangent", "object"] = ""
    tangents: Array | None = None  # (F, 3, 4), as in glTF; by default MikkTSpace's on `uvs`
    mips: Mips | None = None  # what a sampler reads in place of the image, for one view
    is_filtered: bool = False  # whether the image is already as the view shows it

    def stays_in_range(self) -> bool:
        """Return whether all its values are sure to be in 0..1."""
        ends = self.offset, self.offset + min(self.factor), self.offset + max(self.factor)
        is_float = self.image is not None and self.image.dtype.kind == "f"
        return not is_float and 0 <= min(ends) <= max(ends) <= 1


def layer_of(material: dict[str, Layer], name: str, channel: Channel) -> Layer:
    return material.get(name, Layer((channel.default,) * channel.width))


def filtered(layer: Layer, mip_filter: MipFilter, mesh: Mesh, faces: Array) -> Layer:
    """Return a layer whose (n,) faces read its image through a filter."""
    if layer.image is None or layer.uvs is None or layer.is_filtered:
        return layer
    if layer.cutoff is not None:
        mip_filter = replace(mip_filter, length=CUT_OUT_SHARE * mip_filter.length)
    image, srgb = layer.image, layer.srgb
    may_decode = mip_filter.decodes_first and srgb and image.dtype == np.uint8
    # Between texels of about a pixel, the way of blending does not show, and would only cost kernels.
    if may_decode and mip_filter.magnifies(image, mesh, layer.uvs, faces):
        image, srgb = mip_filter.pyramids.in_linear_light(image), False
    mips = mip_filter.mips(image, srgb, mesh, layer.uvs, faces)
    return replace(layer, image=image, srgb=srgb, mips=mips)


class PreparedImages:
    """This cache lays images out for the lookup, once for all the materials that share them."""

    def __init__(self) -> None:
        self._done: dict[Any, Array] = {}
        self._folded_values = 0

    def _folded(self, texels: Array, key: Any, factor: tuple[float, ...]) -> Array:
        """Return sRGB bytes times a linear factor, as 16 bits."""
        if (key, factor) not in self._done:
            curves = to_srgb(to_linear(np.arange(256)[:, None] / 255) * factor).clip(0, 1)
            table = np.round(curves * 65535).astype(np.uint16)
            self._done[key, factor] = table[texels, np.arange(len(factor))]
            self._folded_values += texels.size
        return self._done[key, factor]

    def prepared(self, layer: Layer, encode: bool) -> Layer:
        """Lay out a layer's image.

        A factor is folded into an sRGB image, which spares the curves at every point.
        """
        if layer.image is None:
            return layer
        factor = layer.factor
        mips = layer.mips
        texels = layer.image if mips is None else mips.texels.reshape(1, -1, layer.image.shape[2])
        key: Any = texels.ctypes.data, texels.shape, texels.strides
        foldable = encode and layer.srgb and set(factor) != {1.0} and texels.dtype == np.uint8
        if foldable and max(factor) <= 1 and self._folded_values + texels.size < MAX_FOLDED_VALUES:
            texels = self._folded(texels, key, factor)
            key = key, factor
            factor = (1.0,) * len(factor)
        if key not in self._done or not self._done[key].flags.c_contiguous:
            self._done[key] = np.require(texels, requirements=("C", "W"))
        image = self._done[key]
        if mips is not None:
            mips = mips._replace(texels=image.reshape(-1))
            height, width, _ = layer.image.shape
            image = image[0, : height * width].reshape(height, width, -1)
        uvs = np.ascontiguousarray(layer.uvs, np.float32)
        return replace(layer, image=image, uvs=uvs, factor=factor, mips=mips)


def _image_values(layer: Layer, faces: Array, barycentrics: Array) -> Array:
    if layer.image is None or layer.uvs is None:
        return np.ones((1, len(layer.factor)), np.float32)
    return look_up(
        layer.image, layer.uvs, layer.wrap, layer.nearest, faces, barycentrics, layer.mips
    )


def layer_leans(layer: Layer, mesh: Mesh, faces: Array, barycentrics: Array) -> Array:
    """Return (n, 2) or (1, 2) leans of a prepared layer."""
    if layer.image is None:
        return np.zeros((1, 2), np.float32)
    texels = _image_values(layer, faces, barycentrics)
    factor = np.array(layer.factor)
    decoding = np.array([2 * factor, [0, 0, layer.offset] - factor], np.float32)
    return leans_of(
        mesh,
        layer.tangents,
        faces,
        barycentrics,
        to_linear(texels) if layer.srgb else texels,
        decoding,
    )


def layer_values(
    layer: Layer, encode: bool, limits: tuple[float, float], faces: Array, barycentrics: Array
) -> Array:
    """Return (n, width) or (1, width) values of a prepared layer, sRGB if `encode`, within
    `limits`.
    """
    values = _image_values(layer, faces, barycentrics)
    if layer.image is not None:
        plain = set(layer.factor) == {1.0} and layer.tint is None and layer.cutoff is None
        if plain and not layer.offset and layer.srgb == encode and layer.image.dtype.kind != "f":
            return values
        if layer.srgb:
            values = to_linear(values)
    values = values * np.array(layer.factor, np.float32)
    if layer.tint is not None:
        values = values * np.einsum("nc,ncw->nw", barycentrics, layer.tint[faces])
    values += np.float32(layer.offset)
    if layer.cutoff is not None:
        return (values >= layer.cutoff).astype(np.float32)
    return (to_srgb(np.maximum(values, 0)) if encode else values).clip(*limits)
