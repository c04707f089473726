"""Choose what to read from each slot of an object, and write it into a job."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import bpy
import numpy as np

from ..common import Array, Caution, NeedsAppliedCopy, Refusal, read, scratch_data
from ..export import geometry, modifiers
from ..export.geometry import Triangles
from ..export.materials import Source, SourceReader, weigh
from ..export.subdivision import shown_mesh
from ..nodes.liveness import NOT_FIXED, Circumstances
from ..nodes.plan import Plan, make_plan
from ..nodes.search import has_nodes, inputs_on_uvs
from ..preview import data_image, families, kernel_group, store, wiring
from ..preview.families import LOST_UVS, ORIGINAL, OWN_LOOK, PREVIEW
from ..runner.jobs import Request
from .options import Options

Object: TypeAlias = bpy.types.Object
Material: TypeAlias = bpy.types.Material


class Chosen(NamedTuple):
    sources: list[Source | None]  # by slot
    notes: list[str]
    source_bytes: int


def _material_to_read(obj: Object, family: Any) -> Material | None:
    """Return the original, unless only the kernels still know what the object looks like."""
    original = family.get(ORIGINAL)
    preview = family.get(PREVIEW)
    if preview is None:
        return original
    lacks_uvs = not obj.data.uv_layers and inputs_on_uvs(original, obj.data)
    is_outdated = any(families.has_flag(preview, flag) for flag in (LOST_UVS, OWN_LOOK))
    return preview if original is None or lacks_uvs or is_outdated else original


def materials_to_read(obj: Object) -> list[Material | None]:
    pairs = zip(obj.material_slots, families.of_slots(obj), strict=True)
    return [
        slot.material if family is None else _material_to_read(obj, family)
        for slot, family in pairs
    ]


def check_preview(material: Material, mesh: bpy.types.Mesh) -> None:
    """Refuse to read kernels that do not show, which would put black or noise in their place."""
    if store.KEY not in material:
        return
    readers = (kernel_group.reader_of(node.node_tree) for node in wiring.kernel_nodes(material))
    nodes = [data_image.node_of(reader) for reader in readers if reader]
    if any(map(data_image.is_missing, nodes)):
        raise Refusal("the data image of its kernels is missing. Press Rebuild Preview first.")
    if nodes and store.POINT_ATTRIBUTE not in mesh.attributes:
        raise Refusal(
            f'material "{material.name}" shows kernels that this mesh has no place for. Give it its '
            "own material, or use Transfer to Active from the mesh that they belong to."
        )


def _source(material: Material, circumstances: Circumstances, colour_only: bool) -> Source:
    if not has_nodes(material):
        return Source(material, Plan(constants={"colour": list(material.diffuse_color)[:3]}))
    check_preview(material, circumstances.mesh)
    plan = make_plan(material, circumstances, colour_only)
    if plan.live and not plan.has_texture and all(NOT_FIXED in reason for reason in plan.live):
        # Nothing else could be converted, so these nodes are baked as they now are.
        frozen = make_plan(material, circumstances._replace(freezes=True), colour_only)
        plan = replace(frozen, frozen=plan.live) if frozen.has_texture else plan
    if plan.live and not plan.has_texture:
        cause = (
            f'material "{material.name}" has nothing that kernels can replace, as {plan.live[0]}.'
        )
        if "modifier" in plan.live[0]:
            raise NeedsAppliedCopy(f"{cause} {modifiers.COPY_ADVICE}")
        raise Refusal(cause)
    return Source(material, plan)


def _share_of(obj: Object, material: Material) -> float:
    """Return the part of a material's images that this mesh answers for, by area among those that
    show it.
    """
    users = {
        other.data: other
        for other in bpy.data.objects
        if other.type == "MESH" and material in families.originals(other)
    }
    areas = {
        mesh: float(read(mesh.polygons, "area", np.float32).sum())
        * abs(other.matrix_world.determinant()) ** (2 / 3)
        for mesh, other in (users | {obj.data: obj}).items()
    }
    return areas[obj.data] / sum(areas.values()) if areas[obj.data] > 0 else 1


def choose_sources(
    obj: Object, materials: list[Material | None], colour_only: bool, freezes: bool = False
) -> Chosen:
    """Choose what to read from each material slot. With `freezes`, no node stays live.

    A slot that cannot be read is left as it is, and named; only if none can is that a refusal.
    """
    used = set(geometry.polygon_slots(obj).tolist())
    circumstances = modifiers.circumstances_of(obj)._replace(freezes=freezes)
    sources: dict[Material | None, Source] = {}
    weights: dict[object, int] = {}
    refusals = []
    notes: list[str] = []
    for material in dict.fromkeys(
        material for index, material in enumerate(materials) if index in used and material
    ):
        try:
            sources[material] = _source(material, circumstances, colour_only)
            share = _share_of(obj, material)
            for part, size in weigh(sources[material], obj.data).items():
                weights[part] = max(
                    weights.get(part, 0), size if isinstance(part, str) else round(size * share)
                )
        except Refusal as refusal:
            if store.KEY in material:
                # Its kernels' attributes are about to be replaced, so it cannot stay as it is.
                raise
            refusals.append(refusal)
            notes.append(Caution(f'The slot of "{material.name}" was skipped: {refusal}'))
            sources[material] = Source(
                material, Plan(constants={"colour": list(material.diffuse_color)[:3]}), True
            )
        notes += [
            f'Part of "{material.name}" stays as nodes, and is not in the HKTex file: {reason}.'
            for reason in sources[material].plan.live
        ]
        notes += [
            f'"{material.name}" was baked as it now is, though {reason}.'
            for reason in sources[material].plan.frozen
        ]
    if len(refusals) == len(sources):
        raise (
            refusals[0]
            if refusals
            else Refusal("it has no material, so there is nothing to convert. Give it one.")
        )
    by_slot = [
        sources.get(material) if index in used else None for index, material in enumerate(materials)
    ]
    return Chosen(by_slot, notes, sum(weights.values()))


def source_request(
    obj: Object,
    triangles: Triangles,
    points: Array | None,
    chosen: Chosen,
    options: Options,
    fields: dict[str, Any],
) -> Request:
    """Return a job that holds what the chosen materials show.

    `points` are those of a subdivided cage.
    """
    with scratch_data() as made:
        shown = shown_mesh(obj, obj.data, triangles, points, made)
        layers, arrays = SourceReader(obj, shown, chosen.sources).read(options.bake_resolution)
    if options.detail_group:
        arrays["importance"] = geometry.face_importance(obj, options.detail_group, triangles.faces)
    return Request(
        {"options": fields, "materials": layers, "source_bytes": chosen.source_bytes}, arrays
    )
