"""Compress one mesh's geometry, and lay its materials on the triangles as a reader will get them.

Kernels belong to one exact mesh, so the geometry is final before the fit begins.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.assets import fallback
from hktex.gltf.document import Document, at
from hktex.gltf.kernel_meshes import joint_mesh
from hktex.gltf.material_reader import texture_paths, uv_set
from hktex.gltf.primitives import (
    Primitive,
    QuantisationGrid,
    compressed,
    matching_corners,
    non_degenerate_faces,
    quantised,
    read_primitive,
)
from hktex.gltf.scene import Part, materials_of, rows_and_faces, surfaces_of
from hktex.gltf.to_model import parts_model
from hktex.sources.model import SourceModel, checked_numbers
from hktex.utils.arrays import Array


class Span(NamedTuple):
    """A span is one primitive whose material kernels replace."""

    number: int  # among the mesh's triangle primitives
    material: int
    faces: Array  # (n,) its faces in the mesh that is fitted


class Prepared(NamedTuple):
    """This is one mesh, ready to be fitted and written."""

    primitives: list[Primitive]
    materials: list[int | None]  # of each primitive, where kernels replace it
    source: SourceModel | None  # on the primitives' triangles, if kernels replace any
    origins: Array  # (F,) each triangle's number among those of the source's primitives

    def spans(self) -> list[Span]:
        faces = _face_ranges(self.primitives)
        return [
            Span(number, material, faces[number])
            for number, material in enumerate(self.materials)
            if material is not None
        ]


def _face_ranges(primitives: list[Primitive]) -> list[Array]:
    """Return the faces that each primitive has in the mesh of them all."""
    counts = [len(primitive.faces) for primitive in primitives]
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _unneeded(document: Document, entry: dict[str, Any], is_replaced: bool) -> set[str]:
    """Return the names of a primitive's attributes that no remaining image needs."""
    indices = [] if is_replaced else materials_of(entry)
    materials = [document.entry("materials", index) for index in indices]
    textures = [(material, path) for material in materials for path in texture_paths(material)]
    # Sets are numbered without gaps, so all up to the last one in use must stay.
    last_set = max((uv_set(at(material, path)) for material, path in textures), default="")
    unneeded = {
        name for name in entry["attributes"] if name.startswith("TEXCOORD") and name > last_set
    }
    own = document.entry("materials", entry["material"]) if "material" in entry else {}
    if at(own, "extensions.KHR_materials_anisotropy"):
        return unneeded - {"TEXCOORD_0"}
    if not any("ormalTexture" in path for _, path in textures):
        unneeded.add("TANGENT")
    return unneeded


def _source(
    document: Document,
    entries: list[dict[str, Any]],
    primitives: list[Primitive],
    corners: list[Array],
    materials: list[int | None],
) -> SourceModel:
    """Lay the materials on the primitives.

    `corners` holds, for each primitive, the (F, 3) places of its corners in its entry's triangles.
    """
    parts = []
    for entry, chosen, material in zip(entries, corners, materials, strict=True):
        rows, faces = rows_and_faces(document, entry)
        attributes = {} if material is None else entry["attributes"]
        parts.append(
            Part(attributes, material, rows, faces.ravel()[chosen], np.eye(4)[None], np.eye(4), 0)
        )
    return checked_numbers(parts_model(document, parts, joint_mesh(primitives), True))


def textured_channels(source: SourceModel, face: int) -> list[str]:
    """Return the channels that kernels replace in the material of a face."""
    layers = source.materials[source.face_materials[face]]
    return [name for name, layer in layers.items() if layer.image is not None]


def _cleaned(primitive: Primitive, grid: QuantisationGrid) -> tuple[Primitive, Array]:
    """Quantise and weld a primitive. Also return the (F, 3) old places of its corners."""
    primitive = quantised(primitive, grid).weld()
    kept = non_degenerate_faces(primitive)
    if len(kept) == 0:
        # glTF has no empty primitives.
        kept = np.arange(1)
    cleaned = replace(primitive, faces=primitive.faces[kept]).weld()
    return cleaned, 3 * kept[:, None] + np.arange(3)


def _with_fallback_colours(primitives: list[Primitive], source: SourceModel) -> list[Primitive]:
    sampler = source.sampler()
    coloured = []
    for primitive, faces in zip(primitives, _face_ranges(primitives), strict=True):
        if "colour" in textured_channels(source, faces[0]):
            colours = fallback.vertex_colours(primitive, sampler, faces)
            primitive = replace(primitive, attributes=primitive.attributes | {"COLOR_0": colours})
        coloured.append(primitive)
    return coloured


def prepare(document: Document, mesh: int, replaced: set[int], diagonal: float | None) -> Prepared:
    """Prepare a mesh on which kernels take the place of the `replaced` materials' images.

    `diagonal` is that of the scene, in the mesh's units.
    """
    entries = surfaces_of(document, mesh)
    originals = [read_primitive(document, entry) for entry in entries]
    grid = QuantisationGrid.around(originals, diagonal)
    plain, corners, materials = [], [], []
    for entry, original in zip(entries, originals, strict=True):
        is_replaced = entry.get("material") in replaced
        cleaned, places = _cleaned(original.without(_unneeded(document, entry, is_replaced)), grid)
        plain.append(cleaned)
        corners.append(places)
        materials.append(entry["material"] if is_replaced else None)
    if not any(len(non_degenerate_faces(primitive)) for primitive in plain):
        materials = [None] * len(entries)
    is_fitted = any(material is not None for material in materials)
    if is_fitted:
        plain = _with_fallback_colours(plain, _source(document, entries, plain, corners, materials))

    packed = [compressed(primitive, grid) for primitive in plain]
    for number, (before, after) in enumerate(zip(plain, packed, strict=True)):
        is_reordered = after.draco and not after.targets
        if is_reordered:
            corners[number] = corners[number].ravel()[matching_corners(before, after, grid)]
    origins = [
        faces[places[:, 0] // 3]
        for faces, places in zip(_face_ranges(originals), corners, strict=True)
    ]
    source = _source(document, entries, packed, corners, materials) if is_fitted else None
    return Prepared(packed, materials, source, np.concatenate(origins))
