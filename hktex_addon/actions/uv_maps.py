"""Find what still needs UVs, and remove the maps once nothing does."""

from typing import Any

import bpy

from ..export.modifiers import users_of
from ..nodes.search import inputs_on_uvs
from ..preview import apply, display, families, store


def _reads_uvs(modifier: bpy.types.Modifier) -> bool:
    # In Blender 5 a Bevel finds seams in UV maps alone, and without any it smears the kernels.
    if modifier.type == "BEVEL" and bpy.app.version >= (5, 0):
        return True
    return "UV" in (getattr(modifier, name, "") for name in ("texture_coords", "mask_tex_mapping"))


def still_on_uvs(obj: bpy.types.Object) -> list[str]:
    """Return the material inputs and modifiers that read a UV map after conversion."""
    mesh = obj.data
    found = set()
    for slot, family in zip(obj.material_slots, families.of_slots(obj), strict=True):
        found.update(
            inputs_on_uvs(slot.material if family is None else family.get(families.PREVIEW), mesh)
        )
    users = users_of(mesh) if mesh.users > 1 else [obj]
    found.update(
        modifier.name for user in users for modifier in user.modifiers if _reads_uvs(modifier)
    )
    return sorted(found)


def removal_obstacle(obj: bpy.types.Object) -> str | None:
    if not obj.data.uv_layers:
        return "The mesh has no UV maps"
    if families.shown(obj) == families.BAKED:
        return "The baked material is showing, and needs its UV map"
    needs = still_on_uvs(obj)
    return f"UVs are still needed by: {', '.join(needs)}" if needs else None


def remove(obj: bpy.types.Object) -> None:
    mesh = obj.data
    display.show(obj, families.PREVIEW)
    apply.keep_baked(mesh)

    def note_loss(family: Any) -> None:
        if inputs_on_uvs(family.get(families.ORIGINAL), mesh):
            family[families.PREVIEW][store.KEY][families.LOST_UVS] = True

    apply.revise(obj, note_loss)
    while mesh.uv_layers:
        mesh.uv_layers.remove(mesh.uv_layers[0])
