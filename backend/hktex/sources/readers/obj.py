"""Wavefront OBJ geometry. Polygons become triangles in the file's order."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.layers import PreparedImages
from hktex.sources.lookup import look_up
from hktex.sources.model import Layer, SourceModel
from hktex.sources.readers import text
from hktex.sources.readers.mtl import MaterialLibrary
from hktex.sources.readers.precision import read_mesh
from hktex.surface.mesh import Mesh
from hktex.surface.polygons import triangulate
from hktex.utils.arrays import Array, ragged_range, unit
from hktex.utils.colour import to_linear
from hktex.utils.limits import MAX_TRIANGLES, check_limit
from hktex.utils.malformed import Malformed
from hktex.utils.parallel import compiled

_NEWLINE, _COMMENT, _SPACE, _FACE = b"\n# f"


@dataclass
class _Contents:
    vertices: list[list[float]] = field(default_factory=list)
    uvs: list[list[float]] = field(default_factory=list)
    normals: list[list[float]] = field(default_factory=list)
    corner_normals: list[int] = field(default_factory=list)
    corner_vertices: list[int] = field(default_factory=list)
    corner_uvs: list[int] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    polygon_materials: list[str | None] = field(default_factory=list)
    libraries: list[str] = field(default_factory=list)

    def add_polygon(self, corners: list[str], material: str | None) -> None:
        if len(corners) < 3:
            return
        for corner in corners:
            vertex, uv, normal, *_ = (corner + "//").split("/")
            self.corner_vertices.append(_index(vertex, len(self.vertices)))
            self.corner_uvs.append(_index(uv, len(self.uvs)) if uv else -1)
            self.corner_normals.append(_normal_index(normal, len(self.normals)))
        self.sizes.append(len(corners))
        self.polygon_materials.append(material)


def _index(word: str, count: int) -> int:
    number = int(word)
    if number == 0 or number < -count or number >= 2**31:
        raise Malformed(f"there is no element {number}")
    return number - 1 if number > 0 else count + number


def _normal_index(word: str, count: int) -> int:
    """Parse the index of a normal.

    A model can do without its normals, so one that is not there is only left out.
    """
    number = int(word) if word.lstrip("-").isdecimal() else 0
    return number - 1 if 0 < number <= count else count + number if -count <= number < 0 else -1


def _normal(words: list[str]) -> list[float]:
    try:
        x, y, z = map(float, words[:3])
    except ValueError:
        return [0, 0, 0]
    return [x, y, z]


@compiled
def _count_triangles(data: Array) -> int:
    """Count the triangles of a file. Every word of an `f` line past the third adds one."""
    total, words, is_face, in_word = 0, 0, False, False
    for place in range(len(data) - 1):
        byte = data[place]
        if byte == _NEWLINE:
            words, is_face = 0, False
        elif byte == _COMMENT:
            words, is_face = 1, False
        elif byte > _SPACE and not in_word:
            words += 1
            is_face |= words == 1 and byte == _FACE and data[place + 1] <= _SPACE
            total += is_face and words > 3
        in_word = byte > _SPACE
    return total


def _parse(path: Path) -> _Contents:
    contents = _Contents()
    material = None
    content = text.read_text(path).replace("\\\n", " ")
    if len(content) > 2 * MAX_TRIANGLES:
        data = np.frombuffer((content + "\n").encode("ascii", "replace"), np.uint8)
        check_limit(_count_triangles(data), MAX_TRIANGLES, "triangles")
    for number, line in enumerate(content.split("\n"), 1):
        keyword, *words = line.partition("#")[0].split() or [""]
        try:
            if keyword == "v":
                x, y, z, *rest = map(float, words)
                contents.vertices.append([x, y, z, *(rest[:3] if len(rest) >= 3 else [np.nan] * 3)])
            elif keyword == "vt":
                contents.uvs.append([float(words[0]), float(words[1]) if len(words) > 1 else 0.0])
            elif keyword == "vn":
                contents.normals.append(_normal(words))
            elif keyword == "f":
                contents.add_polygon(words, material)
            elif keyword == "usemtl":
                material = line.strip()[len(keyword) :].strip()
            elif keyword == "mtllib":
                contents.libraries.append(line.strip()[len(keyword) :].strip())
        except (ValueError, IndexError) as error:
            cause = error if isinstance(error, Malformed) else "a number is missing or misspelt"
            raise HKTexError(
                f'"{path.name}", line {number}: cannot read "{line[:60]}": {cause}.'
            ) from error
    return contents


def _vertex_tint(vertices: Array, faces: Array) -> Array | None:
    colours = vertices[:, 3:]
    if np.isnan(colours).all():
        return None
    colours = colours / 255 if np.nanmax(colours) > 2 else colours
    return to_linear(np.nan_to_num(colours, nan=1.0)).astype(np.float32)[faces]


def _is_in_object_space(layer: Layer, mesh: Mesh, marked: Array) -> bool:
    """Guess whether a normal map is in object space, which MTL does not say.

    Such a map's vectors lie near the mesh's normals, and not near +z.
    """
    faces = np.flatnonzero(marked)[:: np.count_nonzero(marked) // 2000 + 1]
    layer = PreparedImages().prepared(layer, encode=False)
    assert layer.image is not None and layer.uvs is not None
    centres = np.full((len(faces), 3), 1 / 3, np.float32)
    vectors = unit(
        look_up(layer.image, np.nan_to_num(layer.uvs), layer.wrap, True, faces, centres) - 0.5
    )
    along_normals = (vectors * mesh.corner_normals[faces].mean(1)).sum(1).mean()
    return bool(along_normals > max(vectors[:, 2].mean() + 0.1, 0.7))


def read_obj(path: Path, with_materials: bool) -> SourceModel:
    contents = _parse(path)
    if not contents.sizes:
        raise HKTexError(f'"{path.name}" has no faces.')
    vertices = np.array(contents.vertices).reshape(-1, 6)
    corner_vertices = np.array(contents.corner_vertices)
    for indices, count, noun in (
        (corner_vertices, len(vertices), "vertex"),
        (contents.corner_uvs, len(contents.uvs), "UV"),
    ):
        if (last := int(np.max(indices))) >= count:
            raise HKTexError(
                f'"{path.name}" uses {noun} {last + 1}, but has only {count}. It may be truncated.'
            )
    sizes = np.array(contents.sizes)
    corners = triangulate(vertices[corner_vertices, :3], sizes)
    faces = corner_vertices[corners]
    face_uvs = np.array(contents.corner_uvs)[corners]
    normals = np.array([*contents.normals, [0, 0, 0]])[np.array(contents.corner_normals)[corners]]
    mesh = read_mesh(vertices[:, :3], faces, normals if contents.normals else None)
    uvs = np.array([*contents.uvs, [0, 0]], np.float32)[face_uvs]
    if not with_materials:
        return SourceModel.bare(mesh, "Y", uvs if (face_uvs >= 0).all() else None)

    names = {name: index for index, name in enumerate(dict.fromkeys(contents.polygon_materials))}
    face_materials = np.array([names[name] for name in contents.polygon_materials])[
        ragged_range(sizes - 2)[0]
    ]
    tint = _vertex_tint(vertices, faces)
    library = MaterialLibrary(path, contents.libraries, optional=tint is not None)
    materials = []
    for name, index in names.items():
        layers = library.layers(name, uvs)
        if (
            any(layer.image is not None for layer in layers.values())
            and (face_uvs[face_materials == index] < 0).all()
        ):
            raise HKTexError(
                f'"{path.name}": material "{name}" has a texture, but its faces have no UVs.'
            )
        if tint is not None and ("colour" not in layers or layers["colour"].image is None):
            layers["colour"] = Layer((1.0,) * 3, tint=tint)
        if "normal" in layers and _is_in_object_space(
            layers["normal"], mesh, face_materials == index
        ):
            layers["normal"] = replace(
                layers["normal"], space="object", factor=(1.0,) * 3, offset=0
            )
        materials.append(layers)
    if not any("colour" in layers for layers in materials):
        raise HKTexError(
            f'"{path.name}" has no material and no vertex colours: there is nothing to fit.'
        )
    source_bytes = (
        library.image_bytes + 8 * len(contents.uvs) + (0 if tint is None else 3 * len(vertices))
    )
    return SourceModel(
        mesh, face_materials, materials, source_bytes, "Y", notes=tuple(library.notes)
    )
