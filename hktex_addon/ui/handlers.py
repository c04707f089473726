"""React to Undo, loading, saving and mesh edits."""

from collections.abc import Callable
from typing import Any

import bpy
from bpy.app.handlers import persistent

from ..actions import lean_files
from ..common import Refusal, is_scratch
from ..preview import migration, store
from .driver import finish, status

# By mesh: whether its faces differ from the fit's. Hashing them at every redraw would be slow.
_topology: dict[int, bool] = {}
# How many meshes and libraries there were at the last look; more may have been appended or linked.
_counts = [0, 0]
# The meshes whose data image has been asked for since the file was opened.
_tried: set[int] = set()


def topology_changed(mesh: bpy.types.Mesh) -> bool:
    if mesh.session_uid not in _topology:
        _topology[mesh.session_uid] = not store.is_intact(mesh)
    return _topology[mesh.session_uid]


@persistent
def _on_update(scene: bpy.types.Scene, depsgraph: bpy.types.Depsgraph) -> None:
    if _topology:
        for update in depsgraph.updates:
            if isinstance(update.id, bpy.types.Mesh):
                _topology.pop(update.id.original.session_uid, None)
    if _counts != _count_data() and not is_scratch(scene):
        take_in_new_data()


@persistent
def _before_undo(*_: Any) -> None:
    _topology.clear()
    if not status.survives_undo:
        status.stop("The job was cancelled by Undo or Redo.")


@persistent
def _before_load(*_: Any) -> None:
    _topology.clear()
    _tried.clear()
    status.stop("The job was cancelled because another file was opened.")


@persistent
def _before_save(*_: Any) -> None:
    lean_files.leave_out()


@persistent
def _after_save(*_: Any) -> None:
    lean_files.put_back()


def _count_data() -> list[int]:
    return [len(bpy.data.meshes), len(bpy.data.libraries)]


@persistent
def take_in_new_data(*_: Any) -> None:
    """Migrate what an earlier release converted, and rebuild the data images that were left out."""
    _counts[:] = _count_data()
    problems = migration.migrate_all()
    for obj in lean_files.lacking():
        if obj.data.session_uid not in _tried:
            _tried.add(obj.data.session_uid)
            try:
                finish(lean_files.restore(obj))
            except Refusal as refusal:
                problems.append(f"The preview could not be rebuilt. {refusal}")
    if problems:
        status.message = "\n".join(problems)
        status.failed = True
        print(status.message)


HANDLERS: dict[str, Callable[..., None]] = {
    "depsgraph_update_post": _on_update,
    "undo_pre": _before_undo,
    "redo_pre": _before_undo,
    "load_pre": _before_load,
    "load_post": take_in_new_data,
    "save_pre": _before_save,
    "save_post": _after_save,
    "save_post_fail": _after_save,
}
if hasattr(bpy.app.handlers, "blend_import_post"):
    HANDLERS["blend_import_post"] = take_in_new_data
