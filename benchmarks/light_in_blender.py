"""Bake Light on one scene, with Cycles' pictures and the rival's light map. light.py judges them.

python dev.py blender benchmarks/light_in_blender.py out/light room
"""

import importlib
import json
import sys
import time
from pathlib import Path

import bpy
import numpy as np
from mathutils import Vector

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "addon"))
harness = importlib.import_module("harness")
rooms = importlib.import_module("rooms")
studio, addon = harness.studio, harness.addon
SIDE, SAMPLES = 192, 128  # of Cycles' pictures, which are denoised
LAMP_WATTS = 60


def open_places(low: np.ndarray, extents: np.ndarray) -> tuple:
    """Return three places at eye height with walls all round but none near, and what they face."""
    scene, graph = bpy.context.scene, bpy.context.evaluated_depsgraph_get()
    turns = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ways = np.column_stack([np.cos(turns), np.sin(turns), np.full(12, -0.1)])
    found = []
    for start in low + extents * np.random.default_rng(0).random((400, 3)):
        is_hit, floor, normal, *_ = scene.ray_cast(graph, start, (0, 0, -1))
        eye = np.add(floor, (0, 0, min(1.6, 0.6 * extents[2])))
        hits = [scene.ray_cast(graph, eye, way) for way in ways]
        distances = np.array([np.linalg.norm(eye - hit[1]) if hit[0] else 0 for hit in hits])
        if is_hit and normal.z > 0.8:
            found.append((np.sort(distances)[3], tuple(eye), tuple(eye + ways[distances.argmax()])))
    found.sort(reverse=True)
    return tuple(found[rank][1:] for rank in (0, len(found) // 8, len(found) // 4))


def interior(name: str) -> tuple:
    """Import a model, make it matt, and give it a sun, a sky and a lamp above each of three places."""
    bpy.ops.import_scene.gltf(filepath=str(next((harness.MODELS / name).glob("*.gl[bt]*"))))
    for material in (one for one in bpy.data.materials if one.node_tree):
        for node in (node for node in material.node_tree.nodes if node.type == "BSDF_PRINCIPLED"):
            node.inputs["Metallic"].default_value = node.inputs[
                "Specular IOR Level"
            ].default_value = 0
    meshes = [obj for obj in bpy.context.scene.objects if obj.type == "MESH"]
    corners = np.array([obj.matrix_world @ Vector(one) for obj in meshes for one in obj.bound_box])
    low, extents = corners.min(0), np.ptp(corners, axis=0)
    rooms.light(3, (0.35, 0.6, -0.75), 0.6)
    eyes = open_places(low, extents)
    for eye, _ in eyes:
        bpy.ops.object.light_add(type="POINT", radius=0.2, location=np.add(eye, (0, 0, 0.5)))
        bpy.context.object.data.energy = LAMP_WATTS
    return eyes


def picture() -> np.ndarray:
    """Return Cycles' picture in sRGB, top row first, with its coverage."""
    pixels = studio.render(SIDE, SAMPLES, filter_width=1, denoises=True)[::-1]
    return np.dstack([studio.to_srgb(pixels[..., :3]), pixels[..., 3]])


def in_gltf_axes(vector) -> list[float]:
    return [float(vector[0]), float(vector[2]), -float(vector[1])]


def main() -> None:
    folder, name = Path(sys.argv[1]).resolve(), sys.argv[2]
    folder.mkdir(parents=True, exist_ok=True)
    studio.install_addon()
    studio.empty_scene()
    if name in ("room", "product"):
        getattr(rooms, f"make_{name}")()
        eyes = getattr(rooms, f"{name.upper()}_EYES")
    else:
        eyes = interior(name)
    rooms.look(*eyes[0])
    bpy.context.scene.view_settings.view_transform = "Standard"
    started = time.perf_counter()
    bpy.ops.hktex.export_glb(
        filepath=str(folder / f"{name}.glb"), bake_light=True, use_selection=False
    )
    seconds = time.perf_counter() - started
    (answer,) = addon("actions.small_glb")._last.values()
    (bake,) = addon("actions.light")._last
    np.savez(folder / f"{name}-bake.npz", light=bake.image, **bake.plan)
    bpy.ops.export_scene.gltf(filepath=str(folder / f"{name}-unlit.glb"))
    record = {"seconds": seconds, "said": addon("ui.driver").status.message}
    record |= {"notes": answer.fields["notes"], "eyes": []}
    for number, (eye, target) in enumerate(eyes):
        rooms.look(eye, target)
        record["eyes"].append([in_gltf_axes(eye), in_gltf_axes(np.subtract(target, eye))])
        if not (path := folder / f"{name}-{number}.npy").exists():
            np.save(path, picture())
    (folder / f"{name}.json").write_text(json.dumps(record))


if __name__ == "__main__":
    studio.run_and_exit(main)
