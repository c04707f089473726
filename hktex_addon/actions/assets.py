"""Open a converted GLB."""

from pathlib import Path

import bpy

from ..common import Caution, Refusal
from ..gltf import last_problems
from ..runner.jobs import Request, run_job
from ..runner.process import Task, job_folder


def check_gltf_addon() -> None:
    if "io_scene_gltf2" not in bpy.context.preferences.addons:
        raise Refusal(
            "This needs Blender's glTF 2.0 add-on. Enable it under Preferences > Add-ons."
        )


def import_glb(path: Path) -> Task[list[str]]:
    """Import a converted GLB. The backend decompresses it, as not every Blender can."""
    check_gltf_addon()
    answer = yield from run_job("decompress", Request({"name": str(path)}, {}), path.name)
    with job_folder() as folder:
        (plain := folder / "plain.glb").write_bytes(answer.payload)
        try:
            bpy.ops.import_scene.gltf(filepath=str(plain))
        except RuntimeError as error:
            raise Refusal(f'Blender cannot import "{path.name}": {error}') from error
    return [f'Opened "{path.name}"', *map(Caution, last_problems)]
