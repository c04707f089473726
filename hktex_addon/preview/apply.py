"""Put a backend's answer on an object, and take it off again."""

from typing import Any, TypeAlias

import bpy

from ..export.geometry import Triangles, polygon_slots
from ..node_search import find_surface, fittable_inputs, is_fed
from ..protocol import (
    ResultFields,
)
from ..runner.jobs import Answer
from . import data_image, families, kernel_group, store, wiring
from .display import show, view_obstacle
from .families import BAKED, ERROR, ORIGINAL, OUTLINES, PREVIEW
from .materials import copy_of, untiered_copy

Object: TypeAlias = bpy.types.Object
Material: TypeAlias = bpy.types.Material


def _new_group(mesh: bpy.types.Mesh, answer: Answer, tiered: bool) -> None:
    stored = store.record(mesh)
    description = answer.fields["shader"]
    name = f"HKTex {mesh.name}"
    if not description:
        stored["group"] = kernel_group.attribute_group(name)
        stored.pop("reader", None)
        return
    stored["reader"] = kernel_group.reader_group(
        data_image.create(f"{name} data", answer.arrays["texels"], description["width"])
    )
    stored["group"] = kernel_group.build(name, description, stored["reader"], tiered)


def _new_preview(
    original: Material | None, obj: Object, fields: ResultFields, standalone: bool
) -> Material:
    material, surface = copy_of(original, f"{(original or obj).name} HKTex")
    channels = [name for triple in fields["shader"].get("triples", [["colour"]]) for name in triple]
    constants = {} if fields.get("colour_only") else fields["constants"]
    if standalone:
        taken = set(surface.inputs())
        constants = constants if original is None else {}
        if "emission" in taken and ("emission" in channels or any(constants.get("emission", ()))):
            strength = surface.shader.inputs["Emission Strength"]
            strength.default_value = strength.default_value or 1
    else:
        # A value that the artist typed in stays theirs to change.
        taken = {
            "colour",
            *(name for name, place in fittable_inputs(surface).items() if is_fed(place)),
        }
    wiring.wire_kernels(
        surface,
        store.record(obj.data)["group"],
        [name for name in channels if name in taken],
        {name: values for name, values in constants.items() if name in taken},
    )
    return material


def _finish_preview(material: Material, fields: ResultFields, tiered: bool, edited: bool) -> None:
    if tiered and fields["shader"]:
        wiring.add_tiers(find_surface(material), kernel_group.tiers(fields["shader"]))
    if not edited:
        families.seal(material)


def _generated(mesh: bpy.types.Mesh) -> list[Any]:
    """Let go of all generated materials and groups; baked materials are the user's to keep."""
    stored = store.record(mesh)
    for material in filter(None, families.release(mesh, (BAKED,))):
        material.use_fake_user = True
    return [
        *families.release(mesh, (PREVIEW, ERROR, OUTLINES)),
        stored.pop("group", None),
        stored.pop("reader", None),
    ]


def attach(
    obj: Object, triangles: Triangles, answer: Answer, tiered: bool, standalone: bool = False
) -> list[str]:
    """Show a new texture through fresh copies of the original materials.

    A `standalone` texture was not fitted to those materials, so it takes over all that it carries.
    """
    mesh, outdated = obj.data, []
    if store.is_converted(obj):
        families.show(obj, ORIGINAL)
        outdated = _generated(mesh)
    store.write(mesh, triangles, answer.payload, answer.fields, answer.arrays)
    stored = store.record(mesh)
    stored["materials"], stored["tiered"] = {}, tiered
    _new_group(mesh, answer, tiered)
    if not obj.material_slots:
        mesh.materials.append(None)
        stored["added_slot"] = True
    used = set(polygon_slots(obj).tolist())
    chosen = dict.fromkeys(
        slot.material for index, slot in enumerate(obj.material_slots) if index in used
    )
    for number, original in enumerate(material for material in chosen if material or standalone):
        preview = _new_preview(original, obj, answer.fields, standalone)
        _finish_preview(preview, answer.fields, tiered, edited=False)
        stored["materials"][str(number)] = {
            PREVIEW: preview,
            **({ORIGINAL: original} if original else {}),
        }
    families.show(obj, PREVIEW)
    return families.discard(outdated)


def update(obj: Object, triangles: Triangles, answer: Answer, tiered: bool) -> None:
    """Swap the kernels under the present preview materials, which keeps the user's edits to them."""
    mesh = obj.data
    stored = store.record(obj.data)
    role = families.shown(obj)
    families.show(obj, PREVIEW)
    outdated = [
        *families.release(mesh, (ERROR, OUTLINES)),
        stored.get("group"),
        stored.get("reader"),
    ]
    store.write(mesh, triangles, answer.payload, answer.fields, answer.arrays)
    stored["tiered"] = tiered
    _new_group(mesh, answer, tiered)
    names = {}
    for family in families.of_mesh(mesh):
        # Always a copy: a duplicate of the object may still be using the old material.
        old = family[PREVIEW]
        preview, surface = untiered_copy(old, old.name)
        if node := wiring.kernel_node(surface):
            node.node_tree = stored["group"]
        _finish_preview(preview, answer.fields, tiered, families.is_edited(old))
        family[PREVIEW], names[preview] = preview, old.name
        for slot in obj.material_slots:
            slot.material = preview if slot.material == old else slot.material
        if old.users == 0:
            # Its edits live on in the copy.
            families.seal(old)
        outdated.append(old)
    families.discard(outdated)
    for preview, name in names.items():
        preview.name = preview.name if name in bpy.data.materials else name
    show(obj, PREVIEW if role == BAKED or view_obstacle(obj, role) else role)


def revert(obj: Object) -> list[str]:
    mesh = obj.data
    families.show(obj, ORIGINAL)
    outdated = _generated(mesh)
    if store.record(mesh).get("added_slot") and list(mesh.materials) == [None]:
        mesh.materials.clear()
    store.erase(mesh)
    return families.discard(outdated)
