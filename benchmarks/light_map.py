"""The rival of baked light: the same denoised bake as an AVIF light map, with its UVs."""

from pathlib import Path

import DracoPy
import numpy as np

from hktex.assets.images import coding
from hktex.assets.light.bake import LightBake
from hktex.assets.light.planning import LightPlan
from hktex.gltf.document import Document
from hktex.gltf.light import read_lighting
from hktex.gltf.scene import read_parts
from hktex.look.documents import document_scene
from hktex.sources.lookup import look_up
from hktex.sources.mipmaps import Pyramids
from hktex.sources.readers.images import decode_image
from hktex.surface.casting import Caster
from hktex.utils.arrays import groups_of, unit
from hktex.utils.colour import psnr

RAYS = 30_000  # from each place
UV_BITS = 12
SCALES = 1, 0.7, 0.5, 0.35


def uv_bytes(plan: LightPlan) -> int:
    """Return what Draco takes more for the receivers with UVs than without."""
    count = len(plan.nodes)
    points, faces = plan.corners[:count].reshape(-1, 3), np.arange(3 * count).reshape(-1, 3)
    uvs = {"tex_coord": plan.uvs[:count].reshape(-1, 2).astype(float)}
    settings = {
        "quantization_bits": 10,
        "compression_level": 10,
        "tex_coord_quantization_bits": UV_BITS,
    }
    return len(DracoPy.encode(points, faces, **settings, **uvs)) - len(
        DracoPy.encode(points, faces, **settings)
    )


def compare(glb: Path, bake_file: Path, eyes: list) -> tuple[float, int, float]:
    """Return our light's PSNR against the bake, its bytes, and the light map's at that PSNR."""
    document, stored = Document(glb), np.load(bake_file)
    lighting = read_lighting(document)
    plan = LightPlan(*(stored[name] for name in LightPlan._fields))
    atlas = LightBake(plan, stored["light"], lighting.root).encoded
    rng = np.random.default_rng(0)
    origins = np.repeat([eye for eye, _ in eyes], RAYS, 0)
    ways = unit(np.repeat([way for _, way in eyes], RAYS, 0)) + rng.uniform(
        -0.5, 0.5, origins.shape
    )

    scene, parts = document_scene(document, Pyramids()), read_parts(document)
    hits = scene.casters[0].hits(origins, ways)
    nodes = np.repeat([one.node_index for one in parts], [one.face_count for one in parts])[
        hits.faces
    ]
    baked = Caster(plan.corners[: len(plan.nodes)]).hits(origins, ways)
    is_seen = (hits.faces >= 0) & (baked.faces >= 0) & (plan.nodes[baked.faces] == nodes)
    ours = np.zeros((len(ways), 3))
    for node, rows in groups_of(np.where(is_seen, nodes, -1)):
        if node >= 0:
            ours[rows] = lighting.textures[node].sample(
                scene.faces[hits.faces[rows]], hits.barycentrics[rows]
            )

    def read(image: np.ndarray) -> np.ndarray:
        points = baked.faces[is_seen], baked.barycentrics[is_seen]
        return look_up(np.ascontiguousarray(image), plan.uvs, ("clamp", "clamp"), False, *points)[
            :, :3
        ]

    wanted = read(atlas)
    reached = psnr(float(((ours[is_seen] - wanted) ** 2).mean()))
    sizes = [np.inf]
    for scale in SCALES:
        small = coding.resized(atlas, (round(scale * len(atlas)),) * 2, False)
        for quality in coding.QUALITIES["avif"]:
            data = coding.encode(small, "avif", quality, carefully=True)
            if (
                psnr(float(((read(decode_image(data, "light")[::-1]) - wanted) ** 2).mean()))
                >= reached
            ):
                sizes.append(len(data))
                break
    our_bytes = sum(len(texture.to_bytes()) for texture in lighting.textures.values())
    return reached, our_bytes, min(sizes) + uv_bytes(plan)
