"""Put a mesh's triangles in another order, with all that they and their corners hold."""

import bpy
import numpy as np

from ..common import Array, read

# By an attribute's type: the property that holds its values, their type, and their width.
_FIELDS = {
    "BOOLEAN": ("value", bool, 1),
    "INT": ("value", np.int32, 1),
    "INT8": ("value", np.int32, 1),
    "INT32_2D": ("value", np.int32, 2),
    "FLOAT": ("value", np.float32, 1),
    "FLOAT2": ("vector", np.float32, 2),
    "FLOAT_VECTOR": ("vector", np.float32, 3),
    "FLOAT_COLOR": ("color", np.float32, 4),
    "BYTE_COLOR": ("color_srgb", np.float32, 4),
    "QUATERNION": ("value", np.float32, 4),
}
_CONNECTIVITY = ".corner_vert", ".corner_edge"


def reorder_triangles(mesh: bpy.types.Mesh, old_faces: Array) -> None:
    """Let face i of a mesh of triangles be its face `old_faces[i]`."""
    rows = {"FACE": old_faces, "CORNER": (3 * old_faces[:, None] + np.arange(3)).ravel()}
    # Custom normals are stored against each vertex's fan of corners, so they are set anew.
    normals = (
        read(mesh.corner_normals, "vector", np.float32, 3) if mesh.has_custom_normals else None
    )
    for name in ("vertex_index", "edge_index"):
        mesh.loops.foreach_set(name, read(mesh.loops, name, np.int32)[rows["CORNER"]])
    for attribute in mesh.attributes:
        is_own = attribute.name not in _CONNECTIVITY and attribute.data_type in _FIELDS
        if is_own and attribute.domain in rows:
            field, kind, width = _FIELDS[attribute.data_type]
            values = read(attribute.data, field, kind, width)
            attribute.data.foreach_set(field, values[rows[attribute.domain]].ravel())
    mesh.update()
    if normals is not None:
        mesh.normals_split_custom_set(normals[rows["CORNER"]])
