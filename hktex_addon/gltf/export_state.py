"""Put converted objects into a state that the glTF add-on exports well, and back again."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import bpy
import numpy as np

from ..common import Array, Refusal, read
from ..preview import display, families, store

# What puts things back. An export that fails leaves these to the next export or save.
_pending: list[Callable[[], None]] = []


def _write_colours(mesh: bpy.types.Mesh, colours: Array) -> None:
    attribute = mesh.attributes.get(store.COLOUR_ATTRIBUTE)
    if attribute is not None and len(attribute.data) == len(colours):
        attribute.data.foreach_set("color_srgb", colours.ravel())
        mesh.update()


def _share_colours(mesh: bpy.types.Mesh) -> None:
    """Give all corners of a vertex one colour. As they are, they would split it in every face."""
    attribute = mesh.attributes[store.COLOUR_ATTRIBUTE]
    colours = read(attribute.data, "color_srgb", np.float32, 4)
    vertices = read(mesh.loops, "vertex_index", np.int32)
    sums = np.stack([np.bincount(vertices, column) for column in colours.T], 1)
    means = sums / np.maximum(np.bincount(vertices), 1)[:, None]
    _pending.append(partial(_write_colours, mesh, colours))
    _write_colours(mesh, means[vertices].astype(np.float32))


def prepare() -> None:
    restore()
    converted = {obj.data: obj for obj in bpy.data.objects if store.is_converted(obj)}
    for mesh, obj in converted.items():
        with suppress(Refusal):
            # The exporter's search through an inspection's nodes would never end.
            if (role := families.shown(obj)) in (families.ERROR, families.OUTLINES):
                _pending.append(partial(display.show, obj, role))
                families.show(obj, families.PREVIEW)
        attribute = mesh.attributes.get(store.COLOUR_ATTRIBUTE)
        if attribute and attribute.domain == "CORNER" and len(attribute.data):
            _share_colours(mesh)


def restore() -> None:
    while _pending:
        with suppress(ReferenceError, Refusal):
            _pending.pop()()


def forget() -> None:
    """Drop what is pending, before Undo or a load frees the data that it holds."""
    _pending.clear()
