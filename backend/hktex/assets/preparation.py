"""Compress one mesh's geometry, and lay its materials on the triangles as a reader will get them.

Kernels belong to one exact mesh, so the geometry is final before the fit begins.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.assets import fallback
from hktex.assets.obstacles import textured_materials
from hktex.assets.options import ConvertOptions
from hktex.assets.precision import (
    CHEAP_FACTOR,
    CHEAP_VERTICES,
    USUAL_NORMAL_BITS,
    normal_bits,
    position_grid,
    uv_step,
)
from hktex.assets.sharing import Sharing
from hktex.assets.stand_ins import StandIn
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
    places: Array  # (F, 3) each corner as 3 x face + corner among the source's triangles
    precisions: list[Precision]  # of each primitive
    dropped_uvs: bool  # whether it lost UVs that none of its images had used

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
    if not keep_uvs and not any("ormalTexture" in path for path in paths):
        unneeded.add("TANGENT")
    return unneeded


def _is_blended(document: Document, entry: dict[str, Any]) -> bool:
    """Return whether the order of a primitive's triangles shows in the picture."""
    materials = (document.entry("materials", index) for index in materials_of(entry))
    return any(material.get("alphaMode") == "BLEND" for material in materials)


def laid_materials(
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


def _readable_materials(
    document: Document, entries: list[dict[str, Any]], replaced: set[int]
) -> list[int | None]:
    """Return each primitive's material, or None where that keeps images and need not be read."""
    kept = textured_materials(document) - replaced
    return [None if entry.get("material") in kept else entry.get("material") for entry in entries]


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
        if "colour" in textured_channels(source, faces[0]):
            attributes = primitive.without({"COLOR_0"}).attributes
            if is_coloured:
                attributes["COLOR_0"] = fallback.vertex_colours(primitive, sampler, faces)
            primitive = replace(primitive, attributes=attributes)
        coloured.append(primitive)
    return coloured


def flat_materials(document: Document, sharing: Sharing) -> set[int]:
    """Return the materials whose fallback is one colour, as vertex colours would part twins."""
    entries = (entry for mesh in sharing.twins for entry in surfaces_of(document, mesh))
    return {index for entry in entries for index in materials_of(entry)}


def prepare(
    document: Document,
    mesh: int,
    replaced: set[int],
    sharing: Sharing,
    options: ConvertOptions,
    stand_in: StandIn | None = None,
) -> Prepared:
    """Prepare a mesh on which kernels take the place of the `replaced` materials' images.

    A `stand_in` takes the place of its triangles and its look.
    """

    def laid(primitives: list[Primitive], materials: list[int | None]) -> SourceModel:
        if stand_in:
            return stand_in.laid_on(primitives, corners)
        return laid_materials(document, entries, primitives, corners, materials)

    entries = surfaces_of(document, mesh)
    originals = (
        stand_in.primitives if stand_in else [read_primitive(document, one) for one in entries]
    )
    placement = sharing.placements.get(mesh)
    diagonal, area = (placement.diagonal, placement.area) if placement else (None, 1)
    is_twin = mesh in sharing.twins
    vertex_count = sum(len(original.positions) for original in originals)
    is_cheap = vertex_count < CHEAP_VERTICES * area and not is_twin
    finer = options.finer * (CHEAP_FACTOR if is_cheap else 1)
    coarsest_step = placement.coarsest_step if placement else np.inf
    grid = position_grid(originals, diagonal, options.fit.view_pixels, finer, coarsest_step)
    if options.geometry != "draco":
        grid = grid.binary()

    plain, corners, materials = [], [], []
    dropped_uvs = False
    for entry, original in zip(entries, originals, strict=True):
        is_replaced = stand_in is not None or entry.get("material") in replaced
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
        known = _readable_materials(document, entries, replaced)
        source = laid(plain, known)
        for number, by_gloss in enumerate(normal_bits(source, face_ranges(plain), finer)):
            if known[number] is not None and not is_twin:
                bits[number] = by_gloss
        flat = flat_materials(document, sharing)
        plain = _with_fallback_colours(plain, source, [one not in flat for one in materials])
    else:
        materials = [None] * len(entries)

    packed, precisions = [], []
    pixel = (diagonal or grid.side) / options.fit.view_pixels
    for number, (entry, primitive) in enumerate(zip(entries, plain, strict=True)):
        precision = Precision(grid, bits[number])
        if not options.keep_uvs:
            precision = precision._replace(uv_step=uv_step(primitive, pixel / finer))
        result = CODECS[options.geometry](primitive, precision, _is_blended(document, entry))
        packed.append(result.primitive)
        precisions.append(precision)
        corners[number] = corners[number].ravel()[result.corners]
    firsts = [3 * faces[0] for faces in face_ranges(originals)]
    places = np.concatenate([own + first for own, first in zip(corners, firsts, strict=True)])
    is_fitted = any(material is not None for material in materials)
    final = laid(packed, materials) if is_fitted else None
    return Prepared(packed, materials, final, places, precisions, dropped_uvs)
