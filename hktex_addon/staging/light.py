"""Bake the diffuse light of the user's scene with Cycles, on white receivers in a scratch scene."""

import itertools
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import bpy
import numpy as np

from ..common import Array, is_shown, scratch_data, triangle_mesh
from ..export import images
from ..export.baking import cycles_scene, run_bake
from ..export.geometry import add_uv_layer
from ..nodes.animation import animated_paths
from ..nodes.graph import Graph
from ..nodes.search import find_surface
from ..preview.materials import copy_of

Object: TypeAlias = bpy.types.Object
TILE = 256  # texels along a side of what one step bakes
OVERLAP = 12  # texels around it, so that the denoiser sees no edge there
NOT_BAKED = -1.0
_MOTION = ("location", "rotation", "scale", "delta_")
_RAYS = "diffuse", "glossy", "transmission", "volume_scatter", "shadow"
# The settings of the user's that decide what light Cycles finds.
_SETTINGS = (
    *("device", "max_bounces", "diffuse_bounces", "glossy_bounces", "transmission_bounces"),
    *("volume_bounces", "transparent_max_bounces", "sample_clamp_direct", "sample_clamp_indirect"),
    *("caustics_reflective", "caustics_refractive", "blur_glossy", "use_light_tree"),
)


def moves(obj: Object | None) -> bool:
    """Return whether an object has keys on its place or its shape, or a parent that has."""
    if obj is None:
        return False
    keys = getattr(obj.data, "shape_keys", None)
    is_keyed = any(path.startswith(_MOTION) for path in animated_paths(obj))
    is_rigged = any(one.type == "ARMATURE" and one.object for one in obj.modifiers)
    is_posed = obj.type == "ARMATURE" and bool(animated_paths(obj))
    return (
        is_keyed
        or is_rigged
        or is_posed
        or bool(keys and animated_paths(keys))
        or moves(obj.parent)
    )


def has_denoiser() -> bool:
    return bool(getattr(sys.modules.get("_cycles"), "with_openimagedenoise", False))


def _in_blender_axes(values: Array) -> Array:
    return (values[..., [0, 2, 1]] * [1, -1, 1]).reshape(-1, 3).astype(np.float32)


class LightBaker:
    """Bake the triangles of a plan (`LightPlan` in the backend). They cast no shadow themselves."""

    def __init__(self, plan: dict[str, Array], made: list[bpy.types.ID]) -> None:
        self._plan = plan
        self._user = bpy.context.scene
        shown = [obj for obj in bpy.context.view_layer.objects if is_shown(obj)]
        self._objects = [obj for obj in shown if obj.type == "LIGHT" or not moves(obj)]
        self._material = copy_of(None, "HKTex light")
        made.append(self._material)
        graph = Graph(self._material.node_tree)
        white = graph.node("BsdfDiffuse", (1, 1, 1, 1))
        graph.put(white.outputs[0], find_surface(self._material).output.inputs["Surface"])
        self._target = graph.tree.nodes.active = graph.node("TexImage")

    @contextmanager
    def _scene(
        self, made: list[bpy.types.ID], samples: int, seed: int, denoises: bool
    ) -> Iterator[bpy.types.Scene]:
        with cycles_scene(made) as scene:
            scene.world = self._user.world
            for name in _SETTINGS:
                setattr(scene.cycles, name, getattr(self._user.cycles, name))
            scene.cycles.samples, scene.cycles.seed = samples, seed
            scene.cycles.use_adaptive_sampling = False
            scene.cycles.use_denoising = denoises
            for obj in self._objects:
                scene.collection.objects.link(obj)
            yield scene

    def _receiver(self, rows: Array, uvs: Array, made: list[bpy.types.ID]) -> Object:
        corners, normals = (
            _in_blender_axes(self._plan[name][rows]) for name in ("corners", "normals")
        )
        mesh = triangle_mesh("HKTex light", corners, np.arange(len(corners)).reshape(-1, 3))
        mesh.normals_split_custom_set(normals)
        add_uv_layer(mesh, "HKTex light", uvs.reshape(-1, 2))
        mesh.materials.append(self._material)
        made += [receiver := bpy.data.objects.new("HKTex light", mesh), mesh]
        for kind in _RAYS:
            setattr(receiver, f"visible_{kind}", False)
        return receiver

    def bake(
        self,
        low: Array,
        span: float,
        side: int,
        samples: int,
        seed: int = 0,
        denoises: bool = False,
    ) -> Array:
        """Return the (side, side, 3) light on a square of the atlas, or NOT_BAKED between islands."""
        uvs = (self._plan["uvs"] - low) / span
        rows = np.flatnonzero(((uvs.max(1) > 0) & (uvs.min(1) < 1)).all(1))
        blank = np.full((side, side, 4), NOT_BAKED, np.float32)
        if not len(rows):
            return blank[..., :3]
        with scratch_data() as made, self._scene(made, samples, seed, denoises) as scene:
            image = bpy.data.images.new("HKTex light", side, side, float_buffer=True, is_data=True)
            made.append(image)
            image.pixels.foreach_set(blank.ravel())
            self._target.image = image
            scene.collection.objects.link(receiver := self._receiver(rows, uvs[rows], made))
            # Cycles denoises only the combined pass. On white, that is the light itself.
            passes = {"DIRECT", "INDIRECT", "DIFFUSE"}
            run_bake(receiver, type="COMBINED", pass_filter=passes, margin=0, use_clear=False)
            return images.pixels(image)[..., :3]

    def tiles(self, image: Array, samples: int) -> Iterator[float]:
        """Fill a (side, side, 3) image tile by tile. Before each, yield the part that is done."""
        side = len(image)
        count = math.ceil(side / TILE)
        tile = math.ceil(side / count)
        for number, (row, column) in enumerate(itertools.product(range(0, side, tile), repeat=2)):
            yield number / count**2
            low, size = np.array([column, row]) - OVERLAP, tile + 2 * OVERLAP
            light = self.bake(low / side, size / side, size, samples, number, has_denoiser())
            own = image[row : row + tile, column : column + tile]
            own[:] = light[OVERLAP:, OVERLAP:][: own.shape[0], : own.shape[1]]
