"""GLBs that a viewer without decompressors, or a page, can be given."""

from pathlib import Path
from typing import Any

import numpy as np

from hktex.channels import Baked
from hktex.gltf.document import KERNELS, Document, at
from hktex.gltf.from_model import local_origin, placed_upright
from hktex.gltf.kernel_meshes import EXTENSION, kernel_files
from hktex.gltf.light import has_light, read_lighting, write_lighting
from hktex.gltf.material_writer import SLOTS, plain_material
from hktex.gltf.primitive_writer import write_primitive
from hktex.gltf.primitives import Primitive
from hktex.gltf.rewriting import Rewriter
from hktex.gltf.writer import GlbWriter, put
from hktex.texture import Texture
from hktex.utils.malformed import reading


def decompressed(document: Document) -> bytes:
    """Return one file with plain geometry and no AVIF or KTX2 images. Its kernels stay."""
    with reading(document.path):
        rewriter = Rewriter(document)
        for index, data in kernel_files(document).items():
            mesh = rewriter.json["meshes"][index]
            put(mesh, EXTENSION + ".bufferView", rewriter.writer.view(data))
            if (faces := at(document.entry("meshes", index), EXTENSION + ".faces")) is not None:
                put(
                    mesh,
                    EXTENSION + ".faces",
                    rewriter.writer.other_accessor(document.stored(faces)),
                )
            for source, entry in rewriter.surfaces(index):
                if (given := at(source, EXTENSION)) is not None:
                    put(entry, EXTENSION, given)
        if has_light(document):
            write_lighting(rewriter.writer, read_lighting(document))
        return rewriter.to_bytes(core_images=True)


def texture_glb(texture: Texture, path: Path) -> bytes:
    """Return a GLB of one texture on its mesh."""
    writer = GlbWriter()
    mesh = texture.mesh
    header = texture.header
    shown = {name: 1 for name, _ in texture.channels if name in SLOTS}
    # A viewer switches a feature off where its factor is 0.
    constants = header.constants | {
        name: [0.5] for name in shown if name not in texture.layout.vector_names
    }
    material: dict[str, Any] = {"doubleSided": True} | plain_material(
        writer, {}, Baked({}, {}), constants
    )
    entry = {
        "material": writer.add("materials", material),
        "extensions": {KERNELS: {"channels": shown}},
    }
    origin = local_origin(mesh)
    normals = np.where(mesh.corner_normals.any(2, keepdims=True), mesh.corner_normals, [0, 0, 1])
    corners = {"POSITION": mesh.vertices[mesh.faces] - origin, "NORMAL": normals}
    arrays = {name: values.reshape(-1, 3).astype(np.float32) for name, values in corners.items()}
    write_primitive(
        writer, Primitive(np.arange(mesh.faces.size).reshape(-1, 3), arrays).weld(), entry
    )
    index = placed_upright(writer, header.up, [entry], origin, path.stem)
    is_exact = np.array_equal(arrays["POSITION"], mesh.vertices[mesh.faces].reshape(-1, 3))
    put(
        writer.json["meshes"][index],
        EXTENSION + ".bufferView",
        writer.view(texture.to_bytes(not is_exact)),
    )
    writer.json["extensionsUsed"] = [KERNELS, *material.get("extensions", ())]
    return writer.to_bytes()
