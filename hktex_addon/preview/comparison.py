"""Small renders of an object from before and after, as a net under all that reading may miss."""

from typing import NamedTuple

import bpy
import numpy as np
from mathutils import Vector

from ..common import Array, Refusal, evaluated, scratch_data, stand_in
from ..export import images
from ..export.baking import cycles_scene, with_unsaved_paint
from ..nodes.search import find_surface, has_nodes
from ..protocol import ResultFields
from ..runner.process import job_folder


class Effort(NamedTuple):
    size: int = 80  # pixels a side
    samples: int = 8  # paths a pixel
    bounces: int = 0


QUICK = Effort()
# Opposite corners, so that nearly all that can be seen is.
DIRECTIONS = ((0.5, -0.7, 0.5), (-0.5, 0.7, -0.5))
# How much of each channel's error shows in a render; for the others, all of it.
_EFFECTS = {"alpha": 4.0, "roughness": 0.5, "normal": 4.0, "occlusion": 0.0}
MARGIN = 2.0  # times the error that the fit explains may pass without a warning
UNSEEN_ERROR = 10**-3.7  # a mean squared error that never earns one


def _stage(scene: bpy.types.Scene, made: list[bpy.types.ID], effort: Effort) -> None:
    camera = bpy.data.cameras.new("HKTex")
    sun = bpy.data.lights.new("HKTex", "SUN")
    scene.camera = bpy.data.objects.new("HKTex", camera)
    lamp = bpy.data.objects.new("HKTex", sun)
    scene.world = bpy.data.worlds.new("HKTex")
    made += [scene.camera, lamp, camera, sun, scene.world]
    if not has_nodes(scene.world):
        scene.world.use_nodes = True
    background = next(node for node in scene.world.node_tree.nodes if node.type == "BACKGROUND")
    background.inputs["Color"].default_value = (0.5, 0.5, 0.5, 1)
    camera.type = "ORTHO"
    sun.energy = 1.5
    sun.angle = 0.5
    lamp.parent = scene.camera
    lamp.rotation_euler = (-0.5, -0.7, 0)
    for obj in (scene.camera, lamp):
        scene.collection.objects.link(obj)
    cycles, render = scene.cycles, scene.render
    cycles.use_adaptive_sampling = False
    cycles.samples = effort.samples
    cycles.diffuse_bounces = cycles.glossy_bounces = effort.bounces
    render.resolution_x = render.resolution_y = effort.size
    render.film_transparent = True
    render.use_file_extension = False
    render.image_settings.file_format = "OPEN_EXR"


def _as_shown(
    material: bpy.types.Material | None, made: list[bpy.types.ID]
) -> bpy.types.Material | None:
    try:
        return (
            with_unsaved_paint(material, made)
            if has_nodes(material) and find_surface(material)
            else material
        )
    except Refusal:
        return material


def render(
    obj: bpy.types.Object, materials: list[bpy.types.Material | None], effort: Effort = QUICK
) -> Array:
    """Return the (views, size / 2, size / 2, 4) display values of the object alone, in materials."""
    pictures = []
    with job_folder() as folder, scratch_data() as made, cycles_scene(made) as scene:
        copy = stand_in(obj, scene, made)
        copy.visible_camera = True
        copy.is_holdout = False
        copy.is_shadow_catcher = False
        for slot, material in zip(copy.material_slots, materials, strict=False):
            slot.link = "OBJECT"
            slot.material = _as_shown(material, made)
        _stage(scene, made, effort)
        posed = evaluated(copy)
        corners = np.array([posed.matrix_world @ Vector(corner) for corner in posed.bound_box])
        centre = corners.mean(0)
        radius = max(float(np.linalg.norm(np.ptp(corners, axis=0))) / 2, 1e-6)
        camera = scene.camera
        camera.data.ortho_scale = 1.7 * radius
        camera.data.clip_start = radius / 2
        camera.data.clip_end = 4 * radius
        for index, direction in enumerate(map(Vector, DIRECTIONS)):
            camera.location = Vector(centre) + 2 * radius * direction
            camera.rotation_euler = direction.to_track_quat("Z", "Y").to_euler()
            scene.render.filepath = str(folder / f"view{index}.exr")
            bpy.ops.render.render(write_still=True, scene=scene.name)
            made.append(bpy.data.images.load(scene.render.filepath))
            pictures.append(images.pixels(made[-1]))
    # Halving the size evens out the noise where the two take different paths.
    half = effort.size // 2
    linear = np.clip(pictures, 0, 1).reshape(len(pictures), half, 2, half, 2, 4).mean((2, 4))
    return np.concatenate([(linear[..., :3] + 0.01) ** (1 / 2.2), linear[..., 3:]], 3)


def squared_error(before: Array, after: Array) -> float:
    """Return the mean squared error of two renders, where either shows the object."""
    covered = np.maximum(before[..., 3], after[..., 3]) > 0.1
    return float(((before - after)[covered] ** 2).sum() / 3 / max(covered.sum(), 1))


def unexplained(before: Array, after: Array, fields: ResultFields) -> float | None:
    """Return the pictures' PSNR, if they differ by more than the fit's error explains."""
    error = squared_error(before, after)
    explained = sum(
        _EFFECTS.get(name, 1) * 10 ** (-psnr / 10) for name, psnr in fields["channel_psnr"].items()
    )
    return -10 * float(np.log10(error)) if error > MARGIN * explained + UNSEEN_ERROR else None
