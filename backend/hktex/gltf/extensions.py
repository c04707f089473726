"""Tell the extensions that a rewriting leaves intact from those that it could break.

A rewriting numbers accessors, buffer views, textures and images anew, and reorders vertices. Nodes,
meshes, materials, skins, cameras and animations keep their numbers.
"""

from collections.abc import Iterator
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
}
_STORAGE = "accessors", "bufferViews", "buffers"
_RENUMBERED = *_STORAGE, "textures", "images", "samplers"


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


def _could_point(value: Any, count: int) -> bool:
    """Return whether a value holds an index under `count`, or names a file or a part of this one."""
    if isinstance(value, dict):
        members = (member for key, member in value.items() if key != "extras")
        return "uri" in value or any(_could_point(member, count) for member in members)
    if isinstance(value, list):
        return any(_could_point(member, count) for member in value)
    if isinstance(value, str):
        return value.startswith(tuple(f"/{kind}/" for kind in _RENUMBERED))
    return type(value) is int and 0 <= value < count


def unsafe_extensions(
    document: Document, root: Json, replaced: set[str]
) -> Iterator[tuple[Json, str]]:
    """Yield each object of `root` that has an extension which could break, with that one's name.

    That is an unknown one with a whole number that could be an index into the document. Those in
    `replaced` are written anew, and do not count.
    """
    count = max(len(document.json.get(kind, ())) for kind in _RENUMBERED)
    for holder in list(objects_in(root)):
        for name, extension in list(holder.get("extensions", {}).items()):
            if name not in SAFE and name not in replaced and _could_point(extension, count):
                yield holder, name


def refuse_unsafe_extensions(document: Document, replaced: set[str]) -> None:
    """Raise an error that names the extensions which a rewriting could break, if there are any."""
    rewritten = {key: value for key, value in document.json.items() if key not in _STORAGE}
    if names := sorted({name for _, name in unsafe_extensions(document, rewritten, replaced)}):
        raise HKTexError(
            f'"{document.path.name}" uses {", ".join(names)}, which may point at textures or data '
            "that a conversion moves. Export it as plain glTF, or keep it as it is."
        )
