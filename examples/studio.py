"""For scripts that run in Blender: install the add-on, make the demo vase, take pictures."""

import os
import sys
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Vector

MODULE = "bl_ext.user_default.hktex"


def install_addon() -> None:
    """Install the zip that HKTEX_ZIP names. Set BLENDER_USER_RESOURCES to a scratch folder first."""
    bpy.ops.extensions.package_install_files(
        filepath=os.environ["HKTEX_ZIP"], repo="user_default", enable_on_install=True
    )
    if MODULE not in bpy.context.preferences.addons:
        raise RuntimeError("The add-on did not install.")


def run_and_exit(main: Callable[[], Any]) -> None:
    """The bpy module can hang or crash while Python shuts down, so leave without that."""
    code = 0
    try:
        main()
    except Exception:
        traceback.print_exc()
        code = 1
    sys.stdout.flush()
    os._exit(code)


def empty_scene() -> None:
    bpy.ops.wm.read_homefile(use_empty=True)


def make_image(name: str, pixels: np.ndarray, **options: Any) -> bpy.types.Image:
    """From (H, W, 3 or 4) values, bottom row first."""
    image = bpy.data.images.new(
        name, pixels.shape[1], pixels.shape[0], alpha=pixels.shape[2] == 4, **options
    )
    rgba = np.ones((*pixels.shape[:2], 4), np.float32)
    rgba[..., : pixels.shape[2]] = pixels
    image.pixels.foreach_set(rgba.ravel())
    return image


def image_material(image: bpy.types.Image) -> bpy.types.Material:
    material = bpy.data.materials.new(image.name)
    material.use_nodes = True
    nodes = material.node_tree.nodes
    texture = nodes.new("ShaderNodeTexImage")
    texture.image = image
    texture.location = (-400, 300)
    material.node_tree.links.new(
        texture.outputs["Color"], nodes["Principled BSDF"].inputs["Base Color"]
    )
    return material


def add_object(name: str, vertices: Any, polygons: Any, uvs: Any = None) -> bpy.types.Object:
    """A selected, active mesh object; `uvs` has a row for each corner."""
    mesh = bpy.data.meshes.new(name)
    mesh.from_pydata(np.asarray(vertices, float).tolist(), [], polygons)
    if uvs is not None:
        mesh.uv_layers.new().uv.foreach_set("vector", np.asarray(uvs, np.float32).ravel())
    obj = bpy.data.objects.new(name, mesh)
    bpy.context.scene.collection.objects.link(obj)
    obj.select_set(True)
    bpy.context.view_layer.objects.active = obj
    return obj


def _glaze(size: int) -> np.ndarray:
    u, v = np.meshgrid((np.arange(size) + 0.5) / size, (np.arange(size) + 0.5) / size)
    pixels = np.array([0.95, 0.91, 0.82]) + v[..., None] * [-0.1, -0.02, 0.08]

    def paint(inside: np.ndarray, colour: tuple[float, float, float]) -> None:
        share = np.clip(0.5 + inside * size / 2.5, 0, 1)[..., None]
        pixels[:] += share * (np.array(colour) - pixels)

    paint(0.14 + 0.025 * np.sin(24 * np.pi * u) - v, (0.1, 0.22, 0.5))
    paint(0.05 - np.abs(v - 0.8), (0.05, 0.45, 0.5))
    paint(0.016 - np.hypot((u * 16 % 1 - 0.5) / 16, v - 0.8), (0.98, 0.8, 0.25))
    paint(0.006 - np.abs(v - 0.66 - 0.015 * np.sin(20 * np.pi * u)), (0.1, 0.22, 0.5))
    paint(v - 0.95, (0.1, 0.22, 0.5))
    flower = (u * 6 % 1 - 0.5) / 6 * 2.2 + 1j * (v - 0.41)
    paint(0.115 + 0.045 * np.cos(7 * np.angle(flower)) - np.abs(flower), (0.85, 0.25, 0.15))
    paint(0.075 + 0.02 * np.cos(7 * np.angle(flower)) - np.abs(flower), (0.97, 0.55, 0.3))
    paint(0.035 - np.abs(flower), (0.98, 0.85, 0.3))
    return pixels


def make_vase(around: int = 48, rings: int = 32, image_size: int = 1024) -> bpy.types.Object:
    """A painted vase of quads, closed by two n-gons."""
    height, turn = np.meshgrid(
        np.linspace(0, 1, rings + 1), np.arange(around) * 2 * np.pi / around, indexing="ij"
    )
    radius = (
        0.33
        + 0.42 * np.exp(-(((height - 0.4) / 0.29) ** 2))
        + 0.14 * np.exp(-(((height - 1) / 0.1) ** 2))
    )
    vertices = np.stack([radius * np.cos(turn), radius * np.sin(turn), 2 * height - 1], 2).reshape(
        -1, 3
    )
    quads = [
        [(i, j), (i, j + 1), (i + 1, j + 1), (i + 1, j)]
        for i in range(rings)
        for j in range(around)
    ]
    polygons = [[i * around + j % around for i, j in quad] for quad in quads]
    uvs = [(j / around, 0.01 + 0.98 * i / rings) for quad in quads for i, j in quad]
    polygons += [list(range(around))[::-1], list(range(rings * around, (rings + 1) * around))]
    uvs += [(0.5, 0.02)] * around + [(0.5, 0.98)] * around
    vase = add_object("Vase", vertices, polygons, uvs)
    image = make_image("Glaze", _glaze(image_size))
    image.pack()
    vase.data.materials.append(image_material(image))
    vase.data.polygons.foreach_set("use_smooth", [len(polygon) == 4 for polygon in polygons])
    return vase


def aim_camera(
    objects: list[bpy.types.Object], direction: Any = (0.3, -1, 0.35)
) -> bpy.types.Object:
    """Add a camera that frames the objects, and make it the scene's."""
    graph = bpy.context.evaluated_depsgraph_get()
    points = []
    for obj in objects:
        points += [
            obj.matrix_world @ vertex.co for vertex in obj.evaluated_get(graph).data.vertices
        ]
    centre = (np.min(points, 0) + np.max(points, 0)) / 2
    distance = 3.0 * np.linalg.norm(np.array(points) - centre, axis=1).max()
    camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    camera.location = Vector(centre) + Vector(direction).normalized() * distance
    camera.rotation_euler = Vector(direction).to_track_quat("Z", "Y").to_euler()
    camera.data.clip_start = distance / 100
    camera.data.clip_end = distance * 10
    bpy.context.scene.collection.objects.link(camera)
    bpy.context.scene.camera = camera
    bpy.context.view_layer.update()
    return camera


def light_world(brightness: float = 0.8, sun: float = 0) -> None:
    scene = bpy.context.scene
    scene.world = bpy.data.worlds.new("World")
    scene.world.use_nodes = True
    scene.world.node_tree.nodes["Background"].inputs["Color"].default_value = (*[brightness] * 3, 1)
    if sun:
        lamp = bpy.data.objects.new("Sun", bpy.data.lights.new("Sun", "SUN"))
        lamp.data.energy = sun
        lamp.data.angle = 0.3
        lamp.rotation_euler = (0.9, 0, -0.6)
        scene.collection.objects.link(lamp)


def render(
    size: int | tuple[int, int],
    samples: int,
    engine: str = "CYCLES",
    filter_width: float = 1.5,
    denoises: bool = False,
) -> np.ndarray:
    """(H, W, 4) linear pixels, bottom row first, with the background transparent."""
    scene = bpy.context.scene
    eevee = "BLENDER_EEVEE" if bpy.app.version >= (5, 0) else "BLENDER_EEVEE_NEXT"
    scene.render.engine = "CYCLES" if engine == "CYCLES" else eevee
    scene.render.resolution_x, scene.render.resolution_y = width, height = np.broadcast_to(
        size, 2
    ).tolist()
    scene.cycles.samples = scene.eevee.taa_render_samples = samples
    scene.cycles.filter_width = scene.render.filter_size = filter_width
    scene.cycles.use_denoising, scene.cycles.use_adaptive_sampling = denoises, False
    scene.render.film_transparent = True
    scene.render.image_settings.file_format = "OPEN_EXR"
    with tempfile.TemporaryDirectory() as folder:
        scene.render.filepath = str(Path(folder) / "render.exr")
        bpy.ops.render.render(write_still=True)
        image = bpy.data.images.load(scene.render.filepath)
        pixels = np.empty(width * height * 4, np.float32)
        image.pixels.foreach_get(pixels)
        bpy.data.images.remove(image)
    scene.render.filepath = "//"
    return pixels.reshape(height, width, 4)


def to_srgb(linear: np.ndarray) -> np.ndarray:
    linear = np.clip(linear, 0, 1)
    return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def on_white(render: np.ndarray) -> np.ndarray:
    return to_srgb(render[..., :3] + 1 - render[..., 3:])


def save_picture(path: Path, pixels: np.ndarray) -> None:
    image = make_image("Picture", pixels)
    image.filepath_raw = str(path)
    image.file_format = "PNG"
    image.save()
    bpy.data.images.remove(image)
