"""Put a backend's answer on an object, and take it off again."""

from collections.abc import Callable
from typing import Any, TypeAlias

import bpy

from ..channels import CHANNELS
from ..export.geometry import Triangles, polygon_slots
from ..export.materials import Source
from ..nodes.graph import Graph
from ..nodes.plan import takeover_plan
from ..nodes.search import find_surface, has_nodes
from ..protocol import ResultFields
from ..runner.jobs import Answer
from . import data_image, fallback, families, kernel_group, store, tiers, wiring
from .display import show, view_obstacle
from .families import BAKED, ERROR, LOST_UVS, ORIGINAL, OUTLINES, OWN_LOOK, PREVIEW
from .materials import bare_copy, copy_of, flat_copy, untiered_copy

Object: TypeAlias = bpy.types.Object
Material: TypeAlias = bpy.types.Material


def _new_group(mesh: bpy.types.Mesh, answer: Answer, tiered: bool) -> None:
    stored = store.record(mesh)
    description = answer.fields["shader"]
    name = f"HKTex {mesh.name}"
    stored["tiered"] = tiered
    stored.pop("reader", None)
    if description:
        image = data_image.create(f"{name} data", answer.arrays["texels"], description["width"])
        stored["reader"] = kernel_group.reader_group(image)
        group = kernel_group.build(name, description, stored["reader"], tiered)
    else:
        group = kernel_group.attribute_group(name)
    stored["group"] = kernel_group.marked(group, answer.fields["kernels"])


def _taken_over(
    original: Material | None, obj: Object, fields: ResultFields, shown: dict[str, float] | None
) -> Material:
    """Return the source for kernels that take a material over.

    Kernels that were not fitted to a material take the `shown` inputs, or all that they carry.
    """
    material = copy_of(original, f"{(original or obj).name} HKTex")
    constants = fields["constants"] if original is None else {}
    surface = find_surface(material)
    if constants.get("unlit") == [1]:
        Graph(material.node_tree).put(
            Graph(material.node_tree).node("Emission").outputs[0], surface.output.inputs[0]
        )
        material.node_tree.nodes.remove(surface.shader)
        surface = find_surface(material)
    channels = [
        name for name in kernel_group.packing_of(fields["shader"]) if shown is None or name in shown
    ]
    glows = "emission" in channels or any(constants.get("emission", ()))
    if glows and (strength := surface.shader.inputs.get(CHANNELS["emission"].needs)):
        strength.default_value = (shown or {}).get("emission", strength.default_value or 1)
    plan = takeover_plan(surface, [*channels, *constants])
    wiring.wire_kernels(material, plan, store.record(obj.data)["group"], constants)
    return material


def _fitted(
    source: Source, original: Material | None, obj: Object, fields: ResultFields
) -> Material:
    plan = source.plan
    name = f"{(original or obj).name} HKTex"
    addresses = [address for cut in plan.cuts.values() for address in cut.targets]
    material = copy_of(source.material, name, addresses)
    if store.KEY in material:
        tiers.remove_tiers(material)
    if not has_nodes(source.material):
        plan = takeover_plan(find_surface(material), ["colour"])
    is_whole = fields["shader"] and not fields.get("colour_only")
    wiring.wire_kernels(
        material, plan, store.record(obj.data)["group"], fields["constants"] if is_whole else None
    )
    return material


def finish_preview(family: Any, fields: ResultFields | None, edited: bool) -> None:
    """Finish a family's preview material. With `fields`, it gets its tiers."""
    preview = family[PREVIEW]
    families.tag(preview, PREVIEW, family)
    is_outdated = any(families.has_flag(preview, flag) for flag in (LOST_UVS, OWN_LOOK))
    fallback.note_cut_off(preview, family.get(ORIGINAL))
    fallback.show(preview, family.get(BAKED) or (None if is_outdated else family.get(ORIGINAL)))
    if fields and fields["shader"]:
        tiers.add_tiers(find_surface(preview), kernel_group.tiers(fields["shader"]))
    if not edited:
        families.seal(preview)


def keep_baked(mesh: bpy.types.Mesh) -> None:
    """Turn baked materials into ordinary ones, as they are the user's to keep."""
    for material in filter(None, families.release(mesh, (BAKED,))):
        material.use_fake_user = True
        material.pop(store.KEY, None)


def _generated(mesh: bpy.types.Mesh) -> list[Any]:
    """Let go of all generated materials and groups."""
    stored = store.record(mesh)
    keep_baked(mesh)
    return [
        *families.release(mesh, (PREVIEW, ERROR, OUTLINES)),
        stored.pop("group", None),
        stored.pop("reader", None),
    ]


def attach(
    obj: Object,
    triangles: Triangles,
    answer: Answer,
    tiered: bool,
    sources: list[Source | None] | None = None,
    shown: dict[int, dict[str, float]] | None = None,
    is_transfer: bool = False,
) -> list[str]:
    """Show a new texture through fresh copies of the `sources` that it was fitted to, slot by slot.

    Without those it takes over the original materials, or each slot's `shown` channels of them. A
    transferred look owes nothing to those, and gets a new material where it has no source.
    """
    mesh, outdated = obj.data, []
    originals = families.originals(obj) or [None]
    if store.is_converted(obj):
        families.show(obj, ORIGINAL)
        outdated = _generated(mesh)
        store.remove_errors(mesh)
    store.write(mesh, triangles, answer.payload, answer.fields, answer.arrays)
    stored = store.record(mesh)
    stored["materials"], stored["slots"] = {}, {}
    _new_group(mesh, answer, tiered)
    if not obj.material_slots:
        mesh.materials.append(None)
        stored["added_slot"] = True
    keys: dict[tuple[Material | None, ...], str] = {}
    for index in sorted(set(polygon_slots(obj).tolist())):
        original = originals[index]
        source = sources[index] if sources else None
        if sources and (source is None or source.is_left_out) or shown and not shown[index]:
            continue
        pair = original, source.material if source else None
        if pair not in keys:
            if source:
                preview = _fitted(source, original, obj, answer.fields)
            else:
                base = None if is_transfer else original
                preview = _taken_over(base, obj, answer.fields, shown[index] if shown else None)
            if source is None or is_transfer:
                preview[store.KEY] = {OWN_LOOK: True}
            keys[pair] = families.add(
                mesh, {PREVIEW: preview, **({ORIGINAL: original} if original else {})}
            )
            finish_preview(
                stored["materials"][keys[pair]], answer.fields if tiered else None, edited=False
            )
        stored["slots"][str(index)] = keys[pair]
        obj.material_slots[index].material = stored["materials"][keys[pair]][PREVIEW]
    # The edits of a preview that was read as a source live on in its copy.
    for source in filter(None, sources or ()):
        if source.material in outdated and families.is_unused(source.material):
            families.seal(source.material)
    names = {
        family[PREVIEW]: f"{(family.get(ORIGINAL) or obj).name} HKTex"
        for family in families.of_mesh(mesh)
    }
    notes = families.discard(outdated)
    _rename(names)
    return notes


def _rename(names: dict[Material, str]) -> None:
    for material, name in names.items():
        material.name = material.name if name in bpy.data.materials else name


def revise(obj: Object, change: Callable[[Any], None], outdated: list[Any] | None = None) -> None:
    """Let `change` alter each family's preview, which keeps the user's edits to it."""
    mesh = obj.data
    role = families.shown(obj)
    families.show(obj, PREVIEW)
    families.discard(families.release(mesh, (ERROR, OUTLINES)))
    outdated = list(outdated or ())
    names = {}
    is_tiered = store.record(mesh).get("tiered")
    for family in families.of_mesh(mesh):
        # Always a copy: a duplicate of the object may still be using the old material.
        if (old := family.get(PREVIEW)) is None:
            continue
        family[PREVIEW] = preview = untiered_copy(old, old.name)
        names[preview] = old.name
        change(family)
        is_own = any(
            node.node_tree == store.record(mesh).get("group")
            for node in wiring.kernel_nodes(preview)
        )
        finish_preview(
            family, store.info(mesh) if is_tiered and is_own else None, families.is_edited(old)
        )
        if family.get(BAKED):
            families.tag(family[BAKED], BAKED, family)
        for slot in obj.material_slots:
            slot.material = preview if slot.material == old else slot.material
        if families.is_unused(old):
            # Its edits live on in the copy.
            families.seal(old)
        outdated.append(old)
    families.discard(outdated)
    _rename(names)
    show(obj, PREVIEW if view_obstacle(obj, role) else role)


def update(
    obj: Object, triangles: Triangles, answer: Answer, tiered: bool, is_new_fit: bool = True
) -> None:
    """Swap the kernels under the present preview materials."""
    mesh = obj.data
    stored = store.record(obj.data)
    if is_new_fit:
        if families.shown(obj) == BAKED:
            families.show(obj, PREVIEW)
        keep_baked(mesh)
    outdated = [stored.get("group"), stored.get("reader")]
    store.write(mesh, triangles, answer.payload, answer.fields, answer.arrays)
    _new_group(mesh, answer, tiered)

    def swap(family: Any) -> None:
        wiring.swap_kernels(family[PREVIEW], stored["group"])
        if is_new_fit:
            family[PREVIEW][store.KEY][OWN_LOOK] = bool(answer.fields.get("retouched"))

    revise(obj, swap, outdated)


def attach_baked(
    obj: Object,
    images: dict[str, bpy.types.Image],
    ranges: dict[str, list[float]],
    uv_map: str,
    flattens: bool,
) -> None:
    """Show baked images. With `flattens`, they hold the inputs of the flattened previews."""
    families.show(obj, PREVIEW)
    keep_baked(obj.data)

    def add_baked(family: Any) -> None:
        family[BAKED] = bare_copy(family[PREVIEW], f"{(family.get(ORIGINAL) or obj).name} baked")
        if flattens:
            family[BAKED] = flat_copy(family[BAKED])
            wiring.wire_shader(family[BAKED], images, ranges, uv_map)
        else:
            wiring.wire_images(family[BAKED], images, ranges, uv_map)

    revise(obj, add_baked)
    families.show(obj, BAKED)


def revert(obj: Object) -> list[str]:
    mesh = obj.data
    families.show(obj, ORIGINAL)
    outdated = _generated(mesh)
    if store.record(mesh).get("added_slot") and list(mesh.materials) == [None]:
        mesh.materials.clear()
    store.erase(mesh)
    return families.discard(outdated)
