"""How much of each face's part of a picture other faces show too."""

import numpy as np

from hktex.surface.geodesics import cross
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled

RESOLUTION = 512
# A face that tiles a picture further than this, each way from its middle, is counted no further.
WINDOW_TILES = 2


@compiled
def _visit(corners: Array, low: Array, high: Array, counts: Array, sums: Array) -> None:
    """Count the faces over each texel. With `sums`, add up texels and shares by face instead."""
    for face in range(len(corners)):
        first, second, third = corners[face, 0], corners[face, 1], corners[face, 2]
        for y in range(low[face, 1], high[face, 1]):
            for x in range(low[face, 0], high[face, 0]):
                # Off centre, so that regular layouts have no texel on an edge.
                point = complex(x + 0.4937, y + 0.5171)
                depths = (
                    cross(second - first, point - first),
                    cross(third - second, point - second),
                    cross(first - third, point - third),
                )
                if min(depths) > 0.0 or max(depths) < 0.0:
                    row = y % RESOLUTION
                    column = x % RESOLUTION
                    if len(sums):
                        sums[face, 0] += 1.0
                        sums[face, 1] += 1.0 / counts[row, column]
                    else:
                        counts[row, column] += 1


def overlap(uvs: Array) -> tuple[Array, Array]:
    """Return the (n,) texels under each of (n, 3, 2) faces, and its share of those, if each is
    shared evenly.
    """
    middles = uvs.mean(1, keepdims=True)
    texels = (uvs - np.floor(middles)) * RESOLUTION
    reach = WINDOW_TILES * RESOLUTION
    low = np.floor(texels.min(1)).clip(-reach, None).astype(np.int64)
    high = np.ceil(texels.max(1)).clip(None, reach + RESOLUTION).astype(np.int64)
    # Beyond this, every texel is under hundreds of faces.
    if (high - low).prod(1).sum(dtype=float) > 1000 * RESOLUTION**2:
        return np.ones(len(uvs)), np.full(len(uvs), 0.01)
    counts = np.zeros((RESOLUTION, RESOLUTION), np.int32)
    sums = np.zeros((len(uvs), 2))
    for output in (sums[:0], sums):
        _visit(texels @ np.array([1, 1j]), low, high, counts, output)
    return sums[:, 0], sums[:, 1]
