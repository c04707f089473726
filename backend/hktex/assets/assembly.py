"""Write a converted GLB from the source's scene, the prepared meshes and their kernels."""

from collections import defaultdict
from typing import Any

import numpy as np

from hktex.assets import fallback
from hktex.assets.preparation import Prepared, Span, textured_channels
from hktex.gltf.document import Document, at
from hktex.gltf.kernel_meshes import EXTENSION, attach_kernels
from hktex.gltf.rewriting import Rewriter
from hktex.gltf.writer import put
from hktex.texture import Texture
from hktex.utils.arrays import Array

# By channel: its linear values summed by area, and last the area.
Totals = dict[str, Array]


def _fallback_totals(prepared: Prepared, span: Span, material: dict[str, Any]) -> Totals:
    """Return the totals of the inputs whose factors must stand in for a primitive's images."""
    source = prepared.source
    assert source is not None
    textured = textured_channels(source, span.faces[0])
    names = [name for name in textured if not name.endswith("normal")]
    if at(material, f"extensions.{fallback.GLOSSY}"):
        names += [name for name in ("colour", "roughness", "metallic") if name not in names]
    if not names:
        return {}
    totals = fallback.channel_totals(source.sampler(tuple(names)), span.faces)
    if "colour" in textured and "COLOR_0" in prepared.primitives[span.number].attributes:
        # The vertices hold the colour, so its factor is white.
        totals["colour"] = np.ones(4)
    return totals


def _make_fallback(material: dict[str, Any], totals: Totals) -> None:
    """Take the images out of a material, and set each one's factor to its mean."""
    fallback.remove_textures(material)
    material.get("extensions", {}).pop(fallback.GLOSSY, None)
    means = {name: sums[:-1] / sums[-1] for name, sums in totals.items()}
    if material.get("alphaMode") == "MASK" and "alpha" in means:
        # A mean under the cut-off would hide the whole surface.
        means["alpha"] = np.ones(1)
    fallback.set_factors(material, means)


def assemble(
    document: Document,
    meshes: dict[int, Prepared],
    textures: dict[int, Texture],
    replaced: set[int],
) -> Rewriter:
    """Return a rewriter that is ready to write the GLB. `replaced` materials lose their images.

    A mesh without a texture is written without kernels, which tells how much room they have.
    """
    rewriter = Rewriter(document)
    totals: dict[int, Totals] = defaultdict(dict)
    for mesh, prepared in meshes.items():
        entries = [entry for _, entry in rewriter.surfaces(mesh)]
        for entry, primitive in zip(entries, prepared.primitives, strict=True):
            rewriter.replace(entry, primitive)
        if prepared.source is None:
            continue
        texture = textures.get(mesh)
        if texture is not None:
            attach_kernels(rewriter.writer, mesh, texture)
        for span in prepared.spans():
            shown = textured_channels(prepared.source, span.faces[0])
            if texture is not None:
                shown = [name for name in shown if name in dict(texture.channels)]
            put(entries[span.number], EXTENSION + ".channels", dict.fromkeys(shown, 1))
            material = rewriter.json["materials"][span.material]
            sums = totals[span.material]
            for name, total in _fallback_totals(prepared, span, material).items():
                sums[name] = sums.get(name, 0) + total
    for index in replaced:
        _make_fallback(rewriter.json["materials"][index], totals[index])
    return rewriter
