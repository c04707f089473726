"""The state of a fit, and one step of it."""

from functools import cached_property

import numpy as np

from hktex.arrays import Array, namespace, rotate, to_host
from hktex.fitting import optimiser
from hktex.fitting.devices import Device
from hktex.fitting.optimiser import Moments
from hktex.fitting.settings import Settings
from hktex.fitting.targets import Target
from hktex.fitting.upkeep import Upkeep
from hktex.kernels.model import COLOUR, GEOMETRY, OFFSET, SHAPE, Geometry, KernelModel, Kernels
from hktex.shading.ranking import limited
from hktex.shading.table import Coefficients, Table, spacing_of
from hktex.surface.geodesics import exponential_map
from hktex.surface.grid import Cells, Grid, describe_cells


class Fitter:
    """Kernels under optimisation.

    Between rebuilds a source moves in the plane of its chart. `settle` then walks it along the
    surface by that offset, and carries its axes and its momentum with it.
    """

    def __init__(
        self,
        model: KernelModel,
        grid: Grid,
        face_base: Array,
        bases: Array,
        target: Target,
        settings: Settings,
        device: Device,
    ) -> None:
        self.model, self.grid, self.face_base = model, grid, face_base
        self.target, self.settings, self.device = target, settings, device
        self.kernels = Kernels.none(bases.shape[1])
        self.values = device.put(self.kernels.values())
        self.bases = device.put(bases.astype(np.float32))
        self.moments = Moments(self.values, settings)
        self._base_moments = Moments(self.bases, settings, has_sources=False)
        # Which values may change. A kernel's `origin` is its row among those a refit began with.
        self.free = np.ones((0, 6 + bases.shape[1]), bool)
        self.origin = np.zeros(0, np.int64)
        self.bases_free = True
        # The cells in which new kernels may be placed.
        self.nursery = np.ones(grid.first[-1], bool)
        self._factor = 1.0
        self._upkeep = Upkeep(model, grid, self.kernels, self.values)
        self.rebuild()

    @cached_property
    def _cells(self) -> Cells:
        return describe_cells(self.model.mesh, self.grid)

    def __len__(self) -> int:
        return len(self.kernels)

    def settle(self, slack: float = 0.0) -> Kernels:
        """Bring `kernels` up to date with the trained values, but for moves under `slack` units."""
        values, old, model = to_host(self.values).astype(np.float64), self.kernels, self.model
        self._upkeep.before_settling(self.values)
        drift = np.abs(values - old.values())[:, GEOMETRY] / model.step_units(old.shapes)
        moved = drift.max(1, initial=0) >= slack * model.keeps_charts
        shapes = np.where(self.free[:, SHAPE] & moved[:, None], values[:, SHAPE], old.shapes)
        colours = np.where(self.free[:, COLOUR], values[:, COLOUR], old.colours)
        axes, staying = model.step_axes(old.shapes), ~(self.free[:, 0] & moved)
        offsets = rotate(values[:, OFFSET], axes)
        walk = exponential_map(model.mesh, old.faces, old.points, offsets, model.rings)
        # A rounded source may lie just outside its face, and must stay exactly there.
        walk.faces[staying], walk.points[staying] = old.faces[staying], old.points[staying]
        walk.turns[staying], walk.mirrored[staying] = 0, False
        shapes = model.transported(shapes, walk)
        self.moments.transport(walk.transport_angles(axes) - model.step_axes(shapes), walk.mirrored)
        self.kernels = Kernels(walk.faces, walk.points, shapes, colours)
        self.values = self.device.put(
            np.where(moved[:, None], self.kernels.values(), values.astype(np.float32))
        )
        return self.kernels

    def assign(self, kernels: Kernels) -> None:
        """Overwrite the kernels, row for row. Call `rebuild` before the next step."""
        self.kernels, self.values = kernels, self.device.put(kernels.values())

    def exchange(self, keep: Array, added: Kernels | None = None) -> None:
        """Keep the marked rows of the settled kernels and add others, sorted by face for the
        cache.
        """
        added = added or Kernels.none(self.bases.shape[1])
        everything = self.kernels + added
        rows = np.flatnonzero(np.r_[keep, np.ones(len(added), bool)])
        rows = rows[np.argsort(everything.faces[rows], kind="stable")]
        self.free = np.concatenate([self.free, np.ones((len(added), self.free.shape[1]), bool)])[
            rows
        ]
        self.origin = np.r_[self.origin, np.full(len(added), -1)][rows]
        self.moments.select(rows)
        self._upkeep.select(rows)
        values = np.concatenate([to_host(self.values), added.values()])
        self.kernels, self.values = everything[rows], self.device.put(values[rows])

    def adopt(self, kernels: Kernels, free: Array) -> None:
        """Start from existing kernels, of which only the marked ones may change."""
        self.kernels, self.origin = kernels, np.arange(len(kernels))
        self.free = np.repeat(free[:, None], self.free.shape[1], 1)
        self.bases_free = bool(free.all())
        self.moments.select(self.origin)
        self._upkeep.select(self.origin)
        self.assign(kernels)
        self.rebuild()

    def retarget(self, target: Target, settings: Settings) -> None:
        """Go on under another loss, whose gradients have another scale."""
        self.target, self.settings = target, settings
        self.moments = Moments(self.values, settings)
        self._base_moments = Moments(self.bases, settings, has_sources=False)

    def rebuild(self) -> None:
        """Find the settled kernels' footprints and list them by cell."""
        contrasts = (self.kernels.colours**2).mean(1) + 1e-12
        allowed = self.settings.max_jump * self.target.error / max(len(self), 1) / contrasts
        self.kernels, self.values, undone = self._upkeep.rebuild(self.kernels, self.values, allowed)
        self.moments.halt(undone)
        self.footprints, self.lists = self._upkeep.footprints, self._upkeep.lists
        if self.model.blend_limit is not None:
            self.lists = limited(self.host_table(), self._cells, self.model.blend_limit).lists
        self._set_limits()

    def freeze(self, rows: Array | slice, columns: slice) -> None:
        """Stop training some values."""
        self.free[rows, columns] = False
        self._set_limits()

    def _set_limits(self) -> None:
        model, settings, shapes = self.model, self.settings, self.kernels.shapes
        rates = np.full(self.free.shape, settings.colour_rate, np.float32)
        rates[:, OFFSET] = settings.position_rate
        rates[:, SHAPE] = (
            settings.angle_rate,
            settings.scale_rate,
            settings.size_rate,
            settings.sharpness_rate,
        )
        if settings.relative_steps:
            rates[:, GEOMETRY] *= model.step_units(shapes)
        high = np.full(self.free.shape, settings.colour_limit, np.float32)
        high[:, OFFSET] = np.inf
        low = -high
        low[:, SHAPE], high[:, SHAPE] = model.bounds(
            settings.max_scale * spacing_of(settings.kernels)
        )
        # A strained chart does harm in proportion to its kernel's contrast.
        contrast = np.abs(self.kernels.colours).max(1, initial=0) + 1e-3
        tolerated = settings.strain_tolerance * np.sqrt(self.target.error) / contrast
        self.footprints.tighten(
            high[:, SHAPE], np.maximum(tolerated, settings.max_strain), self._factor
        )
        self._rates = self.device.put(rates * self.free)
        self._low = self.device.put(np.where(self.free, low, -np.inf))
        self._high = self.device.put(np.where(self.free, np.maximum(high, low), np.inf))

    def table(self) -> Table:
        """The table at the current values, with its coefficients on the device."""
        colours = self.values[:, COLOUR]
        colours = colours.copy() if isinstance(colours, np.ndarray) else colours.contiguous()
        coefficients = Coefficients(self.footprints.geometry(self.values), colours, self.bases)
        return Table(self.grid, self.lists, self.face_base, coefficients)

    def host_table(self) -> Table:
        table = self.table()
        geometry, colours, bases = table.coefficients
        on_host = Coefficients(Geometry(*map(to_host, geometry)), to_host(colours), to_host(bases))
        return table._replace(coefficients=on_host)

    def step(self, factor: float, position_factor: float) -> None:
        """One step of descent, with the rates scaled by the schedules' factors."""
        xp, values, self._factor = namespace(self.values), self.values, factor
        d_table = self.target.gradient(self.table())
        gradient = xp.concatenate(
            [self.footprints.backward(values, d_table.geometry), d_table.colours], 1
        )
        projected = self.settings.bounds == "projection"
        if not projected:
            gradient = gradient * optimiser.activation_slope(values, self._low, self._high)
        step = self.moments.direction(gradient) * self._rates * factor
        if position_factor != factor:
            step[:, OFFSET] *= position_factor / factor
        apply = optimiser.projected_step if projected else optimiser.activated_step
        self.values = apply(values, step, self._low, self._high)
        if self.bases_free:
            step = self._base_moments.direction(d_table.bases) * (self.settings.base_rate * factor)
            self.bases = (self.bases - step).clip(0, 1)
