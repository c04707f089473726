"""Write a glTF scene again as a GLB, with other meshes and materials, and without what is unused."""

import copy
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image

from hktex.gltf.compression import DRACO, MESHOPT
from hktex.gltf.document import KERNELS, Document, at
from hktex.gltf.material_reader import texture_paths
from hktex.gltf.primitives import Primitive, read_attribute, read_primitive, write_primitive
from hktex.gltf.scene import surfaces_of
from hktex.gltf.writer import GlbWriter
from hktex.sources.readers.images import KTX2_MAGIC, decode_image
from hktex.utils.arrays import Array

Json = dict[str, Any]
_REBUILT = (
    "accessors",
    "bufferViews",
    "buffers",
    "images",
    "textures",
    "extensionsUsed",
    "extensionsRequired",
)
_INSTANCING = "EXT_mesh_gpu_instancing"
_BASIS = "KHR_texture_basisu"
_MIME_TYPES = {
    b"\x89PNG": "image/png",
    b"\xff\xd8": "image/jpeg",
    b"RIFF": "image/webp",
    KTX2_MAGIC: "image/ktx2",
}
# A key this close to both its neighbours says nothing.
STILL = 1e-6


def _objects(value: Any) -> Iterator[Json]:
    """Yield every object within a JSON value, but for those under `extras`."""
    if isinstance(value, dict):
        yield value
        for key, member in value.items():
            if key != "extras":
                yield from _objects(member)
    elif isinstance(value, list):
        for member in value:
            yield from _objects(member)


def texture_images(document: Document, index: int) -> list[int]:
    return [
        holder["source"]
        for holder in _objects(document.entry("textures", index))
        if "source" in holder
    ]


def _moving_keys(values: Array) -> Array:
    """Mark the keys that matter among (keys, width) values that are interpolated linearly or in
    steps.

    Both ends stay.
    """
    changes = (np.abs(np.diff(values, axis=0)) > STILL).any(1)
    if not changes.any() and np.ptp(values, axis=0).max() > STILL:
        return np.ones(len(values), bool)
    return np.r_[True, changes] | np.r_[changes, True]


class Rewriter:
    """A rewriter's `json` starts as the source's.

    Its callers replace primitives, and edit or add materials.
    """

    def __init__(self, document: Document) -> None:
        self.document = document
        self.writer = GlbWriter()
        self.notes: list[str] = []
        kept = {key: value for key, value in document.json.items() if key not in _REBUILT}
        self.writer.json = self.json = copy.deepcopy(kept)
        self.json["asset"] = at(kept, "asset", {}) | {"version": "2.0", "generator": "hktex"}
        self._textures: dict[int, int] = {}
        self._images: dict[bytes, int] = {}
        self._written: set[int] = set()
        # The texture references that still count in the source.
        self._inherited = {
            id(info): info
            for material in self.json.get("materials", [])
            for info in _infos(material)
        }
        for holder in list(_objects(self.json)):
            self._drop_extensions(holder)

    def _drop_extensions(self, holder: Json) -> None:
        for name, extension in list(holder.get("extensions", {}).items()):
            has_data = any(
                {"bufferView", "accessor", "specularImages"} & {*part}
                for part in _objects(extension)
            )
            if name in (DRACO, KERNELS) or has_data:
                del holder["extensions"][name]
                if name not in (DRACO, KERNELS):
                    self.notes.append(
                        f"The extension {name} has data of its own, and was left out."
                    )

    def surfaces(self, mesh: int) -> list[tuple[Json, Json]]:
        """Return each triangle primitive's JSON, in the source and here."""
        wanted = list(map(id, surfaces_of(self.document, mesh)))
        pairs = zip(
            self.document.json["meshes"][mesh]["primitives"],
            self.json["meshes"][mesh]["primitives"],
            strict=True,
        )
        return [pair for pair in pairs if id(pair[0]) in wanted]

    def replace(self, entry: Json, primitive: Primitive) -> None:
        write_primitive(self.writer, primitive, entry)
        self._written.add(id(entry))

    def copy_of_material(self, index: int) -> int:
        material = copy.deepcopy(self.json["materials"][index])
        self._inherited |= {id(info): info for info in _infos(material)}
        return self.writer.add("materials", material)

    def _copy_primitives(self) -> None:
        for index, mesh in enumerate(self.json.get("meshes", [])):
            for source, entry in self.surfaces(index):
                if id(entry) not in self._written:
                    self.replace(entry, read_primitive(self.document, source))
            for entry in (entry for entry in mesh["primitives"] if id(entry) not in self._written):
                for holder in (entry["attributes"], *entry.get("targets", ())):
                    for name, old in holder.items():
                        values = read_attribute(self.document, name, old, slice(None))
                        holder[name] = self.writer.accessor(values, False, name == "POSITION")
                if "indices" in entry:
                    entry["indices"] = self.writer.accessor(
                        self.document.accessor(entry["indices"])[:, 0]
                    )

    def _copy_animation(self, animation: Json) -> None:
        rotations = {
            channel["sampler"]
            for channel in animation["channels"]
            if at(channel, "target.path") == "rotation"
        }
        for number, sampler in enumerate(animation["samplers"]):
            times, values = (
                self.document.accessor(sampler[key]).astype("<f4") for key in ("input", "output")
            )
            is_spline = sampler.get("interpolation") == "CUBICSPLINE"
            if not is_spline and len(values) == len(times):
                keep = _moving_keys(values)
                times, values = times[keep], values[keep]
            if sampler.get("interpolation") == "LINEAR":
                del sampler["interpolation"]
            is_whole = number in rotations and not is_spline
            values = np.round(values.clip(-1, 1) * 32767).astype("<i2") if is_whole else values
            sampler["input"] = self.writer.other_accessor(times, with_bounds=True)
            sampler["output"] = self.writer.other_accessor(values, is_whole)

    def _copy_image(self, index: int, decode_basis: bool) -> int:
        data = self.document.image_file(index)
        if decode_basis and data.startswith(KTX2_MAGIC):
            stream = io.BytesIO()
            Image.fromarray(decode_image(data, f"image {index}")).save(stream, "PNG")
            data = stream.getvalue()
        if data not in self._images:
            mime_type = next(
                (kind for start, kind in _MIME_TYPES.items() if data.startswith(start)),
                "image/avif",
            )
            named = {
                key: value
                for key, value in self.document.entry("images", index).items()
                if key == "name"
            }
            self._images[data] = self.writer.add(
                "images", {**named, "bufferView": self.writer.view(data), "mimeType": mime_type}
            )
        return self._images[data]

    def _copy_texture(self, index: int, decode_basis: bool) -> int:
        if index not in self._textures:
            texture = copy.deepcopy(self.document.entry("textures", index))
            if decode_basis and _BASIS in texture.get("extensions", ()):
                texture.setdefault("source", texture["extensions"].pop(_BASIS)["source"])
            for holder in (holder for holder in _objects(texture) if "source" in holder):
                holder["source"] = self._copy_image(holder["source"], decode_basis)
            self._textures[index] = self.writer.add("textures", texture)
        return self._textures[index]

    def _list_extensions(self) -> None:
        used = set()
        for holder in _objects(self.json):
            used |= {*holder.get("extensions", ())}
            if holder.get("extensions") == {}:
                del holder["extensions"]
        required = {DRACO, *self.document.json.get("extensionsRequired", ())} - {KERNELS, *MESHOPT}
        self.json["extensionsUsed"] = sorted(used)
        self.json["extensionsRequired"] = sorted(used & required)

    def to_bytes(self, decode_basis: bool = False) -> bytes:
        """Return the GLB. This can be done once. `decode_basis` turns KTX2 images into PNG."""
        self._copy_primitives()
        for animation in self.json.get("animations", []):
            self._copy_animation(animation)
        holders = [
            (skin, ["inverseBindMatrices"])
            for skin in self.json.get("skins", [])
            if "inverseBindMatrices" in skin
        ]
        for node in self.json.get("nodes", []):
            given = at(node, f"extensions.{_INSTANCING}.attributes", {})
            holders.append((given, list(given)))
        for holder, keys in holders:
            for key in keys:
                holder[key] = self.writer.other_accessor(
                    self.document.accessor(holder[key]).astype("<f4")
                )
        for material in self.json.get("materials", []):
            for info in (info for info in _infos(material) if id(info) in self._inherited):
                info["index"] = self._copy_texture(info["index"], decode_basis)
        if not any("sampler" in texture for texture in self.json.get("textures", ())):
            self.json.pop("samplers", None)
        self._list_extensions()
        return self.writer.to_bytes()


def _infos(material: Json) -> list[Json]:
    return [at(material, path) for path in texture_paths(material)]
