"""A glTF document as a scene of the check, with whatever kernels it holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.gltf.document import Document, at
from hktex.gltf.kernel_meshes import KernelMesh, joint_mesh, read_kernel_meshes
from hktex.gltf.posing import at_moment, posed_triangles
from hktex.gltf.primitives import read_primitive
from hktex.gltf.scene import Part, materials_of, read_parts, scene_matrices, surfaces_of
from hktex.gltf.to_model import mesh_model
from hktex.look.appearances import Appearance, ImageAppearance, KernelAppearance
from hktex.look.scene import Scene, SceneMesh
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.surface.mesh import Mesh
from hktex.texture import Texture
from hktex.utils.arrays import Array, unit
from hktex.utils.malformed import reading

MOMENTS = 0.5, 0.2, 0.8  # of an animation, at which a model is looked at
MOST_POSED_TRIANGLES = 400_000  # of all further poses together


def _is_opaque(material: dict[str, Any]) -> bool:
    transmission = at(material, "extensions.KHR_materials_transmission.transmissionFactor", 0)
    return material.get("alphaMode", "OPAQUE") == "OPAQUE" and transmission == 0


def _scene_mesh(
    document: Document,
    index: int,
    pyramids: Pyramids,
    model: SourceModel | None,
    kernels: KernelMesh | None,
) -> SceneMesh:
    entries = surfaces_of(document, index)
    primitives = [read_primitive(document, entry) for entry in entries]
    numbers = np.repeat(np.arange(len(entries)), [len(one.faces) for one in primitives])
    if model is None:
        try:
            mesh = joint_mesh(primitives)
        except HKTexError:
            # No ray hits a mesh without area, so any triangles will do for its appearance.
            mesh = Mesh(np.eye(3), np.tile(np.arange(3), (len(numbers), 1)))
        model = mesh_model(document, entries, mesh)
    images = ImageAppearance(model, pyramids)
    appearance: Appearance = images
    if kernels is not None:
        appearance = KernelAppearance(
            images, kernels.texture, kernels.faces, numbers, kernels.channels
        )
    without = len(document.json.get("materials", ()))
    indices = [entry.get("material", without) for entry in entries]
    known: list[dict[str, Any]] = [*document.json.get("materials", ()), {}]
    materials = [known[index] for index in indices]
    return SceneMesh(
        name=str(document.entry("meshes", index).get("name", f"mesh {index}")),
        appearance=appearance,
        materials=np.array(indices)[numbers],
        is_double_sided=np.array([bool(one.get("doubleSided")) for one in materials])[numbers],
        is_opaque=np.array([_is_opaque(one) for one in materials])[numbers],
    )


def _pose(document: Document, is_mirrored: Array) -> Mesh:
    vertices, faces, normals = posed_triangles(document)
    corners = vertices[faces]
    flat = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    flat[is_mirrored] *= -1
    # glTF shades a primitive without normals flat.
    given = normals[faces]
    return Mesh(vertices, faces, np.where(given.any(2, keepdims=True), given, flat[:, None]))


def _poses(document: Document, is_mirrored: Array) -> list[Mesh]:
    """Return the scene at a few moments, spread over its animations, or else at rest."""
    clips = len(document.json.get("animations", ()))
    count = min(len(MOMENTS), 1 + MOST_POSED_TRIANGLES // len(is_mirrored)) if clips else 0
    poses = []
    for number in range(count):
        posed = at_moment(document, number * clips // count, MOMENTS[number])
        try:
            poses.append(_pose(posed, is_mirrored))
        except HKTexError:
            continue  # at this moment, everything is scaled to nothing
    return poses or [_pose(document, is_mirrored)]


def _unseen_materials(document: Document, parts: list[Part], names: list[str]) -> tuple[str, ...]:
    """Return the materials of variants, of other scenes, and of points and lines."""
    entries = (entry for mesh in document.json["meshes"] for entry in mesh["primitives"])
    used = {index for entry in entries for index in materials_of(entry)}
    return tuple(names[index] for index in sorted(used - {part.material for part in parts}))


def document_scene(
    document: Document,
    pyramids: Pyramids,
    models: Mapping[int, SourceModel] | None = None,
    known: Mapping[int, Texture] | None = None,
) -> Scene:
    """Return a document's scene.

    `models` give some meshes other materials, on the same triangles. `known` are textures that need
    not be decoded again if the document holds their very bytes.
    """
    with reading(document.path):
        parts = read_parts(document)
        if not parts:
            raise HKTexError(f'The scene of "{document.path.name}" has no triangles.')
        kernels = read_kernel_meshes(document, known)
        meshes = {
            index: _scene_mesh(
                document, index, pyramids, (models or {}).get(index), kernels.get(index)
            )
            for index in dict.fromkeys(part.mesh for part in parts)
        }
        materials = enumerate(document.json.get("materials", ()))
        names = [str(material.get("name", index)) for index, material in materials]
        is_mirrored = np.concatenate(
            [
                (np.linalg.det(part.matrices[:, :3, :3]) < 0).repeat(len(part.faces))
                for part in parts
            ]
        )
        faces = [
            np.tile(part.first_face + np.arange(len(part.faces)), len(part.matrices))
            for part in parts
        ]
        cameras = [
            matrix[:3, 3]
            for node, matrix in scene_matrices(document).items()
            if "camera" in document.entry("nodes", node)
        ]
        return Scene(
            meshes=meshes,
            material_names=[*names, ""],
            poses=_poses(document, is_mirrored),
            owners=np.repeat([part.mesh for part in parts], [part.face_count for part in parts]),
            faces=np.concatenate(faces),
            is_mirrored=is_mirrored,
            cameras=np.reshape(cameras, (-1, 3)),
            unseen=_unseen_materials(document, parts, names),
        )
