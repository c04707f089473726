"""Turn a GLB's kernels into ordinary images, with its scene kept."""

from pathlib import Path

import numpy as np

from hktex.assets.light.emission import with_emitted_light
from hktex.assets.mesh_baking import Baking, drop_unused_materials, use_baked
from hktex.export import baking
from hktex.export.raster import new_layout
from hktex.gltf.document import Document
from hktex.gltf.kernel_meshes import has_kernels, read_kernel_meshes
from hktex.gltf.light import has_light, read_lighting
from hktex.gltf.rewriting import Rewriter
from hktex.gltf.to_model import scene_model
from hktex.models import open_document, read_model
from hktex.sources.model import SourceModel, checked_numbers
from hktex.utils.malformed import reading

LEAST_RESOLUTION = 128


def baked_glb(
    document: Document, resolution: int = 2048, margin: int = 8, antialias: bool = True
) -> bytes:
    """Return an ordinary GLB in which images take the kernels' place.

    The mesh with most kernels gets images of `resolution` pixels a side, and others fewer.
    """
    with reading(document.path):
        meshes = read_kernel_meshes(document)
        rewriter = Rewriter(document)
        most = max((kernels.texture.kernels for kernels in meshes.values()), default=0)
        for index, kernels in meshes.items():
            halvings = int(np.log2((most + 1) / (kernels.texture.kernels + 1)) / 2)
            side = max(resolution >> halvings, min(LEAST_RESOLUTION, resolution))
            layout = new_layout(kernels.texture.mesh, side)
            baked = baking.bake(kernels.texture, layout, side, margin, antialias)
            use_baked(rewriter, index, Baking(*kernels, layout), baked)
        if meshes and "materials" in rewriter.json:
            drop_unused_materials(rewriter)
        data = rewriter.to_bytes(core_images=True)
        if not has_light(document):
            return data
        root, textures, probes = read_lighting(document)
        unlit = Document(document.path, data)
        return with_emitted_light(unlit, textures, probes, root["knee"], resolution)


def without_kernels(document: Document) -> Document:
    """Return a document with any kernels baked to images."""
    is_plain = not has_kernels(document) and not has_light(document)
    return document if is_plain else Document(document.path, baked_glb(document))


def plain_document(path: Path) -> Document:
    """Open any model as a glTF document, with any kernels baked to images."""
    return without_kernels(open_document(path))


def plain_model(path: Path) -> SourceModel:
    """Read any model as `read_model` does, with any kernels baked to images."""
    if path.suffix.lower() not in (".gltf", ".glb"):
        return read_model(path)
    document = plain_document(path)
    with reading(path):
        return checked_numbers(scene_model(document, True))
