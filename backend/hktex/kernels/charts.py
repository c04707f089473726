"""Unfold the faces around each source into a flat chart.

This rule is part of the file format (docs/file-format.md). The order of visits depends on face
and half-edge numbers alone, never on comparing distances, so rounding cannot reorder it.
"""

from typing import NamedTuple

import numpy as np

from hktex.surface.geodesics import corner, nearest_on_segment, squared
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, in_chunks, inlined, uint64

# Stored format: all of these.
# The first pass follows the long axis alone, so that straight lines along it stay straight.
# A round kernel has no long axis, so the thinning grows with the aspect, up to this.
MAX_THINNING = 100.0
# In a face's longest side. An odd number, which no regular mesh meets exactly.
TEAR = 1.07
# From version 3 on, a face whose longest side passes this share of the ellipse's long half axis
# must keep at least that share of its length in every direction.
LARGE_FACE = 0.53
LEAST_STRETCH = 0.47


class _Surface(NamedTuple):
    frames: Array
    welded: Array
    radial: Array
    limits_stretch: bool


class _Sources(NamedTuple):
    faces: Array
    points: Array  # complex, in the face's frame
    axes: Array  # complex unit vectors
    radii: Array  # (K, 2) half axes of the ellipse to cover


class _Scratch(NamedTuple):
    face_owner: Array  # the last kernel, plus one, that visited each face
    vertex_owner: Array
    vertex_point: Array
    # Per visited face, its rigid placement: chart = shift + turn * (frame point, or its mirror).
    shift: Array
    turn: Array
    mirrored: Array
    corners: Array  # (visits, 3) the positions that the face is given


class Charts(NamedTuple):
    """Charts hold P footprints: the kernel, the face, and the affine map from barycentrics to the
    chart.
    """

    kernel: Array
    face: Array
    maps: Array
    turns: Array  # (P, 3) from the frame of the source's face to the footprint's; or none


@inlined
def _flipped(point: complex, mirrored: bool) -> complex:
    return point.conjugate() if mirrored else point


@inlined
def _placed(frames: Array, scratch: _Scratch, visit: int, face: int, index: int) -> complex:
    point = _flipped(corner(frames, face, index), scratch.mirrored[visit])
    return scratch.shift[visit] + scratch.turn[visit] * point


@inlined
def _is_squashed(corners: Array, visit: int, second: complex, third: complex) -> bool:
    """Return whether the chart squashes a face, which would draw the kernel out into a streak.

    Its map z -> a z + b conj(z) shortens no direction to less than ||a| - |b||.
    """
    to_second = corners[visit, 1] - corners[visit, 0]
    to_third = corners[visit, 2] - corners[visit, 0]
    straight = to_second * third.conjugate() - to_third * second.conjugate()
    mirroring = to_third * second - to_second * third
    gap = np.sqrt(squared(straight)) - np.sqrt(squared(mirroring))
    return abs(gap) < LEAST_STRETCH * 2 * second.real * third.imag


@inlined
def _claim(
    surface: _Surface, scratch: _Scratch, visit: int, face: int, owner: int, radius: float
) -> None:
    """Mark a face as visited, and choose where its corners lie.

    A vertex keeps its first position, which makes heat continuous across edges. Where a chart has
    wrapped around a tube, that would stretch a face over the whole kernel, so there it tears.
    """
    scratch.face_owner[face] = owner
    second = corner(surface.frames, face, 1)
    third = corner(surface.frames, face, 2)
    longest = max(squared(second), squared(third), squared(third - second))
    tear = TEAR**2 * longest
    for index in range(3):
        vertex = surface.welded[face, index]
        rigid = _placed(surface.frames, scratch, visit, face, index)
        if scratch.vertex_owner[vertex] != owner:
            scratch.vertex_owner[vertex] = owner
            scratch.vertex_point[vertex] = rigid
        kept = scratch.vertex_point[vertex]
        scratch.corners[visit, index] = kept if squared(kept - rigid) < tear else rigid
    is_large = surface.limits_stretch and longest > (LARGE_FACE * radius) ** 2
    if is_large and _is_squashed(scratch.corners, visit, second, third):
        for index in range(3):
            scratch.corners[visit, index] = _placed(surface.frames, scratch, visit, face, index)


@inlined
def _hinge(
    surface: _Surface, scratch: _Scratch, parent: int, half_edge: int, visit: int, other: int
) -> None:
    """Lay the face of `other` flat beside the face of `half_edge`, which visit `parent` placed."""
    face = half_edge // 3
    index = half_edge % 3
    beyond = other // 3
    entry = other % 3
    tail = _placed(surface.frames, scratch, parent, face, index)
    head = _placed(surface.frames, scratch, parent, face, index + 1)
    same_way = surface.welded[beyond, entry] == surface.welded[face, index]
    if not same_way:
        tail, head = head, tail
    mirrored = scratch.mirrored[parent] != same_way
    own_tail = _flipped(corner(surface.frames, beyond, entry), mirrored)
    own_head = _flipped(corner(surface.frames, beyond, entry + 1), mirrored)
    turn = (head - tail) * (own_head - own_tail).conjugate()
    turn *= 1.0 / np.sqrt(squared(turn))
    scratch.shift[visit] = tail - turn * own_tail
    scratch.turn[visit] = turn
    scratch.mirrored[visit] = mirrored


@inlined
def _meets_ellipse(tail: complex, head: complex, per_x: float, per_y: float) -> bool:
    start = complex(tail.real * per_x, tail.imag * per_y)
    end = complex(head.real * per_x, head.imag * per_y)
    return squared(start) < 1.0 or squared(nearest_on_segment(start, end, 0j)) < 1.0


@inlined
def _record(charts: Charts, row: int, first: complex, second: complex, third: complex) -> None:
    maps = charts.maps
    maps[row, 0], maps[row, 3] = first.real, first.imag
    maps[row, 1] = second.real - first.real
    maps[row, 4] = second.imag - first.imag
    maps[row, 2] = third.real - first.real
    maps[row, 5] = third.imag - first.imag


@inlined
def _strain(
    surface: _Surface, scratch: _Scratch, visit: int, half_edge: int, radius: float
) -> float:
    """Return how far a new face was stretched to meet a vertex placed before, as a share of the
    chart.
    """
    face = half_edge // 3
    far = (half_edge + 2) % 3
    shared = scratch.vertex_point[surface.welded[face, far]]
    if squared(shared) >= radius**2:
        return 0.0
    gap = shared - _placed(surface.frames, scratch, visit, face, far)
    hinge = corner(surface.frames, face, half_edge % 3 + 1) - corner(
        surface.frames, face, half_edge % 3
    )
    return np.sqrt(squared(gap) * squared(hinge)) / radius**2


@inlined
def _spread(
    surface: _Surface,
    scratch: _Scratch,
    queue: Array,
    queued: int,
    owner: int,
    along: float,
    across: float,
    radius: float,
) -> tuple[int, float]:
    """Go through the queue, appending the faces beyond each side that meets the ellipse.

    Returns the queue's new length, or -1 if it is full, and the strain of the new faces.
    """
    radial, corners = surface.radial, scratch.corners
    visit = 0
    strain = 0.0
    per_x = 1.0 / along
    per_y = 1.0 / across
    while visit < queued:
        face = queue[visit]
        for index in range(3):
            half_edge = 3 * face + index
            other = radial[half_edge]
            while other != half_edge:
                if scratch.face_owner[other // 3] != owner:
                    tail = corners[visit, index]
                    head = corners[visit, (index + 1) % 3]
                    if not _meets_ellipse(tail, head, per_x, per_y):
                        break
                    if queued == len(queue):
                        return -1, strain
                    _hinge(surface, scratch, visit, half_edge, queued, other)
                    _claim(surface, scratch, queued, other // 3, owner, radius)
                    strain += _strain(surface, scratch, queued, other, max(along, across))
                    queue[queued] = other // 3
                    queued += 1
                other = radial[other]
        visit += 1
    return queued, strain


@compiled
def _unfold(
    surface: _Surface,
    sources: _Sources,
    start: int,
    stop: int,
    scratch: _Scratch,
    charts: Charts,
    strains: Array,
) -> tuple[int, int]:
    """Fill `charts`. Returns the first kernel not done and the rows used."""
    used = 0
    for kernel in range(start, stop):
        if used == len(charts.face):
            return kernel, used
        queue, queued, strains[kernel] = charts.face[used:], 1, 0.0
        queue[0] = sources.faces[kernel]
        scratch.turn[0] = sources.axes[kernel].conjugate()
        scratch.mirrored[0] = False
        scratch.shift[0] = -scratch.turn[0] * sources.points[kernel]
        radius = max(sources.radii[kernel, 0], sources.radii[kernel, 1])
        _claim(surface, scratch, 0, queue[0], kernel + 1, radius)
        along = sources.radii[kernel, 0]
        across = sources.radii[kernel, 1]
        thinning = min((max(along, across) / min(along, across)) ** 4, MAX_THINNING)
        thin = (along, across / thinning) if along >= across else (along / thinning, across)
        for along, across in (thin, (sources.radii[kernel, 0], sources.radii[kernel, 1])):
            queued, strain = _spread(
                surface, scratch, queue, queued, kernel + 1, along, across, radius
            )
            if queued < 0:
                return kernel, used
            strains[kernel] += strain
        for visit in range(queued):
            charts.kernel[used + visit] = kernel
            placed = scratch.corners[visit]
            _record(charts, used + visit, placed[0], placed[1], placed[2])
            if len(charts.turns):
                handedness = -1.0 if scratch.mirrored[visit] else 1.0
                turn = scratch.turn[visit] * sources.axes[kernel]
                charts.turns[used + visit, 0] = turn.real
                charts.turns[used + visit, 1] = -handedness * turn.imag
                charts.turns[used + visit, 2] = handedness
        used += queued
    return stop, used


@compiled
def _copy(source: Charts, firsts: Array, kernels: Array, start: Array, target: Charts) -> None:
    for index in range(len(kernels)):
        kernel = kernels[index]
        shift = firsts[index] - start[kernel]
        for row in range(start[kernel], start[kernel + 1]):
            to = uint64(row)
            origin = uint64(row + shift)
            target.kernel[to] = kernel
            target.face[to] = source.face[origin]
            for column in range(6):
                target.maps[to, column] = source.maps[origin, column]
            for column in range(3 if len(target.turns) else 0):
                target.turns[to, column] = source.turns[origin, column]


def chart_starts(charts: Charts, count: int) -> Array:
    """Return the (count + 1,) first row of each kernel."""
    return np.searchsorted(charts.kernel, np.arange(count + 1, dtype=np.int32))


def splice(parts: list[tuple[Charts, Array]], sources: Array) -> Charts:
    """Return the charts of the kernels `sources`, which count through (charts, starts) parts in
    turn.
    """
    sizes = np.concatenate([np.diff(starts) for _, starts in parts])[sources]
    start = np.r_[0, np.cumsum(sizes)]
    result = _empty_charts(start[-1], any(len(charts.turns) for charts, _ in parts))

    def work(first: int, stop: int) -> None:
        wanted = sources[first:stop]
        for charts, starts in parts:
            here = np.flatnonzero((wanted >= 0) & (wanted < len(starts) - 1))
            _copy(charts, starts[wanted[here]], first + here, start, result)
            wanted = wanted - (len(starts) - 1)

    in_chunks(work, len(sources))
    return result


def _empty_charts(rows: int, with_turns: bool) -> Charts:
    kernel = np.empty(rows, np.int32)
    face = np.empty(rows, np.int32)
    turns = np.empty((rows * with_turns, 3), np.float32)
    return Charts(kernel, face, np.empty((rows, 6), np.float32), turns)


def unfold(
    mesh: Mesh,
    radial: Array,
    faces: Array,
    points: Array,
    angles: Array,
    radii: Array,
    limits_stretch: bool = True,
    with_turns: bool = False,
) -> tuple[Charts, Array]:
    """Chart every face that an ellipse reaches, and give each chart's strain: 0 where it is flat.

    A chart has its source at the origin and its axis along x.
    """
    surface = _Surface(mesh.frames, mesh.welded, radial, limits_stretch)
    sources = _Sources(
        np.ascontiguousarray(faces, np.int32),
        points[:, 0] + 1j * points[:, 1],
        np.exp(1j * angles.astype(np.float64)),
        np.ascontiguousarray(radii, np.float64),
    )
    face_count = len(mesh.faces)
    vertex_count = mesh.welded_count
    strains = np.zeros(len(faces))

    def work(start: int, stop: int) -> list[Charts]:
        # One chart holds a face at most once, so every pass finishes at least one kernel.
        rows = 6 * face_count + 24 * (stop - start)
        parts: list[Charts] = []
        while start < stop or not parts:
            scratch = _Scratch(
                np.zeros(face_count, np.int32),
                np.zeros(vertex_count, np.int32),
                np.empty(vertex_count, complex),
                np.empty(face_count, complex),
                np.empty(face_count, complex),
                np.empty(face_count, bool),
                np.empty((face_count, 3), complex),
            )
            charts = _empty_charts(rows, with_turns)
            start, used = _unfold(surface, sources, start, stop, scratch, charts, strains)
            parts.append(Charts(*(column[:used] for column in charts)))
        return parts

    parts = [part for share in in_chunks(work, len(faces), 64) for part in share]
    return Charts(*(np.concatenate(column) for column in zip(*parts, strict=True))), strains
