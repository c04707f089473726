"""React to Undo, loading, saving and mesh edits."""

from collections.abc import Callable
from typing import Any

import bpy
from bpy.app.handlers import persistent

from ..actions import lean_files
from ..common import Refusal, is_scratch
from ..gltf import export_state
from ..preview import migration, store
from ..runner import backend
from .driver import finish, status

# By mesh: whether its faces have changed, and lost their kernels. This is too slow for each redraw.
_topology: dict[int, tuple[bool, bool]] = {}
# How many meshes and libraries there were at the last look; more may have been appended or linked.
_counts = [0, 0]
# The meshes whose data image could not be rebuilt, and the backend's problem at that time.
_failed: dict[int, str | None] = {}


def _state_of(mesh: bpy.types.Mesh) -> tuple[bool, bool]:
    if mesh.session_uid not in _topology:
        _topology[mesh.session_uid] = not store.is_intact(mesh), store.has_lost_its_place(mesh)
    return _topology[mesh.session_uid]


def topology_changed(mesh: bpy.types.Mesh) -> bool:
    return _state_of(mesh)[0]


def lost_its_place(mesh: bpy.types.Mesh) -> bool:
    return _state_of(mesh)[1]


@persistent
def _on_update(scene: bpy.types.Scene, depsgraph: bpy.types.Depsgraph) -> None:
    if _topology:
        for update in depsgraph.updates:
            if isinstance(update.id, bpy.types.Mesh):
                _topology.pop(update.id.original.session_uid, None)
    # A library that is reloaded brings its placeholders back, and leaves the counts as they were.
    has_news = _counts != _count_data() or depsgraph.id_type_updated("IMAGE")
    if has_news and not is_scratch(scene):
        take_in_new_data()


@persistent
def _before_render(scene: bpy.types.Scene, *_: Any) -> None:
    # In a window, a render runs on a thread of its own, and an update has always come first.
    if bpy.app.background and not is_scratch(scene):
        take_in_new_data()


@persistent
def _before_undo(*_: Any) -> None:
    _topology.clear()
    export_state.forget()
    if not status.survives_undo:
        status.stop("The job was cancelled by Undo or Redo.")


@persistent
def _before_load(*_: Any) -> None:
    _topology.clear()
    _failed.clear()
    export_state.forget()
    status.stop("The job was cancelled because another file was opened.")


@persistent
def _before_save(*_: Any) -> None:
    export_state.restore()
    lean_files.leave_out()


@persistent
def _after_save(*_: Any) -> None:
    lean_files.put_back()


def _count_data() -> list[int]:
    return [len(bpy.data.meshes), len(bpy.data.libraries)]


def _rebuild_lacking() -> list[str]:
    """Rebuild the data images that were left out, and return what went wrong."""
    problems = []
    for obj in lean_files.lacking():
        key = obj.data.session_uid
        if key in _failed and _failed[key] == backend.problem():
            continue
        # This also keeps the updates that the work itself causes from starting it again.
        _failed[key] = backend.problem()
        try:
            finish(lean_files.restore(obj))
            del _failed[key]
        except Refusal as refusal:
            problems.append(f"The preview could not be rebuilt. {refusal}")
    return problems


@persistent
def take_in_new_data(*_: Any) -> None:
    """Migrate what an earlier release converted, and rebuild the data images that were left out."""
    _counts[:] = _count_data()
    if problems := migration.migrate_all() + _rebuild_lacking():
        status.message = "\n".join(problems)
        status.failed = True
        print(status.message)


HANDLERS: dict[str, Callable[..., None]] = {
    "depsgraph_update_post": _on_update,
    "undo_pre": _before_undo,
    "redo_pre": _before_undo,
    "undo_post": take_in_new_data,
    "redo_post": take_in_new_data,
    "render_init": _before_render,
    "load_pre": _before_load,
    "load_post": take_in_new_data,
    "save_pre": _before_save,
    "save_post": _after_save,
    "save_post_fail": _after_save,
}
if hasattr(bpy.app.handlers, "blend_import_post"):
    HANDLERS["blend_import_post"] = take_in_new_data
