"""A mesh's triangles as arrays."""

import hashlib
from typing import NamedTuple

import bpy
import numpy as np

from ..common import Array, Refusal, read, scratch_data, select_only

ISLAND_GAP = 8


class Triangles(NamedTuple):
    vertices: Array
    faces: Array
    corners: Array  # (F, 3) loop numbers
    polygons: Array
    shading_normals: Array  # (F, 3, 3)


def _corner_normals(mesh: bpy.types.Mesh, vertices: Array) -> Array:
    """Return the (L, 3) mesh's shading normals, with its vertices at these places."""
    if np.array_equal(vertices, read(mesh.vertices, "co", np.float32, 3)):
        return read(mesh.corner_normals, "vector", np.float32, 3)
    with scratch_data() as made:
        copy = mesh.copy()
        made.append(copy)
        copy.vertices.foreach_set("co", vertices.ravel())
        copy.update()
        return read(copy.corner_normals, "vector", np.float32, 3)


def with_corners(mesh: bpy.types.Mesh, vertices: Array, corners: Array) -> Triangles:
    sizes = read(mesh.polygons, "loop_total", np.int32)
    polygons = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes - 2)
    faces = read(mesh.loops, "vertex_index", np.int32)[corners]
    return Triangles(vertices, faces, corners, polygons, _corner_normals(mesh, vertices)[corners])


def triangles(mesh: bpy.types.Mesh) -> Triangles:
    """Return the triangles that Blender itself draws, in the object's own space and at rest."""
    mesh.calc_loop_triangles()
    corners = read(mesh.loop_triangles, "loops", np.int32, 3)
    return with_corners(mesh, read(mesh.vertices, "co", np.float32, 3), corners)


def areas_of(corners: Array) -> Array:
    """Return the (F,) areas of (F, 3, 3) triangles."""
    return (
        np.linalg.norm(
            np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1
        )
        / 2
    )


def topology_hash(mesh: bpy.types.Mesh) -> str:
    digest = hashlib.sha256(read(mesh.loops, "vertex_index", np.int32).tobytes())
    digest.update(read(mesh.polygons, "loop_start", np.int32).tobytes())
    return digest.hexdigest()[:16]


def polygon_slots(obj: bpy.types.Object, mesh: bpy.types.Mesh | None = None) -> Array:
    """Return the material slot of each polygon, of the object's own mesh or of one made from it."""
    indices = read((mesh or obj.data).polygons, "material_index", np.int32)
    return np.minimum(indices, max(len(obj.material_slots) - 1, 0))


def set_attribute(
    mesh: bpy.types.Mesh, name: str, kind: str, domain: str, field: str, values: Array
) -> None:
    attribute = mesh.attributes.new(name, kind, domain)
    attribute.data.foreach_set(field, np.ascontiguousarray(values, np.float32).ravel())


def uv_layer(mesh: bpy.types.Mesh, name: str = "") -> bpy.types.MeshUVLoopLayer | None:
    """Return the named UV map, or the one that rendering uses by default."""
    return (
        mesh.uv_layers.get(name)
        if name
        else next((layer for layer in mesh.uv_layers if layer.active_render), None)
    )


def corner_uvs(layer: bpy.types.MeshUVLoopLayer) -> Array:
    return read(layer.uv, "vector", np.float32, 2)


def add_uv_layer(mesh: bpy.types.Mesh, name: str, uvs: Array) -> str:
    layer = mesh.uv_layers.new(name=name, do_init=False)
    if layer is None:
        raise Refusal("the mesh has the 8 UV maps that Blender allows. Remove one.")
    layer.uv.foreach_set("vector", uvs.astype(np.float32).ravel())
    return layer.name


def unwrapped(mesh: bpy.types.Mesh, resolution: int) -> Array:
    """Return the (L, 2) new UVs without overlaps, from Smart UV Project on a copy."""
    # Paint bleeds past an island, and must not reach the next. Very many islands leave no room for
    # that.
    margin = min(ISLAND_GAP / resolution, 0.3 / max(len(mesh.polygons), 1) ** 0.5, 0.05)
    layer = bpy.context.view_layer
    active = layer.objects.active
    selected = list(layer.objects.selected)
    with scratch_data() as made:
        copy = mesh.copy()
        obj = bpy.data.objects.new("HKTex unwrap", copy)
        made += [obj, copy]
        while copy.uv_layers:
            copy.uv_layers.remove(copy.uv_layers[0])
        bpy.context.scene.collection.objects.link(obj)
        try:
            select_only(obj)
            with bpy.context.temp_override(active_object=obj, object=obj, edit_object=obj):
                bpy.ops.object.mode_set(mode="EDIT")
                bpy.ops.mesh.reveal()
                bpy.ops.mesh.select_all(action="SELECT")
                bpy.ops.uv.smart_project(
                    margin_method="FRACTION", island_margin=margin, correct_aspect=False
                )
                bpy.ops.object.mode_set(mode="OBJECT")
            return corner_uvs(copy.uv_layers[0])
        finally:
            layer.objects.active = active
            for other in selected:
                other.select_set(True)


def face_importance(obj: bpy.types.Object, group_name: str, faces: Array) -> Array:
    """Return the (F,) weights from a vertex group: error counts up to 16 times as much where it is
    1.
    """
    group = obj.vertex_groups.get(group_name)
    if group is None:
        raise Refusal(
            f'there is no vertex group "{group_name}". Clear the Detail Group or pick another.'
        )
    weights = [
        sum(member.weight for member in vertex.groups if member.group == group.index)
        for vertex in obj.data.vertices
    ]
    return 16.0 ** np.array(weights)[faces].mean(1)
