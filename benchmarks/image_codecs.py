"""The rivals that people really use, as an expert would run them.

Each image has its unused texels filled in, and gets its own size, quality and options: those with
which the whole model's surface error is least for its bytes.
"""

import io
import itertools
import lzma
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps
from scipy import ndimage

from hktex.channels import CHANNELS
from hktex.sources.lookup import full_scale
from hktex.sources.model import SourceModel
from hktex.sources.readers.images import decode_image

UV_BITS = 13
SCALES = 1, 0.71, 0.5, 0.35, 0.25, 0.125, 0.06
POINTS = 60_000


def _saved(image: Image.Image, kind: str, **options: object) -> bytes:
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()


def _plain_avif(image: Image.Image, quality: int, speed: int) -> bytes:
    options = {"subsampling": "4:4:4", "max_threads": 1, "advanced": {"tune": "psnr"}}
    return _saved(image, "AVIF", quality=quality, speed=speed, **options)


@lru_cache(16)
def _untinted(mode: str, size: tuple[int, int], pixels: bytes) -> Image.Image:
    """Pillow's AVIF encoder rounds chroma down, which tints a picture green by about one level.

    So each pixel is given as the neighbouring colour that comes back closest to it.
    """
    wanted = np.asarray(Image.frombytes(mode, size, pixels), np.int16)
    best = wanted.copy()
    least = np.full(wanted.shape[:2], np.inf)
    for shift in itertools.product((0, 1), (0, -1), (0, 1)):
        given = (wanted[..., :3] + shift).clip(0, 255).astype(np.uint8)
        back = Image.open(io.BytesIO(_plain_avif(Image.fromarray(given), 100, 10)))
        errors = ((np.asarray(back, np.float32) - wanted[..., :3]) ** 2).sum(2)
        best[errors < least, :3] = given[errors < least]
        least = np.minimum(errors, least)
    return Image.fromarray(best.astype(np.uint8))


def avif(image: Image.Image, quality: int, speed: int = 6) -> bytes:
    if image.mode != "L":
        image = _untinted(image.mode, image.size, image.tobytes())
    return _plain_avif(image, quality, speed)


def webp(image: Image.Image, quality: int) -> bytes:
    return _saved(image, "WEBP", quality=quality, method=5, exact=True)


def lossless_webp(image: Image.Image, colours: int | None) -> bytes:
    if colours and image.mode != "RGBA":
        palette = image.convert("RGB").quantize(
            colours, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE
        )
        image = palette.convert("RGB")
    return _saved(image, "WEBP", lossless=True, method=4, exact=True)


def jpeg_xl(image: Image.Image, quality: int) -> bytes:
    import pillow_jxl  # noqa: F401

    return _saved(image, "JXL", quality=quality, lossless=quality == 100, effort=7)


def ktx2(image: Image.Image, quality: int) -> bytes:
    """Basis Universal: UASTC at the top, and ETC1S below."""
    import alktx2

    return alktx2.encode_bytes_to_ktx2(
        _saved(image, "PNG"),
        codec="uastc" if quality == 100 else "etc1s",
        quality=quality,
        srgb=True,
        mime="image/png",
    )


Encoder = Callable[[Image.Image, Any], bytes]
# Each encoder's settings, from its smallest files to its best.
CODECS: dict[str, dict[Encoder, tuple]] = {
    "AVIF": {avif: (20, 40, 55, 70, 82, 92, 96, 100)},
    "WebP": {webp: (20, 45, 70, 82, 92, 97, 100), lossless_webp: (8, 16, 32, 64, 128, 256, None)},
    "JPEG XL": {jpeg_xl: (25, 50, 72, 85, 92, 97, 99, 100)},
    "KTX2": {ktx2: (20, 45, 70, 95, 100)},
}


@cache
def encoded(
    encoder: Encoder, setting: object, mode: str, size: tuple[int, int], pixels: bytes
) -> bytes:
    """Remembered, since a colour image competes twice: alone, and in its whole material."""
    return encoder(Image.frombytes(mode, size, pixels), setting)


def uv_bytes(model: SourceModel) -> int:
    """The UVs rounded to 13 bits, once for each corner of a seam, as differences, compressed."""
    uvs = np.zeros((len(model.mesh.faces), 3, 2))
    for index, material in enumerate(model.materials):
        mapped = [layer.uvs for layer in material.values() if layer.image is not None]
        for layer_uvs in mapped[:1]:
            uvs[model.face_materials == index] = layer_uvs[model.face_materials == index]
    rows = np.column_stack(
        [model.mesh.welded.ravel(), np.round(uvs.reshape(-1, 2) * 2**UV_BITS)]
    ).astype(np.int64)
    # In the order of first use. Which corners share a UV is not charged.
    steps = np.diff(
        rows[np.sort(np.unique(rows, axis=0, return_index=True)[1]), 1:], axis=0, prepend=0
    )
    planes = (
        np.ascontiguousarray(np.where(steps < 0, -2 * steps - 1, 2 * steps).astype("<u4"))
        .view(np.uint8)
        .reshape(-1, 8)
        .T.tobytes()
    )
    return min(len(zlib.compress(planes, 9)), len(lzma.compress(planes)))


class Use(NamedTuple):
    """A layer that reads some columns of an image."""

    material: int
    channel: str
    first_column: int


class Choice(NamedTuple):
    size: int
    error: float
    data: bytes


def _root(image: np.ndarray) -> np.ndarray:
    while isinstance(image.base, np.ndarray) and image.base.ndim == 3:
        image = image.base
    return image


def _filled(pixels: np.ndarray, used: np.ndarray) -> np.ndarray:
    """With the unused texels a smooth continuation of the others, which costs a codec least."""
    if used.all() or min(used.shape) < 2 or not used.any():
        return pixels
    size = used.shape[1] // 2, used.shape[0] // 2

    def resized(planes: np.ndarray, to: tuple[int, int], how: Image.Resampling) -> np.ndarray:
        return np.dstack(
            [
                np.asarray(Image.fromarray(plane).resize(to, how))
                for plane in np.moveaxis(planes.astype(np.float32), 2, 0)
            ]
        )

    sums = resized(np.dstack([pixels * used[..., None], used]), size, Image.Resampling.BOX)
    coarse = _filled(sums[..., :-1] / np.maximum(sums[..., -1:], 1e-6), sums[..., -1] > 0)
    return np.where(
        used[..., None], pixels, resized(coarse, used.shape[::-1], Image.Resampling.BILINEAR)
    )


class SourceImage:
    def __init__(self, model: SourceModel, uses: list[Use], groups: tuple[str, ...]) -> None:
        self._model = model
        self.uses = uses
        layers = [model.materials[use.material][use.channel] for use in uses]
        self._columns = sorted(
            {
                use.first_column + step
                for use, layer in zip(uses, layers, strict=True)
                for step in range(layer.image.shape[2])
            }
        )
        pixels = np.zeros((*layers[0].image.shape[:2], 4), np.float32)
        used = np.zeros(pixels.shape[:2], bool)
        faces, weights = model.mesh.random_points(2_000_000, np.random.default_rng(0))
        for use, layer in zip(uses, layers, strict=True):
            pixels[..., use.first_column : use.first_column + layer.image.shape[2]] = (
                layer.image * (255 / full_scale(layer.image))
            )
            own = model.face_materials[faces] == use.material
            u, v = np.einsum("nc,ncd->dn", weights[own], layer.uvs[faces[own]]) % 1
            used[(v * (len(used) - 1)).astype(int), (u * (used.shape[1] - 1)).astype(int)] = True
        used = ndimage.binary_dilation(used, iterations=2 + len(used) // 512)
        filled = np.round(_filled(pixels[..., self._columns], used)).astype(np.uint8)
        # One column is stored as grey, and two as red and green.
        self._image = Image.fromarray(
            filled[..., 0]
            if len(self._columns) == 1
            else np.dstack([filled, filled[..., :1] * 0])[..., : max(3, len(self._columns))]
        )
        self._groups = tuple(name for name in groups if any(use.channel == name for use in uses))
        self._weights = (
            np.concatenate(
                [[CHANNELS[name].weight or 0.25] * CHANNELS[name].width for name in self._groups]
            )
            / 3
        )
        self._points = model.mesh.random_points(POINTS, np.random.default_rng(9))
        self._wanted = model.sampler(self._groups)(*self._points)

    def swapped(self, model: SourceModel, data: bytes) -> SourceModel:
        pixels = decode_image(data, "rival")
        materials = [dict(material) for material in model.materials]
        for material, channel, first in self.uses:
            layer = materials[material][channel]
            start = self._columns.index(first)
            materials[material][channel] = replace(
                layer, image=pixels[..., start : start + layer.image.shape[2]]
            )
        return replace(model, materials=materials)

    def _choice(self, data: bytes) -> Choice:
        got = self.swapped(self._model, data).sampler(self._groups)(*self._points)
        return Choice(len(data), float(((got - self._wanted) ** 2).mean(0) @ self._weights), data)

    def choices(self, codec: str, most_bytes: int) -> list[Choice]:
        """Those on the lower convex hull of size and error, smallest first."""
        tried: list[Choice] = []
        for scale in SCALES:
            image = ImageOps.scale(
                self._image, max(scale, 4 / min(self._image.size)), Image.Resampling.LANCZOS
            )
            pixels = image.tobytes()
            least_error = self._choice(_saved(image, "PNG", compress_level=0)).error
            # No file of this scale can beat one that is smaller, and better than its lossless copy.
            limit = min([most_bytes, *(one.size for one in tried if one.error < least_error)])
            for encoder, settings in CODECS[codec].items():
                for setting in settings:
                    data = encoded(encoder, setting, image.mode, image.size, pixels)
                    tried.append(self._choice(data))
                    if len(data) > limit:
                        break
        hull = [min(tried)]
        while better := [
            one for one in tried if one.error < hull[-1].error and one.size > hull[-1].size
        ]:
            hull.append(
                max(
                    better,
                    key=lambda one: (hull[-1].error - one.error) / (one.size - hull[-1].size),
                )
            )
        return hull


def source_images(model: SourceModel, groups: tuple[str, ...]) -> list[SourceImage]:
    uses: dict[int, list[Use]] = {}
    for index, material in enumerate(model.materials):
        for name, layer in material.items():
            if name in groups and layer.image is not None and index in model.face_materials:
                root = _root(layer.image)
                first = (
                    (layer.image.ctypes.data - root.ctypes.data) // root.itemsize % root.shape[2]
                )
                uses.setdefault(id(root), []).append(Use(index, name, first))
    return [SourceImage(model, own, groups) for own in uses.values()]


class Rival:
    """One codec on one model."""

    def __init__(
        self, model: SourceModel, images: list[SourceImage], codec: str, most_bytes: int
    ) -> None:
        self._model = model
        self._images = images
        self._hulls = [image.choices(codec, most_bytes) for image in self._images]

    def around(self, budget: int) -> list[tuple[int, SourceModel]]:
        """The best sizes and models just under and just over a budget; none if nothing is under."""
        ranks = [0] * len(self._hulls)
        sets = []
        while not sets or sets[-1][0] <= budget:
            chosen = [hull[rank] for hull, rank in zip(self._hulls, ranks, strict=True)]
            sets.append((sum(one.size for one in chosen), chosen))
            gains = [
                (hull[rank].error - hull[rank + 1].error) / (hull[rank + 1].size - hull[rank].size)
                if rank + 1 < len(hull)
                else 0
                for hull, rank in zip(self._hulls, ranks, strict=True)
            ]
            if not any(gains):
                break
            ranks[int(np.argmax(gains))] += 1
        if sets[0][0] > budget:
            return []
        found = []
        for size, chosen in sets[-2:]:
            model = self._model
            for image, one in zip(self._images, chosen, strict=True):
                model = image.swapped(model, one.data)
            found.append((size, model))
        return found
