"""Convert copies that have their modifiers applied, and hide the objects that they stand for."""

from collections.abc import Callable
from typing import TypeAlias

import bpy

from ..common import (
    Caution,
    NeedsAppliedCopy,
    Refusal,
    evaluated_mesh,
    scratch_data,
    scratch_scene,
    stand_in,
)
from ..export import modifiers
from ..preview import families, store
from ..runner.process import Task
from .convert import convert
from .options import Options
from .sources import materials_to_read
from .transfer import transfer
from .watch import Watched

Object: TypeAlias = bpy.types.Object
# These make another surface, which the look must be transferred to.
REMESHERS = {"DECIMATE", "REMESH"}


def _scatters(obj: Object, modifier: bpy.types.Modifier) -> bool:
    """Return whether a modifier places instances, which a mesh could not hold."""
    if modifier.type != "NODES":
        return bool(modifier.type == "PARTICLE_SYSTEM")
    with scratch_data() as made, scratch_scene(made) as scene:
        scratch = stand_in(obj, scene, made)
        for other in scratch.modifiers:
            other.show_viewport = other.name == modifier.name
        instances = bpy.context.evaluated_depsgraph_get().object_instances
        return any(one.is_instance for one in instances)


def _to_apply(obj: Object) -> list[str]:
    """Return the modifiers that shape the mesh.

    The copy keeps armatures, what scatters, and what only bends or smooths the result.
    """
    shaping = [
        modifier
        for modifier in modifiers.in_use(obj)
        if modifier.type != "ARMATURE" and not _scatters(obj, modifier)
    ]
    stack = list(shaping)
    while stack and stack[-1].type in modifiers.DEFORMERS | modifiers.SUBDIVIDERS:
        stack.pop()
    return [modifier.name for modifier in stack or shaping]


def _applied_copy(obj: Object) -> Object:
    applied = _to_apply(obj)
    with scratch_data() as made, scratch_scene(made) as scene:
        scratch = stand_in(obj, scene, made)
        for slot, material in zip(scratch.material_slots, materials_to_read(obj), strict=True):
            slot.link = "OBJECT"
            slot.material = material
        for modifier in scratch.modifiers:
            modifier.show_viewport = modifier.name in applied
            if modifier.type in modifiers.SUBDIVIDERS:
                modifier.levels = modifier.render_levels
        mesh = evaluated_mesh(scratch, obj.data)
    mesh.pop(store.KEY, None)
    copy = obj.copy()
    copy[store.STANDS_FOR] = obj
    copy.data = mesh
    copy.name = mesh.name = f"{obj.name} applied"
    for slot in copy.material_slots:
        slot.link = "DATA"
    for name in applied:
        copy.modifiers.remove(copy.modifiers[name])
    if store.is_converted(copy):
        families.adopt(copy)
    else:
        store.remove_attributes(mesh)
    for collection in obj.users_collection:
        (bpy.context.scene.collection if collection.library else collection).objects.link(copy)
    return copy


def _standing_in(
    objects: list[Object], work: Callable[[list[Object]], Task[list[str]]]
) -> Task[list[str]]:
    """Let `work` convert applied copies, and hide the object of each copy that it has converted."""
    pairs = [(Watched(obj), Watched(_applied_copy(obj))) for obj in objects]
    lines: list[str] = [
        Caution(
            f'"{obj.name}" has shape keys, which a copy with its modifiers applied cannot keep.'
        )
        for obj in objects
        if obj.data.shape_keys
    ]
    try:
        lines = (yield from work([copy.present() for _, copy in pairs])) + lines
    finally:
        for watched, watched_copy in pairs:
            try:
                copy = watched_copy.present()
                if "payload" not in store.record(copy.data):
                    bpy.data.batch_remove([copy, copy.data])
                    continue
                obj = watched.present()
            except Refusal:
                continue
            lines.append(f'"{obj.name}" is hidden, and "{copy.name}" stands in for it.')
            _swap(obj, copy)
    return lines


def _swap(hidden: Object, shown: Object) -> None:
    layer = bpy.context.view_layer
    layer.update()
    hidden.hide_render = True
    shown.hide_render = False
    if hidden.name in layer.objects:
        hidden.hide_set(True)
    if shown.name in layer.objects:
        shown.hide_set(False)
        shown.select_set(True)
        layer.objects.active = shown


def _transfer_to_own_copy(copy: Object, options: Options) -> Task[list[str]]:
    obj = copy[store.STANDS_FOR]
    remeshers = [one for one in modifiers.in_use(obj) if one.type in REMESHERS]
    skipped = [*copy.modifiers.keys(), *(one.name for one in remeshers)]
    has_same_slots = all(one.type == "DECIMATE" for one in remeshers)
    return transfer([obj], copy, options, skipped, has_same_slots, is_at_rest=True)


def convert_copies(objects: list[Object], options: Options) -> Task[list[str]]:
    """Convert applied copies. One that was decimated or remeshed takes the look from before that."""

    def is_remeshed(copy: Object) -> bool:
        return any(one.type in REMESHERS for one in modifiers.in_use(copy[store.STANDS_FOR]))

    def work(copies: list[Object]) -> Task[list[str]]:
        remeshed = [Watched(copy) for copy in copies if is_remeshed(copy)]
        others = [copy for copy in copies if not is_remeshed(copy)]
        lines = (yield from convert(others, options)) if others else []
        for watched in remeshed:
            lines += yield from _transfer_to_own_copy(watched.present(), options)
        return lines

    return _standing_in(objects, work)


def transfer_to_active(
    objects: list[Object], target: Object, options: Options, reach: float
) -> Task[list[str]]:
    """Transfer to an object, or to an applied copy if kernels cannot follow its modifiers."""
    try:
        lines = yield from transfer(objects, target, options, reach=reach)
    except NeedsAppliedCopy:
        lines = yield from _standing_in(
            [target], lambda copies: transfer(objects, copies[0], options, reach=reach)
        )
    return [*lines, "Hide the sources to see it."]


def bring_back(copy: Object) -> list[str]:
    """Show the object that a reverted copy stands for, in its place."""
    obj = copy.pop(store.STANDS_FOR, None)
    if obj is None or not obj.users_scene:
        return []
    _swap(copy, obj)
    return [f'"{obj.name}" is shown again, and its copy "{copy.name}" is hidden.']
