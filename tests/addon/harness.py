"""What the add-on's tests and benchmarks share: scenes, renders and the backend's own sampler."""

import importlib
import json
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import bpy
import numpy as np
from mathutils import Vector
from mathutils.bvhtree import BVHTree

ROOT = Path(__file__).resolve().parents[2]
_fetch_models = runpy.run_path(str(ROOT / "tools" / "fetch_models.py"))
MODELS = _fetch_models["models_folder"]()
MODEL_FILES = _fetch_models["main_files"]()
sys.path.insert(0, str(ROOT / "examples"))
studio = importlib.import_module("studio")

SAMPLE_SCRIPT = """
import sys, numpy as np, hktex
given = np.load(sys.argv[1] + "/given.npz")
mesh = hktex.Mesh(given["vertices"], given["faces"], given["normals"])
texture = hktex.load(sys.argv[1] + "/texture.hktex", mesh)
sample = texture.sample_normals if sys.argv[2] == "normal" else texture.sample
np.save(sys.argv[1] + "/values.npy", sample(given["hit"], given["weights"], sys.argv[2]))
"""


def addon(name):
    return importlib.import_module(f"{studio.MODULE}.{name}")


def convert(**options):
    return bpy.ops.hktex.convert(
        **{"kernels": 300, "preset": "DRAFT", "bake_resolution": 256, **options}
    )


def info(obj):
    return json.loads(obj.data["hktex"]["info"])


def notes(obj):
    return " ".join(info(obj)["notes"])


def reported(**options):
    """Convert the selection, and return the lines of the report."""
    chosen = addon("actions.options").Options(preset="DRAFT", bake_resolution=256, **options)
    return addon("ui.driver").finish(
        addon("actions.convert").convert(bpy.context.selected_objects, chosen)
    )


def select(*objects):
    for own in bpy.context.view_layer.objects:
        own.select_set(own in objects)
    bpy.context.view_layer.objects.active = objects[0]


def edit(operator, **options):
    """Run a mesh operator on all of the active object."""
    bpy.ops.object.mode_set(mode="EDIT")
    bpy.ops.mesh.select_all(action="SELECT")
    operator(**options)
    bpy.ops.object.mode_set(mode="OBJECT")


def reopen(path):
    bpy.ops.wm.save_as_mainfile(filepath=str(path))
    bpy.ops.wm.open_mainfile(filepath=str(path))


def add_normal_map(obj, **properties):
    lean = 0.7 * (pattern(64, 1) - 0.5) + [0.5, 0.5, 0]
    lean[..., 2] = 0.95
    node = add_node(shader(obj).inputs["Normal"], "NormalMap", **properties)
    image = studio.make_image("Normal", lean, is_data=True)
    image.pack()
    add_node(node.inputs["Color"], "TexImage", image=image)
    return node


def psnr(first, second):
    return -10 * np.log10(np.mean((np.asarray(first, float) - second) ** 2) + 1e-12)


def pattern(size=32, phase=0.0):
    """Smooth, colourful and without any symmetry."""
    u, v = np.meshgrid((np.arange(size) + 0.5) / size, (np.arange(size) + 0.5) / size)
    waves = [
        np.sin(2 * np.pi * (a * u + b * v) + c + phase)
        for a, b, c in ((1, 0, 0), (1, 1, 1), (0, 2, 2))
    ]
    return 0.5 + 0.4 * np.stack(waves, 2)


def make_plane(pixels=None, polygons=((0, 1, 2, 3),), **image_options):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    vertices = np.column_stack([corners[:, 0], np.zeros(4), corners[:, 1]])
    plane = studio.add_object("Plane", vertices, polygons, corners[np.concatenate(polygons)])
    image = studio.make_image("Pattern", pattern() if pixels is None else pixels, **image_options)
    plane.data.materials.append(studio.image_material(image))
    return plane


def make_leaves():
    """Three separate quads that show one image: one plain, one turned and one mirrored."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    flat = np.concatenate([corners + [1.1 * index, 0] for index in range(3)])
    uvs = corners[[0, 1, 2, 3, 2, 3, 0, 1, 0, 3, 2, 1]]
    polygons = np.arange(12).reshape(3, 4).tolist()
    leaves = studio.add_object("Leaves", np.insert(flat, 1, 0, 1), polygons, uvs)
    leaves.data.materials.append(studio.image_material(studio.make_image("Pattern", pattern())))
    return leaves


def make_vase():
    vase = studio.make_vase(12, 6, 16)
    image_node(vase).image = studio.make_image("Pattern", pattern())
    image_node(vase).image.pack()
    return vase


def shader(obj, slot=0):
    return obj.material_slots[slot].material.node_tree.nodes["Principled BSDF"]


def image_node(obj, slot=0):
    return obj.material_slots[slot].material.node_tree.nodes["Image Texture"]


def add_node(target, kind, output=0, **properties):
    """Feed a socket from a new node."""
    node = target.id_data.nodes.new("ShaderNode" + kind)
    for name, value in properties.items():
        setattr(node, name, value)
    target.id_data.links.new(node.outputs[output], target)
    return node


def import_model(path):
    """Import a model file, and select its meshes."""
    if path.suffix == ".obj":
        bpy.ops.wm.obj_import(filepath=str(path))
    else:
        # Its guess mangles the lumberjack.
        bpy.ops.import_scene.gltf(filepath=str(path), guess_original_bind_pose=False)
    meshes = [
        own for own in bpy.context.view_layer.objects if own.type == "MESH" and own.material_slots
    ]
    for own in bpy.context.view_layer.objects:
        own.select_set(own in meshes)
    bpy.context.view_layer.objects.active = meshes[0]
    return meshes


def lit(size=64, samples=4):
    """A Cycles picture of the scene in sRGB. The noise is the same in every call."""
    scene = bpy.context.scene
    if scene.camera is None:
        studio.aim_camera(
            [own for own in scene.objects if own.type == "MESH" and own.material_slots]
        )
    if scene.world is None:
        studio.light_world()
    return studio.on_white(studio.render(size, samples))


def render_input(obj, engine, size, label="Base Color"):
    """What feeds a Principled input at each pixel's centre, as linear RGBA."""
    undo = []
    for material in {slot.material for slot in obj.material_slots}:
        tree = material.node_tree
        surface = tree.get_output_node(engine if engine == "CYCLES" else "EEVEE").inputs["Surface"]
        undo.append((tree, surface.links[0].from_socket, surface, add_node(surface, "Emission")))
        target = undo[-1][3].inputs["Color"]
        if label == "Normal":
            shift = add_node(target, "VectorMath", operation="MULTIPLY_ADD")
            shift.inputs[1].default_value = shift.inputs[2].default_value = (0.5,) * 3
            target = shift.inputs[0]
        tree.links.new(tree.nodes["Principled BSDF"].inputs[label].links[0].from_socket, target)
    pixels = studio.render(size, 1, engine, filter_width=0.01)
    for tree, source, surface, emission in undo:
        tree.nodes.remove(emission)
        tree.links.new(source, surface)
    return pixels


def pixel_hits(obj, size):
    """The triangle, or -1, and the barycentrics under each pixel's centre."""
    faces = addon("preview.store").fitted_triangles(obj.data).faces
    posed = obj.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
    points = np.array([obj.matrix_world @ vertex.co for vertex in posed.vertices])
    tree, camera = BVHTree.FromPolygons(points.tolist(), faces.tolist()), bpy.context.scene.camera
    half = camera.data.sensor_width / 2 / camera.data.lens
    steps = ((np.arange(size) + 0.5) / size * 2 - 1) * half
    turn = camera.matrix_world.to_3x3()
    casts = [
        tree.ray_cast(camera.location, turn @ Vector((x, y, -1))) for y in steps for x in steps
    ]
    hit = np.array([-1 if cast[2] is None else cast[2] for cast in casts])
    places = np.array([cast[0] or (0, 0, 0) for cast in casts])
    corners = points[faces[hit]]
    sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    shares = (np.linalg.pinv(sides) @ (places - corners[:, 0])[..., None])[..., 0]
    return hit, np.column_stack([1 - shares.sum(1), shares])


def backend_values(obj, hit, weights, channel="colour"):
    store = addon("preview.store")
    triangles = store.fitted_triangles(obj.data)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "texture.hktex").write_bytes(store.payload(obj.data))
        np.savez(
            Path(folder, "given.npz"),
            vertices=triangles.vertices,
            faces=triangles.faces,
            normals=triangles.shading_normals,
            hit=hit,
            weights=weights,
        )
        subprocess.run(
            [os.environ["HKTEX_PYTHON"], "-c", SAMPLE_SCRIPT, folder, channel], check=True
        )
        return np.load(Path(folder, "values.npy"))


def expected_picture(obj, size, channel="colour"):
    """The object's pixels, as a mask, and the backend's values there."""
    if bpy.context.scene.camera is None:
        studio.aim_camera([obj])
    hit, weights = pixel_hits(obj, size)
    return hit >= 0, backend_values(obj, hit[hit >= 0], weights[hit >= 0], channel)


def agreement(obj, engine, size=64, expected=None, label="Base Color"):
    """PSNR between the rendered preview and the backend's sampler, on the object's pixels."""
    mask, values = expected or expected_picture(obj, size)
    pixels = render_input(obj, engine, size, label).reshape(-1, 4)[mask]
    covered = pixels[:, 3] > 0.99
    assert covered.mean() > 0.97
    got = studio.to_srgb(pixels[covered, :3]) if values.shape[1] == 3 else pixels[covered, :1]
    return psnr(got, values[covered])


def remove_uvs(obj):
    while obj.data.uv_layers:
        obj.data.uv_layers.remove(obj.data.uv_layers[0])


def snapshot():
    """Everything about the file that a conversion could change."""
    kinds = ("objects", "meshes", "materials", "images", "node_groups", "scenes", "cameras")
    state = {
        kind: sorted(own.name for own in getattr(bpy.data, kind) if own.name != "Render Result")
        for kind in kinds
    }
    for obj in bpy.data.objects:
        if obj.type == "MESH":
            attributes = sorted(
                own.name for own in obj.data.attributes if not own.name.startswith(".")
            )
            slots = [slot.material and slot.material.name for slot in obj.material_slots]
            state["object " + obj.name] = (
                attributes,
                slots,
                list(obj.data.keys()),
                obj.data.attributes.active_color_name,
            )
    for material in bpy.data.materials:
        tree = material.node_tree
        state["material " + material.name] = tree and (sorted(tree.nodes.keys()), len(tree.links))
    return state


def paint_stroke(canvas, obj, centre, radius, colour):
    """Paint the retouch image wherever the surface is within `radius` of `centre`."""
    image = canvas["hktex_retouch"]["paint"]
    size = image.size[0]
    pixels = np.empty((size, size, 4), np.float32)
    image.pixels.foreach_get(pixels.ravel())
    triangles = addon("preview.store").fitted_triangles(obj.data)
    uvs = addon("export.geometry").corner_uvs(canvas.data.uv_layers[0])[triangles.corners] * size
    for flat, corners in zip(uvs, triangles.vertices[triangles.faces], strict=True):
        if np.linalg.norm(corners - centre, axis=1).min() < radius + np.ptp(corners, axis=0).sum():
            low = np.maximum(flat.min(0).astype(int) - 2, 0)
            high = np.minimum(flat.max(0).astype(int) + 3, size)
            x, y = np.meshgrid(np.arange(low[0], high[0]), np.arange(low[1], high[1]))
            weights = np.stack([x + 0.5, y + 0.5, x * 0 + 1], 2) @ np.linalg.pinv(
                np.column_stack([flat, np.ones(3)])
            )
            bleed = 1.5 / max(np.ptp(flat, axis=0).min(), 1)
            inside = (weights.min(2) > -bleed) & (
                np.linalg.norm(weights @ corners - centre, axis=2) < radius
            )
            pixels[y[inside], x[inside], :3] = colour
    image.pixels.foreach_set(pixels.ravel())


def photograph(obj, count, size, samples):
    """Render from all around, with varied lenses, and give each camera its picture as background."""
    for index in range(count):
        height, turn = (2 * index + 1) / count - 1, 2.4 * index
        flat = np.sqrt(1 - height**2)
        camera = studio.aim_camera([obj], (flat * np.cos(turn), flat * np.sin(turn), height))
        camera.data.sensor_fit = ("AUTO", "HORIZONTAL", "VERTICAL")[index % 3]
        camera.data.lens = (40, 44, 35)[index % 3]
        camera.data.shift_x, camera.data.shift_y = 0.06 * np.sin(index), 0.05 * np.cos(3 * index)
        image = studio.make_image(f"View {index}", studio.render(size, samples), float_buffer=True)
        camera.data.background_images.new().image = image
