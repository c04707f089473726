"""The walk of `kernels/charts.py`, a kernel to a thread, in single precision."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import drjit as dr
import numpy as np

from hktex.fitting.devices.resident.table import Charts, soft_step
from hktex.kernels.charts import LARGE_FACE, LEAST_STRETCH, MAX_THINNING, TEAR
from hktex.kernels.local import CHART_MARGIN, LocalFootprints, LocalModel
from hktex.kernels.model import Kernels
from hktex.utils import jit
from hktex.utils.arrays import Array
from hktex.utils.jit import NONE, Backend, Float, Mask, UInt, at, replayed, row_at

# A thread's own memory holds this many faces, in 64 bytes each. The host walks larger charts.
MOST_FACES = 96
SPARE_ROOM = 1.3
Complex = Any


@dataclass
class _Surface:
    frames: Float
    welded: UInt
    radial: UInt
    limits_stretch: bool


@dataclass
class _Visits:
    """This is a thread's own memory. Its last three members have an element for each corner."""

    face: Any  # twice its number, plus 1 if it lies mirrored
    vertex: Any
    rigid: Any
    given: Any


class Charted(NamedTuple):
    charts: Charts
    rows: int
    last: UInt  # each kernel's footprint from which the links start
    strain: Array


def _each(value: int, like: Any) -> UInt:
    """Repeat a value for each thread.

    A thread's memory takes an index of size 1 to be the same for all threads, even in a loop.
    """
    return dr.full(dr.uint32_array_t(type(like)), value, dr.width(like))


def _squared(z: Complex) -> Float:
    return z.real * z.real + z.imag * z.imag


def _unit(z: Complex) -> Complex:
    return z * dr.rsqrt(dr.maximum(_squared(z), 1e-37))


def _flipped(z: Complex, mirrored: Mask) -> Complex:
    return type(z)(z.real, dr.select(mirrored, -z.imag, z.imag))


def _pick(three: list[Any], index: UInt) -> Any:
    return dr.select(index == 0, three[0], dr.select(index == 1, three[1], three[2]))


def _frame(kind: Any, surface: _Surface, face: UInt, active: Mask) -> list[Complex]:
    base, along, height = row_at(surface.frames, face, 3, active)
    return [kind(0, 0), kind(base, 0), kind(along, height)]


def _meets_ellipse(tail: Complex, head: Complex, along: Float, across: Float) -> Mask:
    start, end = (type(z)(z.real / along, z.imag / across) for z in (tail, head))
    side = end - start
    share = -(start * dr.conj(side)).real / dr.maximum(_squared(side), 1e-37)
    return _squared(start + side * dr.clip(share, 0, 1)) < 1


def _search(
    visits: _Visits, count: UInt, face: UInt, vertices: list[UInt]
) -> tuple[Mask, list[UInt]]:
    """Return whether a face has been visited, and the corner that placed each vertex first, or
    NONE.
    """

    def compare(visit: UInt, seen: Mask, *firsts: UInt) -> tuple[Any, ...]:
        found = list(firsts)
        for corner in (3 * visit, 3 * visit + 1, 3 * visit + 2):
            placed = visits.vertex.read(corner)
            for index, vertex in enumerate(vertices):
                found[index] = dr.select(
                    placed == vertex, dr.minimum(found[index], corner), found[index]
                )
        return visit + 1, visits.face.read(visit) >> 1 == face, *found

    start = _each(0, face), _each(0, face) != 0, *(_each(NONE, face) for _ in vertices)
    _, seen, *firsts = dr.while_loop(
        start, lambda visit, seen, *_: (visit < count) & ~seen, compare
    )
    return seen, firsts


def _given_corners(
    surface: _Surface,
    frame: list[Complex],
    rigid: list[Complex],
    kept: list[Complex],
    radius: Float,
) -> list[Complex]:
    _, second, third = frame
    longest = dr.maximum(_squared(second), dr.maximum(_squared(third), _squared(third - second)))
    pairs = list(zip(kept, rigid, strict=True))
    given = [dr.select(_squared(old - new) < TEAR**2 * longest, old, new) for old, new in pairs]
    if not surface.limits_stretch:
        return given
    to_second = given[1] - given[0]
    to_third = given[2] - given[0]
    straight = to_second * dr.conj(third) - to_third * dr.conj(second)
    mirroring = to_third * second - to_second * third
    gap = dr.abs(dr.sqrt(_squared(straight)) - dr.sqrt(_squared(mirroring)))
    squashed = gap < LEAST_STRETCH * 2 * second.real * third.imag
    squashed &= longest > dr.square(LARGE_FACE * radius)
    return [dr.select(squashed, new, old) for old, new in zip(given, rigid, strict=True)]


def _place(
    visits: _Visits, visit: UInt, face: UInt, corners: tuple[list[Any], ...], active: Mask
) -> None:
    visits.face.write(face, visit, active)
    for memory, three in zip((visits.vertex, visits.rigid, visits.given), corners, strict=True):
        for index, value in enumerate(three):
            memory.write(value, 3 * visit + index, active)


def _cross(
    surface: _Surface,
    visits: _Visits,
    count: UInt,
    side: UInt,
    other: UInt,
    radius: Float,
    active: Mask,
) -> tuple[Mask, Float]:
    """Lay the face of `other` beside a visited side, if it is new. Returns that, and its strain."""
    beyond = other // 3
    entry = other % 3
    vertices = row_at(surface.welded, beyond, 3, active)
    seen, firsts = _search(visits, dr.select(active, count, 0), beyond, vertices)
    active = active & ~seen
    same_way = _pick(vertices, entry) == visits.vertex.read(side)
    ends = visits.rigid.read(side), visits.rigid.read(side - side % 3 + (side + 1) % 3)
    tail = dr.select(same_way, ends[0], ends[1])
    head = dr.select(same_way, ends[1], ends[0])
    mirrored = (visits.face.read(side // 3) & 1 != 0) ^ same_way
    frame = _frame(type(tail), surface, beyond, active)
    own = [_flipped(corner, mirrored) for corner in frame]
    own_tail = _pick(own, entry)
    hinge = _pick(own, (entry + 1) % 3) - own_tail
    turn = _unit(head - tail) * dr.conj(_unit(hinge))
    rigid = [tail + turn * (corner - own_tail) for corner in own]
    kept = [
        dr.select(first != NONE, visits.rigid.read(dr.select(first != NONE, first, 0)), corner)
        for first, corner in zip(firsts, rigid, strict=True)
    ]
    given = _given_corners(surface, frame, rigid, kept, radius)
    marked = 2 * beyond + dr.select(mirrored, type(beyond)(1), 0)
    _place(visits, count, marked, (vertices, rigid, given), active & (count < MOST_FACES))
    shared = _pick(kept, (entry + 2) % 3)
    gap = dr.sqrt(_squared(shared - _pick(rigid, (entry + 2) % 3))) / radius
    inside = active & (_squared(shared) < radius * radius)
    return active, dr.select(inside, gap * dr.sqrt(_squared(hinge)) / radius, 0)


def _spread(
    surface: _Surface, visits: _Visits, along: Float, across: Float
) -> tuple[_Visits, UInt, Float]:
    """Run both passes as one loop, over the sides of the visited faces and the faces beyond each."""
    radius = dr.maximum(along, across)
    thinning = dr.minimum((radius / dr.minimum(along, across)) ** 4, MAX_THINNING)
    thin_along = dr.select(along >= across, along, along / thinning)
    thin_across = dr.select(along >= across, across / thinning, across)

    def advance(
        passes: UInt, count: UInt, side: UInt, other: UInt, strain: Float, visits: _Visits
    ) -> tuple[Any, ...]:
        half_edge = 3 * (visits.face.read(side // 3) >> 1) + side % 3
        other = at(surface.radial, dr.select(other == NONE, half_edge, other))
        meets = (other != half_edge) & _meets_ellipse(
            visits.given.read(side),
            visits.given.read(side - side % 3 + (side + 1) % 3),
            dr.select(passes == 0, thin_along, along),
            dr.select(passes == 0, thin_across, across),
        )
        is_new, added = _cross(surface, visits, count, side, other, radius, meets)
        count = dr.select(is_new, count + 1, count)
        stays = meets & (at(surface.radial, other) != half_edge)
        side = dr.select(stays, side, side + 1)
        ended = side == 3 * count
        return (
            dr.select(ended, passes + 1, passes),
            count,
            dr.select(ended, 0, side),
            dr.select(stays, other, NONE),
            strain + added,
            visits,
        )

    start: Any = *(_each(value, along) for value in (0, 1, 0, NONE)), dr.zeros_like(along), visits
    _, count, _, _, strain, visits = dr.while_loop(
        start, lambda passes, count, *_: (passes < 2) & (count <= MOST_FACES), advance
    )
    return visits, count, strain


def _columns(charts: Charts) -> list[Any]:
    return [charts.kernel, charts.face, charts.previous, *charts.maps, *charts.turns]


@replayed
def _unfold(
    kind: Any, surface: _Surface, face: UInt, sources: Float, charts: Charts, used: UInt, room: UInt
) -> tuple[Charts, UInt, UInt, Float]:
    """Chart the faces that each kernel reaches.

    A chart that is too large has no footprints, and a strain of -1.
    """
    kernel = jit.indices(face)
    x, y, angle, *logs = row_at(sources, kernel, 6)
    sin, cos = dr.sincos(angle)
    reach = CHART_MARGIN * soft_step(dr.exp(logs[2]))[-1]
    sizes = (type(face), 1), (type(face), 3), (kind, 3), (kind, 3)
    visits = _Visits(*(dr.alloc_local(member, size * MOST_FACES) for member, size in sizes))
    rigid = [
        kind(cos, -sin) * (corner - kind(x, y)) for corner in _frame(kind, surface, face, True)
    ]
    _place(visits, _each(0, face), 2 * face, (row_at(surface.welded, face, 3), rigid, rigid), True)
    visits, count, strain = _spread(
        surface, visits, dr.exp(logs[0]) * reach, dr.exp(logs[1]) * reach
    )
    fits = count <= MOST_FACES

    def record(visit: UInt, previous: UInt) -> tuple[UInt, UInt]:
        row = dr.scatter_inc(used, type(face)(0))
        marked = visits.face.read(visit)
        first, second, third = (visits.given.read(3 * visit + index) for index in range(3))
        affine = first, second - first, third - first
        values = [
            kernel,
            marked >> 1,
            previous,
            *(z.real for z in affine),
            *(z.imag for z in affine),
        ]
        if charts.turns:
            turn = _unit(visits.rigid.read(3 * visit + 1) - visits.rigid.read(3 * visit))
            turn = turn * kind(cos, sin)
            handedness = dr.select(marked & 1 != 0, type(x)(-1), 1)
            values += [turn.real, -handedness * turn.imag, handedness]
        for column, value in zip(_columns(charts), values, strict=True):
            dr.scatter(column, value, row, row < room)
        return visit + 1, row

    start = _each(0, face), _each(NONE, face)
    _, last = dr.while_loop(start, lambda visit, _: fits & (visit < count), record)
    return charts, used, last, dr.select(fits, strain, -1)


@replayed
def _store(rows: UInt, values: list[Any], columns: list[Any]) -> list[Any]:
    for column, value in zip(columns, values, strict=True):
        dr.scatter(column, value, rows)
    return columns


class Unfolder:
    def __init__(self, backend: Backend, model: LocalModel) -> None:
        self._backend = backend
        self._model = model
        mesh = model.mesh
        welded, radial = map(backend.uints, (mesh.welded, model.radial))
        self._surface = _Surface(backend.floats(mesh.frames), welded, radial, model.version >= 3)
        self._rows_a_kernel = 4.0

    def _empty(self, room: int) -> Charts:
        backend = self._backend
        numbers = [backend.whole_zeros(room) for _ in range(3)]
        maps = [backend.zeros(room) for _ in range(6)]
        turns = [backend.zeros(room) for _ in range(3 * (self._model.vectors > 0))]
        return Charts(numbers[0], numbers[1], numbers[2], maps, turns)

    def _with_hosts(self, charted: Charted, large: Array, walked: LocalFootprints) -> Charted:
        backend, found = self._backend, walked.unfolded
        rows = charted.rows + np.arange(len(found.face))
        previous = rows - 1
        previous[walked.start[:-1]] = -1
        values = [
            *map(backend.uints, (large[found.kernel], found.face, previous)),
            *map(backend.floats, [*found.maps.T, *(found.turns.T if len(found.turns) else ())]),
        ]
        kernel, face, links, *rest = _store(backend.uints(rows), values, _columns(charted.charts))
        lasts = backend.uints(rows[walked.start[1:] - 1])
        (last,) = _store(backend.uints(large), [lasts], [charted.last])
        charted.strain[large] = walked.strain
        charts = Charts(kernel, face, links, rest[:6], rest[6:])
        return Charted(charts, charted.rows + len(rows), last, charted.strain)

    def unfold(self, kernels: Kernels) -> Charted:
        backend = self._backend
        if len(kernels) == 0:
            return Charted(self._empty(2), 0, backend.whole_zeros(2), np.zeros(0))
        faces = backend.uints(kernels.faces)
        sources = backend.floats(
            np.concatenate([kernels.points, kernels.shapes], 1, dtype=np.float32)
        )
        walked = None
        while True:
            room = int(SPARE_ROOM * self._rows_a_kernel * len(kernels)) + 1001
            counter = backend.whole_zeros(2)
            charts, counter, last, strain = _unfold(
                backend.Complex,
                self._surface,
                faces,
                sources,
                self._empty(room),
                counter,
                backend.whole(room),
            )
            charted = Charted(charts, int(jit.fetch(counter)[0]), last, jit.fetch(strain))
            large = np.flatnonzero(charted.strain < 0)
            if len(large) and walked is None:
                walked = LocalFootprints.of(self._model, kernels[large], np.zeros(0))
            needed = charted.rows + (0 if walked is None else len(walked.face))
            self._rows_a_kernel = needed / len(kernels)
            if needed <= room:
                return charted if walked is None else self._with_hosts(charted, large, walked)
