"""A throw-away layout that gives each triangle a rectangle of texels of its own, undistorted."""

from typing import NamedTuple

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, ragged_range

# A bilinear lookup inside a triangle reads texels up to this far outside it.
MARGIN = 1.42
BORDER = 1  # texels from a rectangle's edge to its triangle
MOST_TEXELS = 12_000_000  # inside the triangles
TEXELS_A_BATCH = 1 << 17


class Texels(NamedTuple):
    places: Array  # (n,) in the flattened image
    faces: Array  # (n,)
    barycentrics: Array  # (n, 3), of which some are negative in the margin


def _laid_flat(mesh: Mesh) -> Array:
    """Return the (F, 3, 2) corners of the faces, each with its longest edge on the x axis."""
    first = mesh.edge_lengths.argmax(1)[:, None]
    base, to_apex, from_apex = np.take_along_axis(
        mesh.edge_lengths, (first + np.arange(3)) % 3, 1
    ).T
    base = np.maximum(base, 1e-30)
    corners = np.zeros((len(base), 3, 2))
    corners[:, 1, 0] = base
    corners[:, 2, 0] = ((base**2 + from_apex**2 - to_apex**2) / (2 * base)).clip(0, base)
    corners[:, 2, 1] = 2 * mesh.areas / base
    return np.take_along_axis(corners, ((np.arange(3) - first) % 3)[..., None], 1)


def _shelved(sizes: Array) -> tuple[Array, int, int]:
    """Place (F, 2) rectangles in rows, tallest first. Return their corners, the width and height."""
    width = max(int(np.sqrt(sizes.prod(1).sum())), int(sizes[:, 0].max()))
    order = np.argsort(-sizes[:, 1], kind="stable")
    ends = np.r_[0, np.cumsum(sizes[order, 0])]
    origins = np.zeros_like(sizes)
    first = height = 0
    while first < len(order):
        last = int(np.searchsorted(ends, ends[first] + width, "right")) - 1
        origins[order[first:last], 0] = ends[first:last] - ends[first]
        origins[order[first:last], 1] = height
        height += int(sizes[order[first], 1])
        first = last
    return origins, width, height


class FaceAtlas:
    def __init__(self, mesh: Mesh, texel: float) -> None:
        """Lay a mesh out at texels of about this side, in its own units."""
        texels_a_unit = min(mesh.scale / texel, MOST_TEXELS**0.5)
        flat = _laid_flat(mesh) * texels_a_unit
        # A face without any area still needs corners that are apart.
        is_line = flat[..., 1].max(1) < 1e-6
        flat[is_line] = [[0, 0], [1, 0], [0, 1]]
        self._corners = flat + BORDER
        self._sizes = np.ceil(flat.max(1)).astype(np.int64) + 2 * BORDER
        self._origins, self.width, self.height = _shelved(self._sizes)
        uvs = (self._corners + self._origins[:, None]) / [self.width, self.height]
        self.uvs = uvs.astype(np.float32)

    def batches(self) -> list[Array]:
        """Split the faces into runs that have about the same number of texels."""
        numbers = np.cumsum(self._sizes.prod(1)) // TEXELS_A_BATCH
        return np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1)

    def texels(self, faces: Array) -> Texels:
        """Return the texels that a lookup in these faces can read."""
        corners = self._corners[faces]
        # Each barycentric is an affine function of a texel's place: (n, x y 1, corner).
        maps = np.linalg.inv(np.dstack([corners, np.ones((len(faces), 3))])).astype(np.float32)
        slack = MARGIN * np.linalg.norm(maps[:, :2], axis=1)
        owners, ranks = ragged_range(self._sizes[faces].prod(1))
        y, x = np.divmod(ranks, self._sizes[faces, 0][owners])
        own = maps[owners]
        centres = np.float32(0.5) + np.stack([x, y], 1).astype(np.float32)
        weights = own[:, 0] * centres[:, :1] + own[:, 1] * centres[:, 1:] + own[:, 2]
        first, second, third = (weights + slack[owners]).T
        kept = np.flatnonzero((first > 0) & (second > 0) & (third > 0))
        faces = faces[owners[kept]]
        left, bottom = self._origins[faces].T
        return Texels((bottom + y[kept]) * self.width + left + x[kept], faces, weights[kept])
