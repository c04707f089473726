"""The CPU device. Its methods are all that the loop asks of any device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hktex.fitting.descent.optimiser import Moments, OptimiserSettings
from hktex.fitting.descent.rebuild import IncrementalRebuild, Rebuild
from hktex.fitting.descent.sampling import CellSampler
from hktex.kernels.model import Geometry, KernelModel, Kernels, to_host_geometry
from hktex.look.source_field import SourceField
from hktex.shading import fused
from hktex.shading.table import Coefficients
from hktex.surface.grid import Grid
from hktex.utils.arrays import Array, DeviceArray, to_host

# Each device has tables, batches and gradients of its own kind. Here they are those of `fused`.
DeviceTable = Any
DeviceBatch = Any


class Residuals(NamedTuple):
    """These are the worst points of a batch, one for each packet."""

    cells: Array
    faces: Array
    barycentrics: Array
    errors: Array  # of the whole packet, weighted
    colours: Array  # of a kernel that would remove the error at its centre


class Device:
    """This device computes with numpy arrays and the Numba evaluator."""

    name = "cpu"
    takes_graded_cells = True

    def __init__(self) -> None:
        # What the user should know about this choice.
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def release(self) -> None:
        """Give back the device's memory."""

    def put(self, array: Array) -> DeviceArray:
        return array

    def numbers(self, recorded: Sequence[Any]) -> Array:
        """Return the values of what a sampler's `record` has returned."""
        return np.array(recorded)

    def sampler(
        self, field: SourceField, grid: Grid, uniform_share: float, rng: np.random.Generator
    ) -> CellSampler:
        return CellSampler(field, grid, uniform_share, rng)

    def rebuilder(
        self,
        model: KernelModel,
        grid: Grid,
        face_base: Array,
        kernels: Kernels,
        values: DeviceArray,
    ) -> Rebuild:
        return IncrementalRebuild(model, grid, face_base, kernels, values)

    def moments(self, values: DeviceArray, settings: OptimiserSettings, has_sources: bool) -> Any:
        return Moments(values, settings, has_sources)

    def gradients(self, table: DeviceTable, batch: DeviceBatch) -> tuple[Any, DeviceArray]:
        """Return the loss's gradient and each point's weighted error, as `fused.gradients` does."""
        return fused.gradients(table, batch)

    def for_statistics(self, table: DeviceTable) -> DeviceTable:
        """Return the table as the methods below take it."""
        geometry, colours, bases = table.coefficients
        on_host = Coefficients(to_host_geometry(geometry), to_host(colours), to_host(bases))
        return table._replace(coefficients=on_host)

    def evaluate(self, table: DeviceTable, faces: Array, barycentrics: Array) -> Array:
        return fused.evaluate(table, faces, barycentrics)

    def saliency(self, table: DeviceTable, batch: DeviceBatch) -> Array:
        return fused.survey(table, batch, 0).saliency

    def survey(
        self, table: DeviceTable, batch: DeviceBatch, negligible: float
    ) -> tuple[Array, Residuals]:
        """Return each kernel's (K,) saliency and each packet's worst point."""
        saliency, errors, worst, colours = fused.survey(table, batch, negligible)
        second, third = batch.points[:, worst]
        barycentrics = np.stack([1 - second - third, second, third], 1)
        return saliency, Residuals(batch.cells, batch.faces, barycentrics, errors, colours)

    def aimed_at(self, table: DeviceTable, batch: DeviceBatch) -> DeviceBatch:
        """Return the batch, with the values of `table` as its targets."""
        return batch._replace(targets=fused.packet_values(table, batch)[0], clamped=0)

    def blame(self, table: DeviceTable, batch: DeviceBatch) -> Array:
        """Return each kernel's share of the weighted squared error."""
        return fused.usage(table, batch).blame

    def curvatures(
        self,
        table: DeviceTable,
        batch: DeviceBatch,
        pull_back: Callable[[Geometry], Array],
        rounds: int,
        rng: np.random.Generator,
    ) -> Array:
        """Estimate the (K, 6 + C) Gauss-Newton diagonal, as the squared gradient for residuals of
        random sign.
        """
        roots = np.sqrt(batch.weights)
        points = batch.targets.size
        signs = rng.integers(0, 2, points + 997 * rounds, np.int8) * np.float32(2) - 1
        squares: Any = np.float64(0)
        for start in 997 * np.arange(rounds):
            noise = batch._replace(
                targets=signs[start : start + points].reshape(batch.targets.shape), weights=roots
            )
            d_table, _ = fused.gradients(table, noise, as_upstream=True)
            squares = squares + np.hstack([pull_back(d_table.geometry), d_table.colours]) ** 2
        return squares / rounds
