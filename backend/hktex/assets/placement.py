"""What each mesh of a scene needs to know of the others: how it is seen."""

from typing import NamedTuple

import numpy as np

from hktex.gltf.document import Document, at
from hktex.gltf.scene import Part, placed_triangles, read_parts
from hktex.surface.mesh import Mesh
from hktex.surface.visibility import visibility
from hktex.utils.arrays import Array


class Placement(NamedTuple):
    diagonal: float  # of the scene, in the units of the mesh's largest instance
    area: float  # of that instance, as a share of the scene's
    seen: Array  # for each triangle of its primitives, in its most visible instance


def _is_opaque(document: Document, part: Part) -> bool:
    material = {} if part.material is None else document.entry("materials", part.material)
    transmission = at(material, "extensions.KHR_materials_transmission.transmissionFactor", 0)
    return material.get("alphaMode", "OPAQUE") == "OPAQUE" and transmission == 0


def placements(document: Document) -> dict[int, Placement]:
    """Return the placement of each mesh that is in the scene."""
    parts = read_parts(document)
    if not parts:
        return {}
    scene = Mesh(*placed_triangles(document, parts))
    counts = [part.face_count for part in parts]
    seen = visibility(scene, np.repeat([_is_opaque(document, part) for part in parts], counts), "Y")
    diagonal = float(np.linalg.norm(np.ptp(scene.vertices, axis=0)))
    cuts = np.cumsum(counts)[:-1]
    by_mesh: dict[int, dict[int, list[Array]]] = {}
    scales: dict[int, float] = {}
    for part, *faces in zip(parts, np.split(seen, cuts), np.split(scene.areas, cuts), strict=True):
        instances = np.reshape(faces, (2, len(part.matrices), -1))
        by_mesh.setdefault(part.mesh, {}).setdefault(id(part.attributes), []).append(
            instances.max(1)
        )
        scale = np.linalg.norm(part.matrices[:, :3, :3], axis=(1, 2)).max() / 3**0.5
        scales[part.mesh] = max(scales.get(part.mesh, 1e-30), float(scale))
    found = {}
    for mesh, primitives in by_mesh.items():
        shown, areas = np.hstack([np.max(nodes, 0) for nodes in primitives.values()])
        found[mesh] = Placement(diagonal / scales[mesh], float(areas.sum()), shown)
    return found
