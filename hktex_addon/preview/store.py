"""What a converted mesh keeps in the .blend. This layout is a stored format (docs/preview.md)."""

import json
import zlib
from typing import Any, TypeAlias

import bpy
import numpy as np

from ..common import Array, Refusal, read
from ..export.bevel_seams import parted
from ..export.geometry import Triangles, set_attribute, topology_hash, with_corners
from ..protocol import (
    ResultFields,
)

# Stored format: all of these. A generated material has a property KEY too.
KEY = "hktex"
VERSION = 3
POINT_ATTRIBUTE = "hktex_point"
FACE_ATTRIBUTE = "hktex_face"
COLOUR_ATTRIBUTE = "hktex_colour"
REST_ATTRIBUTE = "hktex_rest"
ATTRIBUTES = (POINT_ATTRIBUTE, FACE_ATTRIBUTE, COLOUR_ATTRIBUTE, REST_ATTRIBUTE)
ERROR_ATTRIBUTE = "hktex_error"  # only after a transfer, whose source no material shows
STANDS_FOR = "hktex_stands_for"  # the property of a copy's object that holds its original
BYTES_KEYS = "payload", "corners", "fitted_vertices", "fitted_faces", "fitted_sizes", "panels"
MOST_SAME_SHARE = 0.8  # of the pairs of corners at which two nodes' polygons meet
Mesh: TypeAlias = bpy.types.Mesh


def is_converted(obj: bpy.types.Object | None) -> bool:
    """Return whether an object has a texture of its own.

    Joined to a plain mesh, a converted one loses its record but keeps its materials.
    """
    if obj is None or obj.type != "MESH":
        return False
    has_stand_ins = any(slot.material and KEY in slot.material for slot in obj.material_slots)
    return KEY in obj.data or has_stand_ins and FACE_ATTRIBUTE in obj.data.attributes


def record(mesh: Mesh) -> Any:
    """Return what a mesh stores about its texture, which is empty where there is none."""
    stored = mesh.get(KEY, {})
    if stored.get("version", 0) > VERSION:
        raise Refusal("it was converted by a newer HKTex. Update the add-on.")
    return stored


def ensure_record(mesh: Mesh) -> Any:
    if KEY not in mesh:
        active = mesh.attributes.active_color_name
        mesh[KEY] = {
            "version": VERSION,
            "materials": {},
            "active_colour": "" if active == COLOUR_ATTRIBUTE else active,
        }
    return record(mesh)


def info(mesh: Mesh) -> ResultFields:
    """Return the figures of the last fit, and the shader's description."""
    return json.loads(record(mesh).get("info", "{}"))


def payload(mesh: Mesh) -> bytes:
    return bytes(record(mesh)["payload"])


def topology_changed(mesh: Mesh) -> bool:
    return record(mesh).get("topology") != topology_hash(mesh)


def is_intact(mesh: Mesh) -> bool:
    """Return whether the stored texture still belongs to these faces, in this order."""
    return not topology_changed(mesh) and REST_ATTRIBUTE in mesh.attributes


def _polygon_starts(mesh: Mesh) -> Array:
    sizes = read(mesh.polygons, "loop_total", np.int32)
    return np.repeat(read(mesh.polygons, "loop_start", np.int32), sizes - 2)[:, None]


def fitted_triangles(mesh: Mesh) -> Triangles:
    """Return the triangles as they were at the fit, however the vertices have moved since."""
    if not is_intact(mesh):
        raise Refusal(
            "its faces have changed since the fit. Press Convert UV to HKTex, which keeps its look."
        )
    corners = np.frombuffer(zlib.decompress(record(mesh)["corners"]), "<i4").reshape(-1, 3)
    rest = read(mesh.attributes[REST_ATTRIBUTE].data, "vector", np.float32, 3)
    return with_corners(mesh, rest, corners + _polygon_starts(mesh))


def kept_triangles(mesh: Mesh) -> dict[str, Array]:
    """Return the arrays of the triangles of the last fit, whatever has been done to the mesh since.

    They have no normals, and are not there if release 0.2 or an earlier one made the fit.
    """
    stored = record(mesh)
    if "fitted_faces" not in stored:
        return {}
    steps, corners, sizes = (
        np.frombuffer(zlib.decompress(stored[key]), "<i4")
        for key in ("fitted_faces", "corners", "fitted_sizes")
    )
    polygons = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes - 2)
    return {
        "vertices": np.frombuffer(zlib.decompress(stored["fitted_vertices"]), "<f4").reshape(-1, 3),
        "faces": np.cumsum(steps).reshape(-1, 3),
        "corners": corners.reshape(-1, 3) + (np.cumsum(sizes) - sizes)[polygons, None],
        "polygons": polygons,
    }


def kept_panels(mesh: Mesh) -> dict[str, Array]:
    """Return the array of the panels that the attributes were made for. Release 0.2 had none."""
    stored = record(mesh)
    if "panels" not in stored:
        return {}
    return {"panels": np.frombuffer(zlib.decompress(stored["panels"]), "<i4")}


def earlier_arrays(mesh: Mesh) -> dict[str, Array]:
    """Return the triangles of the last fit, and where each present vertex was on them.

    It is empty if those are not known, or if the mesh is as it was then.
    """
    kept = kept_triangles(mesh)
    if not kept or REST_ATTRIBUTE not in mesh.attributes:
        return {}
    rest = read(mesh.attributes[REST_ATTRIBUTE].data, "vector", np.float32, 3)
    if is_intact(mesh) and np.array_equal(rest, read(mesh.vertices, "co", np.float32, 3)):
        return {}
    return {"earlier_vertices": kept["vertices"], "earlier_faces": kept["faces"], "rest": rest}


def has_lost_its_place(mesh: Mesh) -> bool:
    """Return whether the preview can no longer find its kernels, as after a remesh."""
    if not info(mesh).get("shader") or is_intact(mesh) and POINT_ATTRIBUTE in mesh.attributes:
        return False
    points = mesh.attributes.get(POINT_ATTRIBUTE)
    if points is None or points.domain != "CORNER" or FACE_ATTRIBUTE not in mesh.attributes:
        return True
    # Each node has a plane of its own, so two seldom give a vertex the same point. A remesher that
    # copies attributes gives it one point in all its polygons.
    vertices = read(mesh.loops, "vertex_index", np.int32)
    order = np.argsort(vertices, kind="stable")
    sizes = read(mesh.polygons, "loop_total", np.int32)
    fitted = read(mesh.attributes[FACE_ATTRIBUTE].data, "value", np.float32).repeat(sizes)[order]
    corners = read(points.data, "vector", np.float32, 3)[order]
    is_border = (np.diff(vertices[order]) == 0) & (np.diff(fitted) != 0)
    is_same = np.abs(np.diff(corners, axis=0)).max(1) < 1e-5
    return bool(is_same[is_border].sum() > MOST_SAME_SHARE * is_border.sum() + 8)


def remove_errors(mesh: Mesh) -> None:
    if ERROR_ATTRIBUTE in mesh.attributes:
        mesh.attributes.remove(mesh.attributes[ERROR_ATTRIBUTE])


def remove_attributes(mesh: Mesh) -> None:
    for name in ATTRIBUTES:
        if name in mesh.attributes:
            mesh.attributes.remove(mesh.attributes[name])


def write(
    mesh: Mesh, triangles: Triangles, data: bytes, figures: ResultFields, arrays: dict[str, Array]
) -> None:
    """Store a texture and its attributes, keeping the materials' records if there are any."""
    stored = ensure_record(mesh)
    stored["version"] = VERSION
    for key in BYTES_KEYS:
        # Bytes assigned over older bytes come out cut short.
        stored.pop(key, None)
    stored["payload"] = data
    stored["info"] = json.dumps(figures)
    stored["topology"] = topology_hash(mesh)
    stored["corners"] = zlib.compress(
        (triangles.corners - _polygon_starts(mesh)).astype("<i4").tobytes()
    )
    stored["fitted_vertices"] = zlib.compress(triangles.vertices.astype("<f4").tobytes())
    sizes = read(mesh.polygons, "loop_total", np.int32)
    stored["fitted_sizes"] = zlib.compress(sizes.astype("<i4").tobytes())
    steps = np.diff(triangles.faces.ravel(), prepend=0)
    stored["fitted_faces"] = zlib.compress(steps.astype("<i4").tobytes())
    remove_attributes(mesh)
    if "errors" in arrays:
        set_attribute(mesh, ERROR_ATTRIBUTE, "FLOAT", "CORNER", "value", arrays["errors"])
    set_attribute(mesh, REST_ATTRIBUTE, "FLOAT_VECTOR", "POINT", "vector", triangles.vertices)
    ones = np.ones(len(mesh.loops))
    colours = arrays["colours"]
    if "points" in arrays:
        colours = parted(mesh, colours)
        # Three components, because a two-component corner attribute would be a UV map.
        set_attribute(
            mesh,
            POINT_ATTRIBUTE,
            "FLOAT_VECTOR",
            "CORNER",
            "vector",
            np.column_stack([arrays["points"], ones]),
        )
        set_attribute(mesh, FACE_ATTRIBUTE, "FLOAT", "FACE", "value", arrays["nodes"])
        stored["panels"] = zlib.compress(arrays["panels"].astype("<i4").tobytes())
    set_attribute(
        mesh,
        COLOUR_ATTRIBUTE,
        "BYTE_COLOR",
        "CORNER",
        "color_srgb",
        np.column_stack([colours, ones]),
    )
    mesh.attributes.active_color_name = COLOUR_ATTRIBUTE
    mesh.update()


def erase(mesh: Mesh) -> None:
    remove_errors(mesh)
    remove_attributes(mesh)
    mesh.attributes.active_color_name = ensure_record(mesh)["active_colour"]
    del mesh[KEY]
    mesh.update()


def attribute_bytes(mesh: Mesh) -> int:
    return 16 * len(mesh.loops) + 4 * len(mesh.polygons) + 12 * len(mesh.vertices)
