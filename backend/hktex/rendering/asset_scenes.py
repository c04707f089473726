"""A whole glTF scene in Mitsuba, with kernels where it has them."""

from typing import Any

import drjit as dr
import numpy as np

from hktex.channels import CHANNELS
from hktex.gltf.document import Document
from hktex.gltf.kernel_meshes import KernelMesh, read_kernel_meshes
from hktex.gltf.scene import read_parts
from hktex.gltf.to_model import scene_model
from hktex.rendering.material import Inputs
from hktex.rendering.pictures import linear_constants, staged
from hktex.rendering.scene import Scene
from hktex.rendering.source_lookup import source_lookup
from hktex.rendering.texture import Lookup, channel_lookup, loaded, normal_lookup
from hktex.rendering.variant import floats, mitsuba
from hktex.sources.model import SourceModel
from hktex.utils.arrays import Array
from hktex.utils.malformed import reading


def _inputs(model: SourceModel, also: set[str]) -> tuple[list[str], Inputs]:
    """Return the channels that vary, and the linear values of the others."""
    groups, constants = model.survey()
    varying = [name for name in CHANNELS if name in also or name in groups]
    return varying, linear_constants(constants)


def source_scene(model: SourceModel, light: Array | None) -> Scene:
    varying, inputs = _inputs(model, set())
    return staged(
        model.mesh, model.up, inputs | {name: source_lookup(model, name) for name in varying}, light
    )


class _Kernels:
    """These are one mesh's kernels, on the faces of the scene that show them."""

    def __init__(self, kernels: KernelMesh, faces: Array, primitives: Array) -> None:
        """Take, for each face of the scene, the texture's face and the primitive's number or -1."""
        self.kernels = kernels
        self._primitives = primitives
        self._faces = mitsuba().UInt32(faces.astype(np.uint32))
        self._table = loaded(kernels.texture.table, kernels.texture.instancing)

    def over(self, beneath: Lookup, name: str, model: SourceModel, outlines: bool) -> Lookup:
        mi = mitsuba()
        texture = self.kernels.texture
        table = self._table
        scales = floats(
            np.array([*(given.get(name, -1) for given in self.kernels.channels), -1])[
                self._primitives
            ]
        )
        is_normal = name in texture.layout.vector_names
        shown = channel_lookup(table, texture.mesh, texture.layout, name, outlines)

        def own(face: Any, x: Any, y: Any, active: Any) -> list[Any]:
            there = dr.gather(mi.UInt32, self._faces, face, active)
            return (
                table.evaluate(there, x, y, active, texture.columns(name))
                if is_normal
                else shown(there, x, y, active)
            )

        placed = normal_lookup(own, model.mesh) if is_normal else own

        def lookup(face: Any, x: Any, y: Any, active: Any) -> list[Any]:
            scale = dr.gather(mi.Float, scales, face, active)
            pairs = zip(
                placed(face, x, y, (scale >= 0) & active),
                beneath(face, x, y, (scale < 0) & active),
                strict=True,
            )
            return [dr.select(scale >= 0, ours * scale, theirs) for ours, theirs in pairs]

        return lookup


def asset_scene(document: Document, light: Array | None, outlines: bool = False) -> Scene:
    with reading(document.path):
        model = scene_model(document, True)
        meshes = read_kernel_meshes(document)
        parts = read_parts(document)
    layers = []
    ends = np.cumsum([part.face_count for part in parts])
    for index, kernels in meshes.items():
        faces = np.zeros(ends[-1], int)
        primitives = np.full(ends[-1], -1)
        own = [(part, end) for part, end in zip(parts, ends, strict=True) if part.mesh == index]
        for number, (part, end) in enumerate(own):
            span = slice(end - part.face_count, end)
            number = number % len(kernels.primitives)
            faces[span] = np.tile(kernels.faces[kernels.spans[number]], len(part.matrices))
            primitives[span] = number
        layers.append(_Kernels(kernels, faces, primitives))
    varying, inputs = _inputs(
        model, {name for kernels in meshes.values() for given in kernels.channels for name in given}
    )
    for name in varying:
        lookup = source_lookup(model, name)
        for layer in layers:
            if any(name in given for given in layer.kernels.channels):
                lookup = layer.over(lookup, name, model, outlines and name == "colour")
        inputs[name] = lookup
    return staged(model.mesh, model.up, inputs, light)
