"""Cycles pictures of some models, and their meshes whole and decimated, for photographs.py.

python dev.py blender benchmarks/photograph_set.py [NAME ...]
"""

import importlib
import sys
from pathlib import Path

import bpy
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "addon"))
harness = importlib.import_module("harness")
# The bpy module provides it only once it is loaded.
bmesh = importlib.import_module("bmesh")
studio = harness.studio
OUT = harness.ROOT / "out" / "photographs"
MODELS = "spot", "lumberjack", "flight_helmet"
VIEWS = 24
UNSEEN = 5  # views that no fit sees
PIXELS = 512
SAMPLES = 24
FILES = harness.MODEL_FILES


def triangles(obj) -> tuple[np.ndarray, np.ndarray]:
    mesh = obj.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
    return np.array([vertex.co for vertex in mesh.vertices]), np.array(
        [one.vertices for one in mesh.loop_triangles]
    )


def welded(meshes: list):
    """One hidden object of them all, as a scanner would give it."""
    whole = bmesh.new()
    graph = bpy.context.evaluated_depsgraph_get()
    for obj in meshes:
        posed = bpy.data.meshes.new_from_object(obj.evaluated_get(graph))
        posed.transform(obj.matrix_world)
        whole.from_mesh(posed)
    bmesh.ops.remove_doubles(whole, verts=whole.verts, dist=1e-6)
    bmesh.ops.triangulate(whole, faces=whole.faces)
    scan = studio.add_object("Scan", [], [])
    whole.to_mesh(scan.data)
    scan.hide_render = True
    return scan


def directions() -> np.ndarray:
    heights = np.r_[np.linspace(-0.6, 0.92, VIEWS), np.linspace(-0.2, 0.6, UNSEEN)]
    turns = np.r_[2.4 * np.arange(VIEWS), 0.5 + 2 * np.pi * np.arange(UNSEEN) / UNSEEN]
    flat = np.sqrt(1 - heights**2)
    return np.stack([flat * np.cos(turns), flat * np.sin(turns), heights], 1)


def photograph(name: str) -> None:
    studio.empty_scene()
    scan = welded(harness.import_model(FILES[name]))
    vertices, faces = triangles(scan)
    studio.light_world(1.0)
    pictures, poses = [], []
    for direction in directions():
        camera = studio.aim_camera([scan], direction)
        poses.append(np.array(camera.matrix_world))
        pictures.append(studio.render(PIXELS, SAMPLES)[::-1].astype(np.float16))
    scan.modifiers.new("Decimate", "DECIMATE").ratio = 0.2
    coarse_vertices, coarse_faces = triangles(scan)
    np.savez(
        OUT / f"{name}.npz",
        pictures=pictures,
        poses=poses,
        focal=PIXELS * camera.data.lens / camera.data.sensor_width,
        unseen=UNSEEN,
        vertices=vertices,
        faces=faces,
        coarse_vertices=coarse_vertices,
        coarse_faces=coarse_faces,
    )


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    for name in [word for word in sys.argv if word in FILES] or MODELS:
        photograph(name)


studio.run_and_exit(main)
