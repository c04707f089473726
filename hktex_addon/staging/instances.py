"""Place instances in a GLB, where a node holds only a translation, a rotation and a scale."""

import json
import struct
from typing import Any

import numpy as np
from mathutils import Matrix

from ..common import Array

EXTENSION = "EXT_mesh_gpu_instancing"
SHEAR_TOLERANCE = 1e-4  # of the cosine between two axes
_FLOAT = 5126
TO_Y_UP = Matrix(((1, 0, 0, 0), (0, 0, 1, 0), (0, -1, 0, 0), (0, 0, 0, 1)))


def has_shear(matrix: Matrix) -> bool:
    x, y, z = (axis.normalized() for axis in matrix.to_3x3().col)
    return bool(max(abs(x.dot(y)), abs(y.dot(z)), abs(z.dot(x))) > SHEAR_TOLERANCE)


def without_shear(matrix: Matrix) -> list[Matrix]:
    """Return one or two matrices without shear whose product is this one, by its singular values."""
    if not has_shear(matrix):
        return [matrix]
    left, scales, right = np.linalg.svd(np.array(matrix.to_3x3()))
    outer = Matrix.Translation(matrix.translation) @ Matrix(left * scales).to_4x4()
    return [outer, Matrix(right).to_4x4()]


def _members(matrices: list[Matrix]) -> dict[str, Array]:
    """Return the attributes of the extension, for matrices in Blender's axes."""
    parts = [(TO_Y_UP @ matrix @ TO_Y_UP.transposed()).decompose() for matrix in matrices]
    translations, rotations, scales = (np.array(part, "<f4") for part in zip(*parts, strict=True))
    return {"TRANSLATION": translations, "ROTATION": np.roll(rotations, -1, 1), "SCALE": scales}


def _add(root: dict[str, Any], kind: str, **entry: Any) -> int:
    root.setdefault(kind, []).append(entry)
    return len(root[kind]) - 1


def with_instances(glb: bytes, batches: dict[str, list[Matrix]]) -> bytes:
    """Return a GLB in which each node that `batches` names is drawn once for each matrix.

    The glTF add-on's own option for this removes nodes, and leaves animations on the wrong ones.
    """
    if not batches:
        return glb
    (length,) = struct.unpack_from("<I", glb, 12)
    root = json.loads(glb[20 : 20 + length])
    binary = bytearray(glb[28 + length :])
    for node in (node for node in root["nodes"] if node.get("name") in batches):
        attributes = {}
        for name, values in _members(batches[node["name"]]).items():
            place = {"byteOffset": len(binary), "byteLength": values.nbytes}
            binary += values.tobytes()
            attributes[name] = _add(
                root,
                "accessors",
                bufferView=_add(root, "bufferViews", buffer=0, **place),
                componentType=_FLOAT,
                count=len(values),
                type=f"VEC{values.shape[1]}",
            )
        node.setdefault("extensions", {})[EXTENSION] = {"attributes": attributes}
    root["buffers"][0]["byteLength"] = len(binary)
    root.setdefault("extensionsUsed", []).append(EXTENSION)
    text = json.dumps(root).encode()
    chunks = (b"JSON", text + b" " * (-len(text) % 4)), (b"BIN\0", bytes(binary))
    body = b"".join(struct.pack("<I", len(data)) + kind + data for kind, data in chunks)
    return b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body
