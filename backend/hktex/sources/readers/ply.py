"""PLY models: vertex colours, face colours, or textures as MeshLab names them."""

from pathlib import Path

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.model import Layer, SourceModel
from hktex.sources.readers import text
from hktex.sources.readers.images import read_image
from hktex.sources.readers.ply_data import Column, read_elements
from hktex.sources.readers.precision import read_mesh
from hktex.surface.polygons import fans, triangulate
from hktex.utils import atomic
from hktex.utils.arrays import Array, ragged_range
from hktex.utils.colour import to_linear
from hktex.utils.malformed import Malformed

Element = dict[str, Column]
_COLOURS = ("red green blue", "diffuse_red diffuse_green diffuse_blue", "r g b")
_UVS = ("s t", "u v", "texture_u texture_v", "texture_s texture_t")


def _columns(element: Element, *spellings: str) -> Array | None:
    """Return the first of these sets of plain properties that the element has, side by side."""
    for names in map(str.split, spellings):
        if all(name in element and element[name].lengths is None for name in names):
            return np.stack([element[name].values for name in names], 1)
    return None


def _linear_colours(element: Element) -> Array | None:
    colours = _columns(element, *_COLOURS)
    if colours is None:
        return None
    # Exporters write 0..255 into every type, and 0..1 or 0..65535 into those that hold it.
    greatest = colours.max()
    white = 65535 if greatest > 255 else 1 if colours.dtype.kind == "f" and greatest < 2 else 255
    return to_linear(colours / white).astype(np.float32)


def _in_released_order(corners: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the triangles and their polygons, in the order that stored files were fitted to.

    That is: the triangles, the quads' first halves, their second halves from the third corner on,
    and the rest.
    """
    polygons, ranks = ragged_range(sizes - 2)
    is_quad = sizes[polygons] == 4
    second_halves = is_quad & (ranks == 1)
    corners = np.where(second_halves[:, None], np.roll(corners, -1, 1), corners)
    order = np.argsort(is_quad * (1 + ranks) + 3 * (sizes[polygons] > 4), kind="stable")
    return corners[order], polygons[order]


def _textured(
    path: Path, names: list[str], uvs: Array | None
) -> tuple[list[dict[str, Layer]], int]:
    files = [text.find_file(path, name, "texture") for name in names]
    if uvs is None:
        raise HKTexError(f'"{path.name}" names a texture, but has no UVs.')
    images = {file: read_image(file)[::-1, :, :3] for file in dict.fromkeys(files)}
    layers = [
        Layer((1.0,) * 3, images[file], uvs, images[file].dtype.kind != "f") for file in files
    ]
    return [{"colour": layer} for layer in layers], sum(file.stat().st_size for file in images)


def read_ply(path: Path, with_materials: bool) -> SourceModel:
    elements, comments = read_elements(atomic.read_bytes(path))
    if "face" not in elements:
        raise HKTexError(f'"{path.name}" has no faces. A point cloud must be meshed first.')
    vertex = elements.get("vertex", {})
    face = elements["face"]
    positions = _columns(vertex, "x y z")
    listed = face.get("vertex_indices", face.get("vertex_index"))
    if positions is None:
        raise Malformed("its vertices have no x, y and z")
    if listed is None or listed.lengths is None:
        raise Malformed("its faces have no vertex_indices")
    proper = listed.lengths >= 3
    loops = np.flatnonzero(np.repeat(proper, listed.lengths))
    indices = listed.values[loops].astype(np.int64)
    sizes = listed.lengths[proper]
    if not len(sizes) or not 0 <= indices.min() <= indices.max() < len(positions):
        raise Malformed("a face uses a vertex that is not there, or no face has three")

    corners, polygons = _in_released_order(
        triangulate(positions[indices].astype(float), sizes), sizes
    )
    fanned = _in_released_order(fans(sizes), sizes)[0]
    faces = indices[corners]
    polygons = np.flatnonzero(proper)[polygons]
    former = None if np.array_equal(fanned, corners) else (positions, indices[fanned])
    mesh = read_mesh(positions.astype(float), faces, _columns(vertex, "nx ny nz"), former)

    uvs = _columns(vertex, *_UVS)
    uv_count = len(positions)
    uvs = None if uvs is None else uvs[faces].astype(np.float32)
    if "texcoord" in face and np.all(face["texcoord"].lengths == 2 * listed.lengths):
        uvs = face["texcoord"].values.reshape(-1, 2)[loops[corners]].astype(np.float32)
    if not with_materials:
        return SourceModel.bare(mesh, "Z", uvs)

    words = [comment.split(None, 1) for comment in comments]
    textures = [pair[1] for pair in words if len(pair) == 2 and pair[0].lower() == "texturefile"]
    face_materials = np.zeros(len(faces), int)
    if textures:
        materials, image_bytes = _textured(path, textures, uvs)
        if (numbers := _columns(face, "texnumber")) is not None:
            face_materials = numbers[polygons, 0].astype(int).clip(0, None)
        if face_materials.max() >= len(textures):
            raise Malformed(f"a face uses texture {face_materials.max()}, which it does not name")
        return SourceModel(mesh, face_materials, materials, image_bytes + 8 * uv_count)
    if (colours := _linear_colours(vertex)) is not None:
        tint = colours[faces]
    elif (colours := _linear_colours(face)) is not None:
        tint = colours[polygons, None].repeat(3, 1)
    else:
        raise HKTexError(f'"{path.name}" has no texture and no colours: there is nothing to fit.')
    return SourceModel(
        mesh, face_materials, [{"colour": Layer((1.0,) * 3, tint=tint)}], colours.size
    )
