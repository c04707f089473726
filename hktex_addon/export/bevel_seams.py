"""Make the Bevel modifier treat every edge as a seam.

Elsewhere it blends the corners of both polygons into a new face, and each polygon's points lie in a
plane of its own. An edge counts as a seam where any corner colour differs across it.
"""

import bpy
import numpy as np

from ..common import Array, read

_CLASSES = 8  # colours of the graph colouring
_ROUNDS = 30  # in which polygons that clash draw again


def _polygon_classes(mesh: bpy.types.Mesh, polygons: Array) -> Array:
    """Return a graph colouring in which neighbours differ. Polygons that clash draw again."""
    edges = read(mesh.loops, "edge_index", np.int32)
    order = np.argsort(edges, kind="stable")
    is_shared = edges[order[1:]] == edges[order[:-1]]
    pairs = np.stack([polygons[order[:-1]], polygons[order[1:]]], 1)[is_shared]
    sizes = np.bincount(polygons)
    # A large polygon has too many neighbours to suit them all, so the smaller one gives way.
    yielding = np.where(sizes[pairs[:, 0]] < sizes[pairs[:, 1]], *pairs.T)
    random = np.random.default_rng(0)
    classes = random.integers(_CLASSES, size=len(sizes))
    for _ in range(_ROUNDS):
        clashing = yielding[classes[pairs[:, 0]] == classes[pairs[:, 1]]]
        if not len(clashing):
            break
        classes[clashing] = random.integers(_CLASSES, size=len(clashing))
    return classes


def parted(mesh: bpy.types.Mesh, colours: Array) -> Array:
    """Return the (L, 3) byte colours, with last bits that differ across every edge."""
    polygons = np.repeat(np.arange(len(mesh.polygons)), read(mesh.polygons, "loop_total", np.int32))
    bits = _polygon_classes(mesh, polygons)[polygons, None] >> np.arange(3) & 1
    return (np.round(colours * 255).astype(int) & ~1 | bits) / 255
