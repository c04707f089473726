"""What every part of the add-on uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import bpy
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
ADDON = __package__ or ""


class Refusal(Exception):
    """Something that the user can put right. The message names the object, cause and next step."""


def read(collection: Any, name: str, dtype: Any, width: int = 1) -> Array:
    """One property of every element of a Blender collection."""
    values = np.empty(len(collection) * width, dtype)
    collection.foreach_get(name, values)
    return values.reshape(-1, width) if width > 1 else values


@contextmanager
def about(name: str) -> Iterator[None]:
    """Start the message of any refusal with the name of what it is about."""
    try:
        yield
    except Refusal as refusal:
        raise Refusal(f'"{name}": {refusal}') from refusal


@contextmanager
def scratch_data() -> Iterator[list[bpy.types.ID]]:
    """Yield a list whose data-blocks are deleted at the end, whatever happens."""
    blocks: list[bpy.types.ID] = []
    try:
        yield blocks
    finally:
        bpy.data.batch_remove(blocks)


def select_only(obj: bpy.types.Object) -> None:
    layer = bpy.context.view_layer
    # Until it is updated, a layer still lists objects that were just deleted.
    layer.update()
    for other in list(layer.objects.selected):
        other.select_set(False)
    obj.select_set(True)
    layer.objects.active = obj


def kilobytes(size: float) -> str:
    return f"{size / 1e6:.1f} MB" if size >= 1e6 else f"{size / 1e3:.1f} KB"
