"""Find what still needs UVs, and remove the maps once nothing does."""

from typing import Any

import bpy

from ..export.modifiers import users_of
from ..nodes.search import inputs_on_uvs
from ..preview import apply, display, families, store


def _texts(tree: bpy.types.NodeTree) -> set[str]:
    """Return every piece of text in a node tree and its groups, any of which may name a UV map."""
    trees, found = [tree], set()
    for own in trees:
        for node in own.nodes:
            found |= {socket.default_value for socket in node.inputs if socket.type == "STRING"}
            found.add(getattr(node, "string", ""))
            inner = getattr(node, "node_tree", None)
            trees += [inner] if inner and inner not in trees else []
    return found


def _given_texts(modifier: bpy.types.Modifier) -> set[str]:
    """Return the text that is typed into a Geometry Nodes modifier, such as an attribute's name."""
    if (inputs := getattr(getattr(modifier, "properties", None), "inputs", None)) is None:
        return {value for value in modifier.values() if isinstance(value, str)}
    sockets = [getattr(inputs, one.identifier) for one in inputs.bl_rna.properties]
    values = (getattr(one, name, None) for one in sockets for name in ("value", "attribute_name"))
    return {value for value in values if isinstance(value, str)}


def _reads_uvs(modifier: bpy.types.Modifier, names: list[str]) -> bool:
    """Return whether a modifier reads one of these UV maps, of its own object or of another."""
    match modifier.type:
        case "NODES":
            texts = (
                _texts(modifier.node_group) | _given_texts(modifier) if modifier.node_group else ()
            )
            return any(name in texts for name in names)
        case "PARTICLE_SYSTEM":
            slots = modifier.particle_system.settings.texture_slots
            return any(slot and slot.texture_coords == "UV" for slot in slots)
        case "DATA_TRANSFER":
            return modifier.use_loop_data and "UV" in modifier.data_types_loops
        case "BEVEL":
            # In Blender 5 it finds seams in UV maps alone, and without any it smears the kernels.
            return bool(bpy.app.version >= (5, 0))
    return "UV" in (getattr(modifier, name, "") for name in ("texture_coords", "mask_tex_mapping"))


def _other_readers(users: list[bpy.types.Object], names: list[str]) -> set[str]:
    """Return the names of the other objects that read the UV maps of these: hair, and modifiers."""
    found = {
        obj.name for obj in bpy.data.objects if obj.type == "CURVES" and obj.data.surface in users
    }
    # An object may be named by a modifier, by a node group, or through a collection.
    all_users = bpy.data.user_map(value_types={"OBJECT", "NODETREE", "COLLECTION"})
    holders: list[bpy.types.ID] = list(users)
    for held in holders:
        if held in users or not isinstance(held, bpy.types.Object):
            holders += [holder for holder in all_users.get(held, ()) if holder not in holders]
    for obj in holders[len(users) :]:
        reading = (
            one for one in getattr(obj, "modifiers", ()) if one.type in ("NODES", "DATA_TRANSFER")
        )
        if any(_reads_uvs(modifier, names) for modifier in reading):
            found.add(obj.name)
    return found


def still_on_uvs(obj: bpy.types.Object, thoroughly: bool = True) -> list[str]:
    """Return the material inputs, modifiers and objects that read a UV map after conversion.

    Finding the objects takes too long for a panel, which passes False for `thoroughly`.
    """
    mesh = obj.data
    found = set()
    for slot, family in zip(obj.material_slots, families.of_slots(obj), strict=True):
        found.update(
            inputs_on_uvs(slot.material if family is None else family.get(families.PREVIEW), mesh)
        )
    users = users_of(mesh) if mesh.users > 1 else [obj]
    names = mesh.uv_layers.keys()
    found.update(one.name for user in users for one in user.modifiers if _reads_uvs(one, names))
    if thoroughly and names:
        found |= _other_readers(users, names)
    return sorted(found)


def removal_obstacle(obj: bpy.types.Object, thoroughly: bool = True) -> str | None:
    if not obj.data.uv_layers:
        return "The mesh has no UV maps"
    if families.shown(obj) == families.BAKED:
        return "The baked material is showing, and needs its UV map"
    needs = still_on_uvs(obj, thoroughly)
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
