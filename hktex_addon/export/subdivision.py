"""A cage's subdivided mesh, on which its materials are read: subdivision smooths UVs."""

from typing import NamedTuple

import bpy
import numpy as np

from ..common import Array, evaluated_mesh, read, scratch_data, scratch_scene, stand_in
from ..runner.jobs import Request, run_job
from ..runner.process import Task
from . import geometry
from .geometry import Triangles
from .modifiers import SUBDIVIDERS, in_use

_POINTS = "hktex_cage_point"
_POLYGONS = "hktex_cage_face"
MOST_LEVELS = 3  # finer levels move the UVs by too little to see
MOST_CORNERS = 3_000_000  # of the subdivided mesh


class Shown(NamedTuple):
    """This is the mesh whose UVs a render shows, with the arrays that tell the backend so."""

    mesh: bpy.types.Mesh
    triangles: Triangles
    arrays: dict[str, Array]


def _levels(obj: bpy.types.Object, modifier: bpy.types.Modifier) -> int:
    if modifier.type not in SUBDIVIDERS:
        return 0
    room = int(np.log2(MOST_CORNERS / max(len(obj.data.loops), 1)) / 2)
    wanted = modifier.render_levels if modifier.show_render else modifier.levels
    return min(wanted, MOST_LEVELS, room)


def cage_points(obj: bpy.types.Object, triangles: Triangles) -> Task[Array | None]:
    """Return where the preview will have each corner in its polygon, if the object is subdivided."""
    if not any(_levels(obj, modifier) > 0 for modifier in in_use(obj)):
        return None
    answer = yield from run_job("layout", Request({}, triangles._asdict()), obj.name)
    return answer.arrays["points"]


def _subdivided(obj: bpy.types.Object, cage: bpy.types.Mesh, points: Array) -> bpy.types.Mesh:
    with scratch_data() as made, scratch_scene(made) as scene:
        copy = stand_in(obj, scene, made)
        copy.data = mesh = cage.copy()
        made.append(mesh)
        copy.shape_key_clear()
        geometry.set_attribute(
            mesh, _POINTS, "FLOAT_VECTOR", "CORNER", "vector", np.pad(points, ((0, 0), (0, 1)))
        )
        geometry.set_attribute(
            mesh, _POLYGONS, "FLOAT", "FACE", "value", np.arange(len(mesh.polygons))
        )
        first = next(modifier.name for modifier in in_use(obj) if _levels(obj, modifier) > 0)
        is_after = False
        for modifier in copy.modifiers:
            # A mirror decides which edges are borders, and those are smoothed otherwise.
            is_mirror = (
                modifier.type == "MIRROR" and not any(modifier.use_bisect_axis) and not is_after
            )
            modifier.show_viewport &= is_mirror or modifier.name == first
            if modifier.name == first:
                modifier.levels = _levels(obj, obj.modifiers[first])
                is_after = True
        fine = evaluated_mesh(copy, obj.data)
    return fine


def shown_mesh(
    obj: bpy.types.Object,
    mesh: bpy.types.Mesh,
    triangles: Triangles,
    points: Array | None,
    made: list[bpy.types.ID],
) -> Shown:
    """Return the mesh whose UVs a render shows.

    `mesh` is the object's own or a copy of it, and `points` are those of `cage_points`.
    """
    arrays = triangles._asdict()
    if points is None:
        return Shown(mesh, triangles, arrays)
    fine = _subdivided(obj, mesh, points)
    made.append(fine)
    found = geometry.triangles(fine)
    arrays |= {
        "points": points[triangles.corners],
        "fine_vertices": found.vertices,
        "fine_faces": found.faces,
        "fine_shading_normals": found.shading_normals,
        "fine_points": read(fine.attributes[_POINTS].data, "vector", np.float32, 3)[
            found.corners, :2
        ],
        "fine_polygons": np.round(
            read(fine.attributes[_POLYGONS].data, "value", np.float32)
        ).astype(np.int32)[found.polygons],
    }
    return Shown(fine, found, arrays)
