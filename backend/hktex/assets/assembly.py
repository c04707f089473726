"""Write a converted GLB from the source's scene, the prepared meshes and their kernels."""

from hktex.assets import fallback
from hktex.assets.factors import Factors
from hktex.assets.preparation import Prepared, textured_channels
from hktex.gltf.document import Document
from hktex.gltf.kernel_meshes import EXTENSION, attach_kernels
from hktex.gltf.rewriting import Rewriter
from hktex.gltf.writer import put
from hktex.texture import Texture


def assemble(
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
    for index in replaced:
        material = rewriter.json["materials"][index]
        fallback.remove_textures(material)
        material.get("extensions", {}).pop(fallback.GLOSSY, None)
        fallback.set_factors(material, factors.of(index))
    return rewriter
