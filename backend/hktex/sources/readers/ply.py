"""PLY files, through trimesh: vertex colours, face colours or one texture."""

import io
import re
from pathlib import Path

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.lookup import full_scale
from hktex.sources.model import Layer, SourceModel
from hktex.sources.readers import text
from hktex.sources.readers.images import read_image
from hktex.surface.mesh import Mesh
from hktex.utils import atomic
from hktex.utils.colour import to_linear
from hktex.utils.limits import MAX_TRIANGLES, check_limit


def read_ply(path: Path, with_materials: bool) -> SourceModel:
    import trimesh
    from trimesh.exchange.ply import load_ply

    data = atomic.read_bytes(path).removeprefix(b"\xef\xbb\xbf")
    raw_header, marker, body = data.partition(b"end_header")
    header = text.decode_text(raw_header)
    counts = {
        name: int(count) for name, count in re.findall(r"^element\s+(\w+)\s+(\d+)", header, re.M)
    }
    check_limit(counts.get("face", 0), MAX_TRIANGLES, "triangles")
    if not marker or sum(counts.values()) > len(body):
        raise HKTexError(f'"{path.name}" is truncated, or is not a PLY file.')
    if not counts.get("face"):
        raise HKTexError(f'"{path.name}" has no faces. A point cloud must be meshed first.')
    textures = re.findall(r"^comment\s+TextureFile\s+(.+?)\s*$", header, re.M | re.I)
    if len(textures) > 1:
        raise HKTexError(f'"{path.name}" has several textures. Export it as OBJ or glTF.')
    plain_header = re.sub(r"^comment.*\n", "", header, flags=re.M).encode("utf-8", "replace")
    loaded = load_ply(io.BytesIO(plain_header + marker + body), fix_texture=True)
    if (
        len(loaded["vertices"]) < counts.get("vertex", 0)
        and not textures
        or len(loaded["faces"]) < counts["face"]
    ):
        raise HKTexError(f'"{path.name}" is truncated.')
    polygons = np.asarray(loaded["faces"])
    faces = trimesh.geometry.triangulate_quads(polygons)
    mesh = Mesh(np.asarray(loaded["vertices"], np.float32), faces)
    uvs = getattr(loaded.get("visual"), "uv", None)
    if not with_materials:
        return SourceModel.bare(mesh, "Z", None if uvs is None else uvs[faces])

    if textures:
        file = text.find_file(path, textures[0], "texture")
        if uvs is None:
            raise HKTexError(f'"{path.name}" names a texture, but has no UVs.')
        image = read_image(file)[::-1, :, :3]
        layer = Layer((1.0,) * 3, image, uvs[faces], srgb=image.dtype.kind != "f")
        return SourceModel(
            mesh, np.zeros(len(faces), int), [{"colour": layer}], file.stat().st_size + 8 * len(uvs)
        )
    if (colours := loaded.get("vertex_colors")) is not None:
        corners = colours[faces]
    elif (colours := loaded.get("face_colors")) is not None and len(faces) % len(colours) == 0:
        corners = np.tile(colours, (len(faces) // len(colours), 1))[:, None].repeat(3, 1)
    else:
        raise HKTexError(f'"{path.name}" has no texture and no colours: there is nothing to fit.')
    tint = to_linear(corners[..., :3] / full_scale(corners)).astype(np.float32)
    return SourceModel(
        mesh, np.zeros(len(faces), int), [{"colour": Layer((1.0,) * 3, tint=tint)}], colours.nbytes
    )
