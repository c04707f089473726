"""Draw packets of surface points on the device."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import drjit as dr
import numpy as np

from hktex.fitting.descent.sampling import ERROR_UPDATE, WATCHED_SHARE, CellSampler
from hktex.fitting.devices.resident.batches import Batch
from hktex.fitting.devices.resident.sources import fitted_values, load_materials, weighted
from hktex.fitting.devices.resident.table import JitGrid
from hktex.look.source_field import SourceField
from hktex.surface.grid import Grid
from hktex.utils import jit
from hktex.utils.arrays import Array
from hktex.utils.jit import Backend, Float, UInt, as_float, as_uint, at, replayed, row_at
from hktex.utils.simd import WIDTH

# Chances are whole numbers of these, because a running sum of floats would lose the small ones.
TICKETS = 1 << 31


@dataclass
class _Cells:
    face: UInt
    box: Float
    mass: Float
    square_mass: Float


@dataclass
class _Points:
    cells: UInt
    faces: UInt
    x: Float
    y: Float
    plain: Float


@replayed
def _tickets(
    mass: Float, errors: Float, watched: UInt | None, uniform_share: Float
) -> tuple[UInt, UInt]:
    """Return each cell's tickets, and their running sum."""
    by_error = mass * dr.sqrt(errors + 1e-12)
    chances = mass * (uniform_share / dr.sum(mass))
    chances += by_error * ((1 - uniform_share) / dr.sum(by_error))
    if watched is not None:
        cell = jit.indices(mass)
        evenly = dr.select(at(watched, cell + 1) > at(watched, cell), mass, 0)
        total = dr.sum(evenly)
        chances += dr.select(total > 0, WATCHED_SHARE * (evenly / total - chances), 0)
    tickets = as_uint(dr.ceil(chances * TICKETS))
    return tickets, dr.cumsum(tickets)


@replayed
def _choose(
    packet: UInt, packets: UInt, tickets: UInt, cumulative: UInt, last: UInt, seed: UInt
) -> tuple[UInt, Float]:
    """Return the cells at evenly spaced tickets, and the inverse of how often each is expected."""
    total = at(cumulative, last)
    # LLVM's spare lanes read a total of 0, and must not divide by it.
    stride = total // packets + 1
    ticket = packet * stride + seed % stride

    def halve(low: UInt, high: UInt) -> tuple[UInt, UInt]:
        middle = (low + high) >> 1
        beyond = at(cumulative, middle) <= ticket
        return dr.select(beyond, middle + 1, low), dr.select(beyond, high, middle)

    cell, _ = dr.while_loop((type(packet)(0), last), lambda low, high: low < high, halve)
    return cell, dr.select(ticket < total, as_float(stride) / as_float(at(tickets, cell)), 0)


@replayed
def _scatter(
    point: UInt, grid: JitGrid, cells: _Cells, chosen: UInt, rarity: Float, seed: UInt
) -> _Points:
    """Spread points over the chosen cells, on the lattice of `sampling._scatter`."""
    packet = point // WIDTH
    lane = point % WIDTH
    cell = at(chosen, packet)
    face = at(cells.face, cell)
    left, right, bottom, top = row_at(cells.box, cell, 4)
    apex = at(grid.apex, face)
    origin = at(grid.origin, face)
    stride = (right - left) / WIDTH
    x = left + (as_float(lane) + jit.random_share(2 * packet, seed)) * stride
    height = dr.maximum(dr.minimum(top, dr.minimum(x / apex, (1 - x) / (1 - apex))) - bottom, 0)
    share = jit.random_share(2 * packet + 1, seed) + as_float(lane * 3 % WIDTH) / WIDTH
    y = bottom + (share - dr.floor(share)) * height
    following = dr.maximum(x - apex * y, 0)
    rest = dr.maximum(1 - following - y, 0)
    second = dr.select(origin == 0, following, dr.select(origin == 1, rest, y))
    third = dr.select(origin == 0, y, dr.select(origin == 1, following, rest))
    plain = at(cells.square_mass, cell) * at(rarity, packet) * stride * height
    return _Points(cell, face, second, third, plain)


@replayed
def _record(chosen: UInt, errors: Float, plain: Float, running: Float) -> tuple[Float, Float]:
    packet = jit.indices(chosen)
    error, weight = (sum(row_at(column, packet, WIDTH)) for column in (errors, plain))
    old = at(running, chosen)
    updated = old + ERROR_UPDATE * (error / (weight + 1e-30) - old)
    dr.eval(updated, error)
    dr.scatter(running, updated, chosen, weight > 0)
    return running, dr.sum(error)


class Source:
    """A source turns points into batches.

    Images stay on the device; a caller's function runs on the host.
    """

    def __init__(self, backend: Backend, field: SourceField) -> None:
        self._backend = backend
        self._field = field
        self._materials = load_materials(backend, field)
        self._weighted = replayed(lambda plain, targets: weighted(field, plain, targets))
        self._look_up: Callable[..., list[Float]] = replayed(
            lambda materials, *point: fitted_values(backend, field, materials, *point)
        )

    def _from_host(self, drawn: list[_Points]) -> list[list[Float]]:
        faces, x, y = (
            np.concatenate([jit.fetch(getattr(points, name)) for points in drawn])
            for name in ("faces", "x", "y")
        )
        barycentrics = np.stack([np.maximum(1 - x - y, 0), x, y], 1)
        values = self._field.values(faces.astype(np.int64), barycentrics)
        return [list(map(self._backend.floats, part.T)) for part in np.split(values, len(drawn))]

    def batches(self, drawn: list[_Points]) -> list[Batch]:
        if self._materials is None:
            values = self._from_host(drawn)
        else:
            values = [self._look_up(self._materials, one.faces, one.x, one.y) for one in drawn]
        return [
            Batch(
                one.cells,
                one.faces,
                one.x,
                one.y,
                targets,
                self._weighted(one.plain, targets),
                self._field.clamped,
            )
            for one, targets in zip(drawn, values, strict=True)
        ]


class ResidentSampler(CellSampler):
    """This sampler keeps its running errors on the device."""

    def __init__(
        self,
        backend: Backend,
        source: Source,
        field: SourceField,
        grid: Grid,
        uniform_share: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(field, grid, uniform_share, rng)
        self._backend = backend
        self._source = source
        self._grid = JitGrid.of(backend, grid)
        self._running = backend.floats(self._errors)

    @cached_property
    def _cells(self) -> _Cells:
        floats = map(self._backend.floats, (self.cells.box, self._mass, self._square_mass))
        return _Cells(self._backend.uints(self.cells.face), *floats)

    def running_errors(self) -> Array:
        return jit.fetch(self._running)

    def learn_from(self, other: CellSampler) -> None:
        super().learn_from(other)
        self._running = self._backend.floats(self._errors)

    def _masses_changed(self) -> None:
        vars(self).pop("_cells", None)

    def draw(self, batches: int, size: int, watched: Any = None) -> list[tuple[Any, Any]]:
        backend = self._backend
        packets = max(size // WIDTH, 1)
        share = backend.number(self._uniform_share)
        lottery = _tickets(self._cells.mass, self._running, watched, share)
        count = backend.whole(packets)
        last = backend.whole(len(self._mass) - 1)
        drawn, notes = [], []
        for seed in map(backend.whole, self._rng.integers(0, 1 << 32, batches)):
            chosen, rarity = _choose(backend.counting(packets), count, *lottery, last, seed)
            lanes = backend.counting(packets * WIDTH)
            drawn.append(_scatter(lanes, self._grid, self._cells, chosen, rarity, seed))
            notes.append((chosen, drawn[-1].plain))
        return list(zip(self._source.batches(drawn), notes, strict=True))

    def record(self, batch: Any, note: Any, errors: Float) -> Float:
        chosen, plain = note
        self._running, total = _record(chosen, errors, plain, self._running)
        return total
