"""Straightest geodesics: the exponential map and parallel transport.

Points and vectors in a plane are complex numbers here, so that a rotation is a product.
"""

from typing import NamedTuple

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, inlined

# A ray caught among degenerate faces ends after this many. Stored format.
MAX_CROSSINGS = 100_000


class Walk(NamedTuple):
    """A walk says where geodesics end, and how a tangent direction changes on the way."""

    faces: Array
    points: Array
    turns: Array
    mirrored: Array

    def transport_angles(self, angles: Array) -> Array:
        """Carry directions from the start faces' frames into the end faces'."""
        return np.where(self.mirrored, -angles, angles) + self.turns


@inlined
def corner(frames: Array, face: int, index: int) -> complex:
    """Return a corner of a face in the face's own frame. Index 3 is corner 0 again."""
    if index == 1:
        return complex(frames[face, 0], 0.0)
    if index == 2:
        return complex(frames[face, 1], frames[face, 2])
    return 0j


@inlined
def cross(first: complex, second: complex) -> float:
    return first.real * second.imag - first.imag * second.real


@inlined
def squared(vector: complex) -> float:
    return vector.real * vector.real + vector.imag * vector.imag


@inlined
def nearest_on_segment(start: complex, end: complex, point: complex) -> complex:
    along = end - start
    share = ((point - start) * along.conjugate()).real / max(squared(along), 1e-300)
    return start + along * min(max(share, 0.0), 1.0)


@inlined
def _exit_edge(frames: Array, face: int, entry: int, start: complex, end: complex) -> int:
    """Return the half-edge through which the segment leaves the face, or -1 if it ends inside."""
    found, earliest = -1, np.inf
    for half_edge in range(3):
        origin = corner(frames, face, half_edge)
        along = corner(frames, face, half_edge + 1) - origin
        depth_at_start = cross(along, start - origin)
        depth_at_end = cross(along, end - origin)
        if half_edge != entry and depth_at_end < 0.0 and depth_at_end < depth_at_start:
            time = depth_at_start / (depth_at_start - depth_at_end)
            if time < earliest:
                found, earliest = half_edge, time
    return found


@compiled
def _trace(frames: Array, welded: Array, radial: Array, vectors: Array, walk: Walk) -> None:
    for ray in range(len(vectors)):
        face, entry = walk.faces[ray], -1
        start = complex(walk.points[ray, 0], walk.points[ray, 1])
        end = start + complex(vectors[ray, 0], vectors[ray, 1])
        heading = 1.0 + 0j
        mirrored = False
        for _ in range(MAX_CROSSINGS):
            half_edge = _exit_edge(frames, face, entry, start, end)
            if half_edge < 0:
                break
            tail = corner(frames, face, half_edge)
            head = corner(frames, face, half_edge + 1)
            other = radial[3 * face + half_edge]
            if other == 3 * face + half_edge:
                end = nearest_on_segment(tail, head, end)
                break
            beyond = other // 3
            entry = other % 3
            new_tail = corner(frames, beyond, entry + 1)
            new_head = corner(frames, beyond, entry)
            if welded[beyond, entry] == welded[face, half_edge]:
                # The neighbour is wound the other way, so its frame is a mirror image.
                new_tail, new_head = new_head, new_tail
                tail = tail.conjugate()
                head = head.conjugate()
                start = start.conjugate()
                end = end.conjugate()
                heading = heading.conjugate()
                mirrored = not mirrored
            turn = (new_head - new_tail) * (head - tail).conjugate()
            turn *= 1.0 / np.sqrt(squared(turn))
            start = new_tail + (start - tail) * turn
            end = new_tail + (end - tail) * turn
            face = beyond
            heading = heading * turn
        walk.faces[ray] = face
        walk.points[ray, 0], walk.points[ray, 1] = end.real, end.imag
        walk.turns[ray] = np.arctan2(heading.imag, heading.real)
        walk.mirrored[ray] = mirrored


def exponential_map(
    mesh: Mesh, faces: Array, points: Array, vectors: Array, radial: Array | None = None
) -> Walk:
    """Follow (n, 2) vectors from (n, 2) points, both in their faces' frames.

    A geodesic that meets a boundary slides along that edge and stops. `radial` replaces the mesh's
    own adjacency, to make more edges boundaries.
    """
    count = len(faces)
    walk = Walk(
        np.array(faces, np.int32),
        np.array(points, np.float64, order="C"),
        np.zeros(count),
        np.zeros(count, bool),
    )
    adjacency = mesh.radial if radial is None else radial
    _trace(mesh.frames, mesh.welded, adjacency, np.ascontiguousarray(vectors, np.float64), walk)
    return walk
