"""Export and import .hktex files, rebuild previews and bake to images."""

from pathlib import Path
from typing import TypeAlias

import bpy
import numpy as np
from mathutils import Vector

from ..common import Array, Refusal, about, kilobytes, select_only, triangle_mesh, write_file
from ..export import checks, geometry
from ..export.geometry import Triangles
from ..export.subdivision import cage_points
from ..nodes.search import KERNELS_MARK, has_nodes
from ..preview import apply, families, store, wiring
from ..protocol import (
    RequestFields,
)
from ..runner.jobs import Answer, Request, part_of, run_job
from ..runner.process import Task
from .assets import import_glb
from .convert import check_takeover, placed, scene_request, summary
from .options import Options
from .sources import choose_sources, source_request
from .watch import Watched

Object: TypeAlias = bpy.types.Object
# A fit to kernels loses less with more kernels than those.
REFIT_ROOM = 1.25


def stored_request(
    obj: Object, triangles: Triangles, fields: RequestFields, **arrays: Array
) -> Request:
    return Request(fields, {**triangles._asdict(), **arrays}, store.payload(obj.data))


def _fit_again(obj: Object, triangles: Triangles) -> Task[Answer]:
    """Fit a texture for the present faces, from what they show."""
    watched = Watched(obj)
    points = yield from cage_points(obj, triangles)
    obj = watched.unchanged()
    pairs = zip(obj.material_slots, families.of_slots(obj), strict=True)
    materials = [
        slot.material if family is None else family.get(families.PREVIEW) for slot, family in pairs
    ]
    previews = filter(has_nodes, materials)
    groups = {node.node_tree for material in previews for node in wiring.kernel_nodes(material)}
    options = Options(kernels=int(REFIT_ROOM * sum(group[KERNELS_MARK] for group in groups)))
    chosen = choose_sources(obj, materials, colour_only=False)
    request = source_request(obj, triangles, points, chosen, options, options.for_backend())
    request = scene_request([placed(request, obj)], options)
    return part_of((yield from watched.run("fit_scene", request)), 0)


def export_file(obj: Object, path: Path, with_mesh: bool) -> Task[list[str]]:
    notes = []
    with about(obj.name):
        if store.is_intact(obj.data):
            triangles = store.fitted_triangles(obj.data)
            data = store.payload(obj.data)
        else:
            triangles = geometry.triangles(obj.data)
            data = (yield from _fit_again(obj, triangles)).payload
            notes.append(
                "Its faces had changed since the fit, so the file was fitted to its preview."
            )
        if with_mesh:
            data = (
                yield from run_job("embed", Request({}, triangles._asdict(), data), path.name)
            ).payload
    write_file(path, data)
    return [f'Wrote "{path.name}", {kilobytes(len(data))}', *notes]


def _new_object(name: str, answer: Answer) -> tuple[Object, Triangles]:
    vertices = answer.arrays["vertices"]
    faces = answer.arrays["faces"]
    # Single precision holds a georeferenced mesh only around an origin of its own.
    is_exact = np.array_equal(vertices.astype(np.float32), vertices)
    origin = (
        np.zeros(3)
        if is_exact
        else np.round(vertices.mean(0) / np.ptp(vertices, axis=0).max())
        * np.ptp(vertices, axis=0).max()
    )
    vertices = (vertices - origin).astype(np.float32)
    mesh = triangle_mesh(name, vertices, faces)
    if "shading_normals" in answer.arrays:
        mesh.normals_split_custom_set(answer.arrays["shading_normals"].reshape(-1, 3))
    else:
        mesh.set_sharp_from_angle(angle=np.radians(40))
    obj = bpy.data.objects.new(name, mesh)
    obj.rotation_euler.x = np.pi / 2 if answer.fields["up"] == "Y" else 0
    obj.location = obj.rotation_euler.to_matrix() @ Vector(origin)
    bpy.context.collection.objects.link(obj)
    select_only(obj)
    return obj, geometry.with_corners(mesh, vertices, np.arange(faces.size).reshape(-1, 3))


def import_files(paths: list[Path], active: Object | None, fast_cycles: bool) -> Task[list[str]]:
    """Import .hktex files.

    A file with its mesh becomes a new object; one without goes onto the active object.
    """
    watched, triangles, lines = None, None, []
    glbs = [path for path in paths if path.suffix.lower() in (".glb", ".gltf")]
    paths = [path for path in paths if path not in glbs]
    if active is not None and not checks.obstacle(active) and active.data.polygons:
        intact = store.is_converted(active) and store.is_intact(active.data)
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
        check_takeover(target)
    for path, answer in zip(paths, answers, strict=True):
        obj, fitted = (
            _new_object(path.stem, answer) if "faces" in answer.arrays else (target, triangles)
        )
        assert obj is not None and fitted is not None
        lines += summary(obj.name, answer) + apply.attach(obj, fitted, answer, fast_cycles)
    for path in glbs:
        lines += yield from import_glb(path)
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
        apply.update(watched.unchanged(), triangles, answer, fast_cycles, is_new_fit=False)
    return [f'"{watched.name}": the preview was rebuilt']
