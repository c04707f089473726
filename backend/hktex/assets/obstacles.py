"""Find the materials whose images kernels cannot replace, and say why."""

from typing import Any

from hktex.assets.fallback import GLOSSY
from hktex.gltf.document import Document, at
from hktex.gltf.material_reader import texture_paths
from hktex.gltf.material_writer import SLOTS
from hktex.gltf.scene import materials_of, surfaces_of

_HELD_TEXTURES = {slot.texture for slot in SLOTS.values()}


def textured_materials(document: Document) -> set[int]:
    """Return the indices of the materials that have images."""
    materials = enumerate(document.json.get("materials", []))
    return {index for index, material in materials if any(texture_paths(material))}


def is_animated(document: Document, material: int) -> bool:
    pointers = (
        at(channel, "target.extensions.KHR_animation_pointer.pointer", "")
        for animation in document.json.get("animations", [])
        for channel in animation["channels"]
    )
    return any(pointer.startswith(f"/materials/{material}/") for pointer in pointers)


def _own_obstacle(document: Document, material: int) -> str | None:
    for path in texture_paths(document.entry("materials", material)):
        if path not in _HELD_TEXTURES and GLOSSY not in path:
            return f"kernels cannot hold its {path.rpartition('.')[2]}"
    return "it is animated" if is_animated(document, material) else None


def _obstacle_of_use(entry: dict[str, Any], surfaces: list[dict[str, Any]]) -> str | None:
    if len(set(materials_of(entry))) > 1:
        return "it is one of several variants"
    if not any(entry is surface for surface in surfaces):
        return "it is on points or lines"
    return None


def find_obstacles(document: Document) -> dict[int, str]:
    """Return, for each material that must keep its images, a clause that gives the reason."""
    textured = textured_materials(document)
    obstacles = {}
    for material in sorted(textured):
        if reason := _own_obstacle(document, material):
            obstacles[material] = reason
    unused = set(textured)
    for index, mesh in enumerate(document.json.get("meshes", [])):
        surfaces = surfaces_of(document, index)
        for entry in mesh["primitives"]:
            unused.difference_update(materials_of(entry))
            if reason := _obstacle_of_use(entry, surfaces):
                obstacles |= dict.fromkeys(textured.intersection(materials_of(entry)), reason)
    return obstacles | dict.fromkeys(unused, "no mesh uses it")
