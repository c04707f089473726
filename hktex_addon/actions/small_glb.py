"""Export Small GLB, and show that file in a browser. The scene stays exactly as it is."""

import hashlib
import json
import webbrowser
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import bpy
import numpy as np

from ..common import Array, Caution, Headline, Refusal, about, kilobytes, scratch_data, write_file
from ..export import geometry
from ..nodes.search import find_surface, is_fed
from ..preview import families, store
from ..preview.shown import shown_channels
from ..protocol import RequestFields
from ..runner import backend
from ..runner.jobs import Answer, Request, joint_request, run_job
from ..runner.process import Task, job_folder
from ..staging import materials
from ..staging.stage import Stage, StagedMesh, is_shown
from .assets import check_gltf_addon
from .options import Options
from .sources import choose_sources, source_request
from .transfer import fold_glow_in

Object: TypeAlias = bpy.types.Object
MOST_BAKED_PIXELS = 4096
# The last conversion, by the hash of its job, so that viewing and then exporting converts once.
_last: dict[str, Answer] = {}


class Formats(NamedTuple):
    images: str = "avif"
    geometry: str = "draco"


class _Exported(NamedTuple):
    answer: Answer
    source: bytes | None  # an ordinary GLB of the same, where the glTF add-on can write one


def objects_to_export(context: bpy.types.Context, use_selection: bool) -> list[Object]:
    """Return what is shown of the scene or the selection. A rig or an empty brings its children."""
    chosen = list(context.selected_objects if use_selection else context.view_layer.objects)
    holders = [obj for obj in chosen if use_selection and obj.type in ("EMPTY", "ARMATURE")]
    chosen += [child for obj in holders for child in obj.children_recursive]
    return [
        obj
        for obj in dict.fromkeys(chosen)
        if is_shown(obj) and obj.type not in ("CAMERA", "LIGHT")
    ]


def _stored_kernels(staged: StagedMesh) -> dict[str, Array] | None:
    """Return the arrays of a mesh's own kernels, if they still belong to its triangles."""
    mesh = staged.owner.data
    if not staged.is_owners or "payload" not in store.record(mesh) or not store.is_intact(mesh):
        return None
    fitted = store.fitted_triangles(mesh)
    if not np.array_equal(fitted.faces, geometry.triangles(mesh).faces):
        return None
    return {
        "payload": np.frombuffer(store.payload(mesh), np.uint8),
        "earlier_vertices": fitted.vertices,
        "earlier_faces": fitted.faces,
        "earlier_shading_normals": fitted.shading_normals,
    }


def _has_quality(staged: StagedMesh, options: Options) -> bool:
    """Return whether the export asks for no other quality or size than a mesh's kernels have."""
    asked = store.info(staged.owner.data).get("options", {})
    return asked.get("quality") in (None, options.quality.lower()) and not options.max_kb


def _inspected_kernels(staged: StagedMesh, options: Options) -> dict[str, Array] | None:
    """Return a converted mesh's kernels, unless the export's settings ask for others."""
    stored = _stored_kernels(staged)
    if stored is None or not _has_quality(staged, options):
        return None
    pixels = store.info(staged.owner.data).get("options", {}).get("pixels") or Options.pixels
    is_shown = families.shown(staged.owner) not in (families.ORIGINAL, families.BAKED)
    return stored if is_shown and pixels == options.pixels else None


def _stored_look(staged: StagedMesh, options: Options) -> Request | None:
    """Return a mesh's own kernels as its look, if its materials show those and constants alone.

    That spares a bake of the preview, and mostly a new fit too.
    """
    if (stored := _stored_kernels(staged)) is None:
        return None
    mesh = staged.owner.data
    triangles = geometry.triangles(mesh)
    slots = geometry.polygon_slots(staged.owner)[triangles.polygons]
    shown, layers = [], []
    for index, material in enumerate(staged.mesh.materials):
        shown.append(shown_channels(material, store.record(mesh).get("group")))
        layers.append(materials.constant_layers(material) if shown[-1] else {})
        inputs = find_surface(material).inputs() if shown[-1] else {}
        fed = {name for name, place in inputs.items() if is_fed(place)}
        if index in slots and not (shown[-1] and fed <= shown[-1].keys()):
            return None
    is_unscaled = all(scale == 1 for channels in shown for scale in channels.values())
    keeps_kernels = is_unscaled and _has_quality(staged, options)
    fields = RequestFields(
        materials=layers, source_bytes=0, shown=shown, keeps_kernels=keeps_kernels
    )
    return Request(fields, triangles._asdict() | stored | {"face_materials": slots})


def _read_look(staged: StagedMesh, options: Options, cautions: list[str]) -> Request:
    """Read a mesh's materials as Convert does."""
    with scratch_data() as made:
        reader = bpy.data.objects.new(staged.owner.name, staged.mesh.copy())
        made += [reader, reader.data]
        reader.shape_key_clear()
        reader.matrix_world = staged.matrix
        chosen = choose_sources(reader, list(staged.mesh.materials), colour_only=False)
        for_view = replace(options, bake_resolution=min(2 * options.pixels, MOST_BAKED_PIXELS))
        request = source_request(
            reader, geometry.triangles(reader.data), None, chosen, for_view, {}
        )
    fold_glow_in(chosen.sources, request.fields["materials"])
    cautions += [Caution(f'"{staged.owner.name}": {note}') for note in chosen.notes]
    if inspected := _inspected_kernels(staged, options):
        request.arrays.update(inspected)
        request.fields["keeps_kernels"] = True
    return request


def _look(staged: StagedMesh, options: Options, stage: Stage, made: list[bpy.types.ID]) -> Request:
    """Take a mesh's look for the backend, and leave it plain materials for the glTF add-on."""
    mesh = staged.mesh
    request = _stored_look(staged, options) or _read_look(staged, options, stage.cautions)
    for index, layers in enumerate(request.fields["materials"]):
        material = mesh.materials[index]
        varying = {name for name, layer in layers.items() if "image" in layer or "tint" in layer}
        varying.update(request.fields["shown"][index] if "shown" in request.fields else ())
        mesh.materials[index] = plain = materials.constants_only(material, layers, varying)
        made.append(plain)
        stage.names["materials"][plain.name] = materials.real_name(material or plain)
    request.fields["name"] = mesh.name
    return request


def _looks(stage: Stage, options: Options, made: list[bpy.types.ID]) -> list[Request]:
    """Choose the staged meshes' materials, and read those that the glTF add-on could not write."""
    looks = []
    for staged in stage.meshes.values():
        mesh = staged.mesh
        mesh.pop(store.KEY, None)
        for index, material in enumerate(mesh.materials):
            mesh.materials[index] = materials.to_export(material, mesh)
        is_plain = all(map(materials.exports_truly, mesh.materials))
        if mesh.polygons and (not is_plain or _inspected_kernels(staged, options)):
            try:
                with about(staged.owner.name):
                    looks.append(_look(staged, options, stage, made))
            except Refusal as refusal:
                if any(material and store.KEY in material for material in mesh.materials):
                    raise
                stage.cautions.append(Caution(f"Only what glTF can say was exported of {refusal}"))
        store.remove_attributes(mesh)
    return looks


def _digest(request: Request) -> str:
    digest = hashlib.sha256(json.dumps(request.fields).encode() + (request.payload or b""))
    for values in request.arrays.values():
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def _exported(objects: list[Object], options: Options, formats: Formats) -> Task[_Exported]:
    check_gltf_addon()
    backend.interpreter()
    with scratch_data() as made, job_folder() as folder:
        stage = Stage(objects, made)
        if not any(staged.mesh.polygons for staged in stage.meshes.values()):
            raise Refusal("Nothing with faces is visible, so there is nothing to export.")
        looks = _looks(stage, options, made)
        plain = stage.export(folder / "plain.glb")
    request = joint_request(looks)._replace(payload=plain)
    asked = options.for_backend("quality", "pixels", "max_bytes") | formats._asdict()
    asked |= {"view": options.view.lower(), "cache": str(Path(bpy.app.tempdir, "hktex-fits"))}
    request.fields.update({"name": "The scene", "names": stage.names, "options": asked})
    digest = _digest(request)
    if digest not in _last:
        answer = yield from run_job("export", request, "Small GLB")
        _last.clear()
        _last[digest] = answer
    answer = _last[digest]
    notes = [*stage.cautions, *answer.fields["notes"]]
    return _Exported(
        answer._replace(fields=answer.fields | {"notes": notes}), None if looks else plain
    )


def export_glb(
    objects: list[Object], path: Path, options: Options, formats: Formats
) -> Task[list[str]]:
    if not path.parent.is_dir():
        raise Refusal(f'Cannot write "{path}": its folder does not exist.')
    answer = (yield from _exported(objects, options, formats)).answer
    write_file(path, answer.payload)
    headline = f'Wrote "{path.name}", {kilobytes(len(answer.payload))}. {answer.fields["verdict"]}'
    return [*answer.fields["notes"], Headline(headline.strip())]


def view_in_browser(objects: list[Object], name: str, options: Options) -> Task[list[str]]:
    """Show the file that Export Small GLB would write, beside its source."""
    answer, source = yield from _exported(objects, options, Formats())
    arrays = {} if source is None else {"source": np.frombuffer(source, np.uint8)}
    shown = yield from run_job(
        "page", Request({"name": name, "tour": answer.fields["tour"]}, arrays, answer.payload), name
    )
    page = Path(bpy.app.tempdir, "hktex-view.html")
    write_file(page, shown.payload)
    is_open = not bpy.app.background and webbrowser.open(page.as_uri())
    size = kilobytes(len(answer.payload))
    return [
        Headline(f"The small GLB takes {size}."),
        f'{"Opened" if is_open else "Wrote"} "{page}"',
    ]
