"""Generated scenes for Bake Light: a furnished room, and a product on a floor. Run inside Blender."""

import bpy
import numpy as np
import studio
from mathutils import Vector

# For each scene: three places and the points that they look at.
ROOM_EYES = (
    ((2.2, -1.7, 1.5), (-1, 1, 0.6)),
    ((-2.3, -1.5, 1.4), (1.5, 1, 0.7)),
    ((0.2, 1.7, 1.6), (-0.6, -1, 0.3)),
)
PRODUCT_EYES = tuple((eye, (0, 0, 0.5)) for eye in ((2.5, -2, 1.5), (-3, -1, 1), (0.5, 2.5, 2.5)))
FIELD_OF_VIEW = 1.0  # radians


def matt(name: str, colour: tuple[float, float, float]) -> bpy.types.Material:
    material = bpy.data.materials.new(name)
    material.use_nodes = True
    inputs = material.node_tree.nodes["Principled BSDF"].inputs
    inputs["Base Color"].default_value = (*colour, 1)
    inputs["Specular IOR Level"].default_value = 0
    return material


def _planks() -> bpy.types.Material:
    rows, columns = np.mgrid[:128, :128]
    shades = (
        0.85 + 0.1 * (rows // 32 % 2) + 0.05 * np.sin(rows * 0.8 + np.sin(columns * np.pi / 64))
    )
    image = studio.make_image("Planks", shades[..., None] * [0.72, 0.55, 0.38])
    image.pack()
    material = studio.image_material(image)
    material.node_tree.nodes["Principled BSDF"].inputs["Specular IOR Level"].default_value = 0
    return material


def _box(name: str, low: tuple, high: tuple, material: bpy.types.Material) -> bpy.types.Object:
    bpy.ops.mesh.primitive_cube_add(size=1, location=np.add(low, high) / 2, calc_uvs=False)
    box = bpy.context.object
    box.name, box.scale = name, np.subtract(high, low)
    box.data.materials.append(material)
    return box


def _sheet(name: str, corners: list[tuple], material: bpy.types.Material, tiles: float = 0) -> None:
    uvs = np.array(corners)[:, :2] * tiles if tiles else None
    studio.add_object(name, corners, [(0, 1, 2, 3)], uvs).data.materials.append(material)


def _chairs(material: bpy.types.Material) -> None:
    seat = _box("Chair", (-0.2, -0.2, 0.4), (0.2, 0.2, 0.46), material)
    others = [_box("Back", (-0.2, 0.16, 0), (0.2, 0.22, 0.9), material)]
    others += [
        _box("Leg", (x, -0.2, -0.02), (x + 0.05, -0.15, 0.42), material) for x in (-0.2, 0.15)
    ]
    for part in (seat, *others):
        part.select_set(True)
    bpy.context.view_layer.objects.active = seat
    bpy.ops.object.transform_apply()
    bpy.ops.object.join()
    seat.location = -0.4, 0.9, 0
    twin = seat.copy()
    twin.location, twin.rotation_euler.z = (0.9, 0.2, 0), -1.4
    bpy.context.scene.collection.objects.link(twin)


def light(sun: float, towards: tuple[float, float, float], sky: float) -> None:
    studio.light_world(sky)
    lamp = bpy.data.objects.new("Sun", bpy.data.lights.new("Sun", "SUN"))
    lamp.data.energy, lamp.data.color = sun, (1, 0.92, 0.8)
    lamp.rotation_euler = Vector(towards).to_track_quat("-Z", "Y").to_euler()
    bpy.context.scene.collection.objects.link(lamp)


def look(eye: tuple, target: tuple) -> None:
    scene = bpy.context.scene
    if scene.camera is None:
        scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
        scene.collection.objects.link(scene.camera)
    scene.camera.data.sensor_fit, scene.camera.data.angle_y = "VERTICAL", FIELD_OF_VIEW
    scene.camera.location = eye
    scene.camera.rotation_euler = (Vector(target) - Vector(eye)).to_track_quat("-Z", "Y").to_euler()
    bpy.context.view_layer.update()


def make_room() -> None:
    """Build thick walls and single planes that run through each other, with sun through a window."""
    plaster, red = matt("Plaster", (0.8, 0.78, 0.74)), matt("Red", (0.6, 0.12, 0.1))
    wood, blue = matt("Wood", (0.35, 0.2, 0.1)), matt("Blue", (0.12, 0.25, 0.5))
    _sheet("Floor", [(-3.5, -2.5, 0), (3.5, -2.5, 0), (3.5, 2.5, 0), (-3.5, 2.5, 0)], _planks(), 1)
    _sheet(
        "Ceiling", [(-3.2, -2.2, 2.7), (3.2, -2.2, 2.7), (3.2, 2.2, 2.7), (-3.2, 2.2, 2.7)], plaster
    )
    _sheet("South", [(-3.2, -2, -0.1), (3.2, -2, -0.1), (3.2, -2, 2.8), (-3.2, -2, 2.8)], plaster)
    _box("East", (3, -2.2, -0.1), (3.2, 2.2, 2.8), plaster)
    _box("West", (-3.2, -2.2, -0.1), (-3, 2.2, 2.8), red)
    for low, high in (
        ((-3.1, -0.1), (-1.2, 2.8)),
        ((1.2, -0.1), (3.1, 2.8)),
        ((-1.2, -0.1), (1.2, 0.9)),
        ((-1.2, 2.3), (1.2, 2.8)),
        ((-0.04, 0.9), (0.04, 2.3)),
    ):
        _box("North", (low[0], 2, low[1]), (high[0], 2.2, high[1]), plaster)
    _box("Table", (-1, -0.3, 0.72), (0.4, 0.5, 0.77), wood)
    _box("Pedestal", (-0.45, -0.05, -0.05), (-0.15, 0.25, 0.74), wood)
    _box("Cupboard", (-3.05, -1, 0), (-2.5, 0.6, 1.3), blue)
    _chairs(blue)
    bpy.ops.mesh.primitive_uv_sphere_add(radius=0.3, location=(1.9, 1.2, 0.3), calc_uvs=False)
    bpy.context.object.data.shade_smooth()
    bpy.context.object.data.materials.append(red)
    light(8, (0.35, -1, -0.75), 4)
    look(*ROOM_EYES[0])


def make_product() -> None:
    _sheet(
        "Floor", [(-3, -3, 0), (3, -3, 0), (3, 3, 0), (-3, 3, 0)], matt("Floor", (0.7, 0.7, 0.7))
    )
    bpy.ops.mesh.primitive_monkey_add(size=1.2, location=(0, 0, 0.8), calc_uvs=False)
    bpy.context.object.modifiers.new("Smooth", "SUBSURF").levels = 2
    bpy.context.object.data.shade_smooth()
    bpy.context.object.data.materials.append(matt("Clay", (0.7, 0.3, 0.15)))
    _box("Plinth", (-0.4, -0.4, 0), (0.4, 0.4, 0.25), matt("Plinth", (0.2, 0.3, 0.4)))
    light(2.5, (0.5, 0.6, -1), 0.4)
    look(*PRODUCT_EYES[0])
