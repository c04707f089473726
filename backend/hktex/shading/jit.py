"""The Dr.Jit evaluator: one fused, differentiable kernel on CUDA or LLVM, and Mitsuba's texture."""

from typing import Any, NamedTuple

import drjit as dr
import numpy as np

from hktex.kernels.model import (
    CHART_WIDTH,
    CHART_X,
    CHART_Y,
    PER_X,
    PER_Y,
    PROFILE_WIDTH,
    SHARPNESS,
    THRESHOLD,
    WARP_U,
    WARP_V,
    Geometry,
)
from hktex.kernels.profile import CUTOFF
from hktex.shading.jit_instancing import JitInstancing
from hktex.shading.table import Coefficients, Table
from hktex.surface.instancing import Instancing
from hktex.utils.arrays import DeviceArray
from hktex.utils.jit import Float, Mask, UInt


def _sigmoid(x: Float) -> Float:
    return 1 / (1 + dr.exp(dr.clip(-x, -30, 30)))


class _Arrays(NamedTuple):
    """These are a table's coefficients, flattened."""

    charts: Float
    gains: Float
    profiles: Float
    colours: Float
    bases: Float


class JitTable:
    """This is a table on `drjit.llvm.ad` or `drjit.cuda.ad`.

    Torch tensors are shared, not copied.
    """

    def __init__(self, backend: Any, instancing: Instancing | None = None) -> None:
        """Make an empty table.

        With `instancing`, points are on the whole mesh and tables on its prototypes.
        """
        self.backend = backend
        is_trivial = instancing is None or instancing.is_trivial
        self._instancing = (
            JitInstancing(backend, instancing) if instancing and not is_trivial else None
        )
        self._sources: dict[str, Any] = {}
        self._static: dict[str, Any] = {}

    def _floats(self, array: DeviceArray) -> Float:
        # Gathers need an array with at least one element, even when all are masked.
        flat = array.reshape(-1)
        return self.backend.Float(flat) if len(flat) else dr.zeros(self.backend.Float, 8)

    def load(self, table: Table, differentiable: bool = False) -> None:
        """Take a table's coefficients, and those of its other arrays that are new."""
        assert not table.grid.edges_at.any(), "this table reads even cells only"
        for name, array in {
            **table.grid._asdict(),
            **table.lists._asdict(),
            "face_base": table.face_base,
            "turns": table.turns,
        }.items():
            if self._sources.get(name) is not array:
                padded = np.append(array, array.dtype.type(0))
                self._sources[name] = array
                self._static[name] = (
                    self._floats(padded)
                    if name in ("apex", "edges", "turns")
                    else self.backend.UInt32(padded.view(np.uint32))
                )
        geometry, colours, bases = table.coefficients
        self._given = (*geometry, colours, bases)
        self._has_gains = table.has_gains
        self.channels = bases.shape[1]
        self._scalars = self.channels - 2 * table.vectors
        self.arrays = _Arrays(*map(self._floats, self._given))
        if differentiable:
            dr.enable_grad(
                [array for name, array in self.arrays._asdict().items() if self._trains(name)]
            )
        self._derive_steps()

    def _trains(self, name: str) -> bool:
        return self._has_gains or name not in ("charts", "gains")

    def _derive_steps(self) -> None:
        """Work out the soft step's gain and bias, once per kernel in place of once per point."""
        profiles = self.arrays.profiles
        rows = PROFILE_WIDTH * dr.arange(self.backend.UInt32, len(profiles) // PROFILE_WIDTH)
        sharpness, threshold = (
            dr.gather(self.backend.Float, profiles, rows + column)
            for column in (SHARPNESS, THRESHOLD)
        )
        low = _sigmoid(-sharpness * threshold)
        high = _sigmoid(sharpness * (1 - threshold))
        gain = 1 / dr.maximum(high - low, 1e-6)
        self._derived = [gain, -low * gain - CUTOFF]
        dr.eval(self._derived)
        # Leaves of their own, because a renderer's backward pass cannot go on outside its loop.
        self._steps = [dr.detach(array) for array in self._derived]
        if dr.grad_enabled(profiles):
            dr.enable_grad(self._steps)

    def gradient(self) -> Coefficients:
        """Return what backward passes have gathered since `load`, as arrays of the kind that it was
        given.
        """
        for derived, leaf in zip(self._derived, self._steps, strict=True):
            dr.set_grad(derived, dr.grad(leaf))
        dr.enqueue(dr.ADMode.Backward, self._derived)
        dr.traverse(dr.ADMode.Backward)
        results = []
        for name, array, given in zip(_Arrays._fields, self.arrays, self._given, strict=True):
            if len(given) == 0 or not self._trains(name):
                results.append(given[:0])
                continue
            grad = dr.grad(array) + dr.zeros(self.backend.Float, len(array))
            results.append(
                (np.array(grad) if isinstance(given, np.ndarray) else grad.torch()).reshape(
                    given.shape
                )
            )
        return Coefficients(Geometry(*results[:3]), *results[3:])

    def _read(self, name: str, index: UInt, active: Mask) -> Any:
        return dr.gather(type(self._static[name]), self._static[name], index, active)

    def _turned(
        self, values: list[Float], channels: range, turns: Float, row: UInt, active: Mask
    ) -> list[Float]:
        """Turn the vectors among these channels' values, which must come in whole pairs."""
        first = sum(channel < self._scalars for channel in channels)
        result = values[:first]
        for x, y in zip(values[first::2], values[first + 1 :: 2], strict=True):
            cos, sin, handedness = (
                dr.gather(type(turns), turns, 3 * row + i, active) for i in range(3)
            )
            result += [cos * x - sin * handedness * y, sin * x + cos * handedness * y]
        return result

    def _cell(self, face: UInt, second: Float, third: Float, active: Mask) -> UInt:
        origin, apex, columns, rows, first = (
            self._read(name, face, active)
            for name in ("origin", "apex", "columns", "rows", "first")
        )
        rest = 1 - second - third
        backend = self.backend
        y = dr.select(origin == 0, third, dr.select(origin == 1, rest, second))
        x = dr.select(origin == 0, second, dr.select(origin == 1, third, rest)) + apex * y
        column, row = (
            dr.minimum(backend.UInt32(dr.maximum(value * backend.Float(count), 0)), count - 1)
            for value, count in ((x, columns), (y, rows))
        )
        return first + row * columns + column

    def _alpha(self, footprint: UInt, kernel: UInt, x: Float, y: Float) -> Float:
        float_type = self.backend.Float
        (charts, gains, profiles, *_) = self.arrays
        chart = [
            dr.gather(float_type, charts, CHART_WIDTH * footprint + column)
            for column in range(CHART_WIDTH)
        ]
        profile = dr.gather(
            self.backend.ArrayXf, profiles, kernel, shape=(PROFILE_WIDTH, dr.width(kernel))
        )
        chart_x, chart_y = (
            chart[i] + chart[i + PER_X] * x + chart[i + PER_Y] * y for i in (CHART_X, CHART_Y)
        )
        u, v = (
            profile[i] + profile[i + PER_X] * chart_x + profile[i + PER_Y] * chart_y
            for i in (WARP_U, WARP_V)
        )
        heat = dr.exp(dr.maximum(-u * u - v * v, -30))
        if self._has_gains:
            gain = [dr.gather(float_type, gains, 3 * footprint + column) for column in range(3)]
            heat *= gain[0] + gain[1] * x + gain[2] * y
        step_gain, step_bias = (dr.gather(float_type, array, kernel) for array in self._steps)
        return dr.maximum(
            step_gain * _sigmoid(profile[SHARPNESS] * (heat - profile[THRESHOLD])) + step_bias, 0
        )

    def evaluate(
        self,
        face: UInt,
        x: Float,
        y: Float,
        active: Mask = True,
        columns: slice = slice(None),
        outlines: bool = False,
    ) -> list[Float]:
        """Return the unclamped values at second and third barycentrics, or the paper's outlines in
        random colours.
        """
        backend = self.backend
        channels = range(3) if outlines else range(self.channels)[columns]
        instancing, instance = self._instancing, face
        face_count = (
            len(self._sources["face_base"]) if instancing is None else instancing.face_count
        )
        active = backend.Bool(active) & (face < face_count)
        if instancing is not None:
            face, x, y, sign = instancing.to_prototypes(face, x, y, active)
        cell = self._cell(face, dr.detach(x), dr.detach(y), active)
        start = self._read("start", cell, active)
        end = self._read("start", cell + 1, active)

        def add_footprint(entry: UInt, coverage: Float, *sums: Float) -> tuple[Any, ...]:
            footprint = self._read("entries", entry, True)
            kernel = self._read("kernel", footprint, True)
            alpha = self._alpha(footprint, kernel, x, y)
            if outlines:
                alpha = dr.select(dr.abs(alpha - 0.4) < 0.06, 1.0, 0.0)
                colours = [
                    backend.Float((kernel * 3 + channel) * 0x9E3779B1 * (kernel + 7) >> 24) / 255
                    for channel in channels
                ]
            else:
                colours = [
                    dr.gather(backend.Float, self.arrays.colours, kernel * self.channels + channel)
                    for channel in channels
                ]
                colours = self._turned(colours, channels, self._static["turns"], footprint, True)
            return (
                entry + 1,
                coverage + alpha,
                *(total + alpha * colour for total, colour in zip(sums, colours, strict=True)),
            )

        state = (
            start,
            *(dr.zeros(backend.Float, dr.width(start)) for _ in range(len(channels) + 1)),
        )
        # With -1, Dr.Jit differentiates the loop as a plain sum, in one more pass.
        _, coverage, *sums = dr.while_loop(
            state, lambda entry, *_: entry < end, add_footprint, max_iterations=-1
        )
        base = self._read("face_base", face, active) * self.channels
        share = 1 / dr.maximum(coverage, 1)
        bases = [
            0 if outlines else dr.gather(backend.Float, self.arrays.bases, base + channel, active)
            for channel in channels
        ]
        values = [offset + total * share for offset, total in zip(bases, sums, strict=True)]
        if instancing is None or outlines:
            return values
        values = [
            value * sign if channel >= self._scalars else value
            for channel, value in zip(channels, values, strict=True)
        ]
        return self._turned(values, channels, instancing.turns, instance, active)
