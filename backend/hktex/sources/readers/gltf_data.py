"""The bytes of a glTF or GLB file: its JSON, buffers, accessors and images."""

import base64
import json
import struct
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.readers import text
from hktex.sources.readers.images import decode_image
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_TRIANGLES, check_limit

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4}
_COMPRESSIONS = {
    "KHR_draco_mesh_compression": "Draco mesh compression",
    "EXT_meshopt_compression": "meshopt compression",
    "KHR_meshopt_compression": "meshopt compression",
    "KHR_texture_basisu": "KTX2 (Basis) texture compression",
}


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        data = atomic.read_bytes(path)
        self._buffers: dict[int, bytes] = {}
        self._images: dict[int, Array] = {}
        self.image_bytes = 0
        if data[:4] == b"glTF":
            version, total, length = struct.unpack_from("<III", data, 4)
            if version != 2:
                raise HKTexError(f'"{path.name}" is glTF {version}. Export it as glTF 2.')
            if total > len(data):
                raise HKTexError(
                    f'"{path.name}" is truncated: it has {len(data):,} of {total:,} bytes.'
                )
            self._binary = data[28 + length : total]
            data = data[20 : 20 + length]
        self.json: dict[str, Any] = json.loads(text.decode_text(data))
        for extension in self.json.get("extensionsRequired", []):
            if extension in _COMPRESSIONS:
                raise HKTexError(
                    f'"{path.name}" uses {_COMPRESSIONS[extension]} ({extension}), which is not '
                    "supported. Export it uncompressed, or import it in Blender and convert "
                    "it there."
                )

    def _fetch(self, uri: str, kind: str) -> bytes:
        if uri.startswith("data:"):
            return base64.b64decode(uri.partition(",")[2])
        literal = text.locate_file(self.path.parent, uri) if "%" in uri else None
        return atomic.read_bytes(
            literal or text.find_file(self.path, unquote(uri, errors="surrogateescape"), kind)
        )

    def _view(self, index: int) -> memoryview:
        view = self.json["bufferViews"][index]
        number = view["buffer"]
        start = view.get("byteOffset", 0)
        if number not in self._buffers:
            uri = self.json["buffers"][number].get("uri")
            self._buffers[number] = self._binary if uri is None else self._fetch(uri, "buffer")
        return memoryview(self._buffers[number])[start : start + view["byteLength"]]

    def _elements(self, place: dict[str, Any], component: int, count: int, width: int) -> Array:
        kind = np.dtype(_COMPONENTS[component])
        view = place["bufferView"]
        stride = self.json["bufferViews"][view].get("byteStride") or width * kind.itemsize
        offset = place.get("byteOffset", 0)
        return np.ndarray(
            (count, width), kind, self._view(view), offset, (stride, kind.itemsize)
        ).copy()

    def accessor(self, index: int) -> Array:
        """(count, width) values, scaled to floats where the file says they are normalised."""
        accessor = self.json["accessors"][index]
        component = accessor["componentType"]
        count = accessor["count"]
        width = _WIDTHS[accessor["type"]]
        check_limit(count, 3 * MAX_TRIANGLES, f'elements in one array of "{self.path.name}"')
        if "bufferView" in accessor:
            values = self._elements(accessor, component, count, width)
        else:
            values = np.zeros((count, width), _COMPONENTS[component])
        if sparse := accessor.get("sparse"):
            rows = self._elements(
                sparse["indices"], sparse["indices"]["componentType"], sparse["count"], 1
            )
            values[rows[:, 0]] = self._elements(sparse["values"], component, sparse["count"], width)
        if accessor.get("normalized") and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(values.dtype).max, -1).astype(np.float32)
        return values

    def image(self, index: int) -> Array:
        if index not in self._images:
            entry = self.json["images"][index]
            uri = entry.get("uri", "")
            data = self._fetch(uri, "texture") if uri else bytes(self._view(entry["bufferView"]))
            name = entry.get("name", f"image {index}") if uri[:5] in ("", "data:") else uri
            self._images[index] = decode_image(data, name)
            self.image_bytes += len(data)
        return self._images[index]
