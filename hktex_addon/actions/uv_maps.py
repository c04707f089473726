"""Find what still needs UVs, and remove the maps once nothing does."""

import bpy

from ..node_search import inputs_on_uvs
from ..preview import display, families, store


def still_on_uvs(obj: bpy.types.Object) -> list[str]:
    """The material inputs and modifiers that read a UV map after conversion."""
    mesh = obj.data
    found = set()
    for slot in obj.material_slots:
        family = families.family_of(slot, mesh)
        found.update(
            inputs_on_uvs(slot.material if family is None else family.get(families.PREVIEW), mesh)
        )
    found.update(
        modifier.name
        for modifier in obj.modifiers
        if getattr(modifier, "texture_coords", "") == "UV"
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
    needed = any(inputs_on_uvs(material, mesh) for material in families.originals(obj))
    store.record(mesh)["uvs_removed"] = needed
    while mesh.uv_layers:
        mesh.uv_layers.remove(mesh.uv_layers[0])
