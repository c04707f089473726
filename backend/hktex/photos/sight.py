"""Where a photograph shows surface points, and how well. Compiled, for millions of them."""

from typing import NamedTuple

import numpy as np

from hktex.sources.cameras import Camera
from hktex.sources.lookup import full_scale
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, inlined

# A surface more aslant than this shows nothing of use.
LEAST_COSINE = 0.05
# Planes of `Sight.outline`.
DEPTH, TRUST = range(2)


class Lens(NamedTuple):
    to_camera: Array  # (3, 4)
    position: Array
    focal: Array
    centre: Array
    size: Array
    terms: Array  # all eight
    fisheye: bool

    @staticmethod
    def of(camera: Camera) -> "Lens":
        to_camera = np.linalg.inv(camera.to_world)[:3].copy()
        vectors = (
            camera.position,
            camera.focal,
            camera.centre,
            camera.size,
            (*camera.distortion, *[0] * 8)[:8],
        )
        position, focal, centre, size, terms = (np.array(vector, np.float64) for vector in vectors)
        return Lens(to_camera, position, focal, centre, size, terms, bool(camera.fisheye))


class Sight(NamedTuple):
    lens: Lens
    warp: Array  # (rows, columns, 2) shifts in pixels, at nodes from edge to edge of the picture
    outline: Array  # (rows, columns, 2) over the picture, before the warp


class Seen(NamedTuple):
    positions: Array  # (n, 2) in the picture
    trust: Array  # 0 where the point is hidden, and low near an outline
    density: Array  # pixels for each unit of the surface's area


@inlined
def _camera_coordinate(lens: Lens, axis: int, points: Array, point: int) -> float:
    matrix = lens.to_camera
    x, y, z = points[point, 0], points[point, 1], points[point, 2]
    return matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]


@inlined
def _projected(lens: Lens, points: Array, point: int) -> tuple[float, float]:
    """Project one point into the picture, as `Camera.project` does."""
    depth = _camera_coordinate(lens, 2, points, point)
    if not depth > 0:
        return np.nan, np.nan
    x = _camera_coordinate(lens, 0, points, point) / depth
    y = _camera_coordinate(lens, 1, points, point) / depth
    r2 = x * x + y * y
    terms = lens.terms
    if lens.fisheye:
        k1, k2, k3, k4 = terms[0], terms[1], terms[2], terms[3]
        angle = np.arctan(np.sqrt(r2))
        a2 = angle * angle
        scale = angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / np.sqrt(r2 + 1e-30)
        x *= scale
        y *= scale
    else:
        # These are OpenCV's rational model and its names for the terms.
        k1, k2, p1, p2 = terms[0], terms[1], terms[2], terms[3]
        k3, k4, k5, k6 = terms[4], terms[5], terms[6], terms[7]
        scale = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        bent_x = x * scale + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        y = y * scale + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        x = bent_x
    return x * lens.focal[0] + lens.centre[0], y * lens.focal[1] + lens.centre[1]


@inlined
def _bilinear(image: Array, column: float, row: float, plane: int) -> float:
    """Interpolate one plane of an image. Whole numbers are the elements' centres."""
    column = min(max(column, 0.0), image.shape[1] - 1.0)
    row = min(max(row, 0.0), image.shape[0] - 1.0)
    left = int(column)
    top = int(row)
    right = min(left + 1, image.shape[1] - 1)
    bottom = min(top + 1, image.shape[0] - 1)
    across = column - left
    down = row - top
    upper = image[top, left, plane] * (1 - across) + image[top, right, plane] * across
    lower = image[bottom, left, plane] * (1 - across) + image[bottom, right, plane] * across
    return upper + (lower - upper) * down


@compiled
def _observe(sight: Sight, points: Array, normals: Array, seen: Seen) -> None:
    lens, outline, warp = sight.lens, sight.outline, sight.warp
    width, height = lens.size[0], lens.size[1]
    rows, columns, _ = outline.shape
    focal = np.sqrt(lens.focal[0] * lens.focal[1])
    for point in range(len(points)):
        x, y = _projected(lens, points, point)
        if not (0 <= x < width and 0 <= y < height):
            continue
        column = x / width
        row = y / height
        node = column * (warp.shape[1] - 1), row * (warp.shape[0] - 1)
        seen.positions[point, 0] = x + _bilinear(warp, node[0], node[1], 0)
        seen.positions[point, 1] = y + _bilinear(warp, node[0], node[1], 1)
        squared = facing = 0.0
        for axis in range(3):
            step = points[point, axis] - lens.position[axis]
            squared = squared + step * step
            facing = facing + step * normals[point, axis]
        distance = np.sqrt(squared)
        cosine = abs(facing) / distance
        slack = distance / focal * width / columns * (0.5 + 1 / max(cosine, 0.2))
        nearest = outline[int(row * rows), int(column * columns), DEPTH]
        if cosine > LEAST_COSINE and abs(distance - nearest) < slack:
            seen.trust[point] = _bilinear(outline, column * columns - 0.5, row * rows - 0.5, TRUST)
            seen.density[point] = cosine * focal * focal / squared


def observe(sight: Sight, points: Array, normals: Array) -> Seen:
    count = len(points)
    seen = Seen(np.zeros((count, 2), np.float32), np.zeros(count, np.float32), np.zeros(count))
    _observe(sight, np.ascontiguousarray(points), np.ascontiguousarray(normals), seen)
    return seen


@compiled
def _sample(image: Array, positions: Array, scale: float, values: Array) -> None:
    for point in range(len(positions)):
        for plane in range(image.shape[2]):
            column = positions[point, 0] - 0.5
            row = positions[point, 1] - 0.5
            values[point, plane] = scale * _bilinear(image, column, row, plane)


def sample(image: Array, positions: Array) -> Array:
    """Return the (n, C) values of an (H, W, C) image, in 0..1 for whole numbers.

    Pixel centres are at halves.
    """
    values = np.empty((len(positions), image.shape[2]), np.float32)
    _sample(image, np.ascontiguousarray(positions, np.float32), 1 / full_scale(image), values)
    return values
