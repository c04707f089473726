"""A throw-away UV layout with an island for each polygon, which no mesh can make overlap."""

import bpy
import numpy as np

from ..common import Array, Refusal, read

PADDING = 2  # pixels around each polygon
LEAST_SIDE = 3  # pixels along each side of a polygon
MAX_RESOLUTION = 8192


def _flattened(mesh: bpy.types.Mesh) -> tuple[Array, Array, Array]:
    """Return each corner's (L, 2) place in its polygon's bounding box, the boxes' sizes, and the
    owners.
    """
    starts = read(mesh.polygons, "loop_start", np.int32)
    sizes = read(mesh.polygons, "loop_total", np.int32)
    owner = np.repeat(np.arange(len(starts)), sizes)
    points = read(mesh.vertices, "co", np.float32, 3)[
        read(mesh.loops, "vertex_index", np.int32)
    ].astype(float)
    following = np.arange(len(points)) + 1
    following[starts + sizes - 1] = starts
    sides = points[following] - points
    along = sides[np.lexsort((-np.linalg.norm(sides, axis=1), owner))[starts]]
    along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-30)
    across = np.cross(read(mesh.polygon_normals, "vector", np.float32, 3), along)
    flat = np.stack([(points * along[owner]).sum(1), (points * across[owner]).sum(1)], 1)
    flat -= np.minimum.reduceat(flat, starts)[owner]
    extents = np.maximum.reduceat(flat, starts)
    return flat / np.maximum(extents, 1e-30)[owner], extents, owner


def _shelve(boxes: Array, resolution: int) -> Array | None:
    """Place (n, 2) integer boxes in rows, tallest first; None if they do not fit."""
    order = np.argsort(-boxes[:, 1], kind="stable")
    ends = np.r_[0, np.cumsum(boxes[order, 0])]
    places = np.zeros_like(boxes)
    first = top = 0
    while first < len(order):
        last = int(np.searchsorted(ends, ends[first] + resolution, "right")) - 1
        if last == first or top + boxes[order[first], 1] > resolution:
            return None
        places[order[first:last], 0] = ends[first:last] - ends[first]
        places[order[first:last], 1] = top
        first, top = last, top + boxes[order[first], 1]
    return places


def polygon_atlas(mesh: bpy.types.Mesh, chosen: Array, resolution: int) -> tuple[Array, int]:
    """Return the (L, 2) UVs for the marked polygons, the rest collapsed, and a resolution with room
    for them.
    """
    shares, extents, owner = _flattened(mesh)
    while np.count_nonzero(chosen) * 1.6 * (LEAST_SIDE + 2 * PADDING) ** 2 > resolution**2:
        resolution *= 2
    if resolution > MAX_RESOLUTION:
        raise Refusal(
            "it has too many faces for its nodes to be baked. Feed the colour from one image."
        )
    density = resolution / np.sqrt(max(extents[chosen].prod(1).sum(), 1e-60))
    places = None
    while places is None:
        density *= 0.95
        inner = np.clip(
            np.ceil(extents[chosen] * density), LEAST_SIDE, resolution - 2 * PADDING
        ).astype(np.int64)
        places = _shelve(inner + 2 * PADDING, resolution)
    origins = np.zeros_like(extents)
    spans = np.zeros_like(extents)
    origins[chosen] = places + PADDING
    spans[chosen] = inner
    return (origins[owner] + shares * spans[owner]) / resolution, resolution
