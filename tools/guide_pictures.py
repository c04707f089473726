"""Make the guide's pictures of the panel, by going through it in a real window as a new user would.

After `python dev.py package`, with a Blender that has empty preferences:

    xvfb-run -s "-screen 0 1000x640x24" blender -p 0 0 1000 640 \\
        --python tools/guide_pictures.py -- ZIP docs/images

It presses Install Backend, unless HKTEX_PYTHON names a backend.
"""

import importlib
import os
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Euler

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "examples"))
studio = importlib.import_module("studio")
ZIP, FOLDER = sys.argv[-2], Path(sys.argv[-1]).resolve()
# Blender's own screenshots are black under Xvfb.
GRAB = "import sys; from PIL import ImageGrab; ImageGrab.grab().save(sys.argv[1])"
Steps = Iterator[None]


def wait(ticks: int = 4) -> Steps:
    """Let the window draw."""
    for _ in range(ticks):
        yield


def compiled() -> Steps:
    """Wait for EEVEE, which compiles a material in the background."""
    yield from wait()
    while bpy.app.is_job_running("SHADER_COMPILATION"):
        yield
    yield from wait()


class Window:
    """This is the 3D viewport, with its sidebar open."""

    def __init__(self) -> None:
        self.window = bpy.context.window_manager.windows[0]
        self.area = next(own for own in self.window.screen.areas if own.type == "VIEW_3D")
        self.space = self.area.spaces[0]
        self.space.show_region_ui = True
        self.space.show_region_toolbar = False
        self.space.overlay.show_overlays = False

    def region(self, kind: str) -> Any:
        return next(own for own in self.area.regions if own.type == kind)

    def press(self, operator: Any, *way: str, **options: Any) -> None:
        with bpy.context.temp_override(
            window=self.window, area=self.area, region=self.region("WINDOW")
        ):
            operator(*way, **options)

    def pixels(self, sidebar_only: bool = False) -> np.ndarray:
        """Return an (H, W, 4) screenshot, bottom row first."""
        with tempfile.TemporaryDirectory() as scratch:
            path = str(Path(scratch, "screen.png"))
            subprocess.run([ROOT / ".venv/bin/python", "-c", GRAB, path], check=True)
            image = bpy.data.images.load(path)
            screen = np.reshape(image.pixels[:], (image.size[1], image.size[0], 4))
        area = self.area
        pixels = screen[area.y : area.y + area.height, area.x : area.x + area.width]
        bpy.data.images.remove(image)
        return pixels[-420:-52, -self.region("UI").width :] if sidebar_only else pixels


def save(name: str, *pictures: np.ndarray) -> None:
    pixels = np.hstack(pictures)
    image = bpy.data.images.new(name, pixels.shape[1], pixels.shape[0])
    image.pixels.foreach_set(pixels.astype(np.float32).ravel())
    image.file_format = "JPEG"
    image.save(filepath=str(FOLDER / f"{name}.jpg"), quality=85)
    bpy.data.images.remove(image)


def story() -> Steps:
    bpy.context.preferences.system.use_online_access = True
    backend = os.environ.pop("HKTEX_PYTHON", None)
    view = Window()
    view.press(bpy.ops.extensions.package_install_files, filepath=ZIP, repo="user_default")
    status = importlib.import_module("bl_ext.user_default.hktex.ui.driver").status
    bpy.data.batch_remove(bpy.data.objects)
    view.press(studio.make_vase)
    bpy.context.scene.eevee.taa_samples = 1
    view.space.region_3d.view_rotation = Euler((1.35, 0, 0.4)).to_quaternion()
    view.press(bpy.ops.view3d.view_selected)
    yield from wait()
    view.region("UI").active_panel_category = "HKTex"
    view.area.tag_redraw()
    yield from wait()
    before = view.pixels(sidebar_only=True)

    def finish() -> Steps:
        while status.task:
            yield
        print(status.message, flush=True)
        yield from wait()

    if backend:
        os.environ["HKTEX_PYTHON"] = backend
    else:
        view.press(bpy.ops.hktex.install_backend, "INVOKE_DEFAULT")
        yield from finish()
    view.press(bpy.ops.hktex.convert, "INVOKE_DEFAULT")
    while status.process is None or "psnr" not in status.process.progress:
        yield
    yield from wait(2)
    save("install-and-progress", before, view.pixels(sidebar_only=True))
    yield from finish()
    yield from compiled()
    save("result", view.pixels())

    view.space.show_region_ui = False
    pictures = []
    for name in ("ERROR", "OUTLINES"):
        view.press(bpy.ops.hktex.show, view=name)
        yield from finish()
        yield from compiled()
        pixels = view.pixels()
        quarter = pixels.shape[1] // 4
        pictures.append(pixels[:-52, quarter:-quarter])
    save("inspect", *pictures)

    view.press(bpy.ops.wm.quit_blender)


def advance(steps: Steps) -> float | None:
    try:
        next(steps)
    except StopIteration:
        return None
    except Exception:
        traceback.print_exc()
        os._exit(1)
    return 0.25


bpy.context.preferences.view.show_splash = False
bpy.context.preferences.view.use_save_prompt = False
bpy.app.timers.register(partial(advance, story()), first_interval=1, persistent=True)
