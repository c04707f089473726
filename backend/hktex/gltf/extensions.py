"""Tell the extensions that a rewriting leaves intact from those that it could break.

A rewriting numbers accessors, buffer views, textures and images anew, and reorders vertices. Nodes,
meshes, materials, skins, cameras and animations keep their numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from hktex.errors import HKTexError
from hktex.gltf.document import MATERIAL_EXTENSIONS, Document

Json = dict[str, Any]
# These point at nothing that is numbered anew, or the rewriter follows what they point at.
SAFE = {
    *MATERIAL_EXTENSIONS,
    *("KHR_texture_transform", "KHR_texture_basisu", "EXT_texture_webp", "EXT_texture_avif"),
    *("KHR_lights_punctual", "KHR_xmp_json_ld", "KHR_xmp", "KHR_animation_pointer"),
    *("KHR_node_visibility", "KHR_node_selectability", "KHR_node_hoverability"),
    *("EXT_mesh_gpu_instancing", "MSFT_lod", "AGI_articulations", "CESIUM_RTC"),
    *("KHR_physics_rigid_bodies", "KHR_implicit_shapes", "KHR_collision_shapes", "OMI_collider"),
    *("OMI_physics_body", "OMI_physics_shape", "OMI_physics_joint", "OMI_physics_gravity"),
}
AVATAR = "VRM"  # starts the names of extensions whose readers know neither Draco nor kernels
_STORAGE = "accessors", "bufferViews", "buffers"
_RENUMBERED = *_STORAGE, "textures", "images", "samplers"
# The last words of keys, by what a whole number under them points at.
_STABLE_WORDS = {"node", "mesh", "material", "skin", "camera", "scene", "animation", "children"}
_KINDS_OF_DATA = {"accessor", "view", "buffer", "texture", "image", "sampler"}
_DATA_WORDS = {*_KINDS_OF_DATA, "index", "indice", "source", "input", "output", "attribute", "map"}
_KNOWN_POINTERS = {
    **dict.fromkeys(("indices", "input", "output", "inverseBindMatrices"), "accessors"),
    **dict.fromkeys(("TRANSLATION", "ROTATION", "SCALE"), "accessors"),
    "bufferView": "bufferViews",
    "index": "textures",
    "source": "images",
}


def objects_in(value: Any) -> Iterator[Json]:
    """Yield every object within a JSON value, but for those under `extras`."""
    if isinstance(value, dict):
        yield value
        for key, member in value.items():
            if key != "extras":
                yield from objects_in(member)
    elif isinstance(value, list):
        for member in value:
            yield from objects_in(member)


def _members(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each plain value within a JSON value, with the key that it or its list stands under."""
    if isinstance(value, dict):
        for own_key, member in value.items():
            if own_key != "extras":
                yield from _members(member, own_key)
    elif isinstance(value, list):
        for member in value:
            yield from _members(member, key)
    else:
        yield key, value


def _last_word(key: str) -> str:
    """Return the last word of a key in the singular: "shape" for "collisionShapes"."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", key)
    while len(words) > 1 and words[-1].lower() in ("id", "index", "indices"):
        words.pop()
    return re.sub(r"(?<=sh)es$|s$", "", re.sub(r"ies$", "y", "".join(words[-1:]).lower()))


def _unused_entries(root: Json) -> set[int]:
    """Return the numbers of the accessors, views, textures and images that core glTF leaves unused."""
    used: dict[str, set[Any]] = defaultdict(set)
    for mesh in root.get("meshes", ()):
        for entry in mesh["primitives"]:
            holders = entry["attributes"], *entry.get("targets", ())
            used["accessors"].update(value for one in holders for value in one.values())
    for key, value in _members({name: root[name] for name in root if name != "extensions"}):
        if key in _KNOWN_POINTERS and type(value) is int:
            used[_KNOWN_POINTERS[key]].add(value)
    kinds = set(_KNOWN_POINTERS.values())
    return {number for kind in kinds for number in {*range(len(root.get(kind, ())))} - used[kind]}


class _Pointers:
    """Guess whether an unknown extension points at data that is numbered anew."""

    def __init__(self, root: Json) -> None:
        self._root = root
        self._count = max(len(root.get(kind, ())) for kind in _RENUMBERED)
        extensions = root.get("extensions", {}).values()
        own_lists = {
            key
            for extension in extensions
            for holder in objects_in(extension)
            for key, member in holder.items()
            if isinstance(member, list) and any(isinstance(entry, dict) for entry in member)
        }
        self._stable_words = _STABLE_WORDS | set(map(_last_word, own_lists)) - _KINDS_OF_DATA

    @cached_property
    def _unused(self) -> set[int]:
        return _unused_entries(self._root)

    def _could_point(self, key: str, value: Any, is_on_primitive: bool) -> bool:
        if isinstance(value, str):
            return key == "uri" or value.startswith(tuple(f"/{kind}/" for kind in _RENUMBERED))
        if type(value) is not int or not 0 <= value < self._count:
            return False
        word = _last_word(key)
        if word in self._stable_words:
            return False
        # Any other number may be a size or a mass, unless there is data that only it could explain.
        return is_on_primitive or word in _DATA_WORDS or key.isupper() or value in self._unused

    def could_break(self, holder: Json, extension: Any) -> bool:
        is_on_primitive = "attributes" in holder
        return any(self._could_point(*member, is_on_primitive) for member in _members(extension))


def unsafe_extensions(
    document: Document, root: Json, replaced: set[str]
) -> Iterator[tuple[Json, str]]:
    """Yield each object of `root` that has an extension which could break, with that one's name.

    Those in `replaced` are written anew, and do not count.
    """
    pointers = None
    for holder in list(objects_in(root)):
        for name, extension in list(holder.get("extensions", {}).items()):
            if name in SAFE or name in replaced:
                continue
            pointers = pointers or _Pointers(document.json)
            if name.startswith(AVATAR) or pointers.could_break(holder, extension):
                yield holder, name


def refuse_unsafe_extensions(document: Document, replaced: set[str]) -> None:
    """Raise an error that names the extensions which a rewriting could break, if there are any."""
    rewritten = {key: value for key, value in document.json.items() if key not in _STORAGE}
    if names := sorted({name for _, name in unsafe_extensions(document, rewritten, replaced)}):
        raise HKTexError(
            f'"{document.path.name}" uses {", ".join(names)}, which may point at textures or data '
            "that a conversion moves. Export it as plain glTF, or keep it as it is."
        )
