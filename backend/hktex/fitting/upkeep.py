"""Keep a fit's footprints and cell lists up to date, redoing only those of kernels that moved."""

from dataclasses import replace

import numpy as np

from hktex.arrays import Array, DeviceArray, like, to_host
from hktex.kernels.local import LocalFootprints
from hktex.kernels.model import GEOMETRY, Footprints, Geometry, KernelModel, Kernels
from hktex.shading.binning import Earlier, bin_footprints
from hktex.shading.jumps import Charted, jumps
from hktex.surface.grid import Grid

# Supports are listed this much larger than they are, to stay valid until the next rebuild.
LIST_MARGIN = 1.12


def _on_host(footprints: Footprints, values: DeviceArray) -> Geometry:
    return Geometry(*map(to_host, footprints.geometry(values)))


class Upkeep:
    """A chart is a step function of its kernel: on a tight curve a tiny move can reroute it.

    No gradient foresees that jump, and a fit that lets it happen piles kernels on the speck that
    it leaves. So a kernel whose chart would jump goes back to where it was last charted.
    """

    def __init__(
        self, model: KernelModel, grid: Grid, kernels: Kernels, values: DeviceArray
    ) -> None:
        self._model, self._grid = model, grid
        self._build(kernels, values, model.footprints(kernels, values), None)

    def _build(
        self, kernels: Kernels, values: DeviceArray, footprints: Footprints, earlier: Earlier | None
    ) -> None:
        self.footprints, self._charted = footprints, kernels
        self.lists = bin_footprints(
            self._grid,
            footprints.kernel,
            footprints.face,
            _on_host(footprints, values),
            LIST_MARGIN,
            earlier,
        )
        # Each kernel's row in the footprints, or -1.
        self._rows = np.arange(len(kernels))
        self._trained: Geometry | None = None

    def select(self, rows: Array) -> None:
        """Keep these kernels, in this order; a row past the end is a new one."""
        self._rows = np.r_[self._rows, -1][np.minimum(rows, len(self._rows))]

    def before_settling(self, values: DeviceArray) -> None:
        """Note how the kernels look in the charts that they were trained in."""
        if isinstance(self.footprints, LocalFootprints):
            self._trained = _on_host(self.footprints, values)

    def _unmoved(self, kernels: Kernels) -> Array:
        same = self._rows >= 0
        own, charted = kernels[same], self._charted[self._rows[same]]
        same[same] = (
            (own.faces == charted.faces)
            & (own.points == charted.points).all(1)
            & (own.shapes == charted.shapes).all(1)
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
        """Returns the kernels and values with the jumps beyond `allowed` undone, and their rows."""
        old = self.footprints
        if not isinstance(old, LocalFootprints):
            # These footprints depend on each kernel's neighbours too.
            self._build(kernels, values, self._model.footprints(kernels, values), None)
            return kernels, values, np.zeros(0, np.int64)
        moved = np.flatnonzero(~self._unmoved(kernels))
        moved_values = kernels[moved].values()
        fresh = LocalFootprints.of(self._model, kernels[moved], moved_values)
        jumped = self._jumped(old, fresh, moved_values, self._rows[moved], allowed[moved])
        undone, kept, sources = moved[jumped], self._rows.copy(), self._rows.copy()
        kept[moved[~jumped]] = -1
        sources[moved[~jumped]] = len(self._charted) + np.flatnonzero(~jumped)
        if len(undone):
            earlier = replace(self._charted[self._rows[undone]], colours=kernels.colours[undone])
            kernels, host = kernels.with_rows(undone, earlier), to_host(values).copy()
            host[undone, GEOMETRY] = earlier.values()[:, GEOMETRY]
            values = like(host, values)
        footprints = old.spliced(fresh, sources, values)
        self._build(
            kernels, values, footprints, Earlier(self.lists, old.start, footprints.start, kept)
        )
        return kernels, values, undone
