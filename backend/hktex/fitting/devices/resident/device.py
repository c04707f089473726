"""The device on which a fit stays between its rebuilds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import drjit as dr
import numpy as np

from hktex.fitting.descent.optimiser import OptimiserSettings
from hktex.fitting.devices.cpu import Device, Residuals
from hktex.fitting.devices.resident import batches
from hktex.fitting.devices.resident.batches import Batch, Gradient
from hktex.fitting.devices.resident.optimiser import ResidentMoments
from hktex.fitting.devices.resident.rebuild import ResidentRebuild
from hktex.fitting.devices.resident.sampling import ResidentSampler, Source
from hktex.fitting.devices.resident.table import Table, values_at
from hktex.kernels.local import LocalModel
from hktex.kernels.model import KernelModel, Kernels
from hktex.look.source_field import SourceField
from hktex.surface.grid import Grid
from hktex.utils import jit
from hktex.utils.arrays import Array
from hktex.utils.jit import Backend, Float, Matrix, UInt, replayed
from hktex.utils.simd import WIDTH

NUMBERS_AT_ONCE = 24


@replayed
def _side_by_side(index: UInt, numbers: list[Float]) -> Float:
    result = numbers[0]
    for place, number in enumerate(numbers):
        result = dr.select(index == place, number, result)
    return result


@replayed
def _add_square(squares: Float, gradient: Float) -> Float:
    return squares + gradient * gradient


def _count(table: Table) -> int:
    return len(table.values) // table.width


class ResidentDevice(Device):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self._backend = Backend(name)
        self._source: tuple[SourceField, Source] | None = None

    def release(self) -> None:
        self._source = None
        self._backend.counting.cache_clear()
        dr.flush_malloc_cache()

    def put(self, array: Array) -> Matrix:
        return Matrix(self._backend, array.shape, array)

    def numbers(self, recorded: Sequence[Any]) -> Array:
        backend = self._backend
        padded = [*recorded, *[0.0] * (NUMBERS_AT_ONCE - len(recorded))]
        numbers = [backend.number(one) if isinstance(one, float) else one for one in padded]
        found = jit.fetch(_side_by_side(backend.counting(len(padded)), numbers))[: len(recorded)]
        if not np.isfinite(found).all():
            raise RuntimeError("drjit: the error is no longer a number")
        return found

    def sampler(
        self, field: SourceField, grid: Grid, uniform_share: float, rng: np.random.Generator
    ) -> ResidentSampler:
        if self._source is None or self._source[0].colour is not field.colour:
            self._source = field, Source(self._backend, field)
        return ResidentSampler(self._backend, self._source[1], field, grid, uniform_share, rng)

    def rebuilder(
        self, model: KernelModel, grid: Grid, face_base: Array, kernels: Kernels, values: Matrix
    ) -> ResidentRebuild:
        return ResidentRebuild(cast(LocalModel, model), grid, face_base, kernels, values)

    def moments(
        self, values: Matrix, settings: OptimiserSettings, has_sources: bool
    ) -> ResidentMoments:
        return ResidentMoments(values, settings)

    def gradients(self, table: Table, batch: Batch) -> tuple[Gradient, Float]:
        sums = Gradient(*(self._backend.zeros(len(part)) for part in (table.values, table.bases)))
        return batches.gradients(table, batch, sums)

    def for_statistics(self, table: Table) -> Table:
        return table

    def evaluate(self, table: Table, faces: Array, barycentrics: Array) -> Array:
        backend = self._backend
        values = values_at(table, backend.uints(faces), *map(backend.floats, barycentrics.T[1:]))
        return np.stack([jit.fetch(column)[: len(faces)] for column in values], 1)

    def _per_kernel(self, table: Table, sums: Float) -> Array:
        return jit.fetch(sums)[: _count(table)].astype(np.float64)

    def _survey(self, table: Table, batch: Batch, negligible: float) -> tuple[Any, ...]:
        backend = self._backend
        return batches.survey(
            table, batch, backend.number(negligible), backend.zeros(_count(table))
        )

    def saliency(self, table: Table, batch: Batch) -> Array:
        return self._per_kernel(table, self._survey(table, batch, 0)[0])

    def survey(self, table: Table, batch: Batch, negligible: float) -> tuple[Array, Residuals]:
        saliency, errors, colours = self._survey(table, batch, negligible)
        packets = self._backend.counting(len(errors) // WIDTH)
        columns = [batch.cells, batch.faces, batch.x, batch.y, *colours]
        errors, columns = batches.worst_points(packets, errors, columns)
        cells, faces, x, y, *colours = map(jit.fetch, columns)
        places = cells.view(np.int32), faces.view(np.int32), np.stack([1 - x - y, x, y]).T
        found = Residuals(*places, jit.fetch(errors), np.stack(colours).T)
        return self._per_kernel(table, saliency), found

    def aimed_at(self, table: Table, batch: Batch) -> Batch:
        return replace(batch, targets=batches.shown(table, batch), clamped=0)

    def blame(self, table: Table, batch: Batch) -> Array:
        return self._per_kernel(
            table, batches.blame(table, batch, self._backend.zeros(_count(table)))
        )

    def curvatures(
        self, table: Table, batch: Batch, pull_back: Any, rounds: int, rng: np.random.Generator
    ) -> Array:
        backend = self._backend
        size = len(table.values)
        squares = backend.zeros(size)
        for seed in map(backend.whole, rng.integers(0, 1 << 32, rounds)):
            squares = _add_square(
                squares, batches.noise_gradient(table, batch, seed, backend.zeros(size))
            )
        return Matrix(backend, (_count(table), table.width), squares).host / np.float64(rounds)
