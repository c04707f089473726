"""Open the kernels of a GLB with the extension HKTEX_kernels (docs/gltf.md)."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hktex.codec import container
from hktex.gltf.document import KERNELS, Document, at
from hktex.gltf.primitives import Primitive, read_primitive
from hktex.gltf.scene import surfaces_of
from hktex.gltf.writer import GlbWriter, put
from hktex.surface.mesh import Mesh
from hktex.texture import Texture, decode
from hktex.utils.arrays import Array
from hktex.utils.malformed import Malformed

EXTENSION = f"extensions.{KERNELS}"


class KernelMesh(NamedTuple):
    texture: Texture
    primitives: list[Primitive]
    channels: list[dict[str, float]]  # for each primitive, those that it shows, and their scales
    faces: Array  # for each triangle of the primitives, the texture's face

    @property
    def spans(self) -> list[slice]:
        ends = np.cumsum([0, *(len(primitive.faces) for primitive in self.primitives)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))


def has_kernels(document: Document) -> bool:
    return KERNELS in document.json.get("extensionsUsed", ())


def face_ranges(primitives: list[Primitive]) -> list[Array]:
    """Return the faces that each primitive has in the mesh of them all."""
    counts = [len(primitive.faces) for primitive in primitives]
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def joint_mesh(primitives: list[Primitive], order: Array | slice = slice(None)) -> Mesh:
    """Return a mesh of the primitives' triangles, one after the other or in another order."""
    starts = np.cumsum([0, *(len(primitive.positions) for primitive in primitives)])
    faces = np.concatenate(
        [primitive.faces + start for primitive, start in zip(primitives, starts, strict=False)]
    )
    normals = np.concatenate([primitive.corner_normals() for primitive in primitives])
    return Mesh(
        np.concatenate([primitive.positions for primitive in primitives]),
        faces[order],
        normals[order],
    )


def positions_hash(texture: Texture) -> str:
    corners = texture.mesh.vertices[texture.mesh.faces].astype("<f4")
    return hashlib.sha256(corners.tobytes()).hexdigest()[:12]


def attach_kernels(writer: GlbWriter, mesh: int, texture: Texture) -> None:
    """Store a texture on a mesh, with the hash of the exact positions, by which a reader can skip
    the slower proof.
    """
    members = {"bufferView": writer.view(texture.to_bytes()), "positions": positions_hash(texture)}
    put(writer.json["meshes"][mesh], EXTENSION, members)


def kernel_files(document: Document) -> dict[int, bytes]:
    """Return the .hktex file of each mesh that has one."""
    meshes = enumerate(document.json.get("meshes", []))
    return {
        index: bytes(document.view(given["bufferView"]))
        for index, mesh in meshes
        if (given := at(mesh, EXTENSION))
    }


def _is_same(texture: Texture, data: bytes, mesh: Mesh | None) -> bool:
    if mesh is None or texture.to_bytes() != data:
        return False
    return np.array_equal(texture.mesh.vertices[texture.mesh.faces], mesh.vertices[mesh.faces])


def read_kernel_meshes(
    document: Document, known: Mapping[int, Texture] | None = None
) -> dict[int, KernelMesh]:
    """Open each mesh's kernels. A `known` texture serves if it has the same bytes and triangles."""
    found = {}
    for index, data in kernel_files(document).items():
        entry = document.entry("meshes", index)
        entries = surfaces_of(document, index)
        name = f'The texture of mesh "{entry.get("name", index)}"'
        primitives = [read_primitive(document, one) for one in entries]
        faces = in_order = np.arange(sum(len(primitive.faces) for primitive in primitives))
        if (order := at(entry, EXTENSION + ".faces")) is not None:
            faces = document.accessor(order)[:, 0].astype(np.int64)
        if not np.array_equal(np.sort(faces), in_order):
            raise Malformed(f"the faces of mesh {index} do not match those of its kernels")
        mesh = (
            None if container.unpack(data, name).mesh else joint_mesh(primitives, np.argsort(faces))
        )
        texture = (known or {}).get(index)
        if texture is None or not _is_same(texture, data, mesh):
            texture = decode(data, mesh, name)
        if len(texture.mesh.faces) != len(faces):
            raise Malformed(f"mesh {index} has other faces than its kernels")
        shown = [at(one, EXTENSION + ".channels", {}) for one in entries]
        channels = [
            {name: float(scale) for name, scale in given.items() if name in dict(texture.channels)}
            for given in shown
        ]
        found[index] = KernelMesh(texture, primitives, channels, faces)
    return found
