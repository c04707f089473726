"""Refuse, before anything changes, the objects whose conversion would be wrong."""

import hashlib

import bpy
import numpy as np

from ..common import Refusal, read
from .geometry import corner_uvs, topology_hash
from .modifiers import users_of

MAX_TRIANGLES = 10_000_000


def _surface_hash(mesh: bpy.types.Mesh) -> str:
    digest = hashlib.sha256(topology_hash(mesh).encode())
    digest.update(read(mesh.polygons, "material_index", np.int32).tobytes())
    for layer in mesh.uv_layers:
        digest.update(corner_uvs(layer).tobytes())
    return digest.hexdigest()


def edit_stamp(obj: bpy.types.Object) -> tuple[object, ...]:
    """Return a value that changes when the object is edited in a way that outdates a running job."""
    materials = [slot.material and slot.material.session_uid for slot in obj.material_slots]
    if obj.type != "MESH":
        return obj.data.session_uid, materials
    positions = hashlib.sha256(read(obj.data.vertices, "co", np.float32, 3).tobytes()).hexdigest()
    return obj.data.session_uid, _surface_hash(obj.data), positions, materials


def obstacle(obj: bpy.types.Object | None) -> str | None:
    """Return why this object cannot take a texture now; quick enough for a button's poll."""
    if obj is None or obj.type != "MESH":
        return "Select a mesh object"
    if obj.mode != "OBJECT" or obj.data.is_editmode:
        return f'"{obj.name}" is not in Object Mode. Switch to Object Mode first'
    if obj.library or obj.data.library or obj.data.override_library:
        return f'"{obj.name}" is linked from a library. Use Object > Relations > Make Local first'
    return None


def check_mesh(obj: bpy.types.Object) -> None:
    mesh = obj.data
    count = len(mesh.loops) - 2 * len(mesh.polygons)
    if count == 0:
        raise Refusal("the mesh has no faces.")
    if count > MAX_TRIANGLES:
        raise Refusal(
            f"{count:,} triangles is more than the limit of {MAX_TRIANGLES:,}. Decimate it."
        )
    if not np.isfinite(read(mesh.vertices, "co", np.float32, 3)).all():
        raise Refusal("some vertices have NaN or infinite positions. Delete them.")
    users = users_of(mesh)
    if len(users) > 1 and any(
        slot.link == "OBJECT" for user in users for slot in user.material_slots
    ):
        raise Refusal(
            "its mesh is shared by objects with materials of their own. "
            "Use Object > Relations > Make Single User > Object & Data first."
        )
