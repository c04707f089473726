"""The state of a fit, and one step of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hktex.fitting.descent.optimiser import Limits, OptimiserSettings
from hktex.fitting.descent.rebuild import Rebuild, RebuildSettings
from hktex.fitting.descent.settling import Settled, settled
from hktex.fitting.devices.cpu import Device, DeviceBatch, DeviceTable
from hktex.fitting.losses import Loss
from hktex.kernels.model import (
    COLOUR,
    GEOMETRY,
    GEOMETRY_WIDTH,
    OFFSET,
    SHAPE,
    Geometry,
    KernelModel,
    Kernels,
)
from hktex.look.source_field import ColourFunction
from hktex.shading.table import Coefficients, spacing_of
from hktex.surface.grading import crowded_faces
from hktex.surface.grid import Grid, locate
from hktex.utils.arrays import Array, like, to_host
from hktex.utils.parallel import ROWS_A_THREAD, in_chunks, together

POINTS_PER_KERNEL = 16  # in the batch by which density control judges the kernels
LEAST_POINTS = 16384  # in that batch
REGRID_GROWTH = 1.25  # the factor by which the count must grow before cells are cut anew


@dataclass(frozen=True)
class Problem:
    """A problem holds what stays the same from a fit's first step to its last."""

    model: KernelModel
    grid: Grid
    face_base: Array  # (F,) the row of the base colours that each face uses
    device: Device
    most_kernels: int
    rebuilds: RebuildSettings
    spawn_mask: Array | None = None  # the cells in which kernels may be added, if not all
    # Moves a fitter to cells that follow its kernels, where its device and its loss allow that.
    regrid: Callable[["Fitter"], None] | None = None


class Start(NamedTuple):
    bases: Array  # (B, C)
    kernels: Kernels | None = None
    # (K,) the kernels that may change, if not all. With it, the bases stay too.
    movable: Array | None = None


class Exchange(NamedTuple):
    keep: Array  # (K,) booleans
    added: Kernels | None = None


class Fitter:
    """A fitter holds kernels under optimisation. Its methods may be called in any order.

    Between rebuilds a source moves in the plane of its chart. A rebuild then walks it along the
    surface by that offset, and carries its axes and its momentum with it.
    """

    def __init__(
        self, problem: Problem, start: Start, loss: Loss, settings: OptimiserSettings
    ) -> None:
        self._problem = problem
        self._kernels = Kernels.none(start.bases.shape[1])
        self._values = problem.device.put(self._kernels.values())
        self._rebuilder = self._new_rebuilder()
        self._bases = problem.device.put(start.bases.astype(np.float32))
        self._trains_bases = start.movable is None
        self._factor = 1.0
        self._count_at_regrid = 0
        self._has_stepped = False
        self._has_moved = False

        kernels = start.kernels or self._kernels
        movable = np.ones(len(kernels), bool) if start.movable is None else start.movable
        self._trainable = np.repeat(movable[:, None], GEOMETRY_WIDTH + start.bases.shape[1], 1)
        self._start_rows = np.arange(len(kernels))
        self._rebuilder.select(self._start_rows)
        self._kernels = kernels
        self._values = problem.device.put(kernels.values())
        self._loss = loss
        self._settings = settings
        self._forget_momentum()
        self._relist()

    def __len__(self) -> int:
        return len(self._kernels)

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def settings(self) -> OptimiserSettings:
        return self._settings

    @property
    def loss(self) -> Loss:
        return self._loss

    @property
    def kernels(self) -> Kernels:
        """Return the kernels as they were at the last rebuild. `values` has the steps since."""
        return self._kernels

    @property
    def values(self) -> Array:
        """Return a copy of the (K, 6 + C) trained values."""
        return to_host(self._values).copy()

    @property
    def bases(self) -> Array:
        return to_host(self._bases).copy()

    @property
    def trainable(self) -> Array:
        """Return a (K, 6 + C) mask of the values that may change."""
        return self._trainable.copy()

    @property
    def start_rows(self) -> Array:
        """Return, as (K,), each kernel's row among those that the fit began with, or -1."""
        return self._start_rows.copy()

    @property
    def error(self) -> float:
        return self._loss.error

    def table(self) -> DeviceTable:
        """Return the table at the current values, as the device's statistics take it."""
        return self._problem.device.for_statistics(self._rebuilder.table(self._values, self._bases))

    def shown(self) -> ColourFunction:
        """Return a function that gives the unclamped values as they are now."""
        return partial(self._problem.device.evaluate, self.table())

    def large_batch(
        self, points_per_kernel: int = POINTS_PER_KERNEL
    ) -> tuple[DeviceTable, DeviceBatch]:
        """Return the table, and enough of the target's points to judge each kernel by."""
        table = self.table()
        size = max(points_per_kernel * self._problem.most_kernels, LEAST_POINTS)
        return table, self._loss.large_batch(table, size)

    def pull_back(self, gradient: Geometry) -> Array:
        """Return the (K, 6) gradient of the offsets and shapes, from that of a host table's
        geometry.
        """
        on_device = Geometry(*(like(part, self._values) for part in gradient))
        return to_host(
            self._rebuilder.gradients(self._values, Coefficients(on_device, None, None))[0]
        )

    def step(self, factor: float, position_factor: float) -> None:
        """Take one step of descent, with the rates scaled by the schedules' factors."""
        self._factor = factor
        self._has_stepped = True
        d_table = self._loss.gradient(self._rebuilder.table(self._values, self._bases))
        gradients = self._rebuilder.gradients(self._values, d_table)
        self._values = self._moments.descend(
            self._values, gradients, self._limits, (factor, position_factor)
        )
        if self._trains_bases:
            scalars = self._bases.shape[1] - 2 * self._problem.model.vectors
            self._bases = self._base_moments.descend_bases(
                self._bases, d_table.bases, self._settings.base_rate * factor, scalars
            )

    def rebuild(self, slack: float = 0, edit: Callable[[Kernels], Exchange] | None = None) -> None:
        """Bring the kernels up to date, but for moves under `slack` units, and list them anew.

        In between, `edit` sees them, and says which stay and which are added.
        """
        if self._has_stepped:
            self._settle(slack)
        if edit is not None:
            self._exchange(*edit(self._kernels))
        self._relist()

    def exchange(self, keep: Array, added: Kernels | None = None) -> None:
        """Rebuild with the marked kernels and the added ones."""
        self.rebuild(edit=lambda _: Exchange(keep, added))

    def overwrite(self, kernels: Kernels) -> None:
        """Put these kernels in place of the present ones, row for row."""
        self._kernels = kernels
        self._has_stepped = False
        self._values = self._problem.device.put(kernels.values())
        self._relist()

    def freeze(self, rows: Array | slice, columns: slice) -> None:
        """Stop training some values."""
        self._trainable[rows, columns] = False
        self._set_limits()

    def freeze_colours(self, rows: Array, colours: Array) -> None:
        """Set these kernels' colours for good."""
        values = self.values
        everyone = values[:, COLOUR].astype(np.float64)
        everyone[rows] = values[rows, COLOUR] = colours
        self._kernels = replace(self._kernels, colours=everyone)
        self._values = self._problem.device.put(values)
        self.freeze(rows, COLOUR)

    def freeze_bases(self, bases: Array) -> None:
        self._bases = self._problem.device.put(bases.astype(np.float32))
        self._trains_bases = False

    def restart(self, loss: Loss | None, settings: OptimiserSettings) -> None:
        """Go on without momentum, under another loss if one is given."""
        self._loss = loss or self._loss
        self._settings = settings
        self._forget_momentum()
        self._set_limits()

    def move_to(self, problem: Problem, loss: Loss, settings: OptimiserSettings) -> None:
        """Go on with the same kernels and momentum, on another grid. It must be freshly rebuilt."""
        self._problem = problem
        self._loss = loss
        self._settings = settings
        self._has_moved = True
        self._rebuilder = self._new_rebuilder()
        self._set_limits()

    def follow_kernels(self) -> None:
        """Cut the cells anew if the kernels have come to crowd. It must be freshly rebuilt."""
        problem = self._problem
        if problem.regrid is None or len(self) < REGRID_GROWTH * self._count_at_regrid:
            return
        self._count_at_regrid = len(self)
        if len(crowded_faces(problem.grid, *self._kernels.surface_points(problem.model.mesh))):
            problem.regrid(self)

    def _new_rebuilder(self) -> Rebuild:
        problem = self._problem
        return problem.device.rebuilder(
            problem.model, problem.grid, problem.face_base, self._kernels, self._values
        )

    def _forget_momentum(self) -> None:
        device = self._problem.device
        self._moments = device.moments(self._values, self._settings, True)
        self._base_moments = device.moments(self._bases, self._settings, False)

    def _settle(self, slack: float) -> None:
        values = to_host(self._values)
        self._rebuilder.before_settling(self._values)

        def work(start: int, stop: int) -> Settled:
            rows = slice(start, stop)
            return settled(
                self._problem.model, self._kernels[rows], values[rows], self._trainable[rows], slack
            )

        kernels, *others = zip(*in_chunks(work, len(values), ROWS_A_THREAD), strict=True)
        values, step_turns, vector_turns = map(np.concatenate, others)
        self._moments.turn(OFFSET, step_turns)
        self._moments.turn(
            slice(values.shape[1] - 2 * self._problem.model.vectors, None), vector_turns
        )
        self._kernels = Kernels.joined(list(kernels))
        self._values = self._problem.device.put(values)
        self._has_stepped = False

    def _exchange(self, keep: Array, added: Kernels | None) -> None:
        added = added or Kernels.none(self._bases.shape[1])
        everything = self._kernels + added
        rows = np.flatnonzero(np.r_[keep, np.ones(len(added), bool)])
        # Sorted by cell, for the processor's cache.
        cells = locate(self._problem.grid, *everything.surface_points(self._problem.model.mesh))
        rows = rows[np.argsort(cells[rows], kind="stable")]
        fresh = np.ones((len(added), self._trainable.shape[1]), bool)
        self._trainable = np.concatenate([self._trainable, fresh]).take(rows, 0)
        self._start_rows = np.r_[self._start_rows, np.full(len(added), -1)][rows]
        self._rebuilder.select(rows)
        values = np.concatenate([to_host(self._values), added.values()])
        self._kernels, _ = together(lambda: everything[rows], lambda: self._moments.select(rows))
        self._values = self._problem.device.put(values.take(rows, 0))

    def _relist(self) -> None:
        problem = self._problem
        colours = self._kernels.colours
        contrasts = np.einsum("kc,kc->k", colours, colours) / colours.shape[1] + 1e-12
        allowed = problem.rebuilds.max_jump * self.error / max(len(self), 1) / contrasts
        self._kernels, self._values, undone = self._rebuilder.rebuild(
            self._kernels, self._values, allowed
        )
        self._moments.halt(undone)
        self._set_limits()

    def _set_limits(self) -> None:
        problem, settings, trainable = self._problem, self._settings, self._trainable
        rate_row = np.full(trainable.shape[1], settings.colour_rate, np.float32)
        rate_row[OFFSET] = settings.position_rate
        rate_row[SHAPE] = (
            settings.angle_rate,
            settings.scale_rate,
            settings.size_rate,
            settings.sharpness_rate,
        )
        high_row = np.full(trainable.shape[1], settings.colour_limit, np.float32)
        high_row[OFFSET] = np.inf
        low_row = -high_row
        largest = settings.max_scale * spacing_of(problem.most_kernels)
        low_row[SHAPE], high_row[SHAPE] = problem.model.bounds(largest)
        rates, low, high = (row[None].repeat(len(self), 0) for row in (rate_row, low_row, high_row))
        if self._has_moved:
            # A kernel from the time of fewer kernels keeps its size. Shrunk by force, it would leave
            # a hole, and each rebuild would undo that as a jump.
            np.maximum(
                high[:, SHAPE], self._kernels.shapes, out=high[:, SHAPE], casting="same_kind"
            )
        if settings.relative_steps:
            rates[:, GEOMETRY] = rate_row[GEOMETRY] * problem.model.step_units(self._kernels.shapes)
        # A strained chart does harm in proportion to its kernel's contrast.
        contrast = np.maximum.reduce(list(np.abs(self._kernels.colours).T)) + 1e-3
        tolerated = problem.rebuilds.strain_tolerance * np.sqrt(self.error) / contrast
        tolerated = np.maximum(tolerated, problem.rebuilds.max_strain)
        self._rebuilder.tighten(high[:, SHAPE], tolerated, self._factor)
        np.maximum(high, low, out=high)
        if not trainable.all():
            rates[~trainable], low[~trainable], high[~trainable] = 0, -np.inf, np.inf
        self._limits = Limits(*map(problem.device.put, (rates, low, high)))
