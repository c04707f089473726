"""`python dev.py demo`: convert a vase and light a room, through the real add-on and backend."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import bpy
import numpy as np
import rooms
import studio


@contextmanager
def step(text: str, log: Path) -> Iterator[None]:
    """Print what comes next, and send Blender's own output to a file meanwhile."""
    print(text, flush=True)
    terminal = os.dup(1)
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(terminal, 1)
            os.close(terminal)


def convert_vase(folder: Path) -> None:
    vase = studio.make_vase()
    studio.aim_camera([vase])
    studio.light_world(0.5, sun=1.8)
    before = studio.on_white(studio.render(480, 16))
    bpy.ops.hktex.convert()
    after = studio.on_white(studio.render(480, 16))
    studio.save_picture(folder / "before_and_after.png", np.hstack([before, after]))


def export_vase(folder: Path) -> None:
    bpy.ops.hktex.export_file(filepath=str(folder / "vase.hktex"), with_mesh=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "vase.blend"), compress=True)
    bpy.ops.hktex.export_glb(filepath=str(folder / "vase.glb"))
    bpy.ops.hktex.view_in_browser()
    shutil.copy(Path(bpy.app.tempdir, "hktex-view.html"), folder / "vase.html")


def light_room(folder: Path) -> None:
    studio.empty_scene()
    rooms.make_room()
    bpy.ops.object.select_all(action="DESELECT")
    bpy.context.scene.hktex.pixels = 512
    bpy.ops.hktex.export_glb(filepath=str(folder / "room.glb"), bake_light=True)
    bpy.ops.hktex.view_in_browser(bake_light=True)
    shutil.copy(Path(bpy.app.tempdir, "hktex-view.html"), folder / "room.html")


def main() -> None:
    folder = Path(sys.argv[-1])
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "blender.log"
    log.unlink(missing_ok=True)
    with step("1. Installing the add-on", log):
        studio.install_addon()
        studio.empty_scene()
    with step("2. Converting a vase. The first run also compiles the backend", log):
        convert_vase(folder)
    with step("3. Exporting it", log):
        export_vase(folder)
    with step("4. Baking the light of a room", log):
        light_room(folder)
    print(f"Open these in {folder}:")
    print("  vase.html and room.html, in a browser")
    print("  before_and_after.png: the image texture on the left, and kernels on the right")
    print("  vase.blend, in Blender")


studio.run_and_exit(main)
