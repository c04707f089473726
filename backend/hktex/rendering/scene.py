"""A mesh under a light, and the radiance along rays."""

from dataclasses import dataclass, field, replace
from typing import Any

import drjit as dr
import numpy as np

from hktex.rendering.material import Inputs, shape_plugins
from hktex.rendering.rays import block_means, jittered
from hktex.rendering.texture import Lookup
from hktex.rendering.variant import mitsuba
from hktex.sources.cameras import Camera, up_rotation
from hktex.sources.pixel_rays import PixelRays
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array

DEPTH = 3
# From the origin, in the mesh's own size.
FAR_AWAY = 10
RAYS_AT_ONCE = 1 << 22
# Mitsuba's map has y up and its middle towards +z; an image's has Z up and its middle towards +X.
_MAP_AXES = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])


@dataclass(frozen=True)
class Stage:
    """A stage holds everything in the pictures but the colour.

    Without a light, rays see the colour itself.
    """

    corners: Array  # (F, 3, 3)
    normals: Array  # (F, 3, 3)
    light: Array | None  # (1, 1, 3) radiance, or an equirectangular map
    up: str = "Z"
    finish: Inputs = field(default_factory=dict)
    # Share of the light that gets past the gloss, for renderers whose diffuse layer lies under it.
    diffuse_share: float = 1.0
    origin: tuple[float, ...] = (
        0.0,
        0.0,
        0.0,
    )  # where the corners' origin is in the caller's world

    def near_origin(self) -> "Stage":
        """Return the stage moved near the origin.

        Mitsuba has single precision, in which a georeferenced mesh would fall apart.
        """
        low = self.corners.min((0, 1))
        high = self.corners.max((0, 1))
        if np.abs(low).max() < FAR_AWAY * (high - low).max():
            return self
        return replace(self, corners=self.corners - low, origin=tuple(low + self.origin))

    def local(self, camera: Camera) -> Camera:
        """Return a camera of the caller's world as it stands among the corners."""
        to_world = camera.to_world.astype(float)
        to_world[:3, 3] -= self.origin
        return replace(camera, to_world=to_world)


def stage_of(mesh: Mesh, light: Array | None, up: str, finish: Inputs | None = None) -> Stage:
    return Stage(mesh.vertices[mesh.faces], mesh.corner_normals, light, up, finish or {})


def studio_light() -> Array:
    """Return a soft sky with one broad key light, for pictures that show the shape."""
    tilt, turn = np.meshgrid(
        np.linspace(np.pi / 2, -np.pi / 2, 32), np.linspace(np.pi, -np.pi, 64), indexing="ij"
    )
    towards_key = np.sin(tilt) * 0.7 + np.cos(tilt) * np.cos(turn + 2.1) * 0.714
    return np.repeat(
        (0.45 + 0.2 * np.sin(tilt) + 4 * np.exp(10 * (towards_key - 1)))[..., None], 3, 2
    )


def _emitter(stage: Stage, light: Array) -> dict[str, Any]:
    mi = mitsuba()
    if light.shape[:2] == (1, 1):
        return {"type": "constant", "radiance": {"type": "rgb", "value": light[0, 0].tolist()}}
    to_world = np.eye(4)
    to_world[:3, :3] = up_rotation(stage.up) @ _MAP_AXES
    return {
        "type": "envmap",
        "bitmap": mi.Bitmap(np.ascontiguousarray(light, np.float32)),
        "to_world": mi.ScalarTransform4f(to_world),
    }


class Scene:
    def __init__(self, stage: Stage, colour: Lookup, depth: int = DEPTH) -> None:
        mi = mitsuba()
        self.stage = stage
        self._colour = colour

        def under_gloss(*point: Any) -> list[Any]:
            return [value * stage.diffuse_share for value in colour(*point)]

        properties = mi.Properties()
        count = len(stage.corners)
        for name, plugin in shape_plugins({**stage.finish, "colour": under_gloss}).items():
            # Without a light nothing glows, and Mitsuba refuses a scene with no emitter to sample.
            if name != "emitter" or stage.light is not None:
                properties[name] = mi.load_dict(plugin)
        shape = mi.Mesh("surface", 3 * count, count, properties, has_vertex_normals=True)
        buffers = mi.traverse(shape)
        lengths = np.linalg.norm(stage.normals, axis=2, keepdims=True)
        normals = np.where(lengths > 0, stage.normals / np.maximum(lengths, 1e-30), [0, 0, 1])
        buffers["vertex_positions"] = mi.Float(stage.corners.astype(np.float32).ravel())
        buffers["faces"] = dr.arange(mi.UInt32, 3 * count)
        buffers.update()
        # Setting the positions has just recomputed the normals, so these go second.
        buffers["vertex_normals"] = mi.Float(normals.astype(np.float32).ravel())
        buffers.update()
        light = {} if stage.light is None else {"light": _emitter(stage, stage.light)}
        self.scene = mi.load_dict({"type": "scene", "surface": shape, **light})
        self._integrator = mi.load_dict({"type": "prb", "max_depth": depth})

    def _sampler(self, seed: int, count: int) -> Any:
        sampler = mitsuba().load_dict({"type": "independent"})
        sampler.seed(seed, count)
        return sampler

    def _albedo(self, rays: Any) -> Any:
        hit = self.scene.ray_intersect_preliminary(rays)
        values = self._colour(hit.prim_index, hit.prim_uv.x, hit.prim_uv.y, hit.is_valid())
        return dr.select(
            hit.is_valid(),
            mitsuba().Color3f(*(values[index % len(values)] for index in range(3))),
            1.0,
        )

    def radiance(self, rays: Any, seed: int) -> Any:
        with dr.suspend_grad():
            if self.stage.light is None:
                result = self._albedo(rays)
            else:
                sampler = self._sampler(seed, dr.width(rays))
                result = self._integrator.sample(
                    dr.ADMode.Primal, self.scene, sampler, rays, None, None, True
                )[0]
            dr.eval(result)
        return result

    def backward(self, rays: Any, seed: int, radiance: Any, d_radiance: Any) -> None:
        """Replay the paths of `radiance(rays, seed)`, and add to the gradients of the colour's
        arrays.
        """
        with dr.suspend_grad():
            sampler = self._sampler(seed, dr.width(rays))
            self._integrator.sample(
                dr.ADMode.Backward, self.scene, sampler, rays, d_radiance, radiance, True
            )
            dr.eval()

    def pixels(self, pixel_rays: PixelRays, samples: int, seed: int) -> Array:
        """Return the (n, 3) mean radiance of each pixel."""
        parts = []
        step = max(RAYS_AT_ONCE // samples, 1)
        for start in range(0, len(pixel_rays.origins), step):
            rays = jittered(pixel_rays[start : start + step], samples, seed + start)
            parts.append(block_means(self.radiance(rays, seed + start), samples))
        return np.concatenate(parts)

    def render(self, camera: Camera, samples: int, seed: int = 0) -> Array:
        """Return the (H, W, 3) linear radiance."""
        rays = PixelRays.through(camera, camera.pixel_centres())
        return self.pixels(rays, samples, seed).reshape(camera.size[1], camera.size[0], 3)
