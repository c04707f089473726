"""Simplify the meshes of a scene that allow it, and transfer each one's look to what is left."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.assets.obstacles import is_animated
from hktex.assets.options import ConvertOptions
from hktex.assets.overrides import MeshOverride, relisted
from hktex.assets.sharing import Sharing
from hktex.assets.simplifying.attributes import Pairs
from hktex.assets.simplifying.cleaning import corners_after, hidden_faces, reversed_faces, turned
from hktex.assets.simplifying.collapsing import Collapsed, collapsed
from hktex.assets.simplifying.pieces import pieces_of
from hktex.errors import HKTexError
from hktex.gltf.document import Document, at
from hktex.gltf.kernel_meshes import face_ranges, joint_mesh
from hktex.gltf.primitives import Primitive, read_primitive
from hktex.gltf.scene import materials_of, read_parts, surfaces_of, triangle_count
from hktex.gltf.to_model import mesh_model
from hktex.look.viewing import Viewing
from hktex.progress import Reporter
from hktex.sources.layers import Layer
from hktex.sources.model import SourceModel
from hktex.sources.transferred import Donor, transferred
from hktex.utils.arrays import Array

# A skin or a morph target may be off by this part of its own motion, as a root mean square.
MOST_MOTION_ERROR = 0.12
# A mesh that keeps more of its triangles than this gains too little for what its normals would cost.
MOST_KEPT_SHARE = 0.9
COUNT_SLACK = 1.05


class Simplified(NamedTuple):
    meshes: dict[int, MeshOverride]
    notes: list[str]


def _obstacle(document: Document, entry: dict[str, Any], kept: dict[int, str]) -> str | None:
    """Return why a primitive cannot be simplified. `kept` says why materials keep their images."""
    if len(set(materials_of(entry))) > 1:
        return "it has material variants"
    for index in materials_of(entry):
        if index in kept:
            return "a material of it keeps its images, which need their UVs"
        if is_animated(document, index):
            return "a material of it is animated"
        if at(document.entry("materials", index), "extensions.KHR_materials_anisotropy"):
            return "its anisotropy needs its tangents"
    return None


def _varies(layer: Layer) -> bool:
    return layer.image is not None or layer.tint is not None


def _with_normals(primitive: Primitive, normals: Array) -> Primitive:
    """Return a primitive with these (F, 3, 3) normals at its corners."""
    loose = primitive.taken(primitive.faces.ravel(), np.arange(normals.size // 3).reshape(-1, 3))
    return replace(loose, attributes=loose.attributes | {"NORMAL": normals.reshape(-1, 3)}).weld()


class _Dense:
    """This is one mesh, on its way to a light one."""

    def __init__(
        self,
        document: Document,
        mesh: int,
        sharing: Sharing,
        pixels: int,
        override: MeshOverride | None,
        is_alone: bool,
    ) -> None:
        self._override = override
        self._document = document
        self._entries = surfaces_of(document, mesh)
        self._primitives = [read_primitive(document, entry) for entry in self._entries]
        self._mesh = joint_mesh(self._primitives)
        self._viewing = sharing.viewings.get(mesh, Viewing())
        seen = self._viewing.face_weights
        self._seen = np.ones(len(self._mesh.faces)) if seen is None else seen
        self._pixel = self._viewing.pixel_side(self._mesh, pixels)
        materials: list[dict[str, Any]] = [
            document.entry("materials", entry["material"]) if "material" in entry else {}
            for entry in self._entries
        ]
        self._is_lit = any(at(one, "extensions.KHR_materials_unlit") is None for one in materials)
        spans = face_ranges(self._primitives)
        self._is_reversed = np.zeros(len(self._mesh.faces), bool)
        if all(one.get("doubleSided") for one in materials):
            self._is_reversed = reversed_faces(self._mesh)
        if self._is_reversed.any():
            pairs = zip(self._primitives, spans, strict=True)
            self._primitives = [turned(one, self._is_reversed[faces]) for one, faces in pairs]
            self._mesh = joint_mesh(self._primitives)
        # A page may move a part, or a pose may, and lay bare what the views do not show.
        may_hide = is_alone and not document.json.get("animations")
        is_kept = ~(may_hide & hidden_faces(self._mesh, self._seen))
        are_kept = [is_kept[faces] | ~is_kept[faces].any() for faces in spans]
        self.pieces = pieces_of(self._primitives, materials, self._pixel, are_kept)

    def take(self, results: list[Collapsed]) -> str | None:
        """Take what is left of each piece. Return the reason if that will not do."""
        if sum(len(one.rows) for one in results) > MOST_KEPT_SHARE * len(self._mesh.faces):
            return "it has few triangles to spare"
        if not all(len(one.rows) for one in results):
            return "a part of it would vanish"
        seen = [self._seen[faces] for faces in face_ranges(self._primitives)]
        primitives: dict[int, Primitive] = {}
        means: dict[int, Array] = {}
        for piece, left in zip(self.pieces, results, strict=True):
            primitives |= piece.primitives(left)
            means |= piece.means(left, seen)
        numbers = range(len(self._primitives))
        light = [primitives[number] for number in numbers]
        self._light_seen = np.concatenate([means[number] for number in numbers])
        try:
            pairs = Pairs(self._mesh, joint_mesh([one.without({"NORMAL"}) for one in light]))
        except HKTexError:
            return "it would lose its shape"
        if pairs.motion_error(self._primitives, light) > MOST_MOTION_ERROR:
            return "its skin or its morph targets need their vertices"
        self._light = light
        if self._is_lit:
            normals = pairs.normals()
            self._light = [
                _with_normals(one, normals[faces])
                for one, faces in zip(light, face_ranges(light), strict=True)
            ]
        return None

    def _own_materials(self) -> None:
        """Give a material of its own to a primitive that has none, or whose colours are its own.

        The kernels hold those colours, and the fallback will change the material's factor.
        """
        materials = self._document.json.setdefault("materials", [])
        for entry in self._entries:
            if "material" not in entry or "COLOR_0" in entry["attributes"]:
                materials.append(
                    copy.deepcopy(materials[entry["material"]] if "material" in entry else {})
                )
                entry["material"] = len(materials) - 1

    def light(self, report: Reporter) -> MeshOverride:
        """Transfer the look to the light mesh. Each material keeps the inputs that are constant."""
        self._own_materials()
        places = corners_after(self._is_reversed)
        if self._override:
            source = replace(relisted(self._override.source, places), mesh=self._mesh)
        else:
            spans = face_ranges(self._primitives)
            corners = [places[faces] - 3 * faces[0] for faces in spans]
            source = mesh_model(self._document, self._entries, self._mesh, corners)
        varying = {
            name for one in source.materials for name, layer in one.items() if _varies(layer)
        }
        mesh = joint_mesh(self._light)
        donors = [Donor.of(source, self._pixel)]
        layers, notes = transferred(donors, mesh, self._pixel, report, also=varying)
        mixed = []
        for own in source.materials:
            names = [name for name, layer in own.items() if _varies(layer)]
            if "unlit" not in own:
                names.append("normal")
            if "coat" in own:
                names.append("coat_normal")
            taken = {name: layers[name] for name in names if name in layers}
            if "alpha" in taken and own["alpha"].cutoff is not None:
                taken["alpha"] = replace(taken["alpha"], cutoff=0.5)
            mixed.append(own | taken)
        numbers = [source.face_materials[faces[0]] for faces in face_ranges(self._primitives)]
        face_materials = np.repeat(numbers, [len(one.faces) for one in self._light])
        model = SourceModel(mesh, face_materials, mixed, up="Y", notes=source.notes + notes)
        # Each light triangle counts in the region of its primitive's first dense one.
        firsts = [faces[0] for faces in face_ranges(self._primitives)]
        viewing = self._viewing.on_faces(np.repeat(firsts, [len(one.faces) for one in self._light]))
        return MeshOverride(self._light, model, replace(viewing, face_weights=self._light_seen))


def _face_count(document: Document, mesh: int) -> int:
    return sum(triangle_count(document, one) for one in surfaces_of(document, mesh))


def _collapse(dense: dict[int, _Dense], count: int | None, is_alone: bool) -> dict[int, str]:
    """Simplify these meshes together, and return why any of them must stay as it is."""
    shapes = [piece.shape for one in dense.values() for piece in one.pieces]
    results = collapsed(shapes, count, keeps_borders=len(shapes) > 1 or not is_alone)
    if results is None:
        return dict.fromkeys(dense, "it has few triangles to spare")
    reasons = {}
    for mesh, one in dense.items():
        own, results = results[: len(one.pieces)], results[len(one.pieces) :]
        if reason := one.take(own):
            reasons[mesh] = reason
    return reasons


def simplify_scene(
    document: Document,
    sharing: Sharing,
    kept: dict[int, str],
    overrides: dict[int, MeshOverride],
    options: ConvertOptions,
    report: Reporter,
) -> Simplified:
    """Simplify the first of each set of copies. `kept` says why materials keep their images."""
    report("Simplifying", 0)
    counts = {mesh: _face_count(document, mesh) for mesh in sorted(set(sharing.originals.values()))}
    copies = {(part.node_index, part.mesh): len(part.matrices) for part in read_parts(document)}
    is_alone = sum(copies.values()) == 1
    reasons = {}
    dense = {}
    for mesh in counts:
        obstacles = (_obstacle(document, entry, kept) for entry in surfaces_of(document, mesh))
        if reason := next(filter(None, obstacles), None):
            reasons[mesh] = reason
            continue
        try:
            dense[mesh] = _Dense(
                document, mesh, sharing, options.fit.view_pixels, overrides.get(mesh), is_alone
            )
        except HKTexError:
            reasons[mesh] = "it has no area"
    wanted = None if options.simplify is True else int(options.simplify)
    while dense:
        # The meshes that stay take their triangles out of the count, but never most of it.
        count = wanted and max(wanted - sum(counts[mesh] for mesh in reasons), wanted // 2, 1)
        failed = _collapse(dense, count, is_alone)
        if not failed:
            break
        reasons |= failed
        dense = {mesh: one for mesh, one in dense.items() if mesh not in failed}

    meshes = {}
    for number, (mesh, one) in enumerate(dense.items()):
        meshes[mesh] = one.light(report.part(number / len(dense), (number + 1) / len(dense)))
    for mesh, first in sharing.originals.items():
        for ours, theirs in zip(
            *(surfaces_of(document, one) for one in (mesh, first)), strict=True
        ):
            if first in meshes:
                ours["material"] = theirs["material"]
    notes = [
        f'Mesh "{document.entry("meshes", mesh).get("name", mesh)}" was not simplified, as {reason}.'
        for mesh, reason in sorted(reasons.items())
    ]
    if meshes:
        after = counts | {mesh: len(light.source.mesh.faces) for mesh, light in meshes.items()}
        notes.insert(
            0,
            f"It was simplified from {sum(counts.values()):,} triangles to {sum(after.values()):,}.",
        )
        if wanted and sum(after.values()) > COUNT_SLACK * wanted:
            notes.insert(1, f"{wanted:,} could not be met without opening cracks or folding faces.")
    return Simplified(meshes, notes)
