"""The state of a fit, and one step of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hktex.fitting import optimiser
from hktex.fitting.devices import Device
from hktex.fitting.optimiser import Moments, OptimiserSettings
from hktex.fitting.rebuild import IncrementalRebuild, RebuildSettings
from hktex.fitting.targets import Target
from hktex.kernels.model import (
    COLOUR,
    GEOMETRY,
    GEOMETRY_WIDTH,
    OFFSET,
    OFFSET_X,
    SHAPE,
    Geometry,
    KernelModel,
    Kernels,
    to_host_geometry,
)
from hktex.shading.fused import Batch
from hktex.shading.ranking import limited
from hktex.shading.table import Coefficients, Table, spacing_of
from hktex.surface.geodesics import exponential_map
from hktex.surface.grid import Cells, Grid, describe_cells
from hktex.surface.normals import turns_of
from hktex.utils.arrays import Array, like, namespace, rotate, to_host

POINTS_PER_KERNEL, LEAST_POINTS = 16, 16384


@dataclass(frozen=True)
class Problem:
    """What stays the same from a fit's first step to its last."""

    model: KernelModel
    grid: Grid
    face_base: Array  # (F,) the row of the base colours that each face uses
    device: Device
    most_kernels: int
    rebuilds: RebuildSettings
    spawn_mask: Array | None = None  # the cells in which kernels may be added, if not all


class Start(NamedTuple):
    bases: Array  # (B, C)
    kernels: Kernels | None = None
    # (K,) the kernels that may change, if not all. With it, the bases stay too.
    movable: Array | None = None


class Exchange(NamedTuple):
    keep: Array  # (K,) booleans
    added: Kernels | None = None


class Fitter:
    """Kernels under optimisation. Its methods may be called in any order.

    Between rebuilds a source moves in the plane of its chart. A rebuild then walks it along the
    surface by that offset, and carries its axes and its momentum with it.
    """

    def __init__(
        self, problem: Problem, start: Start, target: Target, settings: OptimiserSettings
    ) -> None:
        self._problem = problem
        self._kernels = Kernels.none(start.bases.shape[1])
        self._values = problem.device.put(self._kernels.values())
        self._rebuilder = IncrementalRebuild(
            problem.model, problem.grid, self._kernels, self._values
        )
        self._bases = problem.device.put(start.bases.astype(np.float32))
        self._trains_bases = start.movable is None
        self._factor = 1.0
        self._has_stepped = False

        kernels = start.kernels or self._kernels
        movable = np.ones(len(kernels), bool) if start.movable is None else start.movable
        self._trainable = np.repeat(movable[:, None], GEOMETRY_WIDTH + start.bases.shape[1], 1)
        self._start_rows = np.arange(len(kernels))
        self._rebuilder.select(self._start_rows)
        self._kernels = kernels
        self._values = problem.device.put(kernels.values())
        self._target, self._settings = target, settings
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
    def kernels(self) -> Kernels:
        """As they were at the last rebuild; `values` has the steps since."""
        return self._kernels

    @property
    def values(self) -> Array:
        """A copy of the (K, 6 + C) trained values."""
        return to_host(self._values).copy()

    @property
    def bases(self) -> Array:
        return to_host(self._bases).copy()

    @property
    def trainable(self) -> Array:
        """(K, 6 + C) which values may change."""
        return self._trainable.copy()

    @property
    def start_rows(self) -> Array:
        """(K,) each kernel's row among those that the fit began with, or -1."""
        return self._start_rows.copy()

    @property
    def error(self) -> float:
        return self._target.error

    def table(self) -> Table:
        """The table at the current values, on the host."""
        table = self._device_table()
        geometry, colours, bases = table.coefficients
        on_host = Coefficients(to_host_geometry(geometry), to_host(colours), to_host(bases))
        return table._replace(coefficients=on_host)

    def large_batch(self, points_per_kernel: int = POINTS_PER_KERNEL) -> tuple[Table, Batch]:
        """The table, and enough of the target's points to judge each kernel by."""
        table = self.table()
        size = max(points_per_kernel * self._problem.most_kernels, LEAST_POINTS)
        return table, self._target.large_batch(table, size)

    def pull_back(self, gradient: Geometry) -> Array:
        """(K, 6) gradient of the offsets and shapes, from that of a table's geometry."""
        on_device = Geometry(*(like(part, self._values) for part in gradient))
        return to_host(self._rebuilder.footprints.backward(self._values, on_device))

    def step(self, factor: float, position_factor: float) -> None:
        """One step of descent, with the rates scaled by the schedules' factors."""
        values, settings = self._values, self._settings
        self._factor, self._has_stepped = factor, True
        d_table = self._target.gradient(self._device_table())
        d_geometry = self._rebuilder.footprints.backward(values, d_table.geometry)
        gradient = namespace(values).concatenate([d_geometry, d_table.colours], 1)
        projected = settings.bounds == "projection"
        if not projected:
            gradient = gradient * optimiser.activation_slope(values, self._low, self._high)
        step = self._moments.direction(gradient) * self._rates * factor
        if position_factor != factor:
            step[:, OFFSET] *= position_factor / factor
        apply = optimiser.projected_step if projected else optimiser.activated_step
        self._values = apply(values, step, self._low, self._high)
        if self._trains_bases:
            step = self._base_moments.direction(d_table.bases) * (settings.base_rate * factor)
            step[:, step.shape[1] - 2 * self._problem.model.vectors :] = 0
            self._bases = (self._bases - step).clip(0, 1)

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
        self._kernels, self._has_stepped = kernels, False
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

    def retarget(self, target: Target | None, settings: OptimiserSettings) -> None:
        """Go on without momentum, under another loss if one is given."""
        self._target, self._settings = target or self._target, settings
        self._forget_momentum()
        self._set_limits()

    def _forget_momentum(self) -> None:
        self._moments = Moments(self._values, self._settings)
        self._base_moments = Moments(self._bases, self._settings, has_sources=False)

    @cached_property
    def _cells(self) -> Cells:
        return describe_cells(self._problem.model.mesh, self._problem.grid)

    def _device_table(self) -> Table:
        problem, colours = self._problem, self._values[:, COLOUR]
        colours = colours.copy() if isinstance(colours, np.ndarray) else colours.contiguous()
        geometry = self._rebuilder.footprints.geometry(self._values)
        coefficients = Coefficients(geometry, colours, self._bases)
        traits = problem.model.has_gains, problem.model.vectors, self._rebuilder.footprints.turns
        return Table(problem.grid, self._lists, problem.face_base, coefficients, *traits)

    def _settle(self, slack: float) -> None:
        old, model, trainable = self._kernels, self._problem.model, self._trainable
        values = to_host(self._values).astype(np.float64)
        self._rebuilder.before_settling(self._values)
        drift = np.abs(values - old.values())[:, GEOMETRY] / model.step_units(old.shapes)
        moved = drift.max(1, initial=0) >= slack * model.keeps_charts
        shapes = np.where(trainable[:, SHAPE] & moved[:, None], values[:, SHAPE], old.shapes)
        colours = np.where(trainable[:, COLOUR], values[:, COLOUR], old.colours)
        axes = model.step_axes(old.shapes)
        offsets = rotate(values[:, OFFSET], axes)
        walk = exponential_map(model.mesh, old.faces, old.points, offsets, model.radial)
        # A quantised source may lie just outside its face, and must stay exactly there.
        staying = ~(trainable[:, OFFSET_X] & moved)
        walk.faces[staying], walk.points[staying] = old.faces[staying], old.points[staying]
        walk.turns[staying], walk.mirrored[staying] = 0, False
        shapes = model.transported(shapes, walk)
        self._moments.transport(
            walk.transport_angles(axes) - model.step_axes(shapes), walk.mirrored
        )
        self._moments.turn_vectors(model.vectors, turns_of(walk.turns, walk.mirrored))
        self._kernels = Kernels(walk.faces, walk.points, shapes, model.carried(colours, walk))
        settled = np.where(moved[:, None], self._kernels.values(), values.astype(np.float32))
        self._values = self._problem.device.put(settled)
        self._has_stepped = False

    def _exchange(self, keep: Array, added: Kernels | None) -> None:
        added = added or Kernels.none(self._bases.shape[1])
        everything = self._kernels + added
        rows = np.flatnonzero(np.r_[keep, np.ones(len(added), bool)])
        # Sorted by face, for the processor's cache.
        rows = rows[np.argsort(everything.faces[rows], kind="stable")]
        fresh = np.ones((len(added), self._trainable.shape[1]), bool)
        self._trainable = np.concatenate([self._trainable, fresh])[rows]
        self._start_rows = np.r_[self._start_rows, np.full(len(added), -1)][rows]
        self._moments.select(rows)
        self._rebuilder.select(rows)
        values = np.concatenate([to_host(self._values), added.values()])
        self._kernels = everything[rows]
        self._values = self._problem.device.put(values[rows])

    def _relist(self) -> None:
        problem = self._problem
        contrasts = (self._kernels.colours**2).mean(1) + 1e-12
        allowed = problem.rebuilds.max_jump * self.error / max(len(self), 1) / contrasts
        self._kernels, self._values, undone = self._rebuilder.rebuild(
            self._kernels, self._values, allowed
        )
        self._moments.halt(undone)
        self._lists = self._rebuilder.lists
        if problem.model.blend_limit is not None:
            self._lists = limited(self.table(), self._cells, problem.model.blend_limit).lists
        self._set_limits()

    def _set_limits(self) -> None:
        problem, settings, trainable = self._problem, self._settings, self._trainable
        rates = np.full(trainable.shape, settings.colour_rate, np.float32)
        rates[:, OFFSET] = settings.position_rate
        rates[:, SHAPE] = (
            settings.angle_rate,
            settings.scale_rate,
            settings.size_rate,
            settings.sharpness_rate,
        )
        if settings.relative_steps:
            rates[:, GEOMETRY] *= problem.model.step_units(self._kernels.shapes)
        high = np.full(trainable.shape, settings.colour_limit, np.float32)
        high[:, OFFSET] = np.inf
        low = -high
        largest = settings.max_scale * spacing_of(problem.most_kernels)
        low[:, SHAPE], high[:, SHAPE] = problem.model.bounds(largest)
        # A strained chart does harm in proportion to its kernel's contrast.
        contrast = np.abs(self._kernels.colours).max(1, initial=0) + 1e-3
        tolerated = problem.rebuilds.strain_tolerance * np.sqrt(self.error) / contrast
        tolerated = np.maximum(tolerated, problem.rebuilds.max_strain)
        self._rebuilder.footprints.tighten(high[:, SHAPE], tolerated, self._factor)
        self._rates = problem.device.put(rates * trainable)
        self._low = problem.device.put(np.where(trainable, low, -np.inf))
        self._high = problem.device.put(np.where(trainable, np.maximum(high, low), np.inf))
