"""Write a GLB, piece by piece."""

import json
import struct
import zlib
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from hktex.gltf.compression import MESHOPT, exponential_words, meshopt_stream
from hktex.gltf.document import COMPONENTS, WIDTHS
from hktex.utils.arrays import Array

_COMPONENTS = {np.dtype(kind): number for number, kind in COMPONENTS.items()}
_TYPES = {width: name for name, width in WIDTHS.items()}
VERTEX_DATA = 34962  # glTF's ARRAY_BUFFER
INDEX_DATA = 34963  # glTF's ELEMENT_ARRAY_BUFFER
# Where meshopt is a choice, it must save this many bytes after gzip: about what its decoder takes.
LEAST_SAVING = 6000

Meshopt = Literal["always", "if it pays", "never"]


def put(holder: dict[str, Any], path: str, value: Any) -> None:
    """Set a member of nested objects, by its keys joined with dots."""
    *parents, last = path.split(".")
    for key in parents:
        holder = holder.setdefault(key, {})
    holder[last] = value


def component_type(values: Array) -> int:
    """Return glTF's number for the type of some values."""
    return _COMPONENTS[values.dtype]


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


class PoolKey(NamedTuple):
    """Arrays with one key share a buffer view, which meshopt can compress as one stream."""

    use: str  # glTF lets a view serve only one kind of use
    stride: int
    filter: str | None = None
    mode: str = "ATTRIBUTES"
    target: int | None = None


@dataclass
class _Pool:
    view: int
    plain: bytearray = field(default_factory=bytearray)
    filtered: bytearray = field(default_factory=bytearray)  # what decodes to `plain`
    offsets: dict[bytes, int] = field(default_factory=dict)


class GlbWriter:
    """A writer collects a file's JSON and its data. Equal data is stored once."""

    def __init__(self) -> None:
        self.json: dict[str, Any] = {"asset": {"version": "2.0", "generator": "hktex"}}
        # By the view of a Draco stream: the accessors of its attributes, and that of its indices.
        self.draco_accessors: dict[int, tuple[dict[str, int], int]] = {}
        self._binary = bytearray()
        self._pools: dict[PoolKey, _Pool] = {}
        self._views: dict[Any, int] = {}
        self._accessors: dict[str, int] = {}

    def add(self, kind: str, entry: dict[str, Any]) -> int:
        """Append to a top-level array, and return the index."""
        self.json.setdefault(kind, []).append(entry)
        return len(self.json[kind]) - 1

    def require(self, extension: str) -> None:
        """List an extension as one without which the file cannot be read."""
        for key in ("extensionsUsed", "extensionsRequired"):
            self.json[key] = sorted({*self.json.get(key, ()), extension})

    def view(self, data: bytes, **members: Any) -> int:
        """Store bytes in a buffer view of their own, and return its index."""
        key = data, *members.items()
        if key not in self._views:
            entry = {"buffer": 0, "byteOffset": len(self._binary), "byteLength": len(data)}
            self._binary += _padded(data)
            self._views[key] = self.add("bufferViews", entry | members)
        return self._views[key]

    def pooled(self, values: Array, key: PoolKey, filtered: Array | None = None) -> dict[str, Any]:
        """Store (n, width) values in a pool, and return the members that say where they are.

        `filtered` are the rows that the key's filter turns into these values.
        """
        if filtered is None and key.mode == "ATTRIBUTES":
            filtered = exponential_words(values)
            key = key._replace(filter=None if filtered is None else "EXPONENTIAL")
        if key not in self._pools:
            self._pools[key] = _Pool(self.add("bufferViews", {"buffer": 0}))
        pool = self._pools[key]
        rows = np.ascontiguousarray(values).view(np.uint8)
        data = np.pad(rows, ((0, 0), (0, key.stride - rows.shape[1]))).tobytes()
        if data not in pool.offsets:
            pool.offsets[data] = len(pool.plain)
            pool.plain += data
            pool.filtered += data if filtered is None else filtered.tobytes()
        offset = pool.offsets[data]
        return {"bufferView": pool.view} | ({"byteOffset": offset} if offset else {})

    def describe(
        self, values: Array, normalised: bool = False, with_bounds: bool = False, **members: Any
    ) -> int:
        """Add an accessor for (n, width) values that are stored elsewhere, and return its index."""
        entry = {
            **members,
            "componentType": component_type(values),
            "count": len(values),
            "type": _TYPES[values.shape[1]],
        }
        if normalised:
            entry["normalized"] = True
        if with_bounds:
            entry |= {"min": values.min(0).tolist(), "max": values.max(0).tolist()}
        if not members:
            # Its data is in a Draco stream, so another that reads alike may hold other values.
            return self.add("accessors", entry)
        key = repr(entry)
        if key not in self._accessors:
            self._accessors[key] = self.add("accessors", entry)
        return self._accessors[key]

    def accessor(self, values: Array, normalised: bool = False, with_bounds: bool = False) -> int:
        """Store (n, width) values of vertices, or (n,) indices, and return the accessor's index."""
        if values.ndim == 1:
            values = narrow_indices(values)[:, None]
            return self.describe(values, bufferView=self.view(values.tobytes(), target=INDEX_DATA))
        values = values.astype("<f4") if values.dtype.kind == "f" else values
        rows = np.ascontiguousarray(values).view(np.uint8)
        padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4)))
        view = self.view(padded.tobytes(), target=VERTEX_DATA, byteStride=padded.shape[1])
        return self.describe(values, normalised, with_bounds, bufferView=view)

    def other_accessor(
        self, values: Array, normalised: bool = False, with_bounds: bool = False
    ) -> int:
        """Store (n, width) values that are not of vertices, and return the accessor's index."""
        stride = values.shape[1] * values.itemsize
        if stride % 4:
            # Such rows may not be padded, and meshopt cannot take them as they are.
            place = {"bufferView": self.view(values.tobytes())}
        else:
            place = self.pooled(values, PoolKey("other", stride))
        return self.describe(values, normalised, with_bounds, **place)

    def texture(self, data: bytes, mime_type: str = "image/png") -> int:
        """Store an image with a texture that shows it, and return the texture's index."""
        image = self.add("images", {"bufferView": self.view(data), "mimeType": mime_type})
        return self.add("textures", {"source": image})

    def _streams(self, meshopt: Meshopt) -> dict[PoolKey, tuple[bytes, str]]:
        """Return the stream and the mode of each pool that is to be compressed."""
        if meshopt == "never":
            return {}
        streams = {}
        saving = 0
        for key, pool in self._pools.items():
            stream, mode = meshopt_stream(bytes(pool.filtered), key.stride, key.mode)
            # A stream's JSON takes some bytes too.
            gain = len(zlib.compress(pool.plain, 1)) - len(zlib.compress(stream, 1)) - 40
            if gain > 0:
                streams[key] = stream, mode
                saving += gain
        return streams if meshopt == "always" or saving > LEAST_SAVING else {}

    def _place_pools(self, meshopt: Meshopt) -> tuple[bytes, list[dict[str, Any]]]:
        """Return all the binary data, and the file's buffers."""
        binary = self._binary.copy()
        streams = self._streams(meshopt)
        decoded_bytes = 0
        for key, pool in self._pools.items():
            view = self.json["bufferViews"][pool.view]
            view |= {"byteOffset": len(binary), "byteLength": len(pool.plain)}
            if key.target is not None:
                view["target"] = key.target
            if key.target == VERTEX_DATA:
                view["byteStride"] = key.stride
            if key not in streams:
                binary += _padded(bytes(pool.plain))
                continue
            stream, mode = streams[key]
            members = {"buffer": 0, "byteOffset": len(binary), "byteLength": len(stream)}
            layout = {
                "byteStride": key.stride,
                "count": len(pool.plain) // key.stride,
                "mode": mode,
            }
            filtering = {"filter": key.filter} if key.filter else {}
            view |= {"buffer": 1, "byteOffset": decoded_bytes}
            view["extensions"] = {MESHOPT[0]: members | layout | filtering}
            binary += _padded(stream)
            decoded_bytes += len(_padded(bytes(pool.plain)))
        buffers: list[dict[str, Any]] = [{"byteLength": len(binary)}]
        if streams:
            self.require(MESHOPT[0])
            # This buffer has no data. It is where the views lie once they are decoded.
            buffers.append(
                {"byteLength": decoded_bytes, "extensions": {MESHOPT[0]: {"fallback": True}}}
            )
        return bytes(binary), buffers

    def to_bytes(self, meshopt: Meshopt = "never") -> bytes:
        """Return the GLB. `meshopt` says when its pools are compressed."""
        binary, buffers = self._place_pools(meshopt)
        members = {key: value for key, value in self.json.items() if value not in ([], {})}
        text = json.dumps(members | {"buffers": buffers}, separators=(",", ":")).encode()
        chunks = (b"JSON", text + b" " * (-len(text) % 4)), (b"BIN\0", binary)
        body = b"".join(struct.pack("<I", len(data)) + kind + data for kind, data in chunks)
        return b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body


def narrow_indices(indices: Array) -> Array:
    """Return indices in the narrowest type that glTF and meshopt both take."""
    return indices.astype("<u2" if indices.max() < 65535 else "<u4")
