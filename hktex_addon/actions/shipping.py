"""Ship: keep the kernels alone, so that the .blend is smaller than before the conversion."""

from typing import Any, TypeAlias

import bpy

from ..common import Refusal
from ..nodes.search import has_nodes
from ..preview import apply, data_image, families, store
from . import uv_maps

Object: TypeAlias = bpy.types.Object
# Measured in Blender 4.5, with the small groups that the kernels' one uses.
NODE_BYTES = 4300


def saved_bytes(mesh: bpy.types.Mesh) -> dict[str, int]:
    """Return what the texture weighs with its images packed, and without Blender's compression."""
    stored = store.record(mesh)
    source = store.info(mesh).get("source_bytes", 0)
    node = data_image.node_of(stored.get("reader"))
    packed = node and node.image and not stored.get("leave_out_image") and node.image.packed_file
    kernels = (
        sum(len(stored.get(key, b"")) for key in store.BYTES_KEYS)
        + store.attribute_bytes(mesh)
        + (NODE_BYTES * len(group.nodes) if (group := stored.get("group")) else 0)
    )
    has_originals = any(family.get(families.ORIGINAL) for family in families.of_mesh(mesh))
    now = kernels + (packed.size if packed else 0) + source * has_originals
    return {**({"Before converting": source} if source else {}), "Now": now, "After Ship": kernels}


def obstacle(obj: Object, thoroughly: bool = True) -> str | None:
    if not store.is_intact(obj.data):
        return f'The faces of "{obj.name}" have changed since the fit. Convert it again'
    needs = uv_maps.still_on_uvs(obj, thoroughly)
    return f'"{obj.name}" still needs UVs for: {", ".join(needs)}' if needs else None


def _parts(tree: bpy.types.NodeTree) -> list[bpy.types.ID]:
    """Return the images and groups that a tree uses, outermost first."""
    found = [getattr(node, name, None) for node in tree.nodes for name in ("image", "node_tree")]
    groups = (part for part in found if isinstance(part, bpy.types.NodeTree))
    return [*filter(None, found), *(part for group in groups for part in _parts(group))]


def ship(objects: list[Object]) -> list[str]:
    if reason := next(filter(None, map(obstacle, objects)), None):
        raise Refusal(reason + ".")
    originals: list[bpy.types.Material] = []

    def drop_original(family: Any) -> None:
        originals.extend(filter(None, [family.pop(families.ORIGINAL, None)]))
        family[families.PREVIEW][store.KEY][families.LOST_UVS] = True

    for obj in objects:
        uv_maps.remove(obj)
        apply.revise(obj, drop_original)
        store.record(obj.data)["leave_out_image"] = True
    parts = [
        part for material in filter(has_nodes, originals) for part in _parts(material.node_tree)
    ]
    # What anything else uses, or the user has marked to be kept, stays.
    pending = list(dict.fromkeys([*originals, *parts]))
    while unused := [block for block in pending if families.is_unused(block)]:
        pending = [block for block in pending if block not in unused]
        bpy.data.batch_remove(unused)
    names = ", ".join(f'"{block.name}"' for block in pending if block in originals)
    return [
        f"Shipped {len(objects)} of the selected objects",
        *([f"Still used elsewhere, and so kept: {names}"] if names else []),
    ]
