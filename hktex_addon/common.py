"""What every part of the add-on uses."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
ADDON = __package__ or ""
_SCRATCH = "HKTex scratch"
_COPY_OF = "hktex_copy_of"


class Refusal(Exception):
    """The user can put this right. The message names the object, the cause and the next step."""


class NeedsAppliedCopy(Refusal):
    """A copy with its modifiers applied would convert."""


class Caution(str):
    """A caution is a line of a report that the user must not miss."""

    # The object for which the panel should offer to convert a copy.
    offers_copy_of: str = ""

    @staticmethod
    def offering(text: str, name: str) -> "Caution":
        caution = Caution(text)
        caution.offers_copy_of = name
        return caution


class Headline(str):
    """A headline is the line of a report that stays in the panel."""


def read(collection: Any, name: str, dtype: Any, width: int = 1) -> Array:
    """Return one property of every element of a Blender collection."""
    values = np.empty(len(collection) * width, dtype)
    collection.foreach_get(name, values)
    return values.reshape(-1, width) if width > 1 else values


@contextmanager
def about(name: str) -> Iterator[None]:
    """Start the message of any refusal with the name of what it is about."""
    try:
        yield
    except Refusal as refusal:
        raise type(refusal)(f'"{name}": {refusal}') from refusal


@contextmanager
def scratch_data() -> Iterator[list[bpy.types.ID]]:
    """Yield a list whose data-blocks are deleted at the end, whatever happens."""
    blocks: list[bpy.types.ID] = []
    try:
        yield blocks
    finally:
        bpy.data.batch_remove(blocks)


@contextmanager
def scratch_scene(made: list[bpy.types.ID]) -> Iterator[bpy.types.Scene]:
    """Yield an empty scene at the user's frame, which is current for the length of the block."""
    scene = bpy.data.scenes.new(_SCRATCH)
    made.append(scene)
    scene.frame_current = bpy.context.scene.frame_current
    with bpy.context.temp_override(scene=scene, view_layer=scene.view_layers[0]):
        yield scene


def is_scratch(scene: bpy.types.Scene) -> bool:
    return bool(scene.name.startswith(_SCRATCH))


def stand_in(
    obj: bpy.types.Object, scene: bpy.types.Scene, made: list[bpy.types.ID]
) -> bpy.types.Object:
    """Return a visible copy of an object in a scratch scene, with the modifiers that it renders
    with.
    """
    copy = obj.copy()
    made.append(copy)
    copy.hide_viewport = copy.hide_render = False
    for modifier in copy.modifiers:
        modifier.show_viewport = modifier.show_render = (
            modifier.show_render or modifier.show_viewport
        )
    scene.collection.objects.link(copy)
    return copy


def stand_for(scratch: bpy.types.Object, obj: bpy.types.Object) -> None:
    """Note which of the user's objects a scratch object is a copy of, and take its colour."""
    scratch[_COPY_OF] = obj.get(_COPY_OF, obj)
    scratch.color = obj.color
    scratch.pass_index = obj.pass_index


def neighbours_of(scratch: bpy.types.Object) -> list[bpy.types.Object]:
    """Return the objects that a render shows beside the one which a scratch object stands for."""
    shown = (obj for obj in bpy.context.view_layer.objects if is_shown(obj))
    return [obj for obj in shown if obj != scratch.get(_COPY_OF)]


def is_shown(obj: bpy.types.Object) -> bool:
    return bool(obj.visible_get() and not obj.hide_render)


def evaluated(obj: bpy.types.Object) -> bpy.types.Object:
    return obj.evaluated_get(bpy.context.evaluated_depsgraph_get())


def evaluated_mesh(obj: bpy.types.Object, original: bpy.types.Mesh) -> bpy.types.Mesh:
    """Return a new mesh of an object with its modifiers, in the texture space of `original`."""
    graph = bpy.context.evaluated_depsgraph_get()
    mesh = bpy.data.meshes.new_from_object(
        evaluated(obj), preserve_all_data_layers=True, depsgraph=graph
    )
    # The texture space decides the generated coordinates.
    mesh.use_auto_texspace = False
    mesh.texspace_location = original.texspace_location
    mesh.texspace_size = original.texspace_size
    return mesh


def triangle_mesh(name: str, vertices: Array, faces: Array) -> bpy.types.Mesh:
    """Return a new smooth mesh of (V, 3) vertices and (F, 3) faces."""
    mesh = bpy.data.meshes.new(name)
    mesh.vertices.add(len(vertices))
    mesh.vertices.foreach_set("co", vertices.ravel())
    mesh.loops.add(faces.size)
    mesh.loops.foreach_set("vertex_index", faces.ravel().astype(np.int32))
    mesh.polygons.add(len(faces))
    mesh.polygons.foreach_set("loop_start", np.arange(0, faces.size, 3, dtype=np.int32))
    mesh.update(calc_edges=True)
    mesh.shade_smooth()
    return mesh


def copy_properties(source: bpy.types.ID, target: bpy.types.ID) -> None:
    """Copy the user's custom properties."""
    for key in source.keys():  # noqa: SIM118 (a data-block cannot be iterated)
        if not key.lower().startswith("hktex") and key not in source.bl_rna.properties:
            target[key] = source[key]


def select_only(obj: bpy.types.Object) -> None:
    layer = bpy.context.view_layer
    # Until it is updated, a layer still lists objects that were just deleted.
    layer.update()
    for other in list(layer.objects.selected):
        other.select_set(False)
    obj.select_set(True)
    layer.objects.active = obj


def write_file(path: Path, data: bytes) -> None:
    """Write a file whole, or leave what was there."""
    temporary = path.with_name(f".hktex-{secrets.token_hex(6)}.tmp")
    try:
        try:
            temporary.write_bytes(data)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise Refusal(f'Cannot write "{path}": {error.strerror}.') from error


def kilobytes(size: float) -> str:
    return f"{size / 1e6:.1f} MB" if size >= 1e6 else f"{size / 1e3:.1f} KB"
