"""A glTF scene as one mesh with materials."""

from pathlib import Path

import numpy as np

from hktex.errors import HKTexError
from hktex.gltf.document import KERNELS, Document
from hktex.gltf.material_reader import MaterialReader
from hktex.gltf.scene import Part, placed_normals, placed_triangles, read_parts
from hktex.sources.model import SourceModel
from hktex.sources.readers.precision import read_mesh
from hktex.surface.mesh import Mesh


def read_gltf(path: Path, with_materials: bool) -> SourceModel:
    document = Document(path)
    if with_materials and KERNELS in document.json.get("extensionsUsed", ()):
        raise HKTexError(
            f'"{path.name}" holds kernels in place of images. Run `hktex bake` on it first.'
        )
    return scene_model(document, with_materials)


def scene_model(document: Document, with_materials: bool) -> SourceModel:
    parts = read_parts(document)
    if not parts:
        raise HKTexError(f'"{document.path.name}" has no triangles.')
    former = None
    if any(not np.array_equal(part.matrices, part.node_matrix[None]) for part in parts):
        by_node = [part._replace(matrices=part.node_matrix[None]) for part in parts]
        former = placed_triangles(document, by_node)
    mesh = read_mesh(*placed_triangles(document, parts), placed_normals(document, parts), former)
    return parts_model(document, parts, mesh, with_materials)


def parts_model(
    document: Document, parts: list[Part], mesh: Mesh, with_materials: bool
) -> SourceModel:
    """Lay the parts' materials on `mesh`, which has their faces in their order."""
    reader = MaterialReader(document, parts, mesh)
    if not with_materials:
        return SourceModel.bare(mesh, "Y", reader.layout())
    numbers = {index: number for number, index in enumerate(reader.used)}
    face_materials = np.repeat(
        [numbers[part.material] for part in parts], [part.face_count for part in parts]
    )
    materials = [reader.layers(index) for index in reader.used]
    source_bytes = document.image_bytes + reader.uv_bytes
    return SourceModel(
        mesh, face_materials, materials, source_bytes, "Y", notes=tuple(reader.notes)
    )
