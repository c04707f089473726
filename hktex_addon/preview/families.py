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


def of_mesh(mesh: bpy.types.Mesh) -> list[Any]:
    """One mapping from role to material for each original. A role without a material is absent."""
    return list(store.record(mesh)["materials"].values()) if store.KEY in mesh else []


def family_of(slot: bpy.types.MaterialSlot, mesh: bpy.types.Mesh) -> Any:
    for family in of_mesh(mesh):
        if slot.material in family.values() if slot.material else not family.get(ORIGINAL):
            return family
    return None


def originals(obj: bpy.types.Object) -> list[Material | None]:
    """What each slot held before any conversion."""
    pairs = [(slot, family_of(slot, obj.data)) for slot in obj.material_slots]
    return [slot.material if family is None else family.get(ORIGINAL) for slot, family in pairs]


def shown(obj: bpy.types.Object) -> str:
    for slot in obj.material_slots:
        if (family := family_of(slot, obj.data)) is not None:
            return next(
                (role for role, material in family.items() if material == slot.material), ORIGINAL
            )
    return ORIGINAL


def show(obj: bpy.types.Object, role: str) -> None:
    for slot in obj.material_slots:
        if (family := family_of(slot, obj.data)) is not None:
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


def discard(blocks: list[Any]) -> list[str]:
    """Delete generated data that nothing uses any more. Edited materials are kept, and named."""
    notes = []
    pending = list(dict.fromkeys(block for block in blocks if block is not None))
    while unused := [block for block in pending if block.users == 0]:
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
