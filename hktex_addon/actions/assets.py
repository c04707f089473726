"""Open a converted GLB, and show converted objects in a browser."""

import webbrowser
from pathlib import Path

import bpy

from ..common import Caution, Refusal
from ..gltf import last_problems
from ..runner.jobs import Request, run_job
from ..runner.process import Task, job_folder


def _check_gltf_addon() -> None:
    if "io_scene_gltf2" not in bpy.context.preferences.addons:
        raise Refusal(
            "This needs Blender's glTF 2.0 add-on. Enable it under Preferences > Add-ons."
        )


def import_glb(path: Path) -> Task[list[str]]:
    """Import a converted GLB. The backend decompresses it, as not every Blender can."""
    _check_gltf_addon()
    answer = yield from run_job("decompress", Request({"name": str(path)}, {}), path.name)
    with job_folder() as folder:
        (plain := folder / "plain.glb").write_bytes(answer.payload)
        try:
            bpy.ops.import_scene.gltf(filepath=str(plain))
        except RuntimeError as error:
            raise Refusal(f'Blender cannot import "{path.name}": {error}') from error
    return [f'Opened "{path.name}"', *map(Caution, last_problems)]


def view_in_browser(name: str) -> Task[list[str]]:
    """Show the selection in a browser, as the glTF add-on exports it."""
    _check_gltf_addon()
    with job_folder() as folder:
        try:
            bpy.ops.export_scene.gltf(filepath=str(folder / "shown.glb"), use_selection=True)
        except RuntimeError as error:
            raise Refusal(f"Blender cannot export the selection: {error}") from error
        data = (folder / "shown.glb").read_bytes()
    answer = yield from run_job("page", Request({"name": name}, {}, data), name)
    page = Path(bpy.app.tempdir, "hktex-view.html")
    try:
        page.write_bytes(answer.payload)
    except OSError as error:
        raise Refusal(f'Cannot write "{page}": {error.strerror}.') from error
    is_open = not bpy.app.background and webbrowser.open(page.as_uri())
    return [f'{"Opened" if is_open else "Wrote"} "{page}"']
