"""React to Undo, loading, saving and mesh edits."""

from collections.abc import Callable
from typing import Any

import bpy
from bpy.app.handlers import persistent

from ..actions import files
from ..common import Refusal
from ..preview import data_image, store
from .driver import finish, status

# By mesh: whether its faces differ from the fit's. Hashing them at every redraw would be slow.
_topology: dict[int, bool] = {}
_left_out: list[tuple[bpy.types.Node, bpy.types.Image]] = []


def topology_changed(mesh: bpy.types.Mesh) -> bool:
    if mesh.session_uid not in _topology:
        _topology[mesh.session_uid] = store.topology_changed(mesh)
    return _topology[mesh.session_uid]


@persistent
def _on_update(scene: bpy.types.Scene, depsgraph: bpy.types.Depsgraph) -> None:
    for update in depsgraph.updates if _topology else ():
        if isinstance(update.id, bpy.types.Mesh):
            _topology.pop(update.id.original.session_uid, None)


@persistent
def _before_undo(*_: Any) -> None:
    _topology.clear()
    if not status.survives_undo:
        status.stop("The job was cancelled by Undo or Redo.")


@persistent
def _before_load(*_: Any) -> None:
    _topology.clear()
    status.stop("The job was cancelled because another file was opened.")


def _lean_objects() -> list[tuple[bpy.types.Object, bpy.types.Node]]:
    """An object and the image node of each mesh that is saved without its data image."""
    owners = {obj.data: obj for obj in bpy.data.objects if store.is_converted(obj)}
    nodes = [
        (obj, data_image.node_of(mesh[store.KEY].get("reader")))
        for mesh, obj in owners.items()
        if mesh[store.KEY].get("leave_out_image")
    ]
    return [(obj, node) for obj, node in nodes if node is not None]


@persistent
def _before_save(*_: Any) -> None:
    for obj, node in _lean_objects():
        # An image that could not be rebuilt, or that a duplicate relies on, is saved after all.
        sharers = [
            mesh
            for mesh in bpy.data.meshes
            if store.KEY in mesh and mesh[store.KEY].get("reader") == node.id_data
        ]
        rebuildable = all(
            mesh[store.KEY].get("leave_out_image") and not store.topology_changed(mesh)
            for mesh in sharers
        )
        if node.image is not None and rebuildable and not obj.data.library:
            _left_out.append((node, node.image))
            node.image = None


@persistent
def _after_save(*_: Any) -> None:
    while _left_out:
        node, image = _left_out.pop()
        node.image = image


@persistent
def _after_load(*_: Any) -> None:
    for obj in [
        obj for obj, node in _lean_objects() if node.image is None and not obj.data.library
    ]:
        try:
            finish(files.rebuild(obj, bool(obj.data[store.KEY].get("tiered"))))
        except Refusal as refusal:
            status.end(f"The preview could not be rebuilt. {refusal}", failed=True)
            print(status.message)


HANDLERS: dict[str, Callable[..., None]] = {
    "depsgraph_update_post": _on_update,
    "undo_pre": _before_undo,
    "redo_pre": _before_undo,
    "load_pre": _before_load,
    "load_post": _after_load,
    "save_pre": _before_save,
    "save_post": _after_save,
    "save_post_fail": _after_save,
}
