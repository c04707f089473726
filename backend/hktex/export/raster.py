"""Which face each texel of a UV layout shows."""

from typing import NamedTuple

import numpy as np

from hktex.errors import HKTexError
from hktex.surface.geodesics import cross, nearest_on_segment, squared
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_IMAGE_SIDE
from hktex.utils.parallel import compiled, inlined

# Beyond this many tiles a face is refused: such a layout cannot hold a bake.
MAX_TILES = 4
MOST_STRETCH = 20  # of a triangle in a new layout. One that has more becomes a point


def can_hold_a_bake(uvs: Array) -> bool:
    return bool(np.isfinite(uvs).all() and np.ptp(uvs, axis=1).max() <= MAX_TILES)


def uv_areas(uvs: Array) -> Array:
    """Return the (F,) areas of (F, 3, 2) UVs."""
    first, second = uvs[:, 1] - uvs[:, 0], uvs[:, 2] - uvs[:, 0]
    return np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


class Raster(NamedTuple):
    """A raster holds, for each texel of a square image, the face nearest its centre, or -1.

    Its bottom row is first.
    """

    corners: Array  # (F, 3) complex positions in texels
    faces: Array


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
) -> None:
    size = len(faces)
    for face in range(len(corners)):
        for y in range(low[face, 1], high[face, 1]):
            for x in range(low[face, 0], high[face, 0]):
                point = complex(x + 0.5, y + 0.5)
                row = y % size
                column = x % size
                nearest = _nearest(corners, face, point)
                distance = -1.0 if nearest == point else squared(nearest - point)
                if distance < min(distances[row, column], margin * margin):
                    faces[row, column] = face
                    distances[row, column] = distance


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
    if not can_hold_a_bake(uvs):
        raise HKTexError("These UVs are tiled many times over, or invalid. Bake to a new layout.")
    texels = (uvs - np.floor(uvs.mean(1, keepdims=True))).astype(np.float64) * resolution
    # A texel that a filter can reach is always filled.
    reach = max(margin, 1.5)
    low = np.floor(texels.min(1) - reach).astype(np.int64)
    high = np.ceil(texels.max(1) + reach).astype(np.int64)
    corners = texels[..., 0] + 1j * texels[..., 1]
    faces = np.full((resolution, resolution), -1, np.int32)
    distances = np.full(faces.shape, np.inf, np.float32)
    _rasterise(corners, low, high, float(reach), faces, distances)
    return Raster(corners, faces)


def texel_points(
    raster: Raster, texels: Array, shift: tuple[float, float] | Array = (0, 0)
) -> tuple[Array, Array]:
    """Return the faces and barycentrics behind covered texels, which are numbered row by row."""
    rows, columns = np.divmod(texels, len(raster.faces))
    faces = raster.faces.ravel()[texels]
    weights = np.empty((len(texels), 3), np.float32)
    points = columns + 1j * rows + (0.5 + shift[0]) + 1j * (0.5 + shift[1])
    _barycentrics(raster.corners, len(raster.faces), faces, points, weights)
    return faces, weights


def new_layout(mesh: Mesh, resolution: int) -> Array:
    """Return the (F, 3, 2) UVs without overlaps."""
    import xatlas

    # xatlas skips triangles under a fixed area, so the mesh is made large.
    vertices = (mesh.vertices - mesh.vertices.mean(0)) * (1000 / mesh.scale)
    packing = xatlas.PackOptions()
    packing.resolution = resolution
    packing.padding = 2
    faces = mesh.faces.astype(np.uint32)
    while True:
        atlas = xatlas.Atlas()
        atlas.add_mesh(vertices.astype(np.float32), faces)
        atlas.generate(pack_options=packing)
        _, corners, uvs = atlas[0]
        # It may stretch a sliver across thousands of texels, which would leave the rest no room.
        spans = np.ptp(uvs[corners] * [atlas.width, atlas.height], axis=1).max(1)
        expected = np.ptp(vertices[faces], axis=1).max(1) * atlas.texels_per_unit
        is_stretched = spans > MOST_STRETCH * (expected + 1)
        if not is_stretched.any():
            return uvs[corners]
        faces[is_stretched] = faces[is_stretched, :1]
