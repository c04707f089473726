"""Write a glTF scene again as a GLB, with other meshes and materials, and without what is unused."""

import copy
import io
from typing import Any, NamedTuple

from PIL import Image

from hktex.gltf.animations import copy_animation
from hktex.gltf.compression import DRACO, MESHOPT
from hktex.gltf.document import KERNELS, LIGHT, Document, at
from hktex.gltf.extensions import objects_in, unsafe_extensions
from hktex.gltf.material_reader import AVIF, sampling_of, texture_paths
from hktex.gltf.primitive_writer import write_primitive
from hktex.gltf.primitives import Primitive, read_attribute, read_primitive
from hktex.gltf.scene import surfaces_of
from hktex.gltf.writer import GlbWriter, Meshopt
from hktex.sources.lookup import full_scale
from hktex.sources.readers.images import mime_type, to_bytes

Json = dict[str, Any]
_REBUILT = "accessors", "bufferViews", "buffers", "images", "textures"
_LISTS = "extensionsUsed", "extensionsRequired"
# The rewriter's callers write these anew, where they want them.
REPLACED = {DRACO, KERNELS, LIGHT, *MESHOPT}
_INSTANCING = "EXT_mesh_gpu_instancing"
# The extension under which a texture names an image, for the types that core glTF lacks.
_IMAGE_EXTENSIONS = {
    "image/avif": AVIF,
    "image/webp": "EXT_texture_webp",
    "image/ktx2": "KHR_texture_basisu",
}


class NewImage(NamedTuple):
    """This file takes an image's place. Viewers that cannot read it get the thumbnail, if any."""

    data: bytes
    thumbnail: bytes | None = None


def _as_png(document: Document, index: int) -> bytes:
    pixels = document.image(index)[::-1]
    stream = io.BytesIO()
    Image.fromarray(to_bytes(pixels / full_scale(pixels))).save(stream, "PNG")
    return stream.getvalue()


class Rewriter:
    """A rewriter's `json` starts as the source's.

    Its callers replace primitives, edit or add materials, and put files into `new_images`.
    """

    def __init__(self, document: Document) -> None:
        self.document = document
        self.writer = GlbWriter()
        self.notes: list[str] = []
        self.new_images: dict[int, NewImage] = {}  # by the source's index
        kept = {key: value for key, value in document.json.items() if key not in _REBUILT + _LISTS}
        self.writer.json = self.json = copy.deepcopy(kept)
        self.json["asset"] = at(kept, "asset", {}) | {"version": "2.0", "generator": "hktex"}
        self._textures: dict[int, int] = {}
        self._images: dict[bytes, int] = {}
        self._written: set[int] = set()
        self._core_types = {"image/png", "image/jpeg", "image/webp"}
        self._inherited_requirements = {*document.json.get("extensionsRequired", ())}
        self._drop_extensions(self.json)
        # The texture references that still count in the source.
        self._inherited = {
            id(info): info
            for material in self.json.get("materials", [])
            for info in _infos(material)
        }

    def _drop_extensions(self, root: Json) -> None:
        for holder, name in unsafe_extensions(self.document, root, REPLACED):
            del holder["extensions"][name]
            self.notes.append(
                f"The extension {name} may point at data that moves, and was left out."
            )
        for holder in list(objects_in(root)):
            for name in REPLACED.intersection(holder.get("extensions", ())):
                del holder["extensions"][name]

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

    def make_plain(self) -> None:
        """Require no extension, read no WebP, and give each listed instance a node of its own."""
        self._inherited_requirements = set()
        self._core_types.remove("image/webp")
        for node in list(self.json.get("nodes", ())):
            attributes = at(node.get("extensions", {}).pop(_INSTANCING, {}), "attributes", {})
            names = [name for name in ("TRANSLATION", "ROTATION", "SCALE") if name in attributes]
            if not names or "mesh" not in node:
                continue
            shared = {key: node.pop(key) for key in ("mesh", "skin", "weights") if key in node}
            for row in zip(
                *(self.document.accessor(attributes[one]) for one in names), strict=False
            ):
                placed = {name.lower(): one.tolist() for name, one in zip(names, row, strict=True)}
                node.setdefault("children", []).append(self.writer.add("nodes", shared | placed))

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

    def _store_image(self, index: int, data: bytes) -> int:
        if data not in self._images:
            entry = self.document.entry("images", index)
            named = {key: entry[key] for key in ("name", "extras") if key in entry}
            stored = {"bufferView": self.writer.view(data), "mimeType": mime_type(data)}
            self._images[data] = self.writer.add("images", named | stored)
        return self._images[data]

    def _image_for(self, index: int, core_images: bool) -> NewImage:
        """Return what is written for one of the source's images.

        It is decoded first, so that bytes which are no image are never passed on.
        """
        if index in self.new_images:
            return self.new_images[index]
        self.document.image(index)
        data = self.document.image_file(index)
        kind = mime_type(data)
        if kind is None or core_images and kind not in self._core_types:
            data = _as_png(self.document, index)
        return NewImage(data)

    def _copy_texture(self, index: int, core_images: bool) -> int:
        if index not in self._textures:
            texture = copy.deepcopy(self.document.entry("textures", index))
            source = sampling_of(self.document, index).image
            # One image is enough. Any others are the same picture in other formats.
            for holder in (texture, *texture.get("extensions", {}).values()):
                holder.pop("source", None)
            texture["extensions"] = {
                name: members for name, members in texture.get("extensions", {}).items() if members
            }
            self._drop_extensions(texture)
            data, thumbnail = self._image_for(source, core_images)
            extension = _IMAGE_EXTENSIONS.get(mime_type(data) or "")
            if extension is None:
                texture["source"] = self._store_image(source, data)
            else:
                texture["extensions"][extension] = {"source": self._store_image(source, data)}
                if thumbnail is None:
                    self.writer.require(extension)
                else:
                    texture["source"] = self._store_image(source, thumbnail)
            self._textures[index] = self.writer.add("textures", texture)
        return self._textures[index]

    def _copy_other_accessors(self) -> None:
        """Copy the skins' bind matrices, and the instances' attributes."""
        places = [(skin, "inverseBindMatrices") for skin in self.json.get("skins", [])]
        for node in self.json.get("nodes", []):
            attributes = at(node, f"extensions.{_INSTANCING}.attributes", {})
            places += [(attributes, name) for name in attributes]
        for holder, key in places:
            if key in holder:
                values = self.document.accessor(holder[key]).astype("<f4")
                holder[key] = self.writer.other_accessor(values)

    def _list_extensions(self) -> None:
        used = set(self.json.get("extensionsUsed", ()))
        for holder in list(objects_in(self.json)):
            used |= {*holder.get("extensions", ())}
            if holder.get("extensions") == {}:
                del holder["extensions"]
        inherited = self._inherited_requirements - {KERNELS, *_IMAGE_EXTENSIONS.values()}
        required = {DRACO, *inherited, *self.json.get("extensionsRequired", ())}
        self.json["extensionsUsed"] = sorted(used)
        self.json["extensionsRequired"] = sorted(used & required)

    def to_bytes(
        self,
        core_images: bool = False,
        tolerances: dict[int, float] | None = None,
        meshopt: Meshopt = "never",
    ) -> bytes:
        """Return the GLB. This can be done once.

        `core_images` turns AVIF and KTX2 images into PNG. With `tolerances`, which say how far each
        node's translation may be off, animations are thinned and rounded.
        """
        self._copy_primitives()
        for animation in self.json.get("animations", []):
            copy_animation(self.document, self.writer, animation, tolerances)
        self._copy_other_accessors()
        for material in self.json.get("materials", []):
            for info in _infos(material):
                if id(info) in self._inherited:
                    info["index"] = self._copy_texture(info["index"], core_images)
        if not any("sampler" in texture for texture in self.json.get("textures", ())):
            self.json.pop("samplers", None)
        self._list_extensions()
        return self.writer.to_bytes(meshopt)


def _infos(material: Json) -> list[Json]:
    return [at(material, path) for path in texture_paths(material)]
