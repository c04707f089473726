"""Rebuild a fit's footprints and cell lists, redoing only those of kernels that moved."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from hktex.kernels.local import LocalFootprints, LocalModel
from hktex.kernels.model import (
    COLOUR,
    Footprints,
    Geometry,
    KernelModel,
    Kernels,
    to_host_geometry,
)
from hktex.shading.binning import Earlier, bin_footprints
from hktex.shading.jumps import Charted, jumps
from hktex.shading.ranking import limited
from hktex.shading.table import Coefficients, Table
from hktex.surface.grid import Cells, Grid, describe_cells
from hktex.utils.arrays import Array, DeviceArray, like, to_host
from hktex.utils.settings import setting

# Supports are listed this much larger than they are, to stay valid until the next rebuild.
LIST_MARGIN = 1.12


@dataclass(frozen=True)
class RebuildSettings:
    """Rebuilds"""

    rebuild_every: int = setting(
        10, "steps between rebuilds at the full rate; fewer follow as it falls"
    )
    slack: float = setting(
        0.08, "the move, in a kernel's own size, under which a rebuild leaves it alone"
    )
    max_jump: float = setting(
        340.0, "undo a move that may add this many times a kernel's share of the error"
    )
    max_strain: float = setting(0.13, "the strain of its chart past which a local kernel shrinks")
    strain_tolerance: float = setting(20.0, "how much further a faint kernel may go")

    def nearest_rebuilds(self, steps: Iterable[float]) -> set[int]:
        return {max(round(step / self.rebuild_every), 1) * self.rebuild_every for step in steps}


def _on_host(footprints: Footprints, values: DeviceArray) -> Geometry:
    return to_host_geometry(footprints.geometry(values))


class Rebuild(ABC):
    """A rebuild charts and lists the kernels anew after they have moved.

    A chart is a step function of its kernel: on a tight curve a tiny move can reroute it.

    No gradient foresees that jump, and a fit that lets it happen piles kernels on the speck that it
    leaves. So a kernel whose chart would jump goes back to where it was last charted.
    """

    _model: KernelModel
    _charted: Kernels
    _rows: Array  # each kernel's row among the charted ones, or -1

    def select(self, rows: Array) -> None:
        """Keep these kernels, in this order; a row past the end is a new one."""
        self._rows = np.r_[self._rows, -1][np.minimum(rows, len(self._rows))]

    @abstractmethod
    def before_settling(self, values: DeviceArray) -> None:
        """Note how the kernels look in the charts that they were trained in."""

    @abstractmethod
    def rebuild(
        self, kernels: Kernels, values: DeviceArray, allowed: Array
    ) -> tuple[Kernels, DeviceArray, Array]:
        """Return the kernels and values with the jumps beyond `allowed` undone, and their rows."""

    @abstractmethod
    def table(self, values: DeviceArray, bases: DeviceArray) -> Any: ...

    @abstractmethod
    def gradients(self, values: DeviceArray, d_table: Any) -> Any:
        """Return what the optimiser takes, from the gradient of `table`."""

    @abstractmethod
    def tighten(self, greatest: Array, max_strain: Array, pace: float) -> None:
        """Lower the bounds of kernels whose charts are strained, as `Footprints.tighten` does."""

    def _undo(
        self, kernels: Kernels, values: DeviceArray, undone: Array
    ) -> tuple[Kernels, DeviceArray]:
        if len(undone) == 0:
            return kernels, values
        earlier = self._charted[self._rows[undone]]
        # The vectors go back too, as they are in the frame of the face.
        scalars = np.arange(kernels.colours.shape[1])[::-1] >= 2 * self._model.vectors
        earlier = replace(
            earlier, colours=np.where(scalars, kernels.colours[undone], earlier.colours)
        )
        host = to_host(values).copy()
        host[undone] = earlier.values()
        return kernels.with_rows(undone, earlier), like(host, values)


class IncrementalRebuild(Rebuild):
    """This rebuild runs on the host, and redoes only the kernels that moved."""

    def __init__(
        self,
        model: KernelModel,
        grid: Grid,
        face_base: Array,
        kernels: Kernels,
        values: DeviceArray,
    ) -> None:
        self._model = model
        self._grid = grid
        self._face_base = face_base
        self._build(kernels, values, model.footprints(kernels, values), None)

    @cached_property
    def _cells(self) -> Cells:
        return describe_cells(self._model.mesh, self._grid)

    def _build(
        self, kernels: Kernels, values: DeviceArray, footprints: Footprints, earlier: Earlier | None
    ) -> None:
        self.footprints = footprints
        self._charted = kernels
        geometry = _on_host(footprints, values)
        self.lists = bin_footprints(
            self._grid,
            footprints.kernel,
            footprints.face,
            geometry,
            self._model.has_gains,
            LIST_MARGIN,
            earlier,
        )
        if self._model.blend_limit is not None:
            colours = kernels.colours.astype(np.float32)
            bases = np.zeros((1, colours.shape[1]), np.float32)
            table = self._table(Coefficients(geometry, colours, bases))
            self.lists = limited(table, self._cells, self._model.blend_limit).lists
        self._rows = np.arange(len(kernels))
        self._trained: Geometry | None = None

    def _table(self, coefficients: Coefficients) -> Table:
        traits = self._model.has_gains, self._model.vectors, self.footprints.turns
        return Table(self._grid, self.lists, self._face_base, coefficients, *traits)

    def table(self, values: DeviceArray, bases: DeviceArray) -> Table:
        colours = values[:, COLOUR]
        colours = colours.copy() if isinstance(colours, np.ndarray) else colours.contiguous()
        return self._table(Coefficients(self.footprints.geometry(values), colours, bases))

    def gradients(
        self, values: DeviceArray, d_table: Coefficients
    ) -> tuple[DeviceArray, DeviceArray]:
        return self.footprints.backward(values, d_table.geometry), d_table.colours

    def tighten(self, greatest: Array, max_strain: Array, pace: float) -> None:
        self.footprints.tighten(greatest, max_strain, pace)

    def before_settling(self, values: DeviceArray) -> None:
        if self._model.keeps_charts:
            self._trained = _on_host(self.footprints, values)

    def _unmoved(self, kernels: Kernels) -> Array:
        same = self._rows >= 0
        present = kernels[same]
        charted = self._charted[self._rows[same]]
        same[same] = (
            (present.faces == charted.faces)
            & (present.points == charted.points).all(1)
            & (present.shapes == charted.shapes).all(1)
        )
        return same

    def _jumped(
        self,
        old: LocalFootprints,
        fresh: LocalFootprints,
        values: Array,
        rows: Array,
        allowed: Array,
    ) -> Array:
        """Mark the kernels of `fresh`, which were `rows` of `old`, that jumped."""
        jumped = np.zeros(len(rows), bool)
        if self._trained is not None:
            suspects = np.flatnonzero((rows >= 0) & (fresh.areas > allowed))
            before = Charted(rows[suspects], old.start, old.face, self._trained)
            after = Charted(suspects, fresh.start, fresh.face, fresh.geometry(values))
            jumped[suspects] = jumps(before, after, self._model.mesh.areas) > allowed[suspects]
        return jumped

    def rebuild(
        self, kernels: Kernels, values: DeviceArray, allowed: Array
    ) -> tuple[Kernels, DeviceArray, Array]:
        if not self._model.keeps_charts:
            # These footprints depend on each kernel's neighbours too.
            self._build(kernels, values, self._model.footprints(kernels, values), None)
            return kernels, values, np.zeros(0, np.int64)
        old = cast(LocalFootprints, self.footprints)
        moved = np.flatnonzero(~self._unmoved(kernels))
        moved_values = kernels[moved].values()
        fresh = LocalFootprints.of(cast(LocalModel, self._model), kernels[moved], moved_values)
        jumped = self._jumped(old, fresh, moved_values, self._rows[moved], allowed[moved])
        undone = moved[jumped]
        kept = self._rows.copy()
        sources = self._rows.copy()
        kept[moved[~jumped]] = -1
        sources[moved[~jumped]] = len(self._charted) + np.flatnonzero(~jumped)
        kernels, values = self._undo(kernels, values, undone)
        footprints = old.spliced(fresh, sources, values)
        self._build(
            kernels, values, footprints, Earlier(self.lists, old.start, footprints.start, kept)
        )
        return kernels, values, undone
