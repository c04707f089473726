"""Find what still needs UVs, and remove the maps once nothing does."""

import bpy

from ..preview import display, slots, store
from ..shaders import inputs_on_uvs


def still_on_uvs(obj: bpy.types.Object) -> list[str]:
    """The material inputs and modifiers that read a UV map after conversion."""
    mesh, found = obj.data, set()
    for slot in obj.material_slots:
        family = slots.family_of(slot, mesh)
        found.update(
            inputs_on_uvs(slot.material if family is None else family.get(slots.PREVIEW), mesh)
        )
    found.update(own.name for own in obj.modifiers if getattr(own, "texture_coords", "") == "UV")
    return sorted(found)


def removal_obstacle(obj: bpy.types.Object) -> str | None:
    if not obj.data.uv_layers:
        return "The mesh has no UV maps"
    if slots.shown(obj) == slots.BAKED:
        return "The baked material is showing, and needs its UV map"
    needs = still_on_uvs(obj)
    return f"UVs are still needed by: {', '.join(needs)}" if needs else None


def remove(obj: bpy.types.Object) -> None:
    mesh = obj.data
    display.show(obj, slots.PREVIEW)
    needed = any(inputs_on_uvs(material, mesh) for material in slots.originals(obj))
    store.record(mesh)["uvs_removed"] = needed
    while mesh.uv_layers:
        mesh.uv_layers.remove(mesh.uv_layers[0])
