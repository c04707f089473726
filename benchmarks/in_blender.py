"""The add-on's figures. Run as: python dev.py blender benchmarks/in_blender.py [PART ...]"""

import importlib
import sys
import time
from pathlib import Path

import bpy
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "addon"))
harness = importlib.import_module("harness")
studio = harness.studio
OUT = harness.ROOT / "out" / "blender"
FILES = harness.MODEL_FILES


def row(*cells: object) -> None:
    print(
        "| "
        + " | ".join(f"{own:.1f}" if isinstance(own, float) else str(own) for own in cells)
        + " |",
        file=sys.stderr,
        flush=True,
    )


def load(name: str, direction=(-0.7, 1, 0.3)) -> list:
    studio.empty_scene()
    meshes = harness.import_model(FILES[name]) if name in FILES else [studio.make_vase()]
    if name == "fox":
        bpy.context.scene.frame_set(30)
    studio.aim_camera(meshes, direction)
    return meshes


def timed(work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def preview() -> None:
    row("Preview", "Slots", "Data image, MB", "Cycles, dB", "EEVEE, dB")
    for name in ("spot", "vase", "two triangles", "fox", "spot, spectral"):
        (obj,) = load(name.partition(",")[0])
        if name == "two triangles":
            image = harness.image_node(obj).image
            bpy.data.batch_remove(bpy.data.objects)
            obj = harness.make_plane(polygons=((0, 1, 2), (0, 2, 3)))
            harness.image_node(obj).image = image
        bpy.ops.hktex.convert(
            **({"model": "SPECTRAL", "preset": "DRAFT"} if "spectral" in name else {})
        )
        harness.remove_uvs(obj)
        shader = harness.info(obj)["shader"]
        expected = harness.expected_picture(obj, 200)
        name_in_file = obj.name
        figures = [harness.agreement(obj, engine, 200, expected) for engine in ("CYCLES", "EEVEE")]
        row(name, shader["slots"], shader["width"] * shader["height"] * 16e-6, *figures)
        if name == "spot":
            bpy.ops.wm.save_as_mainfile(filepath=str(OUT / "spot.blend"))
            bpy.ops.preferences.addon_disable(module=studio.MODULE)
            bpy.ops.wm.open_mainfile(filepath=str(OUT / "spot.blend"))
            row(
                "spot, reopened without the add-on",
                "",
                "",
                *(
                    harness.agreement(bpy.data.objects[name_in_file], engine, 200, expected)
                    for engine in ("CYCLES", "EEVEE")
                ),
            )
            bpy.ops.preferences.addon_enable(module=studio.MODULE)


def cost() -> None:
    """Wall time of the samples that hit the object, on all cores, with the material as an emitter."""
    (obj,) = load("spot")
    bpy.context.scene.camera.data.lens = 80

    def microseconds() -> float:
        hits = studio.render(256, 1)[..., 3].sum()
        few, many = (
            min(timed(lambda own=own: studio.render(256, own)) for _ in range(2)) for own in (4, 36)
        )
        return (many - few) / (32 * hits) * 1e6

    bpy.context.scene.cycles.max_bounces = 0
    row("Cycles on spot", "µs a sample")
    row("image texture", f"{microseconds():.2f}")
    bpy.ops.hktex.convert(kernels=5000)
    row(f"kernels, {harness.info(obj)['shader']['slots']} slots", f"{microseconds():.2f}")
    bpy.ops.hktex.rebuild_preview(fast_cycles=True)
    row("kernels, Fast in Cycles", f"{microseconds():.2f}")


def models() -> None:
    row(
        "Model",
        "Objects",
        "Kernels",
        "KB",
        "Lowest surface PSNR of each channel",
        "Render, dB",
        "Still on UVs",
        "s",
    )
    for name in [own for own in FILES if own in sys.argv] or FILES:
        meshes = load(name, (0.3, -1, 0.25))
        studio.light_world(0.6, sun=2)
        before = studio.render(256, 8)
        count = 5000 if len(meshes) < 7 else 1000
        seconds = timed(lambda count=count: bpy.ops.hktex.convert(kernels=count))
        after = studio.render(256, 8)
        infos = [harness.info(own) for own in {own.data: own for own in meshes}.values()]
        pictures = [studio.on_white(own) for own in (before, after)]
        covered = np.maximum(before[..., 3], after[..., 3]) > 0
        studio.save_picture(OUT / f"{name}.png", np.hstack(pictures))
        channels = {
            key: min(own["channel_psnr"].get(key, 100) for own in infos)
            for info in infos
            for key in info["channel_psnr"]
        }
        left = {
            label for own in meshes for label in harness.addon("actions.uv_maps").still_on_uvs(own)
        }
        totals = sum(own["kernels"] for own in infos), sum(own["bytes"] for own in infos) / 1000
        figures = ", ".join(f"{key} {value:.1f}" for key, value in channels.items())
        row(
            name,
            len(meshes),
            *totals,
            figures,
            harness.psnr(*(own[covered] for own in pictures)),
            ", ".join(sorted(left)),
            round(seconds),
        )


def _spot_points(obj, count: int = 200_000):
    triangles = harness.addon("export.geometry").triangles(obj.data)
    rng = np.random.default_rng(0)
    corners = triangles.vertices[triangles.faces]
    areas = np.linalg.norm(
        np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1
    ).astype(float)
    faces = rng.choice(len(areas), count, p=areas / areas.sum())
    weights = rng.dirichlet([1, 1, 1], count)
    uvs = harness.addon("export.geometry").corner_uvs(obj.data.uv_layers[0])[triangles.corners]
    return faces, weights, *(np.einsum("nc,ncd->nd", weights, own[faces]) for own in (corners, uvs))


def _bilinear(image, uvs: np.ndarray) -> np.ndarray:
    pixels = harness.addon("export.images").pixels(image)[..., :3] / 255
    at = uvs * pixels.shape[1::-1] - 0.5
    (x, y), (across, up) = np.floor(at).astype(int).T, (at % 1).T[..., None]
    taps = [
        [pixels[(y + j) % pixels.shape[0], (x + i) % pixels.shape[1]] for i in (0, 1)]
        for j in (0, 1)
    ]
    low, high = (left + across * (right - left) for left, right in taps)
    return low + up * (high - low)


def tools() -> None:
    (obj,) = load("spot")
    faces, weights, places, uvs = _spot_points(obj)
    bpy.ops.hktex.convert(kernels=5000)
    before = harness.backend_values(obj, faces, weights)
    seconds = timed(lambda: bpy.ops.hktex.bake(resolution=2048))
    row(
        "Bake at 2048 px: s, dB",
        seconds,
        harness.psnr(_bilinear(bpy.data.images[f"{obj.name} colour"], uvs), before),
    )
    bpy.ops.hktex.start_retouch()
    side = places[places[:, 0] > 0.25]
    stroke = [
        side[np.argmin(np.hypot(side[:, 1] + 0.1 - 0.1 * np.sin(9 * z), side[:, 2] - z))]
        for z in np.linspace(0, 0.5, 40)
    ]
    for centre in stroke:
        harness.paint_stroke(bpy.context.object, obj, centre, 0.025, (0.9, 0.1, 0.1))
    seconds = timed(bpy.ops.hktex.refit)
    after = harness.backend_values(obj, faces, weights)
    distance = np.min([np.linalg.norm(places - own, axis=1) for own in stroke], 0) - 0.025
    change = np.abs(after - before).max(1)
    row(
        "Refit: s, mean error in the stroke",
        seconds,
        f"{np.abs(after[distance < -0.005] - [0.9, 0.1, 0.1]).mean():.3f}",
    )
    row(
        "Farthest change of 1/255, as a share of the model's length",
        f"{distance[change >= 1 / 255].max() / np.ptp(places, axis=0).max():.3f}",
    )
    studio.aim_camera([obj], (1, 0.2, 0.2))
    studio.save_picture(OUT / "retouch.png", harness.lit(400, 8))


def views() -> None:
    (obj,) = load("spot")
    faces, weights, _, uvs = _spot_points(obj)
    wanted = _bilinear(harness.image_node(obj).image, uvs)
    studio.light_world()
    harness.photograph(obj, 24, 320, 24)
    seconds = timed(bpy.ops.hktex.fit_views)
    row(
        "24 Cycles pictures of spot: s, surface dB",
        seconds,
        harness.psnr(harness.backend_values(obj, faces, weights), wanted),
    )


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    studio.install_addon()
    parts = (preview, cost, tools, views, models)
    for part in [own for own in parts if own.__name__ in sys.argv] or parts:
        part()


studio.run_and_exit(main)
