"""A scene as the views and the check see it: meshes with appearances, placed in one or more poses."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hktex.look.appearances import Appearance, ImageAppearance
from hktex.look.viewing import OPAQUE
from hktex.surface.casting import Caster
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, unit


class SceneMesh(NamedTuple):
    """One mesh, however often it is placed. Its arrays are (F,)."""

    name: str
    appearance: Appearance
    materials: Array  # into the scene's names of materials
    is_double_sided: Array
    is_opaque: Array


@dataclass(frozen=True)
class Scene:
    """The placed triangles of all meshes, of which there are W, have the same order in every pose."""

    meshes: dict[int, SceneMesh]
    material_names: list[str]
    poses: list[Mesh]  # in the world
    owners: Array  # (W,) each triangle's mesh
    faces: Array  # (W,) its face there
    is_mirrored: Array  # (W,) whether its front is clockwise
    up: str = "Y"
    cameras: Array = field(default_factory=lambda: np.zeros((0, 3)))  # their places
    unseen: tuple[str, ...] = ()  # the materials that no picture of it shows

    def per_triangle(self, by_mesh: dict[int, Array]) -> Array:
        """Return the (W,) values of the placed triangles, from each mesh's (F,)."""
        starts = np.zeros(max(self.meshes) + 1, np.int64)
        starts[list(by_mesh)] = np.cumsum([0, *map(len, by_mesh.values())])[:-1]
        return np.concatenate(list(by_mesh.values()))[starts[self.owners] + self.faces]

    @cached_property
    def is_double_sided(self) -> Array:
        return self.per_triangle({key: one.is_double_sided for key, one in self.meshes.items()})

    @cached_property
    def is_opaque(self) -> Array:
        return self.per_triangle({key: one.is_opaque for key, one in self.meshes.items()})

    @cached_property
    def scales(self) -> Array:
        """Return the (W,) world's lengths of a unit of each triangle's mesh, in the first pose."""
        local = {key: one.appearance.mesh for key, one in self.meshes.items()}
        areas = self.per_triangle({key: one.areas * one.scale**2 for key, one in local.items()})
        placed = self.poses[0].areas * self.poses[0].scale ** 2
        return np.sqrt(np.where(areas * placed > 0, placed / np.maximum(areas, 1e-300), 1))

    @cached_property
    def casters(self) -> list[Caster]:
        """Return each pose's hierarchy, in which double-sided triangles are never culled."""
        windings = np.where(self.is_mirrored, -1, 1) * ~self.is_double_sided
        return [Caster(pose.vertices[pose.faces], windings) for pose in self.poses]

    def front_normals(self, pose: int, triangles: Array) -> Array:
        """Return the (n, 3) geometric normals of some placed triangles' fronts."""
        normals = self.poses[pose].axes[triangles, 2]
        return np.where(self.is_mirrored[triangles, None], -normals, normals)


def scene_mesh(name: str, appearance: Appearance, first_material: int = 0) -> SceneMesh:
    """Return a double-sided mesh. Its materials are numbered from `first_material` on."""
    count = len(appearance.mesh.faces)
    centres = np.arange(count), np.full((count, 3), 1 / 3, np.float32), np.zeros(count)
    values = appearance.values(*centres)
    opacity = values.get("alpha", np.ones((count, 1))) * (1 - values.get("transmission", 0))
    materials = np.zeros(count, int)
    if isinstance(appearance, ImageAppearance):
        materials = appearance.model.face_materials
    is_double_sided = np.ones(count, bool)
    return SceneMesh(
        name, appearance, first_material + materials, is_double_sided, opacity[:, 0] > OPAQUE
    )


def scene_of(
    appearances: dict[int, Appearance],
    up: str,
    names: dict[int, str] | None = None,
    matrices: dict[int, Array] | None = None,
    posed: dict[int, Array] | None = None,
) -> Scene:
    """Return a scene in which each mesh stands once, at its (4, 4) matrix if it has one.

    `posed` may hold a mesh's (V, 3) vertices as they are shown, before its matrix.
    """
    meshes: dict[int, SceneMesh] = {}
    material_names: list[str] = []
    corners, normals, mirrored = [], [], []
    for key, appearance in appearances.items():
        meshes[key] = scene_mesh((names or {}).get(key, ""), appearance, len(material_names))
        material_names += [""] * (meshes[key].materials.max() + 1 - len(material_names))
        mesh = appearance.mesh
        if posed and key in posed:
            mesh = Mesh(posed[key], mesh.faces)
        matrix = np.asarray((matrices or {}).get(key, np.eye(4)), float)
        corners.append(mesh.vertices[mesh.faces] @ matrix[:3, :3].T + matrix[:3, 3])
        normals.append(unit(mesh.corner_normals @ np.linalg.pinv(matrix[:3, :3])))
        mirrored.append(np.full(len(mesh.faces), np.linalg.det(matrix[:3, :3]) < 0))
    vertices = np.concatenate(corners).reshape(-1, 3)
    pose = Mesh(vertices, np.arange(len(vertices)).reshape(-1, 3), np.concatenate(normals))
    counts = list(map(len, corners))
    owners = np.repeat(list(meshes), counts)
    faces = np.concatenate([np.arange(count) for count in counts])
    return Scene(meshes, material_names, [pose], owners, faces, np.concatenate(mirrored), up)
