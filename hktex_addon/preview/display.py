"""Switch what a converted object shows: the original, the kernels, an inspection or a bake."""

from typing import TypeAlias

import bpy

from ..common import Refusal
from . import families, kernel_group, store, wiring
from .families import BAKED, ERROR, ORIGINAL, OUTLINES, PREVIEW
from .materials import copy_of, untiered_copy

Object: TypeAlias = bpy.types.Object


def view_obstacle(obj: Object, role: str) -> str | None:
    """Why a view cannot be shown."""
    mesh = obj.data
    if role in (ORIGINAL, ERROR) and store.record(mesh).get("uvs_removed"):
        return "The UV maps that the original needs were removed"
    if role == ERROR and not any(family.get(ORIGINAL) for family in families.of_mesh(mesh)):
        return "There is no original to compare with"
    if role == OUTLINES and "reader" not in store.record(mesh):
        return "The mesh is too dense for a per-pixel preview"
    if role == BAKED and not all(family.get(BAKED) for family in families.of_mesh(mesh)):
        return "Nothing has been baked yet"
    return None


def show(obj: Object, role: str) -> None:
    """Switch the slots to a view, making its materials on first use."""
    if reason := view_obstacle(obj, role):
        raise Refusal(reason + ".")
    mesh = obj.data
    stored = store.record(obj.data)
    outlines = None
    for family in families.of_mesh(mesh):
        if role == ERROR and role not in family:
            family[role], surface = copy_of(family.get(ORIGINAL), f"{obj.name} HKTex error")
            wiring.wire_error(surface, stored["group"])
        elif role == OUTLINES and role not in family:
            description = store.info(mesh)["shader"]
            outlines = outlines or kernel_group.build(
                ".HKTex outlines", description, stored["reader"], outlines=True
            )
            family[role], surface = copy_of(None, f"{obj.name} HKTex outlines")
            wiring.wire_outlines(surface, outlines)
    families.show(obj, role)


def attach_baked(obj: Object, images: dict[str, bpy.types.Image], uv_map: str) -> None:
    families.show(obj, PREVIEW)
    for family in families.of_mesh(obj.data):
        if family.get(BAKED):
            family[BAKED].use_fake_user = True
        family[BAKED], surface = untiered_copy(
            family[PREVIEW], f"{(family.get(ORIGINAL) or obj).name} baked"
        )
        wiring.wire_images(surface, images, uv_map)
    families.show(obj, BAKED)
