"""What a converted mesh keeps in the .blend. This layout is a stored format (docs/preview.md)."""

import json
import zlib
from typing import Any, TypeAlias

import bpy
import numpy as np

from ..common import Array, Refusal, read
from ..export.geometry import Triangles, topology_hash, with_corners
from ..protocol import (
    ResultFields,
)
from .kernel_group import COLOUR_ATTRIBUTE, FACE_ATTRIBUTE, POINT_ATTRIBUTE

KEY, VERSION = "hktex", 1
REST_ATTRIBUTE = "hktex_rest"
ATTRIBUTES = (POINT_ATTRIBUTE, FACE_ATTRIBUTE, COLOUR_ATTRIBUTE, REST_ATTRIBUTE)
Mesh: TypeAlias = bpy.types.Mesh


def is_converted(obj: bpy.types.Object | None) -> bool:
    return obj is not None and obj.type == "MESH" and KEY in obj.data


def record(mesh: Mesh) -> Any:
    if mesh[KEY]["version"] > VERSION:
        raise Refusal("it was converted by a newer HKTex. Update the add-on.")
    return mesh[KEY]


def info(mesh: Mesh) -> ResultFields:
    """The figures of the last fit, and the shader's description."""
    return json.loads(record(mesh)["info"])


def payload(mesh: Mesh) -> bytes:
    return bytes(record(mesh)["payload"])


def topology_changed(mesh: Mesh) -> bool:
    return record(mesh)["topology"] != topology_hash(mesh)


def _polygon_starts(mesh: Mesh) -> Array:
    sizes = read(mesh.polygons, "loop_total", np.int32)
    return np.repeat(read(mesh.polygons, "loop_start", np.int32), sizes - 2)[:, None]


def fitted_triangles(mesh: Mesh) -> Triangles:
    """The triangles as they were at the fit, however the vertices have moved since."""
    if topology_changed(mesh) or REST_ATTRIBUTE not in mesh.attributes:
        raise Refusal(
            "its faces or HKTex attributes have changed since the fit. Undo that, or convert "
            "it again."
        )
    corners = np.frombuffer(zlib.decompress(record(mesh)["corners"]), "<i4").reshape(-1, 3)
    rest = read(mesh.attributes[REST_ATTRIBUTE].data, "vector", np.float32, 3)
    return with_corners(mesh, rest, corners + _polygon_starts(mesh))


def _set_attribute(
    mesh: Mesh, name: str, kind: str, domain: str, field: str, values: Array
) -> None:
    attribute = mesh.attributes.new(name, kind, domain)
    attribute.data.foreach_set(field, np.ascontiguousarray(values, np.float32).ravel())


def _remove_attributes(mesh: Mesh) -> None:
    for name in ATTRIBUTES:
        if name in mesh.attributes:
            mesh.attributes.remove(mesh.attributes[name])


def write(
    mesh: Mesh, triangles: Triangles, data: bytes, figures: ResultFields, arrays: dict[str, Array]
) -> None:
    """Store a texture and its attributes, keeping the materials' records if there are any."""
    if KEY not in mesh:
        mesh[KEY] = {
            "version": VERSION,
            "materials": {},
            "active_colour": mesh.attributes.active_color_name,
        }
    stored = record(mesh)
    for key in ("payload", "corners"):
        # Bytes assigned over older bytes come out cut short.
        stored.pop(key, None)
    stored["payload"] = data
    stored["info"] = json.dumps(figures)
    stored["topology"] = topology_hash(mesh)
    stored["corners"] = zlib.compress(
        (triangles.corners - _polygon_starts(mesh)).astype("<i4").tobytes()
    )
    _remove_attributes(mesh)
    _set_attribute(mesh, REST_ATTRIBUTE, "FLOAT_VECTOR", "POINT", "vector", triangles.vertices)
    ones = np.ones(len(mesh.loops))
    if "points" in arrays:
        # Three components, because a two-component corner attribute would be a UV map.
        _set_attribute(
            mesh,
            POINT_ATTRIBUTE,
            "FLOAT_VECTOR",
            "CORNER",
            "vector",
            np.column_stack([arrays["points"], ones]),
        )
        _set_attribute(
            mesh, FACE_ATTRIBUTE, "FLOAT", "FACE", "value", np.arange(len(mesh.polygons))
        )
    _set_attribute(
        mesh,
        COLOUR_ATTRIBUTE,
        "BYTE_COLOR",
        "CORNER",
        "color_srgb",
        np.column_stack([arrays["colours"], ones]),
    )
    mesh.attributes.active_color_name = COLOUR_ATTRIBUTE
    mesh.update()


def erase(mesh: Mesh) -> None:
    _remove_attributes(mesh)
    mesh.attributes.active_color_name = record(mesh)["active_colour"]
    del mesh[KEY]
    mesh.update()


def attribute_bytes(mesh: Mesh) -> int:
    return 16 * len(mesh.loops) + 4 * len(mesh.polygons) + 12 * len(mesh.vertices)
