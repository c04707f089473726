"""Meshes whose look does not come from the document's materials: simplified ones, and Blender's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.gltf.kernel_meshes import face_ranges, joint_mesh
from hktex.gltf.primitives import Primitive
from hktex.look.viewing import Viewing
from hktex.sources.layers import Layer
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.arrays import Array


def relisted(source: SourceModel, places: Array) -> SourceModel:
    """Return a model's materials for its triangles in another order. Its mesh is left as it is.

    `places` holds each new corner, (F, 3), as 3 x face + corner among the old ones.
    """
    moved: dict[int, Array] = {}

    def laid(layer: Layer) -> Layer:
        members: dict[str, Any] = {}
        for name in ("uvs", "tint", "tangents"):
            if (values := getattr(layer, name)) is not None:
                if id(values) not in moved:
                    moved[id(values)] = values.reshape(-1, values.shape[2])[places]
                members[name] = moved[id(values)]
        return replace(layer, **members)

    materials = [{name: laid(layer) for name, layer in one.items()} for one in source.materials]
    face_materials = source.face_materials[places[:, 0] // 3]
    return replace(source, face_materials=face_materials, materials=materials)


class MeshOverride(NamedTuple):
    """This takes the place of one of a document's meshes. All its materials get kernels."""

    primitives: list[Primitive]
    source: SourceModel  # on their triangles
    viewing: Viewing | None = None  # of its triangles, if they are new ones
    # Kernels that show the source already, and the (F,) face of theirs that each triangle is.
    kernels: tuple[Texture, Array] | None = None

    def laid_on(self, primitives: list[Primitive], corners: list[Array]) -> SourceModel:
        """Return the source on the same triangles, once they are rounded and in another order."""
        firsts = [3 * faces[0] for faces in face_ranges(self.primitives)]
        places = np.concatenate([own + first for own, first in zip(corners, firsts, strict=True)])
        return replace(relisted(self.source, places), mesh=joint_mesh(primitives))
