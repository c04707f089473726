"""Tell the user when kernels serve a model badly, and what to try."""

import numpy as np

from hktex.notes import Note, NoteKind
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.arrays import Array

# Under this surface PSNR the loss shows at a normal viewing distance.
VISIBLE_LOSS = 30.0
# An image that covers the surface this many times over counts as tiled or shared.
REUSE = 2.0


def _image_reuse(source: SourceModel, faces: Array) -> float:
    """Return how often the most reused colour image is laid over these faces."""
    most = 0.0
    for index, material in enumerate(source.materials):
        layer = material.get("colour")
        if layer is not None and layer.uvs is not None:
            corners = layer.uvs[faces[source.face_materials[faces] == index]]
            first = corners[:, 1] - corners[:, 0]
            second = corners[:, 2] - corners[:, 0]
            most = max(
                most, np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]).sum() / 2
            )
    return float(most)


def _size_advice(source: SourceModel, texture: Texture, has_view: bool) -> str | None:
    size = len(texture.to_bytes())
    if not 0 < source.source_bytes < size:
        return None
    text = (
        f"The result ({size / 1000:.1f} KB) is larger than the source "
        f"({source.source_bytes / 1000:.1f} KB), as happens with tiny or palette images. "
        "Set a size limit or a target PSNR, or keep the image."
    )
    if has_view:
        return f"This look cannot be had in fewer bytes than the source. {text}"
    return text


def _quality_advice(source: SourceModel, texture: Texture) -> str | None:
    psnr = texture.report.psnr
    if psnr is None or psnr >= VISIBLE_LOSS:
        return None
    reuse = _image_reuse(source, texture.instancing.prototype_faces)
    cause = "It has more detail than this many kernels can hold."
    if reuse >= REUSE:
        cause = (
            f"Its image is tiled or shared about {reuse:.0f} times over, in a way that "
            "kernels cannot share at this size."
        )
    return (
        f"At {psnr:.1f} dB the result is visibly worse than the source. {cause} "
        "Try several times the kernels, or keep the image."
    )


def advice(source: SourceModel, texture: Texture, has_view: bool) -> list[Note]:
    """Return what to try if the texture is larger than its source, or visibly worse."""
    # A fit for a view has its verdict on the quality instead.
    texts = (
        _size_advice(source, texture, has_view),
        not has_view and _quality_advice(source, texture),
    )
    return [Note(text, NoteKind.ADVICE) for text in texts if text]
