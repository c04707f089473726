"""The last step of a conversion: write the source's scene with the chosen meshes and their kernels."""

from hktex.assets import fallback
from hktex.assets.analysis import Analysis
from hktex.assets.choice import Choice
from hktex.assets.factors import Factors
from hktex.assets.preparation import Prepared
from hktex.gltf import light
from hktex.gltf.compression import MESHOPT
from hktex.gltf.document import Document
from hktex.gltf.kernel_meshes import EXTENSION, attach_kernels
from hktex.gltf.rewriting import Rewriter
from hktex.gltf.scene import parent_scales, skeleton_spans
from hktex.gltf.writer import Meshopt, put
from hktex.texture import Texture
from hktex.utils.arrays import Array

MOTION_STEPS = 16  # to a pixel, of an animated translation
_MESHOPT: dict[str, Meshopt] = {"draco": "if it pays", "meshopt": "always", "none": "never"}


def _assemble(
    document: Document,
    meshes: dict[int, Prepared],
    textures: dict[int, Texture],
    replaced: set[int],
    factors: Factors,
) -> Rewriter:
    """Return a rewriter that is ready to write the GLB. `replaced` materials lose their images.

    A mesh without a texture is written without kernels, which tells how much room they have.
    """
    rewriter = Rewriter(document)
    for mesh, prepared in meshes.items():
        entries = [entry for _, entry in rewriter.surfaces(mesh)]
        for number, entry in enumerate(entries):
            rewriter.replace(entry, prepared.primitives[number])
            if prepared.has_fallback_light[number]:
                put(entry, light.EXTENSION, {"fallbackColours": True})
        if prepared.source is None:
            continue
        texture = textures.get(mesh)
        if texture is not None:
            attach_kernels(rewriter.writer, mesh, texture)
        for span in prepared.spans():
            shown = prepared.source.textured_channels(span.faces[0])
            if texture is not None:
                shown = [name for name in shown if name in dict(texture.channels)]
            put(entries[span.number], EXTENSION + ".channels", dict.fromkeys(shown, 1))
    for index in replaced:
        material = rewriter.json["materials"][index]
        fallback.remove_textures(material)
        material.get("extensions", {}).pop(fallback.GLOSSY, None)
        fallback.set_factors(material, factors.of(index))
    return rewriter


def _tolerances(analysis: Analysis) -> dict[int, float]:
    """Return how far each node's animated translation may be off, in its parent's units."""
    steps = analysis.options.fit.view_pixels * MOTION_STEPS * analysis.options.finer
    # Some exporters leave a skinned mesh a hundred times larger than its joints will show it.
    length = min([*analysis.reference.views.diagonals, *skeleton_spans(analysis.document)]) / steps
    scales = parent_scales(analysis.document)
    return {node: length / scale for node, scale in scales.items() if scale > 0}


def write_glb(
    choice: Choice,
    textures: dict[int, Texture],
    image_errors: Array | None = None,
    lighting: light.Lighting | None = None,
) -> tuple[bytes, list[str]]:
    """Return the GLB, and notes on what it leaves out or needs.

    `image_errors` may bound the error that each material's images add.
    """
    analysis = choice.analysis
    originals = analysis.sharing.originals.items()
    rewriter = _assemble(
        analysis.document,
        {mesh: choice.prepared[first] for mesh, first in originals},
        {mesh: textures[first] for mesh, first in originals if first in textures},
        choice.replaced,
        choice.factors,
    )
    rewriter.new_images = analysis.images.new_images(set(choice.kept), image_errors)
    if lighting is not None:
        light.write_lighting(rewriter.writer, lighting)
    meshopt = _MESHOPT[analysis.options.codec]
    if analysis.options.plain:
        rewriter.make_plain()
    data = rewriter.to_bytes(analysis.options.plain, _tolerances(analysis), meshopt)
    if meshopt == "if it pays" and MESHOPT[0] in rewriter.json["extensionsUsed"]:
        rewriter.notes.append(
            "Meshopt compresses its morph targets or animations. hktex-three loads that decoder "
            "itself; any other page must be given it."
        )
    return data, rewriter.notes
