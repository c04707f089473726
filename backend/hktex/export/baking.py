"""Write a texture into an image over any UV layout."""

from typing import NamedTuple

import numpy as np

from hktex.errors import HKTexError
from hktex.surface.geodesics import cross, nearest_on_segment, squared
from hktex.surface.mesh import Mesh
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_IMAGE_SIDE
from hktex.utils.parallel import compiled, inlined

TEXELS_AT_ONCE = 1 << 20
# Beyond this many tiles a face is refused: such a layout cannot hold a bake.
MAX_TILES = 4
# A rotated grid, in texels from the centre. It is narrow because filtering blurs once more.
SUBSAMPLES = ((0.09, 0.27), (0.27, -0.09), (-0.09, -0.27), (-0.27, 0.09))


class Raster(NamedTuple):
    """For each texel of a square image, bottom row first, the face nearest its centre, or -1."""

    corners: Array  # (F, 3) complex positions in texels
    faces: Array
    overlap: float  # share of the covered texels that several faces claim


class Baked(NamedTuple):
    values: Array  # (R, R, C) 8-bit, bottom row first
    notes: list[str]


@inlined
def _nearest(corners: Array, face: int, point: complex) -> complex:
    first = corners[face, 0]
    second = corners[face, 1]
    third = corners[face, 2]
    depths = (
        cross(second - first, point - first),
        cross(third - second, point - second),
        cross(first - third, point - third),
    )
    if min(depths) > 0.0 or max(depths) < 0.0:
        return point
    best = first
    for index in range(3):
        candidate = nearest_on_segment(corners[face, index], corners[face, (index + 1) % 3], point)
        if squared(candidate - point) < squared(best - point):
            best = candidate
    return best


@compiled
def _rasterise(
    corners: Array, low: Array, high: Array, margin: float, faces: Array, distances: Array
) -> int:
    size = len(faces)
    shared = 0
    for face in range(len(corners)):
        for y in range(low[face, 1], high[face, 1]):
            for x in range(low[face, 0], high[face, 0]):
                point = complex(x + 0.5, y + 0.5)
                row = y % size
                column = x % size
                nearest = _nearest(corners, face, point)
                distance = -1.0 if nearest == point else squared(nearest - point)
                shared += distance < 0.0 and distances[row, column] < 0.0
                if distance < min(distances[row, column], margin * margin):
                    faces[row, column] = face
                    distances[row, column] = distance
    return shared


@compiled
def _barycentrics(corners: Array, size: int, faces: Array, points: Array, weights: Array) -> None:
    for index in range(len(faces)):
        face = faces[index]
        first = corners[face, 0]
        second = corners[face, 1]
        third = corners[face, 2]
        best, gap = first, np.inf
        # The image repeats, so the texel may stand for a point in a neighbouring tile.
        for tile in range(9):
            point = points[index] + size * complex((tile + 1) % 3 - 1, (tile // 3 + 1) % 3 - 1)
            nearest = _nearest(corners, face, point)
            if squared(nearest - point) < gap:
                best = nearest
                gap = squared(nearest - point)
            if gap < (0.02 * size) ** 2:
                break
        area = cross(second - first, third - first)
        weights[index, 1] = cross(best - first, third - first) / area if area else 1 / 3
        weights[index, 2] = cross(second - first, best - first) / area if area else 1 / 3
        weights[index, 0] = 1.0 - weights[index, 1] - weights[index, 2]


def rasterise(uvs: Array, resolution: int, margin: float) -> Raster:
    if not 1 <= resolution <= MAX_IMAGE_SIDE or not 0 <= margin <= 256:
        raise HKTexError(
            f"The resolution must be from 1 to {MAX_IMAGE_SIDE}, and the margin from 0 to 256."
        )
    if not np.isfinite(uvs).all() or np.ptp(uvs, axis=1).max() > MAX_TILES:
        raise HKTexError("These UVs are tiled many times over, or invalid. Bake to a new layout.")
    texels = (uvs - np.floor(uvs.mean(1, keepdims=True))).astype(np.float64) * resolution
    # A texel that a filter can reach is always filled.
    reach = max(margin, 1.5)
    low = np.floor(texels.min(1) - reach).astype(np.int64)
    high = np.ceil(texels.max(1) + reach).astype(np.int64)
    corners = texels[..., 0] + 1j * texels[..., 1]
    faces = np.full((resolution, resolution), -1, np.int32)
    distances = np.full(faces.shape, np.inf, np.float32)
    shared = _rasterise(corners, low, high, float(reach), faces, distances)
    return Raster(corners, faces, shared / max(shared + int((distances < 0).sum()), 1))


def texel_points(
    raster: Raster, texels: Array, shift: tuple[float, float] = (0, 0)
) -> tuple[Array, Array]:
    """The faces and barycentrics behind covered texels, which are numbered row by row."""
    rows, columns = np.divmod(texels, len(raster.faces))
    faces = raster.faces.ravel()[texels]
    weights = np.empty((len(texels), 3), np.float32)
    points = columns + 1j * rows + complex(0.5 + shift[0], 0.5 + shift[1])
    _barycentrics(raster.corners, len(raster.faces), faces, points, weights)
    return faces, weights


def bake(
    texture: Texture, uvs: Array, resolution: int = 2048, margin: int = 8, antialias: bool = True
) -> Baked:
    """Sample every channel over (F, 3, 2) UVs. Texels up to `margin` outside a face extend it."""
    if np.shape(uvs) != (len(texture.mesh.faces), 3, 2):
        raise HKTexError(
            f"The UVs must have shape ({len(texture.mesh.faces)}, 3, 2), not {np.shape(uvs)}."
        )
    raster = rasterise(np.asarray(uvs), resolution, margin)
    shifts = SUBSAMPLES if antialias else ((0, 0),)
    fill = texture.sample_all(*texture.mesh.random_points(1000, np.random.default_rng(0))).mean(0)
    values = np.tile(np.round(fill * 255).astype(np.uint8), (resolution**2, 1))
    for start in range(0, len(values), TEXELS_AT_ONCE):
        texels = start + np.flatnonzero(raster.faces.ravel()[start : start + TEXELS_AT_ONCE] >= 0)
        total = sum(texture.sample_all(*texel_points(raster, texels, shift)) for shift in shifts)
        values[texels] = np.round(total * (255 / len(shifts)))
    notes = []
    if raster.overlap > 0.02:
        notes.append(
            f"{raster.overlap:.0%} of these UVs overlap and must share their colours. A new "
            "layout avoids that."
        )
    return Baked(values.reshape(resolution, resolution, -1), notes)


def new_layout(mesh: Mesh, resolution: int) -> Array:
    """(F, 3, 2) UVs without overlaps."""
    import xatlas

    atlas, packing = xatlas.Atlas(), xatlas.PackOptions()
    # xatlas skips triangles under a fixed area, so the mesh is made large.
    vertices = (mesh.vertices - mesh.vertices.mean(0)) * (1000 / mesh.scale)
    atlas.add_mesh(vertices.astype(np.float32), mesh.faces.astype(np.uint32))
    packing.resolution, packing.padding = resolution, 2
    atlas.generate(pack_options=packing)
    _, faces, uvs = atlas[0]
    return uvs[faces]
