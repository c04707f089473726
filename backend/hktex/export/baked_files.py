"""Baked maps as image files, or as a GLB with an ordinary material."""

from pathlib import Path
from typing import Any

import numpy as np

from hktex.channels import Baked
from hktex.codec.container import Header
from hktex.gltf.material_writer import SLOTS, plain_material, png_files
from hktex.gltf.writer import GlbWriter
from hktex.sources.cameras import up_rotation
from hktex.surface.mesh import Mesh
from hktex.surface.tangents import mikk_tangents
from hktex.utils import atomic
from hktex.utils.arrays import Array


def _glb(mesh: Mesh, uvs: Array, pngs: dict[str, bytes], baked: Baked, header: Header) -> bytes:
    writer = GlbWriter()
    upright = (up_rotation("Y") @ up_rotation(header.up).T).T
    positions = mesh.vertices[mesh.faces] @ upright
    # Single precision holds a georeferenced mesh only around an origin of its own.
    origin = np.round(positions.min((0, 1)) / (10 * mesh.scale)) * (10 * mesh.scale)
    normals = np.where(mesh.corner_normals.any(2, keepdims=True), mesh.corner_normals, [0, 0, 1])
    corners = {
        "POSITION": positions - origin,
        "NORMAL": normals @ upright,
        "TEXCOORD_0": uvs * [1, -1] + [0, 1],
    }
    if header.vectors:
        tangents = mikk_tangents(mesh, uvs)
        directions = np.where(tangents[..., :3].any(2, keepdims=True), tangents[..., :3], [1, 0, 0])
        corners["TANGENT"] = np.dstack([directions @ upright, tangents[..., 3]])
    rows = np.dstack(list(corners.values())).reshape(mesh.faces.size, -1)
    _, firsts, indices = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    attributes = {
        name: writer.accessor(values.reshape(len(rows), -1)[firsts], with_bounds=name == "POSITION")
        for name, values in corners.items()
    }
    material: dict[str, Any] = {"doubleSided": True} | plain_material(
        writer, pngs, baked, header.constants
    )
    primitive = {
        "attributes": attributes,
        "indices": writer.accessor(indices.ravel()),
        "material": writer.add("materials", material),
    }
    node = {
        "mesh": writer.add("meshes", {"primitives": [primitive]}),
        "translation": origin.tolist(),
    }
    writer.json["scene"] = writer.add("scenes", {"nodes": [writer.add("nodes", node)]})
    if "extensions" in material:
        writer.json["extensionsUsed"] = list(material["extensions"])
    return writer.to_bytes()


def write_baked(
    path: Path, mesh: Mesh, uvs: Array, baked: Baked, header: Header, new_layout: bool
) -> tuple[list[Path], list[str]]:
    """Write baked maps, and return the files and notes.

    Images on a new layout come with the model that has it.
    """
    first = next(iter(baked.maps))
    baked = baked._replace(
        maps={"colour" if name == first else name: image for name, image in baked.maps.items()}
    )
    pngs = png_files(baked.maps)
    files = []
    notes = []
    if path.suffix.lower() == ".png":
        for name, data in pngs.items():
            files.append(path if name == "colour" else path.with_stem(f"{path.stem}_{name}"))
            atomic.write_bytes(files[-1], data)
        notes += [
            f"In the {name} image, black means {low:.4g} and white {high:.4g}."
            for name, (low, high) in baked.ranges.items()
        ]
    elif lost := [name for name in baked.maps if name not in SLOTS or not SLOTS[name].texture]:
        notes.append(f"glTF has no image for {', '.join(lost)}. Bake to .png for that.")
    if not files or new_layout:
        files.append(path.with_name(f"{path.stem}_layout.glb") if files else path)
        atomic.write_bytes(files[-1], _glb(mesh, uvs, pngs, baked, header))
    return files, notes
