"""Find the things in a scene that are looked at on their own, and from how close."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hktex.look.appearances import ImageAppearance
from hktex.look.scene import Scene, SceneMesh
from hktex.look.settings import LOOK
from hktex.sources.mipmaps import texel_densities
from hktex.utils.arrays import Array, groups_of, row_numbers

# Under this part of its whole, a thing is a leftover or was hidden by scaling, and nobody zooms in.
LEAST_SIZE = 1e-4


def _dense_islands(scene_mesh: SceneMesh) -> Array:
    """Mark the (F,) faces whose island has far denser texels than most of its material."""
    appearance = scene_mesh.appearance
    mesh = appearance.mesh
    is_dense = np.zeros(len(mesh.faces), bool)
    if not isinstance(appearance, ImageAppearance):
        return is_dense
    edges = mesh.faces[:, :2].ravel(), mesh.faces[:, 1:].ravel()
    graph = sparse.coo_array((np.ones(len(edges[0])), edges), (len(mesh.vertices),) * 2)
    islands = connected_components(graph, directed=False)[1][mesh.faces[:, 0]]
    for material, faces in groups_of(appearance.model.face_materials):
        layer = appearance.model.materials[material].get("colour")
        if layer is None or layer.uvs is None or layer.image is None:
            continue
        areas = mesh.areas[faces] + 1e-30
        densities = texel_densities(mesh.frames[faces], layer.uvs[faces], (1, 1))
        logarithms = np.log(np.nan_to_num(densities).clip(1e-6, 1e12))
        own = np.unique(islands[faces], return_inverse=True)[1]
        by_island = np.bincount(own, areas * logarithms) / np.bincount(own, areas)
        usual = np.average(logarithms, weights=areas)
        is_dense[faces] = by_island[own] > usual + np.log(LOOK.part_density)
    return is_dense


def _diagonal(points: Array) -> float:
    return float(np.linalg.norm(np.ptp(points.reshape(-1, 3), axis=0)))


def find_parts(scene_mesh: SceneMesh) -> tuple[Array, Array]:
    """Return the (F,) part that each face is in, and the parts' sizes in the mesh's units.

    Part 0 is the body. The others are small, and have a material or a density of texels of their
    own, as a prop has that was joined to its ground.
    """
    mesh = scene_mesh.appearance.mesh
    parts = np.zeros(len(mesh.faces), np.int32)
    sizes = [_diagonal(mesh.vertices)]
    for _, faces in groups_of(row_numbers([scene_mesh.materials, _dense_islands(scene_mesh)])):
        # Scattered pieces count as one thing of their joint area.
        gathered = 2 * mesh.scale * np.sqrt(mesh.areas[faces].sum())
        size = min(_diagonal(mesh.vertices[mesh.faces[faces]]), gathered)
        if LEAST_SIZE * sizes[0] < size < LOOK.part_size * sizes[0]:
            parts[faces] = len(sizes)
            sizes.append(size)
    return parts, np.array(sizes)


def closer_views(sizes: Array, counts: Array) -> Array:
    """Return (M,) factors, at most 1, on the length that spans the view of each of M objects.

    A prop on a large floor is looked at from closer than the floor is. So an object and all that
    are not much larger must together span a part of the view. `sizes` are their diagonals, against
    the scene's, and `counts` say how often each is there.
    """
    order = np.argsort(sizes)
    squares = np.cumsum((counts * sizes**2)[order])
    last_peer = np.searchsorted(sizes[order], LOOK.peer_size * sizes, "right") - 1
    closer = np.minimum(np.sqrt(squares[last_peer]) / LOOK.least_view_share, 1)
    return np.where(sizes < LEAST_SIZE, 1, closer)


class Objects:
    """Number the parts of all a scene's meshes, which are its M objects."""

    def __init__(self, scene: Scene) -> None:
        found = {key: find_parts(mesh) for key, mesh in scene.meshes.items()}
        counts = [len(sizes) for _, sizes in found.values()]
        firsts = dict(zip(found, np.cumsum([0, *counts]).tolist(), strict=False))
        self.by_face = {key: firsts[key] + parts for key, (parts, _) in found.items()}
        self.by_triangle = scene.per_triangle(self.by_face)
        self.meshes = np.repeat(list(found), counts)  # (M,)
        self.bodies = firsts  # each mesh's first object

        # For each mesh: the scale of its largest instance, and the count of its instances.
        self.scales: dict[int, float] = {}
        instances = {}
        areas = scene.poses[0].areas + 1e-30
        for key, rows in groups_of(scene.owners):
            instances[key] = len(rows) // len(self.by_face[key])
            scales = scene.scales[rows]
            self.scales[key] = float(
                np.quantile(scales, 0.9, weights=areas[rows], method="inverted_cdf")
            )
        self.sizes = np.concatenate([sizes * self.scales[key] for key, (_, sizes) in found.items()])
        self.counts = np.repeat([instances[key] for key in found], counts)
