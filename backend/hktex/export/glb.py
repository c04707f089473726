"""Write a GLB, piece by piece."""

import json
import struct
from typing import Any

import numpy as np

from hktex.utils.arrays import Array

_COMPONENTS = {"<f4": 5126, "<u4": 5125}
_VERTEX_DATA, _INDEX_DATA = 34962, 34963


def put(holder: dict[str, Any], path: str, value: Any) -> None:
    """Set a member of nested objects, by its keys joined with dots."""
    *parents, last = path.split(".")
    for key in parents:
        holder = holder.setdefault(key, {})
    holder[last] = value


class GlbWriter:
    def __init__(self) -> None:
        self.json: dict[str, Any] = {"asset": {"version": "2.0", "generator": "hktex"}}
        self._binary = bytearray()

    def add(self, kind: str, entry: dict[str, Any]) -> int:
        """Append to a top-level array, and return the index."""
        self.json.setdefault(kind, []).append(entry)
        return len(self.json[kind]) - 1

    def view(self, data: bytes, **members: Any) -> int:
        entry = {"buffer": 0, "byteOffset": len(self._binary), "byteLength": len(data), **members}
        self._binary += data + bytes(-len(data) % 4)
        return self.add("bufferViews", entry)

    def accessor(self, values: Array, with_bounds: bool = False) -> int:
        """(n, width) floats of vertices, or (n,) indices."""
        is_indices = values.ndim == 1
        values = np.ascontiguousarray(values, "<u4" if is_indices else "<f4")
        entry = {
            "bufferView": self.view(
                values.tobytes(), target=_INDEX_DATA if is_indices else _VERTEX_DATA
            ),
            "componentType": _COMPONENTS[values.dtype.str],
            "count": len(values),
            "type": "SCALAR" if is_indices else f"VEC{values.shape[1]}",
        }
        if with_bounds:
            entry |= {"min": values.min(0).tolist(), "max": values.max(0).tolist()}
        return self.add("accessors", entry)

    def to_bytes(self) -> bytes:
        text = json.dumps(
            self.json | {"buffers": [{"byteLength": len(self._binary)}]}, separators=(",", ":")
        ).encode()
        chunks = (b"JSON", text + b" " * (-len(text) % 4)), (b"BIN\0", bytes(self._binary))
        body = b"".join(struct.pack("<I", len(data)) + kind + data for kind, data in chunks)
        return b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body
