"""The test set in Blender: what the preview costs, and how small Export Small GLB is.

    python dev.py blender benchmarks/assets_in_blender.py [preview | export] [NAME ...]

Both parts take the files that yardstick.py has left: the preview those with kernels alone, and the
export those of `--images avif`.
"""

import gzip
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
CONVERTED = harness.ROOT / "out" / "yardstick"
OUT = harness.ROOT / "out" / "blender"
PIXELS = 512
SAMPLES = 8  # paths a pixel
TURNS = 3
TEXEL_BYTES = 16
FILES = harness.MODEL_FILES


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def imported(path: Path) -> list:
    """Import a model, and return its own meshes."""
    earlier = set(bpy.data.objects)
    return [obj for obj in harness.import_model(path) if obj not in earlier]


def stage(meshes: list) -> None:
    """Light the model with a sun and a sky, and let its diagonal span the picture."""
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


def timed_picture(shown: list, versions: list[list]) -> tuple[np.ndarray, float]:
    """Render one of the versions alone. Also return the processor's seconds."""
    for meshes in versions:
        for obj in meshes:
            obj.hide_render = meshes is not shown
    started = time.process_time()
    return studio.render(PIXELS, SAMPLES), time.process_time() - started


def preview(name: str) -> None:
    studio.empty_scene()
    source = imported(FILES[name])
    stage(source)
    converted = CONVERTED / f"{name}-1024-never.glb"
    plain, fast = (imported(converted) for _ in range(2))
    for obj in {obj.data: obj for obj in fast if "hktex" in obj.data}.values():
        bpy.context.view_layer.objects.active = obj
        bpy.ops.hktex.rebuild_preview(fast_cycles=True)
    versions = [source, plain, fast]
    pictures, seconds = zip(
        *(timed_picture(shown, versions) for shown in versions * TURNS), strict=True
    )
    medians = np.median(np.reshape(seconds, (TURNS, -1)), 0)
    covered = pictures[0][..., 3] > 0.5
    studio.save_picture(OUT / f"{name}.png", np.hstack([*map(studio.on_white, pictures[:2])]))

    owners = {obj.data: obj for obj in plain if "hktex" in obj.data}.values()
    infos = [harness.info(obj) for obj in owners]
    texels = sum(info["shader"]["width"] * info["shader"]["height"] for info in infos)
    row(
        name,
        f"{TEXEL_BYTES * texels / 1e6:.1f}",
        max(info["shader"]["slots"] for info in infos),
        f"{harness.psnr(*(studio.to_srgb(one[covered, :3]) for one in pictures[:2])):.1f}",
        *(f"{median / medians[0]:.1f}" for median in medians[1:]),
    )


def export(name: str) -> None:
    studio.empty_scene()
    harness.import_model(FILES[name])
    bpy.ops.hktex.export_glb(filepath=str(OUT / f"{name}.glb"))
    ours, theirs = (
        len(gzip.compress(path.read_bytes()))
        for path in (OUT / f"{name}.glb", CONVERTED / f"{name}-1024-avif.glb")
    )
    row(name, round(ours / 1000), round(theirs / 1000), f"{ours / theirs:.2f}")


HEADINGS = {
    preview: (
        "Table, MB",
        "Most slots",
        "Lit, dB",
        "Cycles, times",
        "With Fast in Cycles",
    ),
    export: ("Export Small GLB, KB", "`hktex convert`, KB", "One over the other"),
}


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    studio.install_addon()
    converted = [name for name in FILES if (CONVERTED / f"{name}-1024-never.glb").exists()]
    for part in [one for one in HEADINGS if one.__name__ in sys.argv] or HEADINGS:
        row("Model", *HEADINGS[part])
        for name in [word for word in sys.argv if word in FILES] or converted:
            part(name)


studio.run_and_exit(main)
