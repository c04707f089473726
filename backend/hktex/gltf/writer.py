"""Write a GLB, piece by piece."""

import json
import struct
from typing import Any

import numpy as np

from hktex.gltf.document import COMPONENTS
from hktex.utils.arrays import Array

_COMPONENTS = {np.dtype(kind): number for number, kind in COMPONENTS.items()}
_TYPES = {1: "SCALAR", 2: "VEC2", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
VERTEX_DATA = 34962  # glTF's ARRAY_BUFFER
INDEX_DATA = 34963  # glTF's ELEMENT_ARRAY_BUFFER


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
        self._others = bytearray()
        self._others_view: int | None = None
        self._known: dict[Any, int] = {}

    def add(self, kind: str, entry: dict[str, Any]) -> int:
        """Append to a top-level array, and return the index."""
        self.json.setdefault(kind, []).append(entry)
        return len(self.json[kind]) - 1

    def view(self, data: bytes, **members: Any) -> int:
        entry = {"buffer": 0, "byteOffset": len(self._binary), "byteLength": len(data), **members}
        self._binary += data + bytes(-len(data) % 4)
        return self.add("bufferViews", entry)

    def describe(
        self, values: Array, normalised: bool = False, with_bounds: bool = False, **place: int
    ) -> int:
        """Add an accessor for (n, width) values that are stored elsewhere, and return its index."""
        entry = {
            **place,
            "componentType": _COMPONENTS[values.dtype],
            "count": len(values),
            "type": _TYPES[values.shape[1]],
        }
        if normalised:
            entry["normalized"] = True
        if with_bounds:
            entry |= {"min": values.min(0).tolist(), "max": values.max(0).tolist()}
        return self.add("accessors", entry)

    def accessor(self, values: Array, normalised: bool = False, with_bounds: bool = False) -> int:
        """Store (n, width) values of vertices, or (n,) indices, and return the accessor's index."""
        if values.ndim == 1:
            values = values.astype("<u2" if values.max() < 65535 else "<u4")[:, None]
            return self.describe(values, bufferView=self.view(values.tobytes(), target=INDEX_DATA))
        values = values.astype("<f4") if values.dtype.kind == "f" else values
        rows = np.ascontiguousarray(values).view(np.uint8)
        padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4)))
        stride = {"byteStride": padded.shape[1]} if padded.shape != rows.shape else {}
        view = self.view(padded.tobytes(), target=VERTEX_DATA, **stride)
        return self.describe(values, normalised, with_bounds, bufferView=view)

    def other_accessor(
        self, values: Array, normalised: bool = False, with_bounds: bool = False
    ) -> int:
        """Store (n, width) values that are not of vertices.

        They share a view, and equal ones are stored once.
        """
        data = values.tobytes()
        key = data, values.dtype, values.shape, normalised, with_bounds
        if key not in self._known and _TYPES[values.shape[1]] == "MAT4":
            # glTF lets bind matrices share a view with nothing else.
            self._known[key] = self.describe(values, bufferView=self.view(data))
        if key not in self._known:
            if self._others_view is None:
                self._others_view = self.add("bufferViews", {"buffer": 0})
            self._known[key] = self.describe(
                values,
                normalised,
                with_bounds,
                bufferView=self._others_view,
                byteOffset=len(self._others),
            )
            self._others += data + bytes(-len(data) % 4)
        return self._known[key]

    def texture(self, data: bytes, mime_type: str = "image/png") -> int:
        return self.add(
            "textures",
            {"source": self.add("images", {"bufferView": self.view(data), "mimeType": mime_type})},
        )

    def to_bytes(self) -> bytes:
        if self._others_view is not None:
            self.json["bufferViews"][self._others_view] |= {
                "byteOffset": len(self._binary),
                "byteLength": len(self._others),
            }
        binary = bytes(self._binary + self._others)
        members = {key: value for key, value in self.json.items() if value not in ([], {})}
        text = json.dumps(
            members | {"buffers": [{"byteLength": len(binary)}]}, separators=(",", ":")
        ).encode()
        chunks = (b"JSON", text + b" " * (-len(text) % 4)), (b"BIN\0", binary)
        body = b"".join(struct.pack("<I", len(data)) + kind + data for kind, data in chunks)
        return b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body
