"""Export and import .hktex files, rebuild previews and bake to images."""

import secrets
from pathlib import Path
from typing import TypeAlias

import bpy
import numpy as np

from ..channels import CHANNELS
from ..common import Array, Refusal, about, kilobytes, select_only
from ..export import checks, geometry, images
from ..export.geometry import Triangles
from ..preview import apply, display, store
from ..protocol import (
    RequestFields,
)
from ..runner.jobs import Answer, Request, run_job
from ..runner.process import Task
from .convert import check_target, summary
from .watch import Watched

Object: TypeAlias = bpy.types.Object
BAKE_UV_MAP = "HKTex Bake"


def stored_request(
    obj: Object, triangles: Triangles, fields: RequestFields, **arrays: Array
) -> Request:
    return Request(fields, {**triangles._asdict(), **arrays}, store.payload(obj.data))


def export_file(obj: Object, path: Path, with_mesh: bool) -> Task[list[str]]:
    with about(obj.name):
        triangles = store.fitted_triangles(obj.data)
        data = store.payload(obj.data)
        if with_mesh:
            data = (
                yield from run_job("embed", stored_request(obj, triangles, {}), obj.name)
            ).payload
    temporary = path.with_name(f".hktex-{secrets.token_hex(6)}.tmp")
    try:
        try:
            temporary.write_bytes(data)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise Refusal(f'Cannot write "{path}": {error.strerror}.') from error
    return [f'Wrote "{path.name}", {kilobytes(len(data))}']


def _new_object(name: str, answer: Answer) -> tuple[Object, Triangles]:
    vertices = answer.arrays["vertices"].astype(np.float32)
    faces = answer.arrays["faces"]
    mesh = bpy.data.meshes.new(name)
    mesh.vertices.add(len(vertices))
    mesh.vertices.foreach_set("co", vertices.ravel())
    mesh.loops.add(faces.size)
    mesh.loops.foreach_set("vertex_index", faces.ravel())
    mesh.polygons.add(len(faces))
    mesh.polygons.foreach_set("loop_start", np.arange(0, faces.size, 3, dtype=np.int32))
    mesh.update(calc_edges=True)
    mesh.shade_smooth()
    mesh.set_sharp_from_angle(angle=np.radians(40))
    obj = bpy.data.objects.new(name, mesh)
    obj.rotation_euler.x = np.pi / 2 if answer.fields["up"] == "Y" else 0
    bpy.context.collection.objects.link(obj)
    select_only(obj)
    return obj, geometry.with_corners(mesh, vertices, np.arange(faces.size).reshape(-1, 3))


def import_files(paths: list[Path], active: Object | None, fast_cycles: bool) -> Task[list[str]]:
    """A file with its mesh becomes a new object; one without goes onto the active object."""
    watched, triangles = None, None
    if active is not None and not checks.obstacle(active) and active.data.polygons:
        intact = store.is_converted(active) and not store.topology_changed(active.data)
        watched = Watched(active)
        triangles = (
            store.fitted_triangles(active.data) if intact else geometry.triangles(active.data)
        )
    answers = []
    for path in paths:
        try:
            data = path.read_bytes()
        except OSError as error:
            raise Refusal(f'Cannot read "{path}": {error.strerror}.') from error
        fields: RequestFields = {"name": f'"{path.name}"', "prefer_embedded": True}
        request = Request(fields, triangles._asdict() if triangles else {}, data)
        answers.append((yield from run_job("preview", request, path.name)))
    target = None
    if watched and any("faces" not in answer.arrays for answer in answers):
        with about(watched.name):
            target = watched.unchanged()
        check_target(target)
    lines = []
    for path, answer in zip(paths, answers, strict=True):
        obj, fitted = (
            _new_object(path.stem, answer) if "faces" in answer.arrays else (target, triangles)
        )
        assert obj is not None and fitted is not None
        lines += summary(obj.name, answer) + apply.attach(
            obj, fitted, answer, fast_cycles, standalone=True
        )
    return lines


def rebuild(obj: Object, fast_cycles: bool) -> Task[list[str]]:
    """Make the data image and the node group again from the payload."""
    watched = Watched(obj)
    with about(obj.name):
        triangles = store.fitted_triangles(obj.data)
        figures = store.info(obj.data)
        request = stored_request(
            obj, triangles, {"name": "The stored texture", "prefer_embedded": False}
        )
        answer = yield from watched.run("preview", request)
        answer = answer._replace(fields={**figures, "shader": answer.fields["shader"]})
        apply.update(watched.unchanged(), triangles, answer, fast_cycles)
    return [f'"{watched.name}": the preview was rebuilt']


def _baked_images(name: str, arrays: dict[str, Array]) -> dict[str, bpy.types.Image]:
    first = next(iter(arrays.values()))
    arrays = {**arrays, "colour": first[..., np.arange(3) % first.shape[2]]}
    pixels: dict[str, Array] = {}
    is_data: dict[str, bool] = {}
    for channel in (CHANNELS[key] for key in CHANNELS if key in arrays):
        image = pixels.get(channel.image, np.full((*first.shape[:2], 3), 255, np.uint8))
        after = image[..., channel.column + channel.width :]
        pixels[channel.image] = np.dstack(
            [image[..., : channel.column], arrays[channel.name], after]
        )
        is_data.setdefault(channel.image, channel.encoding != "srgb")
    made = {key: images.new_image(f"{name} {key}", pixels[key], is_data[key]) for key in pixels}
    made["colour"].alpha_mode = "CHANNEL_PACKED"
    return made


def bake(obj: Object, uv_map: str, new_layout: bool, options: dict[str, int]) -> Task[list[str]]:
    """`options` are the backend's: resolution, margin and antialias."""
    watched = Watched(obj)
    mesh = obj.data
    with about(obj.name):
        triangles = store.fitted_triangles(mesh)
        layer = None if new_layout else geometry.uv_layer(mesh, uv_map)
        if layer is None and uv_map and not new_layout:
            raise Refusal(f'there is no UV map "{uv_map}".')
        uv_map = layer.name if layer else ""
        uvs = (
            geometry.corner_uvs(layer) if layer else geometry.unwrapped(mesh, options["resolution"])
        )
        request = stored_request(obj, triangles, {"options": options}, uvs=uvs[triangles.corners])
        answer = yield from watched.run("bake", request)
        obj = watched.unchanged()
        uv_map = uv_map or geometry.add_uv_layer(obj.data, BAKE_UV_MAP, uvs)
        display.attach_baked(obj, _baked_images(obj.name, answer.arrays), uv_map)
    return [
        f'"{obj.name}" now shows images baked to the UV map "{uv_map}"',
        *answer.fields["notes"],
    ]
