"""`python dev.py demo`: convert the generated vase through the real add-on and backend."""

import shutil
import sys
from pathlib import Path

import bpy
import numpy as np
import studio


def main() -> None:
    folder = Path(sys.argv[-1])
    folder.mkdir(parents=True, exist_ok=True)
    studio.install_addon()
    studio.empty_scene()
    vase = studio.make_vase()
    studio.aim_camera([vase])
    studio.light_world(0.5, sun=1.8)

    before = studio.render(480, 16)
    bpy.ops.hktex.convert()
    after = studio.render(480, 16)

    studio.save_picture(
        folder / "before_and_after.png",
        np.hstack([studio.on_white(before), studio.on_white(after)]),
    )
    bpy.ops.hktex.export_file(filepath=str(folder / "vase.hktex"), with_mesh=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "vase.blend"), compress=True)
    bpy.ops.hktex.export_glb(filepath=str(folder / "vase.glb"))
    bpy.ops.hktex.view_in_browser()
    shutil.copy(Path(bpy.app.tempdir, "hktex-view.html"), folder / "vase.html")
    print(
        "Wrote vase.blend, vase.hktex, vase.glb, the page vase.html, and before_and_after.png "
        f"(source left, kernels right) to {folder}"
    )


studio.run_and_exit(main)
