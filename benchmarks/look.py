"""The PBR set at a quality, in Blender, without its UVs, against its source in Cycles.

python dev.py blender benchmarks/look.py [LOW | HIGH] [NAME ...]
"""

import csv
import importlib
import sys
import time
from pathlib import Path

import bpy
import numpy as np
from mathutils import Vector

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "addon"))
harness = importlib.import_module("harness")
studio = harness.studio
OUT = harness.ROOT / "out" / "look"
PBR_SET = "stool", "tea_set", "water_bottle", "avocado", "lumberjack", "flight_helmet", "dutch_ship"
PIXELS = 1024
SAMPLES = 32  # paths a pixel
FEW_SAMPLES = 8  # with these, paths that part ways leave different noise in the two pictures
with (harness.MODELS / "sources.tsv").open() as table:
    FILES = {
        row["name"]: harness.MODELS / row["main_file"]
        for row in csv.DictReader(table, delimiter="\t")
    }
FILES |= {path.stem: path for path in harness.MODELS.glob("features/*/*.gl*")}


def stage(meshes: list) -> None:
    graph = bpy.context.evaluated_depsgraph_get()
    corners = [
        obj.matrix_world @ Vector(corner)
        for obj in meshes
        for corner in obj.evaluated_get(graph).bound_box
    ]
    camera = studio.aim_camera(meshes, (0.6, -1, 0.45)).data
    camera.type = "ORTHO"
    camera.ortho_scale = np.linalg.norm(np.ptp(corners, axis=0))
    studio.light_world(0.5, sun=3)


def timed_picture(samples: int, grazing: bool = False) -> tuple[np.ndarray, float]:
    """Under a sun and a sky, or at half the size under a grazing sun; and the processor's seconds."""
    sky = bpy.context.scene.world.node_tree.nodes["Background"].inputs["Strength"]
    sky.default_value = 0.1 if grazing else 1
    bpy.data.objects["Sun"].rotation_euler = (1.35, 0, -0.8) if grazing else (0.9, 0, -0.6)
    started = time.process_time()
    return studio.render(PIXELS // (1 + grazing), samples), time.process_time() - started


def pictures() -> dict[str, tuple[np.ndarray, float]]:
    return {
        "lit": timed_picture(SAMPLES),
        "noisy": timed_picture(FEW_SAMPLES),
        "grazing": timed_picture(FEW_SAMPLES, True),
    }


def compared(before: np.ndarray, after: np.ndarray, path: Path) -> float:
    covered = before[..., 3] > 0.5
    rows, columns = (slice(used.min(), used.max()) for used in np.nonzero(covered))
    studio.save_picture(
        path, np.hstack([studio.on_white(one)[rows, columns] for one in (before, after)])
    )
    return harness.psnr(*(studio.to_srgb(one[covered, :3]) for one in (before, after)))


def saved_bytes(path: Path) -> int:
    bpy.ops.wm.save_as_mainfile(filepath=str(path), copy=True, compress=True)
    return path.stat().st_size


def measure(name: str, quality: str) -> list[object]:
    studio.empty_scene()
    meshes = harness.import_model(FILES[name])
    bpy.ops.file.pack_all()
    first_size = saved_bytes(OUT / "before.blend")
    stage(meshes)
    before = pictures()
    started = time.perf_counter()
    bpy.ops.hktex.convert(quality=quality)
    seconds = time.perf_counter() - started
    owners = list({obj.data: obj for obj in meshes}.values())
    infos = [harness.info(obj) for obj in owners]
    bpy.ops.hktex.ship()
    left = [
        image.name for image in bpy.data.images if image.packed_file and "hktex_owned" not in image
    ]
    after = pictures()
    last_size = saved_bytes(OUT / "after.blend")
    figures = [compared(before[key][0], after[key][0], OUT / f"{name} {key}.png") for key in before]
    for obj in owners:
        bpy.context.view_layer.objects.active = obj
        bpy.ops.hktex.rebuild_preview(fast_cycles=True)
    slowdowns = np.array([after["noisy"][1], timed_picture(FEW_SAMPLES)[1]]) / before["noisy"][1]
    kernels = sum(info["kernels"] for info in infos)
    texels = sum(info["shader"]["width"] * info["shader"]["height"] for info in infos)
    notes = {note for info in infos for note in info["notes"]}
    print(*notes, *(f"Still has {image}" for image in left), sep="\n")
    return [
        name,
        f"{kernels:,}",
        f"{sum(info['bytes'] for info in infos) / 1e3:.0f}",
        *(f"{figure:.1f}" for figure in figures),
        f"{max(info['worst_speck'] for info in infos):.2f}",
        f"{seconds:.0f}",
        *(f"{slowdown:.1f}" for slowdown in slowdowns),
        16 * texels // kernels,
        f"{first_size / 1e6:.1f}",
        f"{last_size / 1e6:.1f}",
    ]


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    studio.install_addon()
    quality = next((word for word in sys.argv if word in ("LOW", "HIGH")), "MEDIUM")
    print(
        "| Model | Kernels | KB | Lit, dB | At 8 samples | Grazing | Worst speck | s | "
        "Cycles, times | With Fast in Cycles | Table, bytes a kernel | "
        ".blend before, MB | .blend after, MB |"
    )
    for name in [word for word in sys.argv if word in FILES] or PBR_SET:
        print("| " + " | ".join(map(str, measure(name, quality))) + " |", flush=True)


studio.run_and_exit(main)
