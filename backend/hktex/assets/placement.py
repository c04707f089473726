"""Work out how each mesh of a scene is seen: how large, how often, and how much of it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hktex.assets.decals import coarsest_steps
from hktex.assets.precision import COARSEST_STEP
from hktex.fitting.quality.look import closer_views
from hktex.gltf.document import Document, at
from hktex.gltf.scene import Part, placed_triangles, read_parts
from hktex.surface.mesh import Mesh
from hktex.surface.visibility import visibility
from hktex.utils.arrays import Array

# A figure rests with its limbs spread. In motion it is more compact, and is framed this much closer.
POSED_VIEW = 0.78


class Placement(NamedTuple):
    """A placement sums up all the instances of one mesh."""

    diagonal: float  # the length that spans its view, in the units of its largest instance
    area: float  # as a share of the scene's
    seen: Array  # (F,) each triangle's share of the pixels over its share of the area
    world_diagonal: float  # the length that spans its view, in the scene's units
    coarsest_step: float  # that keeps its decals off their ground, in the units of `diagonal`


def _is_opaque(document: Document, part: Part) -> bool:
    material = {} if part.material is None else document.entry("materials", part.material)
    transmission = at(material, "extensions.KHR_materials_transmission.transmissionFactor", 0)
    return material.get("alphaMode", "OPAQUE") == "OPAQUE" and transmission == 0


def _size(document: Document, parts: list[Part]) -> tuple[float, float]:
    """Return the diagonal of one mesh's parts in its own units, and its largest scale."""
    primitives = {id(part.attributes): part for part in parts}.values()
    positions = [document.accessor(part.attributes["POSITION"], part.rows) for part in primitives]
    diagonal = np.linalg.norm(np.ptp(np.concatenate(positions).astype(float), axis=0))
    scale = max(np.linalg.norm(part.matrices[:, :3, :3], axis=(1, 2)).max() for part in parts)
    return float(diagonal), max(float(scale) / 3**0.5, 1e-30)


def placements(document: Document, pixels: int) -> dict[int, Placement]:
    """Return the placement of each mesh that is in the scene, for a view of so many pixels."""
    parts = read_parts(document)
    if not parts:
        return {}
    scene = Mesh(*placed_triangles(document, parts))
    counts = [part.face_count for part in parts]
    seen = visibility(scene, np.repeat([_is_opaque(document, part) for part in parts], counts), "Y")
    scene_diagonal = float(np.linalg.norm(np.ptp(scene.vertices, axis=0)))

    # By mesh and primitive: each triangle's area and pixels, as (2, F), summed over its instances.
    sums: dict[int, dict[int, Array]] = defaultdict(dict)
    parts_of: dict[int, list[Part]] = defaultdict(list)
    by_part = np.hsplit(np.stack([scene.areas, scene.areas * seen]), np.cumsum(counts)[:-1])
    for part, shares in zip(parts, by_part, strict=True):
        total = shares.reshape(2, len(part.matrices), -1).sum(1)
        primitive = id(part.attributes)
        sums[part.mesh][primitive] = sums[part.mesh].get(primitive, 0) + total
        parts_of[part.mesh].append(part)

    diagonals, scales = np.array([_size(document, own) for own in parts_of.values()]).T
    instances = [sum(len(part.matrices) for part in parts_of[m]) / len(sums[m]) for m in parts_of]
    views = scene_diagonal * closer_views(diagonals * scales / scene_diagonal, np.array(instances))
    if document.json.get("skins") and document.json.get("animations"):
        views *= POSED_VIEW
    numbers = {mesh: number for number, mesh in enumerate(parts_of)}
    owners = np.repeat([numbers[part.mesh] for part in parts], counts)
    sides = views / pixels
    steps = coarsest_steps(scene, owners, seen, sides, COARSEST_STEP * sides)
    found = {}
    for mesh, view, scale, step in zip(parts_of, views, scales, steps, strict=True):
        areas, shown = np.hstack(list(sums[mesh].values()))
        found[mesh] = Placement(
            diagonal=float(view / scale),
            area=float(areas.sum()),
            seen=shown / (areas + 1e-30),
            world_diagonal=float(view),
            coarsest_step=float(step / scale),
        )
    return found
