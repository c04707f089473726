"""A GLB of a bare mesh, with kernels that are fitted to its compressed geometry."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hktex.assets import fallback
from hktex.assets.precision import position_grid
from hktex.errors import HKTexError
from hktex.fitting.scene_fit import LEAST_BYTES
from hktex.gltf.document import KERNELS
from hktex.gltf.from_model import local_origin, placed_upright
from hktex.gltf.geometry_codecs import Precision, with_draco
from hktex.gltf.kernel_meshes import EXTENSION, attach_kernels, joint_mesh
from hktex.gltf.primitive_writer import write_primitive
from hktex.gltf.primitives import (
    Primitive,
    QuantisationGrid,
    non_degenerate_faces,
    quantised,
)
from hktex.gltf.writer import GlbWriter, put
from hktex.surface.mesh import Mesh
from hktex.texture import Texture
from hktex.utils.arrays import Array, row_numbers

VIEW_PIXELS = 4096  # a scan is looked at closely, so its geometry is fit for this view
JSON_BYTES = 400  # the most that the JSON of the kernels and of the fallback takes
COLOUR_BYTES = 3  # the most that the fallback takes for each vertex


def _with_colours(
    plain: Primitive, packed: Primitive, texture: Texture, grid: QuantisationGrid
) -> Primitive:
    """Return the same triangles as `packed`, with the texture's colours on their vertices."""
    colours = fallback.vertex_colours(packed, texture, np.arange(len(packed.faces)))
    places = row_numbers(list(grid.codes(np.r_[packed.positions, plain.positions]).T))
    by_place = np.zeros((places.max() + 1, 3), np.uint8)
    by_place[places[: len(colours)]] = colours
    attributes = plain.attributes | {"COLOR_0": by_place[places[len(colours) :]]}
    again = with_draco(replace(plain, attributes=attributes), Precision(grid), False).primitive
    if np.array_equal(again.positions[again.faces], packed.positions[packed.faces]):
        return again
    return replace(packed, attributes=packed.attributes | {"COLOR_0": colours}, draco=None)


def fitted_glb(
    mesh: Mesh,
    up: str,
    name: str,
    is_unlit: bool,
    max_bytes: int | None,
    fit: Callable[[Mesh, Array, int | None], Texture],
) -> tuple[bytes, Texture]:
    """Compress a mesh, let `fit` put kernels on it, and return the GLB and the texture.

    `fit` gets the mesh as a reader will, what to add to its vertices, and the bytes left.
    """
    origin = local_origin(mesh)
    corners = np.arange(mesh.faces.size).reshape(-1, 3)
    attributes = {"POSITION": mesh.vertices[mesh.faces] - origin}
    if not is_unlit:
        has_normal = mesh.corner_normals.any(2, keepdims=True)
        attributes["NORMAL"] = np.where(has_normal, mesh.corner_normals, [0, 0, 1])
    plain = Primitive(
        corners, {key: rows.reshape(-1, 3).astype(np.float32) for key, rows in attributes.items()}
    ).weld()
    grid = position_grid([plain], None, VIEW_PIXELS)
    plain = quantised(plain, grid).weld()
    plain = replace(plain, faces=plain.faces[non_degenerate_faces(plain)]).weld()
    packed = with_draco(plain, Precision(grid), False).primitive

    def written(primitive: Primitive, texture: Texture | None) -> bytes:
        writer = GlbWriter()
        material = dict[str, Any](doubleSided=True)
        put(material, "pbrMetallicRoughness", {"metallicFactor": 0, "roughnessFactor": 0.5})
        if is_unlit:
            put(material, "extensions.KHR_materials_unlit", {})
        entry: dict[str, Any] = {"material": writer.add("materials", material)}
        write_primitive(writer, primitive, entry)
        put(entry, EXTENSION + ".channels", {"colour": 1})
        index = placed_upright(writer, up, [entry], origin, name)
        if texture is not None:
            attach_kernels(writer, index, texture)
        writer.json["extensionsRequired"] = [*entry["extensions"].keys() - {KERNELS}]
        writer.json["extensionsUsed"] = [*entry["extensions"], *material.get("extensions", ())]
        return writer.to_bytes()

    rest = len(written(packed, None)) + COLOUR_BYTES * len(packed.positions) + JSON_BYTES
    if max_bytes is not None and rest + LEAST_BYTES > max_bytes:
        raise HKTexError(
            f"All but the kernels needs {rest / 1000 + 0.5:.1f} KB. Allow a larger size."
        )
    texture = fit(joint_mesh([packed]), origin, max_bytes and max_bytes - rest)
    data = written(_with_colours(plain, packed, texture, grid), texture)
    if max_bytes is not None and len(data) > max_bytes:
        raise HKTexError(f"This file needs {len(data) / 1000 + 0.05:.1f} KB. Allow a larger size.")
    return data, texture
