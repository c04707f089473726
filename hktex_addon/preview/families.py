"""The materials that stand in for each original, and which of them an object's slots show."""

import hashlib
from typing import Any, TypeAlias

import bpy

from . import store

Material: TypeAlias = bpy.types.Material
ORIGINAL = "original"
PREVIEW = "preview"
ERROR = "error"
OUTLINES = "outlines"
BAKED = "baked"
LOST_UVS = "lost_uvs"  # a preview's flag: its original's UV maps are gone
OWN_LOOK = "own_look"  # a preview's flag: it was retouched, or not fitted to its original


def of_mesh(mesh: bpy.types.Mesh) -> list[Any]:
    """Return one mapping from role to material for each original.

    A role without a material is absent.
    """
    return list(store.record(mesh).get("materials", {}).values())


def tag(material: Material, role: str, family: Any) -> None:
    """Let a stand-in hold its original, which then lasts wherever the stand-in goes."""
    kin = {name: family[name] for name in (ORIGINAL, PREVIEW) if name != role and family.get(name)}
    flags = {
        name: True for name in (LOST_UVS, OWN_LOOK) if role == PREVIEW and has_flag(material, name)
    }
    material[store.KEY] = {"role": role, **kin, **flags}


def has_flag(preview: Material, name: str) -> bool:
    return bool(preview.get(store.KEY, {}).get(name))


def _tagged_family(material: Material | None) -> dict[str, Material] | None:
    """Return the family of a stand-in that came with another mesh, or is a copy that the user made."""
    if material is None or store.KEY not in material:
        return None
    given = material[store.KEY]
    family = {name: given[name] for name in (ORIGINAL, PREVIEW) if given.get(name)} | {
        given["role"]: material
    }
    return family if PREVIEW in family else None


def _keyed_families(obj: bpy.types.Object) -> list[tuple[str, Any]]:
    """Return each slot's family, if it has one, and that family's key in the record, if it is
    there.
    """
    stored = store.record(obj.data)
    known = stored.get("materials", {})
    remembered = stored.get("slots", {})
    found = []
    for index, slot in enumerate(obj.material_slots):
        # Two families may have one original, so a slot remembers which it was showing.
        keys = [key for key in (remembered.get(str(index)), *known) if key in [*known]]
        holds = (
            key
            for key in keys
            if (
                slot.material in known[key].values()
                if slot.material
                else not known[key].get(ORIGINAL)
            )
        )
        key = next(holds, "")
        found.append((key, known[key] if key else _tagged_family(slot.material)))
    return found


def of_slots(obj: bpy.types.Object) -> list[Any]:
    return (
        [family for _, family in _keyed_families(obj)]
        if store.is_converted(obj)
        else [None] * len(obj.material_slots)
    )


def in_use(obj: bpy.types.Object) -> list[Any]:
    """Return the families of the slots, each once."""
    return list(
        {family.get(PREVIEW): family for family in of_slots(obj) if family is not None}.values()
    )


def add(mesh: bpy.types.Mesh, family: dict[str, Material]) -> str:
    known = store.ensure_record(mesh)["materials"]
    key = next(str(number) for number in range(len(known) + 1) if str(number) not in known)
    known[key] = family
    return key


def adopt(obj: bpy.types.Object) -> None:
    """Take into the record the families that the slots have gained, and note which has which."""
    store.ensure_record(obj.data)
    for index in range(len(obj.material_slots)):
        key, family = _keyed_families(obj)[index]
        if family is not None and not key:
            add(obj.data, family)
    store.record(obj.data)["slots"] = {
        str(index): key for index, (key, _) in enumerate(_keyed_families(obj))
    }


def originals(obj: bpy.types.Object) -> list[Material | None]:
    """Return what each slot held before any conversion."""
    pairs = zip(obj.material_slots, of_slots(obj), strict=True)
    return [slot.material if family is None else family.get(ORIGINAL) for slot, family in pairs]


def shown(obj: bpy.types.Object) -> str:
    for slot, family in zip(obj.material_slots, of_slots(obj), strict=True):
        if family is not None:
            return next(
                (role for role, material in family.items() if material == slot.material), ORIGINAL
            )
    return ORIGINAL


def show(obj: bpy.types.Object, role: str) -> None:
    adopt(obj)
    for slot, family in zip(obj.material_slots, of_slots(obj), strict=True):
        if family is not None:
            slot.material = family.get(role)


def _signature(material: Material) -> str:
    nodes = material.node_tree.nodes
    values: list[Any] = [
        getattr(socket, "default_value", None) for node in nodes for socket in node.inputs
    ]
    numbers = [tuple(value) if hasattr(value, "__len__") else value for value in values]
    return hashlib.sha256(
        repr((len(nodes), len(material.node_tree.links), numbers)).encode()
    ).hexdigest()[:12]


def seal(material: Material) -> None:
    """Remember how a generated material was made, to tell later whether the user has edited it."""
    material["hktex_signature"] = _signature(material)


def is_edited(material: Material) -> bool:
    return material.get("hktex_signature") not in (None, _signature(material))


def is_unused(block: bpy.types.ID) -> bool:
    # Blender 4.2 can count too many users for what a mesh's property has pointed to.
    if bpy.app.version < (4, 5) and block.users and not block.use_fake_user:
        return not bpy.data.user_map(subset=[block])[block]
    return block.users == 0


def discard(blocks: list[Any]) -> list[str]:
    """Delete generated data that nothing uses any more. Edited materials are kept, and named."""
    notes = []
    pending = list(dict.fromkeys(block for block in blocks if block is not None))
    while unused := [block for block in pending if is_unused(block)]:
        block = unused[0]
        pending.remove(block)
        if isinstance(block, bpy.types.Material) and is_edited(block):
            block.use_fake_user = True
            notes.append(f'You edited the material "{block.name}", so it stays in the file.')
            continue
        tree = block.node_tree if isinstance(block, bpy.types.Material) else block
        parts = [
            getattr(node, name, None)
            for node in getattr(tree, "nodes", ())
            for name in ("node_tree", "image")
        ]
        pending += [
            part
            for part in dict.fromkeys(parts)
            if part and "hktex_owned" in part and part not in pending
        ]
        bpy.data.batch_remove([block])
    return notes


def release(mesh: bpy.types.Mesh, roles: tuple[str, ...]) -> list[Material]:
    """Take these roles' materials out of the record, and return them for `discard`."""
    return [family.pop(role) for family in of_mesh(mesh) for role in roles if role in family]
