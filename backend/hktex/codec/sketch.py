"""Prove that a file gives the same picture on this mesh as on the one that it was fitted to.

Moving vertices by far less than the fingerprint notices can reroute charts, which leaves specks.
So a file holds a few sums of its values with random signs. Where values have changed, the squared
change of such a sum is, on average, the mean squared change over the surface.
"""

from collections.abc import Callable

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, index_hashes, ragged_range

# Stored format, down to UNIT.
SUMS = 8
POINTS_FOR_FACES = 1 << 15  # shared evenly by the faces
POINTS_FOR_KERNELS = 1 << 16  # shared by the faces according to their kernels
UNIT = 1e-4
# The root mean square change that still counts as the same picture: 65 dB.
TOLERANCE = 5.6e-4
# Rounding to this many bits or fewer reroutes charts often, and a speck can fall between the points.
# On such a mesh the sums must agree but for their own rounding.
COARSE_BITS = 13.5
COARSE_TOLERANCE = 1.5e-4
# The most that a sketch adds to the compressed header.
SKETCH_BYTES = 40


def sketch(mesh: Mesh, kernel_faces: Array, values: Callable[[Array, Array], Array]) -> list[int]:
    """Return a few numbers that change when a texture looks different on its mesh.

    `values` gives the (n, C) values less their bases. No point depends on the vertices.
    """
    counts = np.bincount(kernel_faces, minlength=len(mesh.faces))
    counts = (
        counts * (POINTS_FOR_KERNELS // len(kernel_faces) + 2) + POINTS_FOR_FACES // len(counts) + 1
    )
    faces, _ = ragged_range(counts)
    mixed = index_hashes(len(faces), 1)
    numbers = np.arange(len(faces))
    second, third = (numbers * step % 65521 / 65521 for step in (49460, 37337))
    outside = second + third > 1
    second[outside] = 1 - second[outside]
    third[outside] = 1 - third[outside]
    sampled = values(faces, np.stack([1 - second - third, second, third], 1))
    # Each channel has another weight, so that changes of opposite sign do not cancel.
    weights = np.cos(np.arange(sampled.shape[1])[:, None] * np.arange(SUMS))
    terms = sampled @ weights * np.sqrt(mesh.areas / counts / sampled.shape[1])[faces, None]
    signs = (
        mixed[:, None] >> np.arange(31, 31 - SUMS, -1, dtype=np.uint32) & np.uint32(1)
    ) * 2.0 - 1
    return [round(total / UNIT) for total in (terms * signs).sum(0).tolist()]


def _is_coarse(mesh: Mesh) -> bool:
    """Return whether a mesh's coordinates could all have been rounded to a coarse grid."""
    gaps = np.diff(np.sort(mesh.vertices, axis=0), axis=0)
    side = np.ptp(mesh.vertices, axis=0).max()
    return bool(gaps[gaps > 0].min(initial=side) >= side / 2**COARSE_BITS)


def differs(stored: list[int], found: list[int], mesh: Mesh) -> bool:
    """Return whether the sums that were found on a mesh show another picture than the stored ones."""
    change = np.sqrt(np.mean(np.subtract(stored, found, dtype=float) ** 2)) * UNIT
    return bool(change > TOLERANCE or change > COARSE_TOLERANCE and _is_coarse(mesh))
