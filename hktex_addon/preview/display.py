"""Switch what a converted object shows: the original, the kernels, an inspection or a bake."""

from typing import Any, TypeAlias

import bpy

from ..common import Refusal
from ..export.modifiers import circumstances_of
from ..nodes.plan import Plan, make_plan
from ..nodes.search import has_nodes
from . import families, kernel_group, store, wiring
from .families import BAKED, ERROR, LOST_UVS, ORIGINAL, OUTLINES, PREVIEW
from .materials import copy_of

Object: TypeAlias = bpy.types.Object


def view_obstacle(obj: Object, role: str) -> str | None:
    """Return why a view cannot be shown."""
    stored = store.record(obj.data)
    used = families.in_use(obj)
    previews = [family[PREVIEW] for family in used if family.get(PREVIEW)]
    if role == ERROR and store.ERROR_ATTRIBUTE in obj.data.attributes:
        role = PREVIEW
    if role in (ORIGINAL, ERROR) and any(
        families.has_flag(preview, LOST_UVS) for preview in previews
    ):
        return "The UV maps that the original needs were removed"
    if role == ERROR and not any(family.get(ORIGINAL) for family in used):
        return "There is no original to compare with"
    if role == OUTLINES:
        groups = {node.node_tree for preview in previews for node in wiring.kernel_nodes(preview)}
        if groups - {stored.get("group")}:
            return "Its parts have kernels of their own. Convert it again"
        if "reader" not in stored:
            return "The mesh is too dense for a per-pixel preview"
    if role == BAKED and not (used and all(family.get(BAKED) for family in used)):
        return "Nothing has been baked yet"
    if role != ORIGINAL and len(previews) < len(used):
        return "Its preview material was deleted. Convert it again"
    return None


def _error_view(obj: Object, family: Any) -> bpy.types.Material:
    if store.ERROR_ATTRIBUTE in obj.data.attributes:
        material = copy_of(None, f"{obj.name} HKTex error")
        wiring.wire_stored_error(material, store.ERROR_ATTRIBUTE)
        return material
    original = family.get(ORIGINAL)
    plan = make_plan(original, circumstances_of(obj)) if has_nodes(original) else Plan()
    material = copy_of(
        original, f"{obj.name} HKTex error", [cut.source for cut in plan.cuts.values()]
    )
    for node in wiring.kernel_nodes(family[PREVIEW])[:1]:
        wiring.wire_error(material, plan, node.node_tree)
    return material


def show(obj: Object, role: str) -> None:
    """Switch the slots to a view, making its materials on first use."""
    if reason := view_obstacle(obj, role):
        raise Refusal(reason + ".")
    families.adopt(obj)
    outlines = None
    for family in families.in_use(obj):
        if role == ERROR and not family.get(role):
            family[role] = _error_view(obj, family)
        elif role == OUTLINES and not family.get(role):
            description = store.info(obj.data)["shader"]
            reader = store.record(obj.data)["reader"]
            outlines = outlines or kernel_group.build(
                ".HKTex outlines", description, reader, outlines=True
            )
            family[role] = copy_of(None, f"{obj.name} HKTex outlines")
            wiring.wire_outlines(family[role], outlines)
        else:
            continue
        families.tag(family[role], role, family)
    families.show(obj, role)
