"""Paint on a stand-in, then move the kernels after the paint or after a changed source."""

from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import bpy

from ..common import Refusal, about, select_only
from ..export import geometry, images
from ..export.modifiers import SUBDIVIDERS
from ..export.subdivision import cage_points
from ..nodes.graph import Graph
from ..nodes.search import find_surface
from ..preview import apply, display, families, store
from ..preview.materials import copy_of
from ..protocol import (
    RequestFields,
    ResultFields,
)
from ..runner.process import Task
from .convert import convert, summary
from .files import stored_request
from .options import Options
from .sources import choose_sources, source_request
from .watch import Watched

Object: TypeAlias = bpy.types.Object
KEY = "hktex_retouch"
CANVAS_RESOLUTION = 2048


def canvas_of(obj: Object | None) -> Object | None:
    """Return the stand-in that belongs to an object, or the object if it is one."""
    if obj is None or KEY in obj:
        return obj
    return next(
        (other for other in bpy.data.objects if KEY in other and other[KEY].get("object") == obj),
        None,
    )


def subject_of(obj: Object | None) -> Object | None:
    """Return the converted object behind a stand-in, or the object itself."""
    return obj[KEY].get("object") if obj is not None and KEY in obj else obj


def _paint_material(image: bpy.types.Image) -> bpy.types.Material:
    material = copy_of(None, "HKTex retouch")
    surface = find_surface(material)
    graph = Graph(material.node_tree, -400, 300)
    graph.tree.nodes.active = graph.node("TexImage", image=image)
    graph.put(graph.tree.nodes.active.outputs["Color"], surface.inputs()["colour"].socket)
    return material


def start(obj: Object) -> Task[list[str]]:
    watched = Watched(obj)
    with about(obj.name):
        triangles = store.fitted_triangles(obj.data)
        uvs = geometry.unwrapped(obj.data, CANVAS_RESOLUTION)
        options = {"resolution": CANVAS_RESOLUTION, "margin": 4, "antialias": False}
        request = stored_request(obj, triangles, {"options": options}, uvs=uvs[triangles.corners])
        answer = yield from watched.run("bake", request)
        obj = watched.unchanged()
        if "colour" not in answer.arrays:
            raise Refusal("its texture has no colour to paint.")
    canvas = obj.copy()
    canvas.name = f"{obj.name} retouch"
    canvas.data = obj.data.copy()
    store.erase(canvas.data)
    for modifier in canvas.modifiers:
        if modifier.type in SUBDIVIDERS:
            # The preview's attributes are not smoothed, so the canvas's UVs must not be.
            modifier.uv_smooth = "NONE"
    while canvas.data.uv_layers:
        canvas.data.uv_layers.remove(canvas.data.uv_layers[0])
    geometry.add_uv_layer(canvas.data, "Retouch", uvs)
    paint, before = (
        images.new_image(name, answer.arrays["colour"], False)
        for name in (canvas.name, ".HKTex before")
    )
    for slot in canvas.material_slots:
        slot.link = "DATA"
    canvas.data.materials.clear()
    canvas.data.materials.append(_paint_material(paint))
    canvas[KEY] = {
        "object": obj,
        "paint": paint,
        "before": before,
        "material": canvas.data.materials[0],
    }
    obj.users_collection[0].objects.link(canvas)
    select_only(canvas)
    obj.hide_set(True)
    with bpy.context.temp_override(active_object=canvas, object=canvas):
        bpy.ops.object.mode_set(mode="TEXTURE_PAINT")
    return ["Paint on the surface, then press Refit"]


def is_bare(obj: Object | None) -> bool:
    """Return whether an object is a mesh with neither a material nor kernels."""
    if obj is None or obj.type != "MESH" or store.is_converted(obj):
        return False
    return not any(slot.material for slot in obj.material_slots)


def start_bare(obj: Object) -> Task[list[str]]:
    """Give a bare mesh a plain material with kernels, and start painting it."""
    material = copy_of(None, f"{obj.name} paint")
    slots = obj.data.materials
    count = len(slots)
    if not count:
        slots.append(None)
    for index in range(len(slots)):
        slots[index] = material
    watched = Watched(obj)
    try:
        yield from convert([obj], Options())
    except (Refusal, GeneratorExit):
        with suppress(ReferenceError):
            bpy.data.materials.remove(material)
            if not count:
                slots.clear()
        raise
    return (yield from start(watched.present()))


def discard(canvas: Object) -> None:
    """Delete the stand-in and bring its object back."""
    if canvas.mode != "OBJECT":
        with bpy.context.temp_override(active_object=canvas, object=canvas):
            bpy.ops.object.mode_set(mode="OBJECT")
    obj = subject_of(canvas)
    parts = [canvas[KEY].get(name) for name in ("paint", "before", "material")]
    bpy.data.batch_remove([canvas, canvas.data, *filter(None, parts)])
    if obj is not None and obj.name in bpy.context.view_layer.objects:
        obj.hide_set(False)
        select_only(obj)


def _follow_paint(obj: Object, canvas: Object, options: Options) -> Task[list[str]]:
    watched = Watched(obj)
    stand_in = Watched(canvas)
    figures = store.info(obj.data)
    triangles = store.fitted_triangles(obj.data)
    if (
        geometry.topology_hash(canvas.data) != geometry.topology_hash(obj.data)
        or not canvas.data.uv_layers
    ):
        raise Refusal(
            "the faces or UVs of its retouch surface were changed. Undo that, or discard the "
            "retouch."
        )
    if not all(canvas[KEY].get(name) for name in ("paint", "before")):
        raise Refusal(
            "the image of its retouch surface was deleted. Undo that, or discard the retouch."
        )
    after, before = (images.pixels(canvas[KEY][name])[..., :3] for name in ("paint", "before"))
    if after.shape != before.shape:
        raise Refusal(
            f"the retouch image was resized. Scale it back to {len(before)} x {len(before)}."
        )
    uvs = geometry.corner_uvs(canvas.data.uv_layers[0])[triangles.corners]
    fields: RequestFields = {"options": options.for_backend("kernels") | {"kernels": None}}
    answer = yield from watched.run(
        "retouch", stored_request(obj, triangles, fields, uvs=uvs, after=after, before=before)
    )
    obj = watched.unchanged()
    canvas = stand_in.unchanged()
    if (images.pixels(canvas[KEY]["paint"])[..., :3] != after).any():
        raise Refusal("more was painted during the refit. Press Refit again.")
    # The new PSNR is against the old kernels plus the paint, which says nothing about the source.
    answer.fields.update(ResultFields(psnr=None, channel_psnr={}, retouched=True))
    discard(canvas)
    apply.update(
        obj, triangles, answer._replace(fields=figures | answer.fields), options.fast_cycles
    )
    return summary(obj.name, answer)


def _follow_source(obj: Object, options: Options, drop_retouch: bool) -> Task[list[str]]:
    watched = Watched(obj)
    triangles = store.fitted_triangles(obj.data)
    figures = store.info(obj.data)
    if figures.get("retouched") and not drop_retouch:
        raise Refusal(
            "following the source would paint over its retouch. Refit with Drop Retouch to do so."
        )
    if "source_bytes" not in figures:
        raise Refusal(
            "it was not converted from its materials, so it has no source. Use Start Retouch."
        )
    options = replace(options, colour_only=figures["colour_only"])
    if reason := display.view_obstacle(obj, families.ORIGINAL):
        raise Refusal(reason + ", so there is no source to follow. Use Start Retouch.")
    points = yield from cage_points(obj, triangles)
    obj = watched.unchanged()
    chosen = choose_sources(obj, families.originals(obj), options.colour_only)
    request = source_request(
        obj, triangles, points, chosen, options, options.for_backend("kernels")
    )
    answer = yield from watched.run("refit", request._replace(payload=store.payload(obj.data)))
    answer.fields.update(
        ResultFields(source_bytes=request.fields["source_bytes"], colour_only=options.colour_only)
    )
    apply.update(watched.unchanged(), triangles, answer, options.fast_cycles)
    return summary(watched.name, answer)


def refit(obj: Object, options: Options, drop_retouch: bool = False) -> Task[list[str]]:
    """Follow the paint if a retouch is under way, and the original materials otherwise."""
    canvas = canvas_of(obj)
    with about(obj.name):
        if canvas is not None:
            return (yield from _follow_paint(obj, canvas, options))
        return (yield from _follow_source(obj, options, drop_retouch))
