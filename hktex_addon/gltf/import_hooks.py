"""Give the meshes that the glTF add-on has read their kernels."""

from pathlib import Path
from typing import Any, NamedTuple

import bpy
import numpy as np

from ..common import Refusal, read
from ..export import geometry
from ..preview import apply
from ..runner.jobs import Answer, Request, part_of, run_job
from ..runner.process import job_folder
from ..ui.driver import finish, status
from . import EXTENSION, last_problems
from .reordering import reorder_triangles

MESHOPT = "EXT_meshopt_compression"
LIGHT = "HKTEX_light"
AVIF = "EXT_texture_avif"


def _attach(obj: bpy.types.Object, answer: Answer) -> None:
    fields, arrays, _ = answer
    mesh, order = obj.data, arrays["order"]
    if len(mesh.polygons) != len(order):
        raise Refusal("Blender has dropped some of its triangles")
    slots = geometry.polygon_slots(obj).tolist()
    shown = {
        slot: fields["shown"][primitive]
        for slot, primitive in set(zip(slots, arrays["primitives"].tolist(), strict=True))
    }
    if (np.diff(order) != 1).any():
        reorder_triangles(mesh, np.argsort(order))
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
    apply.attach(obj, triangles, answer, False, shown=shown)


class _Required(NamedTuple):
    """This tells the importer that a file may require an extension."""

    name: str
    required: bool = True


class glTF2ImportUserExtension:
    def __init__(self) -> None:
        self.extensions = [_Required(MESHOPT)]
        self._meshes: list[tuple[int, bpy.types.Mesh]] = []

    def gather_import_gltf_before_hook(self, gltf: Any) -> None:
        """Let the backend unpack what this Blender cannot read of a converted file."""
        used = gltf.data.extensions_used or ()
        # The importer's own list has the name a second time if it reads meshopt itself.
        lacks_meshopt = MESHOPT in used and gltf.extensions_managed.count(MESHOPT) == 1
        # Some builds list meshopt and lack its library, so our own files never rely on it.
        is_ours = gltf.data.asset.generator == "hktex" and not {AVIF, MESHOPT, LIGHT}.isdisjoint(
            used
        )
        if not (lacks_meshopt or is_ours):
            return
        name = gltf.filename
        try:
            answer = finish(run_job("decompress", Request({"name": name}, {}), "The file"))
        except Refusal as refusal:
            gltf.log.warning(
                f"Its meshopt data, AVIF images and baked light were not read: {refusal}",
                popup=True,
            )
            return
        with job_folder() as folder:
            gltf.filename = str(folder / "plain.glb")
            Path(gltf.filename).write_bytes(answer.payload)
            gltf.read()
        gltf.filename = name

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
            try:
                if mesh in users:
                    _attach(users[mesh], part_of(answer, index))
            except Refusal as refusal:
                problems.append(f'"{users[mesh].name}" shows its fallback: {refusal}')
        last_problems[:] = problems
        if problems:
            status.message = "\n".join(problems)
            status.failed = True
            gltf.log.warning(status.message, popup=True)
