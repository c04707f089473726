"""Compress one mesh's geometry, and lay its materials on the triangles as a reader will get them.

Kernels belong to one exact mesh, so the geometry is final before the fit begins.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.assets import fallback
from hktex.assets.analysis import Analysis
from hktex.assets.precision import (
    CHEAP_FACTOR,
    CHEAP_VERTICES,
    USUAL_NORMAL_BITS,
    normal_bits,
    position_grid,
    uv_step,
)
from hktex.gltf.document import Document, at
from hktex.gltf.geometry_codecs import CODECS, Precision
from hktex.gltf.kernel_meshes import face_ranges, joint_mesh
from hktex.gltf.material_reader import texture_paths, uv_set
from hktex.gltf.primitives import (
    Primitive,
    QuantisationGrid,
    non_degenerate_faces,
    quantised,
    read_primitive,
)
from hktex.gltf.scene import materials_of, surfaces_of
from hktex.gltf.to_model import mesh_model
from hktex.sources.model import SourceModel
from hktex.utils.arrays import Array

MOST_ZOOM = 64  # by which a small part may make its whole mesh's grid finer


class Span(NamedTuple):
    """A span is one primitive whose material kernels replace."""

    number: int  # among the mesh's triangle primitives
    material: int
    faces: Array  # (n,) its faces in the mesh that is fitted


class Prepared(NamedTuple):
    """One mesh, ready to be fitted and written."""

    primitives: list[Primitive]
    materials: list[int | None]  # of each primitive, where kernels replace it
    source: SourceModel | None  # on the primitives' triangles, if kernels replace any
    places: Array  # (F, 3) each corner as 3 x face + corner among the source's triangles
    precisions: list[Precision]  # of each primitive
    dropped_uvs: bool  # whether it lost UVs that none of its images had used
    has_fallback_light: list[bool]  # whether each primitive's vertex colours hold baked light

    def spans(self) -> list[Span]:
        faces = face_ranges(self.primitives)
        return [
            Span(number, material, faces[number])
            for number, material in enumerate(self.materials)
            if material is not None
        ]


def _read_uv_sets(document: Document, entry: dict[str, Any]) -> set[str]:
    """Return the names of the UV sets that a primitive's materials read."""
    materials = [document.entry("materials", index) for index in materials_of(entry)]
    return {uv_set(at(one, path)) for one in materials for path in texture_paths(one)}


def _unneeded(
    document: Document, entry: dict[str, Any], is_replaced: bool, keep_uvs: bool
) -> set[str]:
    """Return the names of a primitive's attributes that no remaining image needs."""
    # Sets are numbered without gaps, so all up to the last one in use must stay.
    last_set = "" if is_replaced else max(_read_uv_sets(document, entry), default="")
    uv_sets = {name for name in entry["attributes"] if name.startswith("TEXCOORD")}
    unneeded = set() if keep_uvs else {name for name in uv_sets if name > last_set}
    materials = [document.entry("materials", index) for index in materials_of(entry)]
    if any(at(one, "extensions.KHR_materials_anisotropy") for one in materials):
        return unneeded - {"TEXCOORD_0"}
    paths = [] if is_replaced else [path for one in materials for path in texture_paths(one)]
    if not keep_uvs and not any(path.lower().endswith("normaltexture") for path in paths):
        unneeded.add("TANGENT")
    return unneeded


def _is_blended(document: Document, entry: dict[str, Any]) -> bool:
    """Return whether the order of a primitive's triangles shows in the picture."""
    materials = (document.entry("materials", index) for index in materials_of(entry))
    return any(material.get("alphaMode") == "BLEND" for material in materials)


def _cleaned(
    primitive: Primitive, grid: QuantisationGrid, is_blended: bool
) -> tuple[Primitive, Array]:
    """Quantise and weld a primitive. Also return the (F, 3) old places of its corners."""
    primitive = quantised(primitive, grid).weld()
    kept = non_degenerate_faces(primitive, with_repeats=is_blended)
    if len(kept) == 0:
        # glTF has no empty primitives.
        kept = np.arange(1)
    cleaned = replace(primitive, faces=primitive.faces[kept]).weld()
    return cleaned, 3 * kept[:, None] + np.arange(3)


def _with_fallback_colours(
    primitives: list[Primitive], source: SourceModel, are_coloured: list[bool]
) -> list[Primitive]:
    """Give vertex colours to the marked primitives whose colour kernels replace."""
    sampler = source.sampler()
    coloured = []
    for primitive, faces, is_coloured in zip(
        primitives, face_ranges(primitives), are_coloured, strict=True
    ):
        if "colour" in source.textured_channels(faces[0]):
            attributes = primitive.without({"COLOR_0"}).attributes
            if is_coloured:
                attributes["COLOR_0"] = fallback.vertex_colours(primitive, sampler, faces)
            primitive = replace(primitive, attributes=attributes)
        coloured.append(primitive)
    return coloured


def prepare(
    mesh: int,
    replaced: set[int],
    analysis: Analysis,
    finer: float = 1,
) -> Prepared:
    """Prepare a mesh on which kernels take the place of the `replaced` materials' images.

    `finer` is a factor on the precision of its geometry.
    """
    document, options, sharing = analysis.document, analysis.options, analysis.sharing
    override = analysis.overrides.get(mesh)

    def laid(primitives: list[Primitive], materials: list[int | None]) -> SourceModel:
        if override:
            return override.laid_on(primitives, corners)
        return mesh_model(document, entries, joint_mesh(primitives), corners, materials)

    entries = surfaces_of(document, mesh)
    originals = (
        override.primitives if override else [read_primitive(document, one) for one in entries]
    )
    viewing = analysis.viewing(mesh)
    diagonal = viewing.diagonal
    vertex_count = sum(len(original.positions) for original in originals)
    # A dense mesh gets a finer grid for a small part only if the check finds that it needs one.
    if diagonal is not None and viewing.zooms is not None and vertex_count < CHEAP_VERTICES:
        diagonal /= min(viewing.zooms.max(), MOST_ZOOM)
    is_twin = mesh in sharing.twins
    is_cheap = vertex_count < CHEAP_VERTICES * viewing.area_share and not is_twin
    finer *= options.finer * (CHEAP_FACTOR if is_cheap else 1)
    coarsest_step = sharing.coarsest_steps.get(mesh, np.inf)
    grid = position_grid(originals, diagonal, options.fit.view_pixels, finer, coarsest_step)
    if options.codec != "draco":
        grid = grid.binary()

    plain, corners, materials = [], [], []
    dropped_uvs = False
    for entry, original in zip(entries, originals, strict=True):
        is_replaced = override is not None or entry.get("material") in replaced
        unneeded = _unneeded(document, entry, is_replaced, options.keep_uvs)
        dropped_uvs |= bool(unneeded - _read_uv_sets(document, entry) - {"TANGENT"})
        cleaned, own_corners = _cleaned(
            original.without(unneeded), grid, _is_blended(document, entry)
        )
        plain.append(cleaned)
        corners.append(own_corners)
        materials.append(entry["material"] if is_replaced else None)

    bits = [USUAL_NORMAL_BITS] * len(entries)
    if any(len(non_degenerate_faces(primitive)) for primitive in plain):
        # A material that keeps its images need not be read.
        given = (entry.get("material") for entry in entries)
        known = [one if one in replaced or one not in analysis.textured else None for one in given]
        source = laid(plain, known)
        for number, by_gloss in enumerate(normal_bits(source, face_ranges(plain), finer)):
            if known[number] is not None and not is_twin:
                bits[number] = by_gloss
        are_coloured = [one not in analysis.twin_materials for one in materials]
        plain = _with_fallback_colours(plain, source, are_coloured)
    else:
        materials = [None] * len(entries)

    firsts = [3 * faces[0] for faces in face_ranges(originals)]
    has_light = [False] * len(entries)
    if mesh in analysis.fallback_light and not is_twin:
        light = analysis.fallback_light[mesh].reshape(-1, 3)
        # Vertex colours that a reader with the light needs cannot hold it too.
        has_light = [
            "COLOR_0" not in original.attributes
            or material is not None
            and "colour" in source.textured_channels(faces[0])
            for original, material, faces in zip(
                originals, materials, face_ranges(plain), strict=True
            )
        ]
        plain = [
            fallback.with_light(primitive, light[own + first]) if is_lit else primitive
            for primitive, own, first, is_lit in zip(plain, corners, firsts, has_light, strict=True)
        ]

    packed, precisions = [], []
    pixel = (diagonal or grid.side) / options.fit.view_pixels
    for number, (entry, primitive) in enumerate(zip(entries, plain, strict=True)):
        precision = Precision(grid, bits[number])
        if not options.keep_uvs:
            precision = precision._replace(uv_step=uv_step(primitive, pixel / finer))
        result = CODECS[options.codec](primitive, precision, _is_blended(document, entry))
        packed.append(result.primitive)
        precisions.append(precision)
        corners[number] = corners[number].ravel()[result.corners]
    places = np.concatenate([own + first for own, first in zip(corners, firsts, strict=True)])
    is_fitted = any(material is not None for material in materials)
    final = laid(packed, materials) if is_fitted else None
    return Prepared(packed, materials, final, places, precisions, dropped_uvs, has_light)
