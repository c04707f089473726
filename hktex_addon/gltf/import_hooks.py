"""Give the meshes that the glTF add-on has read their kernels."""

from typing import Any

import bmesh
import bpy
import numpy as np

from ..common import Array, Refusal, read
from ..export import geometry
from ..preview import apply
from ..protocol import ResultFields
from ..runner.jobs import Answer, Request, run_job
from ..ui.driver import finish, status
from . import EXTENSION, last_problems


def _sort_faces(mesh: bpy.types.Mesh, order: Array) -> None:
    editable = bmesh.new()
    editable.from_mesh(mesh)
    editable.faces.sort(key=lambda face: int(order[face.index]))
    editable.to_mesh(mesh)
    editable.free()


def _attach(obj: bpy.types.Object, fields: ResultFields, arrays: dict[str, Array]) -> None:
    mesh, order = obj.data, arrays["order"]
    if len(mesh.polygons) != len(order):
        raise Refusal("Blender has dropped some of its triangles")
    slots = geometry.polygon_slots(obj).tolist()
    shown = {
        slot: fields["shown"][primitive]
        for slot, primitive in set(zip(slots, arrays["primitives"].tolist(), strict=True))
    }
    if (np.diff(order) != 1).any():
        _sort_faces(mesh, order)
    # The importer may have posed the vertices. The kernels need them as they were fitted.
    corners = (
        arrays["rest"][..., [0, 2, 1]] * [1, -1, 1]
        if fields["up"] == "Y" or not fields["has_mesh"]
        else arrays["rest"]
    )
    faces = read(mesh.loops, "vertex_index", np.int32).reshape(-1, 3)
    rest = read(mesh.vertices, "co", np.float32, 3)
    rest[faces] = corners
    if not np.array_equal(rest[faces], corners.astype(np.float32)):
        raise Refusal("Blender has joined its triangles in another way")
    triangles = geometry.with_corners(mesh, rest, np.arange(faces.size).reshape(-1, 3))
    apply.attach(
        obj, triangles, Answer(fields, arrays, arrays["payload"].tobytes()), False, shown=shown
    )


class glTF2ImportUserExtension:
    def __init__(self) -> None:
        self._meshes: list[tuple[int, bpy.types.Mesh]] = []

    def gather_import_mesh_after_hook(
        self, gltf_mesh: Any, mesh: bpy.types.Mesh, gltf: Any
    ) -> None:
        if EXTENSION in (gltf_mesh.extensions or {}):
            self._meshes.append((gltf.data.meshes.index(gltf_mesh), mesh))

    def gather_import_scene_after_animation_hook(
        self, gltf_scene: Any, scene: bpy.types.Scene, gltf: Any
    ) -> None:
        meshes, self._meshes, problems = self._meshes, [], []
        answer = Answer({}, {}, b"")
        try:
            if meshes:
                answer = finish(
                    run_job("asset", Request({"name": gltf.filename}, {}), "The kernels")
                )
        except Refusal as refusal:
            problems.append(f"The kernels were not read, so the fallback shows: {refusal}")
            meshes = []
        users = {obj.data: obj for obj in bpy.data.objects}
        for index, mesh in meshes:
            prefix = f"{index} "
            arrays = {
                name.removeprefix(prefix): values
                for name, values in answer.arrays.items()
                if name.startswith(prefix)
            }
            try:
                if mesh in users:
                    _attach(users[mesh], answer.fields["meshes"][str(index)], arrays)
            except Refusal as refusal:
                problems.append(f'"{users[mesh].name}" shows its fallback: {refusal}')
        last_problems[:] = problems
        if problems:
            status.message = "\n".join(problems)
            status.failed = True
            gltf.log.warning(status.message, popup=True)
