"""The bytes of a glTF or GLB file: its JSON, buffers, accessors and images."""

import base64
import copy
import json
import struct
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from hktex.errors import HKTexError
from hktex.gltf.compression import DRACO, MESHOPT, check_draco_claims, draco_arrays, meshopt_bytes
from hktex.sources.readers import text
from hktex.sources.readers.images import decode_image
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_TRIANGLES, check_limit
from hktex.utils.malformed import Malformed

COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
# Accessors without data of their own, such as sparse morph targets, may together stand for this
# many bytes, and for so many times the file's own.
FREE_BYTES = 16 << 20
MOST_EXPANSION = 400
KERNELS = "HKTEX_kernels"
LIGHT = "HKTEX_light"
_MATERIAL_KINDS = (
    "anisotropy clearcoat diffuse_transmission dispersion emissive_strength ior iridescence "
    "pbrSpecularGlossiness sheen specular transmission unlit variants volume"
)
MATERIAL_EXTENSIONS = {f"KHR_materials_{name}" for name in _MATERIAL_KINDS.split()}
# Those that are read, and those that have no bearing on the surface and its textures.
_UNDERSTOOD = {
    *MATERIAL_EXTENSIONS,
    *("KHR_mesh_quantization", "KHR_texture_transform", "EXT_mesh_gpu_instancing"),
    *("EXT_texture_webp", "EXT_texture_avif", "KHR_texture_basisu", DRACO, *MESHOPT, KERNELS),
    *("KHR_lights_punctual", "EXT_lights_image_based", "KHR_animation_pointer", "KHR_xmp_json_ld"),
    "KHR_node_visibility",
}


def at(holder: Any, path: str, default: Any = None) -> Any:
    """Return a member of nested objects, by its keys joined with dots."""
    for key in path.split("."):
        holder = (holder or {}).get(key)
    return default if holder is None else holder


def _number(word: str) -> float | int:
    """Parse a number. glTF lets an integer be written as 4.0 or 4e0."""
    value = float(word)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


class Document:
    def __init__(self, path: Path, data: bytes | None = None) -> None:
        """Read a file. With `data`, the path is only its name."""
        self.path = path
        self.image_bytes = 0
        self._buffers: dict[str | None, bytes | memoryview] = {}
        self._accessors: dict[int, Array] = {}
        self._images: dict[str | int, Array] = {}
        self._views: dict[int, bytes] = {}
        data = atomic.read_bytes(path) if data is None else data
        self._file_bytes = len(data)
        self._claimed_bytes = 0
        self._checked: set[int] = set()
        if data[:4] == b"glTF":
            version, total, length = struct.unpack_from("<III", data, 4)
            self._check_version(str(version))
            if total > len(data):
                raise HKTexError(
                    f'"{path.name}" is truncated: it has {len(data):,} of {total:,} bytes.'
                )
            self._buffers[None] = memoryview(data)[28 + length : total]
            data = data[20 : 20 + length]
        self.json: dict[str, Any] = json.loads(text.decode_text(data), parse_float=_number)
        self._check_version(
            str(at(self.json, "asset.minVersion", at(self.json, "asset.version", 2)))
        )
        for extension in self.json.get("extensionsRequired", []):
            if extension not in _UNDERSTOOD:
                raise HKTexError(
                    f'"{path.name}" needs the extension {extension}, which is not supported. '
                    "Export it without that, or import it in Blender and convert it there."
                )

        if LIGHT in self.json.get("extensionsUsed", ()):
            self._hide_fallback_light()

    def _hide_fallback_light(self) -> None:
        """Forget the vertex colours that hold baked light for viewers which do not know it."""
        for mesh in self.json.get("meshes", ()):
            for entry in mesh["primitives"]:
                if entry.get("extensions", {}).pop(LIGHT, None) is not None:
                    entry["attributes"].pop("COLOR_0", None)
                    at(entry, f"extensions.{DRACO}.attributes", {}).pop("COLOR_0", None)

    def with_json(self, root: dict[str, Any]) -> "Document":
        """Return a document with the same data, and other JSON."""
        changed = copy.copy(self)
        changed.json = root
        return changed

    def _check_version(self, version: str) -> None:
        major = version.partition(".")[0]
        if major != "2":
            raise HKTexError(f'"{self.path.name}" is glTF {major[:10]}. Export it as glTF 2.')

    def entry(self, kind: str, index: Any) -> Any:
        """Return an element of one of the top-level arrays."""
        entries = self.json.get(kind, [])
        if type(index) is not int:
            raise Malformed(f"an index into its {kind} is not a whole number")
        if not 0 <= index < len(entries):
            raise Malformed(f"it uses number {index} of its {kind}, but has {len(entries)}")
        return entries[index]

    def _fetch(self, uri: str, kind: str) -> bytes:
        if uri.startswith("data:"):
            return base64.b64decode(uri.partition(",")[2])
        literal = text.locate_file(self.path.parent, uri) if "%" in uri else None
        return atomic.read_bytes(
            literal or text.find_file(self.path, unquote(uri, errors="surrogateescape"), kind)
        )

    def view(self, index: int) -> memoryview:
        view = self.entry("bufferViews", index)
        packed = next(
            filter(None, (at(view, "extensions", {}).get(name) for name in MESHOPT)), None
        )
        if packed is None:
            return self._bytes(view, index)
        if index not in self._views:
            self._views[index] = meshopt_bytes(bytes(self._bytes(packed, index)), packed)
        return memoryview(self._views[index])

    def _buffer(self, uri: Any) -> bytes | memoryview:
        if uri not in self._buffers:
            self._buffers[uri] = self._fetch(uri, "buffer")
        return self._buffers[uri]

    def _bytes(self, view: dict[str, Any], index: int) -> memoryview:
        uri = self.entry("buffers", view["buffer"]).get("uri")
        if uri is None and uri not in self._buffers:
            raise Malformed(f"buffer {view['buffer']} has no data")
        data = self._buffer(uri)
        start = view.get("byteOffset", 0)
        length = view["byteLength"]
        if min(start, length) < 0 or start + length > len(data):
            raise Malformed(f"buffer view {index} reaches past its buffer, which may be truncated")
        return memoryview(data)[start : start + length]

    def _elements(self, place: dict[str, Any], component: int, count: int, width: int) -> Array:
        """Return (count, width) elements as a view of their buffer, not a copy."""
        if component not in COMPONENTS:
            raise Malformed("an accessor has an unknown component type")
        kind = np.dtype(COMPONENTS[component])
        view = self.view(place["bufferView"])
        size = width * kind.itemsize
        stride = self.entry("bufferViews", place["bufferView"]).get("byteStride") or size
        offset = place.get("byteOffset", 0)
        if min(offset, stride) < 0 or count and offset + (count - 1) * stride + size > len(view):
            raise Malformed(f"an accessor reaches past buffer view {place['bufferView']}")
        return np.ndarray((count, width), kind, view, offset, (stride, kind.itemsize))

    def claimed_count(self, index: int) -> int:
        """Return how many elements an accessor says that it has. Take no memory on its word."""
        count = self.entry("accessors", index)["count"]
        if type(count) is not int or count < 0:
            raise Malformed(f"accessor {index} has no valid count")
        check_limit(count, 3 * MAX_TRIANGLES, f'elements in one array of "{self.path.name}"')
        return count

    def count(self, index: int) -> int:
        """Return how many elements an accessor has, if the file is large enough to hold them."""
        count = self.claimed_count(index)
        self._check_claim(index, count)
        return count

    def _check_claim(self, index: int, count: int) -> None:
        """Refuse an accessor that claims far more than the file holds, before memory is taken."""
        if index in self._checked:
            return
        accessor = self.entry("accessors", index)
        if "bufferView" in accessor:
            if count > len(self.view(accessor["bufferView"])):
                raise Malformed(f"an accessor reaches past buffer view {accessor['bufferView']}")
        else:
            is_in_draco = index in self._draco_primitives
            element_bytes = 1 if is_in_draco else 4 * WIDTHS.get(accessor["type"], 1)
            self._claimed_bytes += count * element_bytes
            if self._claimed_bytes > FREE_BYTES + MOST_EXPANSION * self._stored_bytes:
                raise Malformed(
                    f"accessor {index} claims {count:,} elements, but has no data for them"
                )
        self._checked.add(index)

    @cached_property
    def _stored_bytes(self) -> int:
        """Return the bytes of the file's JSON and of its buffers."""
        uris = {buffer.get("uri") for buffer in self.json.get("buffers", [])} - {None}
        return self._file_bytes + sum(len(self._buffer(uri)) for uri in uris)

    @cached_property
    def _draco_primitives(self) -> dict[int, dict[str, Any]]:
        """Return the primitives that Draco compresses, by each accessor that they hold."""
        return {
            index: primitive
            for mesh in self.json.get("meshes", [])
            for primitive in mesh["primitives"]
            if (packed := at(primitive, f"extensions.{DRACO}"))
            for index in (
                primitive.get("indices"),
                *map(primitive["attributes"].get, packed["attributes"]),
            )
        }

    def _unpack_draco(self, primitive: dict[str, Any]) -> None:
        packed = primitive["extensions"][DRACO]
        data = bytes(self.view(packed["bufferView"]))
        check_draco_claims(data, self.count(primitive["indices"]))
        indices, attributes = draco_arrays(data)
        self._accessors[primitive["indices"]] = indices
        for name, number in packed["attributes"].items():
            index = primitive["attributes"][name]
            accessor = self.entry("accessors", index)
            values = attributes[number].astype(COMPONENTS[accessor["componentType"]])
            self._accessors[index] = values.reshape(len(values), WIDTHS[accessor["type"]])

    def stored(self, index: int) -> Array:
        """Return an accessor's (count, width) values, in their own type."""
        if index not in self._accessors:
            if index in self._draco_primitives:
                self._unpack_draco(self._draco_primitives[index])
            else:
                self._accessors[index] = self._uncompressed(index)
        return self._accessors[index]

    def _uncompressed(self, index: int) -> Array:
        accessor = self.entry("accessors", index)
        count = self.count(index)
        if accessor["type"] not in WIDTHS:
            raise Malformed(f"accessor {index} has a type that does not suit its use")
        component = accessor["componentType"]
        width = WIDTHS[accessor["type"]]
        if "bufferView" in accessor:
            values = self._elements(accessor, component, count, width)
        else:
            values = np.broadcast_to(np.zeros(width, COMPONENTS[component]), (count, width))
        if sparse := accessor.get("sparse"):
            indices = sparse["indices"]
            values = values.copy()
            rows = self._elements(indices, indices["componentType"], sparse["count"], 1)
            values[rows[:, 0]] = self._elements(sparse["values"], component, sparse["count"], width)
        return values

    def accessor(self, index: int, rows: Array | slice = slice(None)) -> Array:
        """Return rows of an accessor's (count, width) values, as floats where the file says they
        are normalised.
        """
        normalised = self.entry("accessors", index).get("normalized")
        stored = self.stored(index)
        if isinstance(rows, np.ndarray) and rows.max(initial=-1) >= len(stored):
            raise Malformed(f"a triangle uses a vertex that accessor {index} does not have")
        values = stored[rows]
        if normalised and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(values.dtype).max, -1).astype(np.float32)
        return values

    def image_file(self, index: int) -> bytes:
        entry = self.entry("images", index)
        return (
            self._fetch(entry["uri"], "texture")
            if entry.get("uri")
            else bytes(self.view(entry["bufferView"]))
        )

    def replace_image(self, index: int, pixels: Array) -> None:
        """Hand out these pixels for an image from now on. Its file stays as it is."""
        entry = self.entry("images", index)
        self._images[entry.get("uri") or entry["bufferView"]] = pixels

    def image(self, index: int) -> Array:
        """Return (H, W, 4) pixels, bottom row first.

        Entries that name the same bytes share one array.
        """
        entry = self.entry("images", index)
        uri = entry.get("uri", "")
        source = uri or entry["bufferView"]
        if source not in self._images:
            data = self.image_file(index)
            name = entry.get("name", f"image {index}") if uri[:5] in ("", "data:") else uri
            self._images[source] = decode_image(data, str(name))[::-1]
            self.image_bytes += len(data)
        return self._images[source]
