"""A plain GLB in a real Godot 3, where one is installed (Debian's package `godot3`)."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hktex

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "backend"))
GODOT = shutil.which("godot3")
SCRIPT = """extends SceneTree
var found = {"textured": 0, "clips": 0, "skeletons": 0}

func visit(node):
    if node is MeshInstance and node.mesh.surface_get_material(0).albedo_texture:
        found.textured += int(node.mesh.surface_get_material(0).albedo_texture.get_width() > 4)
    if node is AnimationPlayer:
        found.clips += node.get_animation_list().size()
    found.skeletons += int(node is Skeleton)
    for child in node.get_children():
        visit(child)

func _init():
    visit(load("res://model.glb").instance())
    print("FOUND ", to_json(found))
    quit()
"""


@pytest.mark.skipif(not GODOT, reason="no godot3")
def test_godot_imports_the_images_the_skin_and_the_animation(tmp_path):
    scenes, shapes = map(importlib.import_module, ("scenes", "shapes"))
    builder = scenes.Builder()
    count = len(shapes.grid(8).vertices)
    hill = builder.hill(builder.paint(), WEIGHTS_0=[[1, 0, 0, 0]] * count)
    hill["attributes"]["JOINTS_0"] = builder.accessor(np.zeros((count, 4), np.uint8))
    builder.place(hill, skin=0, name="Hill")
    joint = builder.add("nodes", {"name": "Bone"})
    inverse = builder.other_accessor(np.eye(4, dtype="<f4").reshape(1, 16))
    builder.add("skins", {"joints": [joint], "inverseBindMatrices": inverse})
    builder.animate({"node": joint, "path": "translation"}, [0, 1], [[0, 0, 0], [0, 1, 0]])
    project = tmp_path / "project"
    project.mkdir()
    result = hktex.convert(builder.save(tmp_path / "in.glb"), plain=True, pixels=256)
    (project / "model.glb").write_bytes(result.data)
    (project / "project.godot").write_text("config_version=4\n")
    (project / "count.gd").write_text(SCRIPT)
    start = "xvfb-run", "-a", GODOT, "--path", project, "--audio-driver", "Dummy"
    home = os.environ | {"HOME": str(tmp_path)}
    for words in (["--editor", "--quit"], ["--script", "count.gd"]):
        done = subprocess.run(
            [*start, *words], env=home, capture_output=True, text=True, timeout=120
        )
    found = json.loads(done.stdout.partition("FOUND ")[2].splitlines()[0])
    assert found == {"textured": 1, "clips": 1, "skeletons": 1}
