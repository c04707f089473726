"""The modal operator in a real window, with real key presses."""

import shutil
import subprocess

import psutil
import pytest

SESSION = """
import os, subprocess, tempfile, traceback
from pathlib import Path

def story():
    yield
    window = bpy.context.window_manager.windows[0]
    area = next(own for own in window.screen.areas if own.type == "VIEW_3D")
    status = harness.addon("ui.driver").status

    def press(*keys):
        moves = "mousemove 400 300 sleep 0.2 mousemove 410 310".split()
        subprocess.run(["xdotool", *moves, "key", *keys], check=True)

    def start(**options):
        with bpy.context.temp_override(window=window, area=area):
            assert bpy.ops.hktex.convert("INVOKE_DEFAULT", True, **options) == {"RUNNING_MODAL"}

    with bpy.context.temp_override(window=window, area=area):
        bpy.data.batch_remove(bpy.data.objects)
        harness.make_vase()
        bpy.ops.ed.undo_push(message="Vase")
    area.spaces[0].show_region_ui = True
    state = harness.snapshot()
    yield

    start(preset="HIGH")
    while "psnr" not in status.process.progress:
        yield
    backend = status.process.popen
    press("Escape")
    while status.task:
        yield
    assert status.message.startswith("Cancelled") and backend.poll() is not None
    assert harness.snapshot() == state

    start(kernels=100, preset="DRAFT")
    while status.task:
        yield
    assert "hktex" in bpy.data.objects["Vase"].data, status.message
    press("ctrl+z")
    while "hktex" in bpy.data.objects["Vase"].data:
        yield
    assert harness.snapshot() == state

    start(preset="HIGH")
    print("backend", status.process.popen.pid, "was running", flush=True)
    with bpy.context.temp_override(window=window):
        bpy.ops.wm.quit_blender()

def advance(steps=story()):
    try:
        return next(steps, False) is None and 0.2 or None
    except Exception:
        traceback.print_exc()
        os._exit(1)

bpy.context.preferences.view.show_splash = bpy.context.preferences.view.use_save_prompt = False
bpy.app.timers.register(advance, first_interval=1, persistent=True)
"""


@pytest.mark.skipif(
    not (shutil.which("xvfb-run") and shutil.which("xdotool")), reason="needs Xvfb and xdotool"
)
def test_escape_cancels_a_fit_finishes_undo_reverts_and_quitting_cleans_up(blender):
    command = [
        "xvfb-run",
        "-a",
        "-s",
        "-screen 0 1000x700x24",
        "timeout",
        "900",
        blender.executable,
        *blender.script_words(SESSION),
    ]
    done = subprocess.run(command, env=blender.environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    assert not psutil.pid_exists(int(done.stdout.partition("backend ")[2].split()[0]))
    assert blender.leftovers() == []
