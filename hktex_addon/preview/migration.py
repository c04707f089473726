"""Bring the meshes that earlier releases converted up to date. Their look does not change."""

import bpy

from ..common import Refusal
from . import families, kernel_group, store
from .apply import finish_preview
from .families import BAKED, ERROR, LOST_UVS, OUTLINES, OWN_LOOK, PREVIEW

# The default count of release 0.1.
UNKNOWN_KERNELS = 5000
# Its points lie in each polygon's own plane. Such a mesh keeps this version until it is fitted again.
WITHOUT_PANELS = 2


def _from_version_1(mesh: bpy.types.Mesh) -> None:
    stored = store.record(mesh)
    figures = store.info(mesh)
    if stored.get("group"):
        kernel_group.marked(stored["group"], figures["kernels"])
    flags = {
        LOST_UVS: bool(stored.get("uvs_removed")),
        OWN_LOOK: bool(figures.get("retouched")) or "source_bytes" not in figures,
    }
    for family in families.of_mesh(mesh):
        if (preview := family.get(PREVIEW)) and store.KEY not in preview:
            preview[store.KEY] = {"role": PREVIEW, **flags}
            finish_preview(family, None, families.is_edited(preview))
        for role in (ERROR, OUTLINES, BAKED):
            if family.get(role):
                families.tag(family[role], role, family)
    stored["version"] = WITHOUT_PANELS


def _orphans() -> None:
    """Migrate the previews whose mesh was joined to another before it could be migrated."""
    for material in bpy.data.materials:
        if "hktex_signature" in material and store.KEY not in material and material.node_tree:
            node = material.node_tree.nodes.get("HKTex")
            if node is not None and node.type == "GROUP" and node.node_tree:
                kernel_group.marked(node.node_tree, UNKNOWN_KERNELS)
                original = bpy.data.materials.get(material.name.rpartition(" HKTex")[0])
                material[store.KEY] = {"role": PREVIEW, OWN_LOOK: True}
                family = {PREVIEW: material, **({families.ORIGINAL: original} if original else {})}
                finish_preview(family, None, families.is_edited(material))


def migrate_all() -> list[str]:
    """Migrate what earlier releases converted, and return what went wrong.

    Linked data changes in memory alone.
    """
    problems = []
    for mesh in bpy.data.meshes:
        stored = mesh.get(store.KEY, {})
        if stored.get("version") == WITHOUT_PANELS and "panels" in stored:
            # Release 0.3 wrote the layout of version 3 under the number 2.
            stored["version"] = store.VERSION
        if stored.get("version") == 1:
            try:
                _from_version_1(mesh)
            except Refusal as refusal:
                problems.append(f'"{mesh.name}" could not be updated: {refusal}')
    try:
        _orphans()
    except Refusal as refusal:
        problems.append(f"A preview could not be updated: {refusal}")
    return problems
