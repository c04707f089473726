"""Twenty materials without UVs: exported at the defaults, imported again, and rendered in Cycles.

    python dev.py blender benchmarks/any_material.py out/materials [NAME ...]

The rival gets our flattening, Smart UV Project, a bake at 2,048 px and the usual optimiser. Each
result is kept in the folder, so a run can be done in parts.
"""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import bpy
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "addon"))
harness = importlib.import_module("harness")
materials = importlib.import_module("materials")
studio, addon = harness.studio, harness.addon
SIDE, SAMPLES = 128, 128
BAKE_SIDE = 2048
OPTIMISE = "npx --yes @gltf-transform/cli@4 optimize --compress draco --texture-compress webp"


def tangent_normals(obj) -> np.ndarray:
    nodes = obj.data.materials[0].node_tree.nodes
    nodes.active = nodes.new("ShaderNodeTexImage")
    nodes.active.image = image = bpy.data.images.new("Normals", BAKE_SIDE, BAKE_SIDE, is_data=True)
    bpy.context.scene.cycles.samples = 1
    harness.select(obj)
    bpy.ops.object.bake(type="NORMAL")
    return addon("export.images").pixels(image)[..., :3] / 255


def baked(obj, flat, name: str, place, uvs: np.ndarray) -> np.ndarray:
    """Return the (H, W, 3) pixels of the image for one input."""
    if name.endswith("normal"):
        return tangent_normals(obj)
    slots = [(flat, [addon("nodes.search").origin(place).address])]
    values = addon("export.baking").bake_on_mesh(obj, obj.data, slots, name, uvs, BAKE_SIDE)
    return studio.to_srgb(values) if place.socket.type == "RGBA" else values[..., [0, 0, 0]]


def rival_bytes(obj, folder: Path) -> int:
    """Change an object as an artist would who unwraps and bakes, and return its file's size."""
    mesh, search = obj.data, addon("nodes.search")
    flat = addon("nodes.flattening").flatten(mesh.materials[0], []).material
    uvs = addon("export.geometry").unwrapped(mesh, BAKE_SIDE)
    addon("export.geometry").add_uv_layer(mesh, "UVMap", uvs)
    inputs = search.find_surface(flat).inputs()
    fed = {name: place for name, place in inputs.items() if search.is_fed(place)}
    for name, values in {name: baked(obj, flat, name, fed[name], uvs) for name in fed}.items():
        target = fed[name].socket
        image = studio.make_image(name, values.clip(0, 1), is_data=target.type != "RGBA")
        if name.endswith("normal"):
            target = harness.add_node(target, "NormalMap").inputs["Color"]
        harness.add_node(target, "TexImage", image=image)
    mesh.materials[0] = flat
    paths = folder / "baked.glb", folder / "rival.glb"
    bpy.ops.export_scene.gltf(filepath=str(paths[0]))
    subprocess.run([*OPTIMISE.split(), *paths], check=True, capture_output=True)
    return paths[1].stat().st_size


def measure(build, folder: Path) -> dict:
    name = build.__name__
    studio.empty_scene()
    obj = materials.sample(build)
    studio.aim_camera([obj])
    studio.light_world(0.5, sun=2)
    before = studio.render(SIDE, SAMPLES)
    path = folder / f"{name}.glb"
    bpy.ops.hktex.export_glb(filepath=str(path))
    said = addon("ui.driver").status.message
    theirs = rival_bytes(obj, folder)
    bpy.data.objects.remove(obj)
    bpy.ops.hktex.import_file(filepath=str(path))
    after = studio.render(SIDE, SAMPLES)
    covered = np.maximum(before[..., 3], after[..., 3]) > 0.5
    before, after = studio.on_white(before), studio.on_white(after)
    studio.save_picture(folder / f"{name}.png", np.hstack([before, after]))
    psnr = float(harness.psnr(before[covered], after[covered]))
    return {"psnr": psnr, "bytes": path.stat().st_size, "rival": theirs, "said": said}


def main() -> None:
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    studio.install_addon()
    for build in materials.MATERIALS:
        record = folder / f"{build.__name__}.json"
        if not record.exists() and build.__name__ in (sys.argv[2:] or [build.__name__]):
            record.write_text(json.dumps(measure(build, folder)))


if __name__ == "__main__":
    studio.run_and_exit(main)
