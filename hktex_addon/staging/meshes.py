"""A copy of an object's mesh with its modifiers applied, which keeps its shape keys and its skin."""

from typing import TypeAlias

import bpy
import numpy as np

from ..common import Array, Caution, evaluated, evaluated_mesh, read, scratch_data, scratch_scene

Object: TypeAlias = bpy.types.Object


def shaping_modifiers(obj: Object) -> list[str]:
    """Return the modifiers that the viewport shows, but for those that leave the mesh to others."""
    left = "ARMATURE", "PARTICLE_SYSTEM", "COLLISION"
    return [one.name for one in obj.modifiers if one.show_viewport and one.type not in left]


def copy_animation(source: bpy.types.ID, target: bpy.types.ID) -> None:
    """Give a data-block another's action, tracks and drivers."""
    old = source.animation_data
    if old is None:
        return
    new = target.animation_data_create()
    new.action = old.action
    if getattr(old, "action_slot", None):
        new.action_slot = old.action_slot
    for driver in old.drivers:
        new.drivers.from_existing(src_driver=driver)
    for track in old.nla_tracks:
        own = new.nla_tracks.new()
        own.name, own.mute = track.name, track.mute
        for strip in (strip for strip in track.strips if strip.action):
            twin = own.strips.new(strip.name, int(strip.frame_start), strip.action)
            if getattr(strip, "action_slot", None):
                twin.action_slot = strip.action_slot


def _add_shape_keys(mesh: bpy.types.Mesh, keys: bpy.types.Key, shapes: list[Array]) -> None:
    with scratch_data() as made:
        holder = bpy.data.objects.new("HKTex keys", mesh)
        made.append(holder)
        for block, shape in zip(keys.key_blocks, shapes, strict=True):
            own = holder.shape_key_add(name=block.name, from_mix=False)
            own.data.foreach_set("co", shape.ravel())
            for name in ("slider_min", "slider_max", "slider_min", "value", "mute"):
                setattr(own, name, getattr(block, name))
    copy_animation(keys, mesh.shape_keys)


def applied_mesh(obj: Object) -> tuple[bpy.types.Mesh, list[str]]:
    """Return a new mesh of what an object shows before its armature moves it, and any cautions."""
    shaping = shaping_modifiers(obj)
    if not shaping:
        mesh = obj.data.copy()
        for index, slot in enumerate(obj.material_slots):
            mesh.materials[index] = slot.material
        return mesh, []
    keys = obj.data.shape_keys
    with scratch_data() as made, scratch_scene(made) as scene:
        scratch = obj.copy()
        made.append(scratch)
        scratch.hide_viewport = False
        for modifier in scratch.modifiers:
            modifier.show_viewport = modifier.name in shaping
        scene.collection.objects.link(scratch)
        scratch.show_only_shape_key = True
        shapes: list[np.ndarray] = []
        for index in reversed(range(len(keys.key_blocks) if keys else 0)):
            scratch.active_shape_key_index = index
            shapes.insert(0, read(evaluated(scratch).data.vertices, "co", np.float32, 3))
        has_one_count = len(set(map(len, shapes))) <= 1
        scratch.show_only_shape_key = has_one_count
        mesh = evaluated_mesh(scratch, obj.data)
    if not has_one_count:
        text = (
            f'"{obj.name}" lost its shape keys, as its modifiers give each another number of faces.'
        )
        return mesh, [Caution(text)]
    if keys:
        _add_shape_keys(mesh, keys, shapes)
    return mesh, []
