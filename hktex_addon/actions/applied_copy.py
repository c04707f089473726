"""Convert copies that have their modifiers applied, and hide the objects that they stand for."""

from typing import TypeAlias

import bpy

from ..common import Caution, Refusal, evaluated, scratch_data, scratch_scene, stand_in
from ..export import modifiers
from ..preview import families, store
from ..runner.process import Task
from .convert import convert
from .options import Options
from .sources import materials_to_read
from .watch import Watched

Object: TypeAlias = bpy.types.Object


def _to_apply(obj: Object) -> list[str]:
    """Return the modifiers that shape the mesh, but for armatures and for what only bends or
    smooths the result.
    """
    stack = modifiers.in_use(obj)
    while stack and stack[-1].type in modifiers.DEFORMERS | modifiers.SUBDIVIDERS:
        stack.pop()
    return [
        modifier.name for modifier in stack or modifiers.in_use(obj) if modifier.type != "ARMATURE"
    ]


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
        graph = bpy.context.evaluated_depsgraph_get()
        mesh = bpy.data.meshes.new_from_object(
            evaluated(scratch), preserve_all_data_layers=True, depsgraph=graph
        )
    # The texture space decides the generated coordinates.
    mesh.use_auto_texspace = False
    mesh.texspace_location = obj.data.texspace_location
    mesh.texspace_size = obj.data.texspace_size
    mesh.pop(store.KEY, None)
    copy = obj.copy()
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


def convert_copies(objects: list[Object], options: Options) -> Task[list[str]]:
    pairs = [(Watched(obj), Watched(_applied_copy(obj))) for obj in objects]
    lines: list[str] = [
        Caution(
            f'"{obj.name}" has shape keys, which a copy with its modifiers applied cannot keep.'
        )
        for obj in objects
        if obj.data.shape_keys
    ]
    try:
        lines = (yield from convert([copy.present() for _, copy in pairs], options)) + lines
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
            obj.hide_render = True
            if obj.name in bpy.context.view_layer.objects:
                obj.hide_set(True)
                copy.select_set(True)
                bpy.context.view_layer.objects.active = copy
    return lines
