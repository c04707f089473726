"""A glTF scene as one mesh with materials."""

from pathlib import Path
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.gltf.document import KERNELS, Document
from hktex.gltf.material_reader import MaterialReader
from hktex.gltf.scene import Part, placed_normals, placed_triangles, read_parts, rows_and_faces
from hktex.sources.model import SourceModel, checked_numbers
from hktex.sources.readers.precision import read_mesh
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array


def read_gltf(path: Path, with_materials: bool) -> SourceModel:
    document = Document(path)
    if with_materials and KERNELS in document.json.get("extensionsUsed", ()):
        raise HKTexError(
            f'"{path.name}" holds kernels in place of images. Run `hktex bake` on it first.'
        )
    return scene_model(document, with_materials)


def _facing_out(
    parts: list[Part], vertices: Array, faces: Array, normals: Array | None
) -> Array | None:
    """Return the (V, 3) normals, or (F, 3, 3) ones if a mirrored part has none.

    A mirror reverses the winding, from which a mesh would make normals that point inwards.
    """
    mirrored = [np.linalg.det(np.nan_to_num(part.matrices[:, :3, :3])) < 0 for part in parts]
    pairs = list(zip(parts, mirrored, strict=True))
    if not any(own.any() and "NORMAL" not in part.attributes for part, own in pairs):
        return normals
    is_reversed = np.concatenate([own.repeat(len(part.faces)) for part, own in pairs])[:, None]
    made = Mesh(vertices, np.where(is_reversed, faces[:, ::-1], faces), normals).corner_normals
    return np.where(is_reversed[..., None], made[:, ::-1], made)


def scene_model(document: Document, with_materials: bool) -> SourceModel:
    parts = read_parts(document)
    if not parts:
        raise HKTexError(f'"{document.path.name}" has no triangles.')
    former = None
    if any(not np.array_equal(part.matrices, part.node_matrix[None]) for part in parts):
        by_node = [part._replace(matrices=part.node_matrix[None]) for part in parts]
        former = placed_triangles(document, by_node)
    vertices, faces = placed_triangles(document, parts)
    normals = _facing_out(parts, vertices, faces, placed_normals(document, parts))
    mesh = read_mesh(vertices, faces, normals, former)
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


def mesh_model(
    document: Document,
    entries: list[dict[str, Any]],
    mesh: Mesh,
    corners: list[Array] | None = None,
    materials: list[int | None] | None = None,
) -> SourceModel:
    """Lay the materials of one mesh's primitives on `mesh`, which has their triangles.

    If it has them in another order, `corners` holds, for each primitive, the (F, 3) places of its
    corners as 3 x face + corner. A primitive whose entry of `materials` is None is left plain.
    """
    parts = []
    for number, entry in enumerate(entries):
        rows, faces = rows_and_faces(document, entry)
        if corners is not None:
            faces = faces.ravel()[corners[number]]
        material = entry.get("material") if materials is None else materials[number]
        attributes = entry["attributes"] if materials is None or material is not None else {}
        parts.append(Part(attributes, material, rows, faces, np.eye(4)[None], np.eye(4), 0))
    return checked_numbers(parts_model(document, parts, mesh, True))
