"""The rivals that people really use: the source images, resized and compressed to a size."""

import io
import lzma
import zlib
from dataclasses import replace

import numpy as np
from PIL import Image

from hktex.sources.model import SourceModel

# Each codec's chroma settings. WebP's lossy mode has only 4:2:0.
CODECS = {
    "PNG": [{"palette": False}, {"palette": True}],
    "JPEG": [
        {"subsampling": "4:2:0", "optimize": True},
        {"subsampling": "4:4:4", "optimize": True},
    ],
    "WEBP": [{"method": 5}],
    "AVIF": [{"subsampling": "4:2:0"}, {"subsampling": "4:4:4"}],
}
SCALES = 2.0 ** -np.arange(0, 7, 0.5)
UV_BITS = 13


def uv_bytes(model: SourceModel) -> int:
    """The UVs rounded to 13 bits, once for each corner of a seam, as differences, compressed."""
    uvs = np.zeros((len(model.mesh.faces), 3, 2))
    for index, material in enumerate(model.materials):
        if material:
            uvs[model.face_materials == index] = material["colour"].uvs[
                model.face_materials == index
            ]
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


def distinct_images(model: SourceModel) -> tuple[list[np.ndarray], list[int | None]]:
    """The colour images, and which of them each material in use has."""
    images, owners = [], []
    for index, material in enumerate(model.materials):
        image = material["colour"].image if material and index in model.face_materials else None
        if image is not None and not any(np.array_equal(image, own) for own in images):
            images.append(image)
        owners.append(
            next((number for number, own in enumerate(images) if np.array_equal(image, own)), None)
        )
    return images, owners


def with_images(
    model: SourceModel, images: list[np.ndarray], owners: list[int | None]
) -> SourceModel:
    pairs = zip(model.materials, owners, strict=True)
    return replace(
        model,
        materials=[
            {} if owner is None else {"colour": replace(own["colour"], image=images[owner])}
            for own, owner in pairs
        ],
    )


def _encode(image: Image.Image, codec: str, quality: int, options: dict) -> bytes:
    stream = io.BytesIO()
    if codec == "PNG":
        (
            image.quantize(2 + quality * 254 // 100, dither=Image.Dither.NONE)
            if options["palette"]
            else image
        ).save(stream, codec)
    else:
        image.save(stream, codec, quality=quality, **options)
    return stream.getvalue()


class CodecSearch:
    """The best resolution, chroma setting and quality of each codec for a number of bytes."""

    def __init__(self, model: SourceModel, score) -> None:
        self._model, self._score = model, score
        images, self._owners = distinct_images(model)
        self._images = [Image.fromarray(np.ascontiguousarray(own)) for own in images]
        self._resized, self._encoded = {}, {}

    def _files(self, codec: str, variant: int, scale: float, quality: int) -> list[bytes]:
        if scale not in self._resized:
            sizes = [
                tuple(max(round(side * scale), 1) for side in own.size) for own in self._images
            ]
            self._resized[scale] = [
                own.resize(size, Image.Resampling.LANCZOS)
                for own, size in zip(self._images, sizes, strict=True)
            ]
        key = codec, variant, scale, quality
        if key not in self._encoded:
            self._encoded[key] = [
                _encode(own, codec, quality, CODECS[codec][variant]) for own in self._resized[scale]
            ]
        return self._encoded[key]

    def _at_scale(self, codec: str, variant: int, scale: float, budget: int):
        low, high = -1, 101
        while high - low > 1:
            # The lowest quality first: a large picture mostly fails at once.
            middle = 0 if low < 0 else (low + high) // 2
            fits = sum(map(len, self._files(codec, variant, scale, middle))) <= budget
            low, high = (middle, high) if fits else (low, middle)
            if CODECS[codec][variant].get("palette") is False:
                break
        if low < 0:
            return None
        images = [
            np.asarray(Image.open(io.BytesIO(own)).convert("RGB"))
            for own in self._files(codec, variant, scale, low)
        ]
        model = with_images(self._model, images, self._owners)
        return self._score(model.sampler()), model

    def best(self, codec: str, budget: int):
        """(PSNR, model), or None if nothing fits. It climbs from small pictures until they stop
        gaining.
        """
        pixels, results = sum(own.width * own.height for own in self._images), []
        for variant in range(len(CODECS[codec])):
            own = []
            for scale in (
                scale for scale in SCALES[::-1] if pixels * scale**2 > budget / 8 or scale == 1
            ):
                result = self._at_scale(codec, variant, scale, budget)
                if result is None or own and result[0] < max(figure for figure, _ in own) - 0.1:
                    break
                own.append(result)
            results += own
        return max(results, key=lambda result: result[0], default=None)
