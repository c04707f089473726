"""A glTF scene as one mesh with materials. Triangles keep the order of the nodes and primitives."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import CHANNELS
from hktex.errors import HKTexError
from hktex.sources.model import Layer, SourceModel
from hktex.sources.readers.gltf_data import Document
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_TRIANGLES, check_limit

TRIANGLES, STRIP, FAN = 4, 5, 6
NEAREST = 9728
_PBR = "pbrMetallicRoughness"
_WRAPS = {10497: "repeat", 33071: "clamp", 33648: "mirror"}


class _Primitive(NamedTuple):
    vertices: Array
    faces: Array
    attributes: dict[str, int]
    material: int | None


def _at(holder: Any, path: str, default: Any = None) -> Any:
    for key in path.split("."):
        holder = (holder or {}).get(key)
    return default if holder is None else holder


def _local_matrix(node: dict[str, Any]) -> Array:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    x, y, z, w = np.divide(rotation := node.get("rotation", [0, 0, 0, 1]), np.linalg.norm(rotation))
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    matrix = np.eye(4)
    matrix[:3, :3] = (np.eye(3) + 2 * w * cross + 2 * cross @ cross) * node.get("scale", [1, 1, 1])
    matrix[:3, 3] = node.get("translation", [0, 0, 0])
    return matrix


def _placed_meshes(root: dict[str, Any]) -> Iterator[tuple[int, Array]]:
    if not root.get("scenes"):
        yield from ((index, np.eye(4)) for index in range(len(root.get("meshes", []))))
        return
    seen = set()
    pending = [
        (index, np.eye(4))
        for index in reversed(root["scenes"][root.get("scene", 0)].get("nodes", []))
    ]
    while pending:
        index, parent = pending.pop()
        if index in seen:
            raise ValueError(f"node {index} has two parents")
        seen.add(index)
        node = root["nodes"][index]
        matrix = parent @ _local_matrix(node)
        if "mesh" in node:
            yield node["mesh"], matrix
        pending += [(child, matrix) for child in reversed(node.get("children", []))]


def _triangles(indices: Array, mode: int) -> Array:
    if mode == TRIANGLES:
        return indices[: len(indices) // 3 * 3].reshape(-1, 3)
    step = np.arange(max(len(indices) - 2, 0))
    if mode == FAN:
        return indices[np.stack([step + 1, step + 2, 0 * step], 1)]
    return indices[np.stack([step, step + 1 + step % 2, step + 2 - step % 2], 1)]


def _primitives(document: Document) -> list[_Primitive]:
    found, total = [], 0
    for index, matrix in _placed_meshes(document.json):
        for primitive in document.json["meshes"][index]["primitives"]:
            mode = primitive.get("mode", TRIANGLES)
            attributes = primitive["attributes"]
            if mode not in (TRIANGLES, STRIP, FAN) or "POSITION" not in attributes:
                continue
            vertices = document.accessor(attributes["POSITION"]) @ matrix[:3, :3].T + matrix[:3, 3]
            indexed = "indices" in primitive
            indices = (
                document.accessor(primitive["indices"])[:, 0]
                if indexed
                else np.arange(len(vertices))
            )
            if indices.max(initial=0) >= len(vertices):
                raise ValueError(f"a triangle of mesh {index} uses a vertex that is not there")
            faces = _triangles(indices.astype(np.int64), mode)
            total += len(faces)
            check_limit(total, MAX_TRIANGLES, "triangles")
            found.append(_Primitive(vertices, faces, attributes, primitive.get("material")))
    return found


class _Materials:
    """Turns glTF materials into layers over the corners of all primitives."""

    def __init__(self, document: Document, primitives: list[_Primitive]) -> None:
        self._document, self._primitives = document, primitives
        self._corners: dict[Any, Array] = {}
        self.uv_bytes = 0

    def _attribute(self, name: str, width: int) -> Array:
        if name not in self._corners:
            parts = []
            for primitive in self._primitives:
                values = np.ones((len(primitive.vertices), width), np.float32)
                if name in primitive.attributes:
                    stored = self._document.accessor(primitive.attributes[name])
                    values[:, : stored.shape[1]] = stored
                    self.uv_bytes += stored.nbytes
                parts.append(values[primitive.faces])
            self._corners[name] = np.concatenate(parts)
        return self._corners[name]

    def uvs(self, info: dict[str, Any], material: int | None) -> Array:
        transform = info.get("extensions", {}).get("KHR_texture_transform", {})
        name = f"TEXCOORD_{transform.get('texCoord', info.get('texCoord', 0))}"
        if any(
            primitive.material == material and name not in primitive.attributes
            for primitive in self._primitives
        ):
            raise ValueError(f"material {material} has a texture, but its mesh has no {name}")
        key = name, str(transform)
        if key not in self._corners:
            angle = transform.get("rotation", 0)
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            uvs = (
                self._attribute(name, 2) * transform.get("scale", [1, 1])
            ) @ turn + transform.get("offset", [0, 0])
            self._corners[key] = (uvs * [1, -1] + [0, 1]).astype(np.float32)
        return self._corners[key]

    def _layer(
        self, material: int | None, info: Any, columns: slice, factor: list[float], **extra: Any
    ) -> Layer:
        if info is None:
            return Layer(tuple(map(float, factor)), **extra)
        root = self._document.json
        texture = root["textures"][info["index"]]
        sampler = root["samplers"][texture["sampler"]] if "sampler" in texture else {}
        sources = [
            holder["source"]
            for holder in (texture, *texture.get("extensions", {}).values())
            if "source" in holder
        ]
        return Layer(
            tuple(map(float, factor)),
            self._document.image(sources[0])[::-1, :, columns],
            self.uvs(info, material),
            srgb=len(factor) == 3,
            wrap=(_WRAPS[sampler.get("wrapS", 10497)], _WRAPS[sampler.get("wrapT", 10497)]),
            nearest=sampler.get("magFilter") == NEAREST,
            **extra,
        )

    def layers(self, index: int | None) -> dict[str, Layer]:
        material: Any = {_PBR: {"metallicFactor": 0}}
        material = material if index is None else self._document.json["materials"][index]
        if glossy := _at(material, "extensions.KHR_materials_pbrSpecularGlossiness"):
            material = material | {
                _PBR: {
                    "baseColorTexture": glossy.get("diffuseTexture"),
                    "baseColorFactor": glossy.get("diffuseFactor", [1] * 4),
                    "metallicFactor": 0,
                    "roughnessFactor": 1 - glossy.get("glossinessFactor", 1),
                }
            }
        tinted = any(
            primitive.material == index and "COLOR_0" in primitive.attributes
            for primitive in self._primitives
        )
        mode, layers = material.get("alphaMode", "OPAQUE"), {}
        for name, channel in CHANNELS.items():
            if name == "alpha" and mode == "OPAQUE":
                continue
            slot = channel.gltf
            extra: dict[str, Any] = {}
            columns = slice(slot.first_column, slot.first_column + channel.width)
            factors = np.ravel(_at(material, slot.factor, [slot.default_factor] * 4))
            if tinted and slot.texture == CHANNELS["colour"].gltf.texture:
                extra["tint"] = self._attribute("COLOR_0", 4)[..., columns]
            if name == "alpha" and mode == "MASK":
                extra["cutoff"] = material.get("alphaCutoff", 0.5)
            factor = factors[slot.first_factor :][: channel.width].tolist()
            layers[name] = self._layer(index, _at(material, slot.texture), columns, factor, **extra)
        return layers


def read_gltf(path: Path, with_materials: bool) -> SourceModel:
    document = Document(path)
    primitives = _primitives(document)
    if not primitives:
        raise HKTexError(f'"{path.name}" has no triangles.')
    starts = np.cumsum([0] + [len(primitive.vertices) for primitive in primitives])
    vertices = np.concatenate([primitive.vertices for primitive in primitives]).astype(np.float32)
    faces = np.concatenate(
        [primitive.faces + start for primitive, start in zip(primitives, starts, strict=False)]
    )
    mesh = Mesh(vertices, faces)
    used = list(dict.fromkeys(primitive.material for primitive in primitives))
    face_materials = np.repeat(
        [used.index(primitive.material) for primitive in primitives],
        [len(primitive.faces) for primitive in primitives],
    )
    reader = _Materials(document, primitives)
    if not with_materials:
        has_uvs = all("TEXCOORD_0" in primitive.attributes for primitive in primitives)
        return SourceModel.bare(mesh, "Y", reader.uvs({}, None) if has_uvs else None)
    materials = [reader.layers(index) for index in used]
    return SourceModel(mesh, face_materials, materials, document.image_bytes + reader.uv_bytes, "Y")
