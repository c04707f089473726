"""Rebuilds on the device. It charts all kernels anew, which there is cheaper than choosing."""

from typing import Any

import numpy as np

from hktex.fitting.descent.rebuild import Rebuild
from hktex.fitting.devices.resident.batches import Gradient
from hktex.fitting.devices.resident.binning import bin_footprints
from hktex.fitting.devices.resident.charts import Charted, Unfolder
from hktex.fitting.devices.resident.jumps import Look, losses
from hktex.fitting.devices.resident.table import JitGrid, Profiles, Table, profiles_of
from hktex.kernels.local import ANGLE, LocalModel, alpha_areas, cap_strained
from hktex.kernels.model import Kernels
from hktex.surface.grid import Grid
from hktex.utils import jit
from hktex.utils.arrays import Array
from hktex.utils.jit import Float, Matrix


class ResidentRebuild(Rebuild):
    def __init__(
        self, model: LocalModel, grid: Grid, face_base: Array, kernels: Kernels, values: Matrix
    ) -> None:
        self._backend = backend = values.backend
        self._model = model
        self._unfolder = Unfolder(backend, model)
        self._grid = JitGrid.of(backend, grid)
        self._cells = int(grid.first[-1])
        self._face_base = backend.uints(face_base)
        self._areas = backend.floats(model.mesh.areas)
        self._list(kernels, values, self._unfolder.unfold(kernels))

    def _profiles(self, values: Matrix, angles: Float) -> Profiles:
        count, width = values.shape
        return profiles_of(values.flat if count else self._backend.zeros(width), angles, width)

    def _list(self, kernels: Kernels, values: Matrix, charted: Charted) -> None:
        self._charted = kernels
        self._unfolded = charted
        self._rows = np.arange(len(kernels))
        self._angles = self._backend.floats(kernels.shapes[:, ANGLE])
        profiles = self._profiles(values, self._angles)
        self._lists = bin_footprints(
            self._backend, self._grid, self._cells, charted.charts, charted.rows, profiles
        )
        self._trained: Profiles | None = None

    def table(self, values: Matrix, bases: Matrix) -> Table:
        return Table(
            self._grid,
            self._lists,
            self._unfolded.charts,
            self._profiles(values, self._angles),
            values.flat,
            bases.flat,
            self._face_base,
            bases.shape[1],
            self._model.vectors,
        )

    def gradients(self, values: Matrix, d_table: Gradient) -> Float:
        return d_table.values

    def tighten(self, greatest: Array, max_strain: Array, pace: float) -> None:
        cap_strained(self._charted.shapes, self._unfolded.strain, greatest, max_strain, pace)

    def before_settling(self, values: Matrix) -> None:
        self._trained = self._profiles(values, self._angles)

    def _jumped(self, kernels: Kernels, values: Matrix, fresh: Charted, allowed: Array) -> Array:
        suspects = np.flatnonzero((self._rows >= 0) & (alpha_areas(kernels.shapes) > allowed))
        if self._trained is None or len(suspects) == 0:
            return suspects[:0]
        backend, old = self._backend, self._unfolded
        profiles = self._profiles(values, backend.floats(kernels.shapes[:, ANGLE]))
        looks = Look(old.charts, old.last, self._trained), Look(fresh.charts, fresh.last, profiles)
        rows = self._rows[suspects], suspects
        changes: Any = 0
        for own, charted in enumerate((old, fresh)):
            partners = np.full(len(charted.strain), -1)
            partners[rows[own]] = rows[1 - own]
            lost = losses(
                backend.counting(charted.rows),
                looks[own],
                looks[1 - own],
                backend.uints(partners),
                self._areas,
                backend.zeros(len(partners)),
            )
            changes = changes + jit.fetch(lost)[rows[own]]
        return suspects[changes > allowed[suspects]]

    def rebuild(
        self, kernels: Kernels, values: Matrix, allowed: Array
    ) -> tuple[Kernels, Matrix, Array]:
        charted = self._unfolder.unfold(kernels)
        undone = self._jumped(kernels, values, charted, allowed)
        if len(undone):
            kernels, values = self._undo(kernels, values, undone)
            charted = self._unfolder.unfold(kernels)
        self._list(kernels, values, charted)
        return kernels, values, undone
