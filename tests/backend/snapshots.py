"""Unlit photographs of a patterned blob, made without a renderer."""

from dataclasses import replace

import numpy as np
import shapes
from PIL import Image
from scipy.spatial.transform import Rotation

import hktex
from hktex.sources.cameras import FROM_OPENGL, all_around
from hktex.sources.pixel_rays import PixelRays
from hktex.sources.readers.images import to_bytes
from hktex.surface.casting import Caster
from hktex.utils.arrays import unit
from hktex.utils.colour import to_linear, to_srgb

MESH = shapes.blob(10)
_WAVES = np.random.default_rng(0).normal(size=(3, 24)) * np.geomspace(2, 13, 24)
_MIXTURE = np.random.default_rng(1).normal(size=(24, 3)) * 0.05 + 0.12


def pattern(places):
    """sRGB, with edges, and dark enough to bear half a stop more."""
    return 0.45 + 0.3 * np.tanh(3 * np.sin(places @ _WAVES + np.arange(24)) @ _MIXTURE)


def cameras(count=14, size=128):
    return all_around(MESH.vertices, "Z", count, size, np.random.default_rng(0))


def light(camera):
    """(H, W, 3) linear, in front of clutter."""
    rng, rays = np.random.default_rng(0), PixelRays.through(camera, camera.pixel_centres())
    faces, weights, _ = Caster(MESH.vertices[MESH.faces]).hits(*rays.spread(4, rng))
    samples = to_linear(pattern(MESH.positions(faces, weights)))
    samples[faces < 0] = rng.random((len(faces) // 64 + 1, 3)).repeat(64, 0)[: len(faces)][
        faces < 0
    ]
    return samples.reshape(*camera.size[::-1], 4, 3).mean(2)


def view(camera, linear):
    return hktex.View(camera, to_bytes(to_srgb(linear)))


def nudged(camera, rng, degrees=1.0, share=0.005):
    to_world, (axis, way) = camera.to_world.copy(), unit(rng.normal(size=(2, 3)))
    to_world[:3, :3] = (
        Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix() @ to_world[:3, :3]
    )
    to_world[:3, 3] += share * np.linalg.norm(camera.position) * way
    return replace(camera, to_world=to_world)


def saved(folder, views):
    """As JPEG files and a transforms.json, beside the mesh."""
    frames = []
    for index, one in enumerate(views):
        Image.fromarray(one.image).save(folder / f"{index}.jpg", quality=95)
        frames.append(
            {
                "file_path": f"{index}.jpg",
                "transform_matrix": (one.camera.to_world @ FROM_OPENGL).tolist(),
            }
        )
    shapes.write_json(
        folder / "transforms.json", {"fl_x": views[0].camera.focal[0], "frames": frames}
    )
    lines = [f"v {x} {y} {z}" for x, y, z in MESH.vertices] + [
        f"f {a} {b} {c}" for a, b, c in MESH.faces + 1
    ]
    (folder / "scan.obj").write_text("\n".join(lines))
    return folder / "scan.obj"
