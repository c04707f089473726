"""Bake Light: have the backend plan a bake, choose its samples by the noise, and run it."""

import math
from typing import Any, NamedTuple, TypeAlias

import bpy
import numpy as np

from ..common import Array, Caution, Refusal, scratch_data
from ..runner.jobs import Request, run_job
from ..runner.process import Step, Task
from ..staging.instances import TO_Y_UP
from ..staging.light import NOT_BAKED, LightBaker, has_denoiser, moves
from .options import Options

Object: TypeAlias = bpy.types.Object
LABEL = "Bake Light"
TRIAL_SIDE = 192  # texels of the two trial bakes
TRIAL_SAMPLES = 8
# The deviation of a tone-mapped texel that is left, with and without a denoiser to follow.
# Tuned on a generated room.
NOISE = {True: 0.06, False: 0.02}
SAMPLES = 16, 1024  # the least and the most
MOST_NAMED = 3


class BakedLight(NamedTuple):
    root: dict[str, Any]  # the members of HKTEX_light at the file's root
    arrays: dict[str, Array]  # the plan's, and "light"
    notes: list[str]


class _Bake(NamedTuple):
    plan: dict[str, Array]
    trial: Array
    samples: int
    image: Array


# The last bake. Whatever changes the light changes the trial, which has a fixed seed.
_last: list[_Bake] = []


def _camera(scene: bpy.types.Scene) -> dict[str, Any]:
    """Return the scene's camera, in glTF's axes, or nothing."""
    if scene.camera is None or scene.camera.type != "CAMERA":
        return {}
    matrix = TO_Y_UP @ scene.camera.matrix_world
    corner = scene.camera.data.view_frame(scene=scene)[0]
    is_perspective = scene.camera.data.type == "PERSP"
    return {
        "position": list(matrix.translation),
        "direction": list(-matrix.col[2].xyz.normalized()),
        **({"yfov": 2 * math.atan(abs(corner.y / corner.z))} if is_perspective else {}),
    }


def _root(scene: bpy.types.Scene) -> dict[str, Any]:
    view = scene.view_settings
    exposure = 2**view.exposure * scene.cycles.film_exposure
    root = {
        "knee": 1 / max(exposure, 1e-6),
        "exposure": exposure,
        "viewTransform": view.view_transform,
    }
    return root | ({"camera": camera} if (camera := _camera(scene)) else {})


def _samples_for(trials: list[Array], knee: float) -> int:
    """Return the samples that leave the allowed noise, from two (side, side, 3) trials."""
    first, second = (trial[trials[0].min(2) >= 0] for trial in trials)
    mean = (first + second) / 2
    # This is the slope of the tone curve, at no less than a tenth of the mean light.
    level = np.maximum(mean, 0.1 * mean.mean()) + 1e-9
    slopes = (level / (level + knee)) ** (1 / 2.2) / 2.2 * knee / (level * (level + knee))
    variance = float(np.mean(((first - second) * slopes) ** 2)) / 2
    return int(np.clip(TRIAL_SAMPLES * variance / NOISE[has_denoiser()] ** 2, *SAMPLES))


def _notes(objects: list[Object]) -> list[str]:
    notes: list[str] = []
    moving = [
        f'"{obj.name}"' for obj in objects if obj.type not in ("EMPTY", "ARMATURE") and moves(obj)
    ]
    if moving:
        names = ", ".join(moving[:MOST_NAMED])
        if len(moving) > MOST_NAMED:
            names += " and others"
        notes.append(Caution(f"What moves casts no baked shadow, and gets an even light: {names}."))
    if not has_denoiser():
        notes.append(Caution("This Blender has no denoiser, so the light took more samples."))
    return notes


def bake_light(
    objects: list[Object], glb: bytes, options: Options, samples: int
) -> Task[BakedLight]:
    """Bake the scene's light on an exported GLB. With 0 `samples`, the noise decides."""
    root = _root(bpy.context.scene)
    notes = _notes(objects)
    asked = {"pixels": options.pixels, "view": options.view.lower()}
    camera = np.array(root.get("camera", {}).get("position", []), float)
    request = Request({"name": "The scene", "options": asked}, {"camera": camera}, glb)
    plan = (yield from run_job("plan_light", request, LABEL)).arrays
    yield Step(LABEL, "Measuring the noise", 0)
    with scratch_data() as made:
        baker = LightBaker(plan, made)
        trials = [baker.bake(np.zeros(2), 1, TRIAL_SIDE, TRIAL_SAMPLES, seed) for seed in (0, 1)]
        if not trials[0].max() > 0:
            raise Refusal("No light reaches it. Add a lamp or a world, or switch Bake Light off.")
        samples = samples or _samples_for(trials, root["knee"])
        bake = _Bake(plan, trials[0], samples, np.zeros(0))
        if not any(_is_same(bake, earlier) for earlier in _last):
            image = np.full((int(plan["side"]),) * 2 + (3,), NOT_BAKED, np.float32)
            for done in baker.tiles(image, samples):
                yield Step(LABEL, f"{samples} samples", done)
            _last[:] = [bake._replace(image=image)]
    notes.append(f"The light was baked with {samples} samples.")
    return BakedLight(root, plan | {"light": _last[0].image}, notes)


def _is_same(bake: _Bake, earlier: _Bake) -> bool:
    is_alike = bake.samples == earlier.samples and all(
        np.array_equal(bake.plan[name], earlier.plan[name]) for name in ("corners", "uvs")
    )
    # A graphics card adds its samples in any order.
    return is_alike and np.allclose(bake.trial, earlier.trial, 1e-4, 1e-6)
