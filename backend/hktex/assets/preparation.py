"""Compress one mesh's geometry, and lay its materials on the triangles as a reader will get them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.assets import fallback
from hktex.assets.kernel_meshes import joint_mesh
from hktex.assets.primitives import (
    Lattice,
    Primitive,
    compressed,
    matching_corners,
    read_primitive,
    rounded,
    solid_faces,
)
from hktex.sources.model import SourceModel
from hktex.sources.readers.gltf import parts_model
from hktex.sources.readers.gltf_data import Document, at
from hktex.sources.readers.gltf_materials import texture_paths, uv_set
from hktex.sources.readers.gltf_scene import Part, rows_and_faces, surfaces_of
from hktex.sources.readers.models import checked_numbers
from hktex.utils.arrays import Array

_VARIANTS = "extensions.KHR_materials_variants.mappings"


class Prepared(NamedTuple):
    primitives: list[Primitive]
    materials: list[int | None]  # of each primitive, where kernels replace it
    source: SourceModel | None  # on the primitives' triangles, if kernels replace any
    origins: Array  # each triangle's number among those of the source's primitives


def materials_of(entry: dict[str, Any]) -> list[int]:
    return [
        holder["material"] for holder in (entry, *at(entry, _VARIANTS, ())) if "material" in holder
    ]


def _unneeded(document: Document, entry: dict[str, Any], is_replaced: bool) -> set[str]:
    materials = (
        [] if is_replaced else [document.entry("materials", index) for index in materials_of(entry)]
    )
    paths = [(material, path) for material in materials for path in texture_paths(material)]
    needed = {uv_set(at(material, path)) for material, path in paths}
    # Sets are numbered without gaps.
    unneeded = {
        name
        for name in entry["attributes"]
        if name.startswith("TEXCOORD") and name > max(needed, default="")
    }
    is_anisotropic = "material" in entry and at(
        document.entry("materials", entry["material"]), "extensions.KHR_materials_anisotropy"
    )
    if is_anisotropic:
        return unneeded - {"TEXCOORD_0"}
    return unneeded | (set() if any("ormalTexture" in path for _, path in paths) else {"TANGENT"})


def _source(
    document: Document,
    entries: list[dict[str, Any]],
    primitives: list[Primitive],
    corners: list[Array],
    materials: list[int | None],
) -> SourceModel:
    """`corners` say where in each entry's triangles those of its primitive are."""
    parts = []
    for entry, chosen, material in zip(entries, corners, materials, strict=True):
        rows, faces = rows_and_faces(document, entry)
        attributes = {} if material is None else entry["attributes"]
        parts.append(
            Part(attributes, material, rows, faces.ravel()[chosen], np.eye(4)[None], np.eye(4), 0)
        )
    return checked_numbers(parts_model(document, parts, joint_mesh(primitives), True))


def textured_channels(source: SourceModel, face: int) -> list[str]:
    """Those that kernels replace in the material of a face."""
    layers = source.materials[source.face_materials[face]]
    return [name for name, layer in layers.items() if layer.image is not None]


def prepare(document: Document, mesh: int, replaced: set[int], diagonal: float | None) -> Prepared:
    entries = surfaces_of(document, mesh)
    materials = [
        entry.get("material") if entry.get("material") in replaced else None for entry in entries
    ]
    read = [read_primitive(document, entry) for entry in entries]
    lattice, plain, corners = Lattice.around(read, diagonal), [], []
    for entry, primitive, material in zip(entries, read, materials, strict=True):
        primitive = rounded(
            primitive.without(_unneeded(document, entry, material is not None)), lattice
        ).joined()
        solid = solid_faces(primitive)
        solid = solid if len(solid) else np.arange(1)
        plain.append(replace(primitive, faces=primitive.faces[solid]).joined())
        corners.append(3 * solid[:, None] + np.arange(3))
    has_area = any(len(solid_faces(primitive)) for primitive in plain)
    materials = [material if has_area else None for material in materials]
    is_fitted = any(material is not None for material in materials)
    if is_fitted:
        source, first = _source(document, entries, plain, corners, materials), 0
        sampler = source.sampler()
        for number, primitive in enumerate(plain):
            faces, first = first + np.arange(len(primitive.faces)), first + len(primitive.faces)
            if "colour" in textured_channels(source, faces[0]):
                colours = {"COLOR_0": fallback.vertex_colours(primitive, sampler, faces)}
                plain[number] = replace(primitive, attributes=primitive.attributes | colours)
    packed = [compressed(primitive, lattice) for primitive in plain]
    for number, (before, after) in enumerate(zip(plain, packed, strict=True)):
        if after.draco and not after.targets:
            corners[number] = corners[number].ravel()[matching_corners(before, after, lattice)]
    starts = np.cumsum([0, *(len(primitive.faces) for primitive in read)])
    origins = np.concatenate(
        [chosen[:, 0] // 3 + start for chosen, start in zip(corners, starts, strict=False)]
    )
    return Prepared(
        packed,
        materials,
        _source(document, entries, packed, corners, materials) if is_fitted else None,
        origins,
    )
