"""Export Small GLB, and show that file in a browser. The scene stays exactly as it is."""

import hashlib
import json
import webbrowser
from pathlib import Path
from typing import NamedTuple, TypeAlias

import bpy
import numpy as np

from ..common import Headline, Refusal, is_shown, kilobytes, scratch_data, write_file
from ..runner import backend
from ..runner.jobs import Answer, Request, joint_request, run_job
from ..runner.process import Step, Task, job_folder
from ..staging.stage import Stage
from .assets import check_gltf_addon
from .light import bake_light
from .options import FileOptions, Options
from .staged_looks import LookReader

Object: TypeAlias = bpy.types.Object
LABEL = "Small GLB"
# The last conversion, by the hash of its job, so that viewing and then exporting converts once.
_last: dict[str, Answer] = {}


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


def _cameras_and_lights(file: FileOptions) -> list[Object]:
    """Return those that the file is to keep. Nobody selects them, so they are the whole scene's."""
    wanted = {"CAMERA": file.use_cameras, "LIGHT": file.use_lights}
    return [obj for obj in bpy.context.view_layer.objects if wanted.get(obj.type) and is_shown(obj)]


def _digest(request: Request) -> str:
    digest = hashlib.sha256(json.dumps(request.fields).encode() + (request.payload or b""))
    for values in request.arrays.values():
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def _exported(objects: list[Object], options: Options, file: FileOptions) -> Task[_Exported]:
    check_gltf_addon()
    backend.interpreter()
    if file.bake_light and "cycles" not in bpy.context.preferences.addons:
        raise Refusal("Bake Light needs Cycles. Enable it under Preferences > Add-ons.")
    if file.bake_light and options.max_kb:
        raise Refusal("Baked light is made for a quality, not for a size. Set the size limit to 0.")
    if file.bake_light and file.simplify:
        raise Refusal(
            "Light cannot be baked on a mesh that is then simplified. Transfer to a light mesh first."
        )
    # The dialog closes before the work begins.
    yield Step(LABEL, "Reading the scene", 0)
    with scratch_data() as made, job_folder() as folder:
        stage = Stage(objects + _cameras_and_lights(file), made, lists_instances=not file.plain)
        if not any(staged.mesh.polygons for staged in stage.meshes.values()):
            raise Refusal("Nothing with faces is visible, so there is nothing to export.")
        reader = LookReader(stage, options, made)
        looks = yield from reader.read(LABEL)
        plain = stage.export(folder / "plain.glb", file.use_extras)
    request = joint_request(looks)._replace(payload=plain)
    asked = options.for_backend("quality", "pixels", "max_bytes") | file.for_backend()
    asked |= {"view": options.view.lower(), "cache": str(Path(bpy.app.tempdir, "hktex-fits"))}
    request.fields.update({"name": "The scene", "names": stage.names, "options": asked})
    if file.bake_light:
        light = yield from bake_light(objects, plain, options, file.light_samples)
        request.fields["light"] = light.root
        request.arrays.update(light.arrays)
        stage.cautions += light.notes
    digest = _digest(request)
    if digest not in _last:
        answer = yield from run_job("export", request, LABEL)
        _last.clear()
        _last[digest] = answer
    answer = _last[digest]
    fields = answer.fields.copy()
    fields["notes"] = [*stage.cautions, *reader.flat.notes, *fields["notes"]]
    fields["verdict"] = reader.flat.verdict(fields["verdict"])
    return _Exported(answer._replace(fields=fields), None if looks or file.bake_light else plain)


def export_glb(
    objects: list[Object], path: Path, options: Options, file: FileOptions
) -> Task[list[str]]:
    if not path.parent.is_dir():
        raise Refusal(f'Cannot write "{path}": its folder does not exist.')
    answer = (yield from _exported(objects, options, file)).answer
    write_file(path, answer.payload)
    headline = f'Wrote "{path.name}", {kilobytes(len(answer.payload))}. {answer.fields["verdict"]}'
    return [*answer.fields["notes"], Headline(headline.strip())]


def view_in_browser(
    objects: list[Object], name: str, options: Options, file: FileOptions
) -> Task[list[str]]:
    """Show the file that Export Small GLB would write, beside its source."""
    answer, source = yield from _exported(objects, options, file)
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
