"""`Instancing.to_prototypes` in Dr.Jit."""

from typing import Any

import drjit as dr
import numpy as np

from hktex.surface.instancing import ORDERS, Instancing
from hktex.surface.sheets import CLAMPED


class JitInstancing:
    def __init__(self, backend: Any, instancing: Instancing) -> None:
        self._backend = backend
        self.face_count = len(instancing.orders)
        self._packed = backend.UInt32(
            (instancing.prototype_rows << 3 | instancing.orders).astype(np.uint32)
        )
        self.turns = backend.Float(instancing.turns.astype(np.float32).ravel())
        self._sheets = None
        if instancing.maps.sheets:
            maps, table = instancing.maps, instancing.maps.table
            first = len(instancing.prototype_faces) + maps.starts
            members = np.column_stack(
                [table.columns, table.rows, table.mode_x, table.mode_y, first]
            )
            members = members[maps.numbers] * instancing.on_sheet[:, None]
            self._sheets = backend.UInt32(members.astype(np.uint32).ravel())
            self._points = backend.Float(maps.points.astype(np.float32).ravel())

    def to_prototypes(self, face: Any, x: Any, y: Any, active: Any) -> tuple[Any, Any, Any, Any]:
        """Return the face, its second and third barycentrics, and -1 where it is turned half round."""
        backend = self._backend
        packed = dr.gather(backend.UInt32, self._packed, face, active)
        weights = (1 - x - y, x, y)
        second = x
        third = y
        for order, (_, to_second, to_third) in enumerate(np.argsort(ORDERS, 1)):
            second = dr.select(packed & 7 == order, weights[to_second], second)
            third = dr.select(packed & 7 == order, weights[to_third], third)
        if self._sheets is None:
            return packed >> 3, second, third, 1
        columns, rows, mode_x, mode_y, first = (
            dr.gather(backend.UInt32, self._sheets, 5 * face + i, active) for i in range(5)
        )
        squares, shares = [], []
        for axis, (count, mode) in enumerate(((columns, mode_x), (rows, mode_y))):
            start, by_x, by_y = (
                dr.gather(backend.Float, self._points, 6 * face + 2 * i + axis, active)
                for i in range(3)
            )
            place = start + (by_x - start) * x + (by_y - start) * y
            size = dr.maximum(backend.Float(count), 1)
            place = dr.clip(
                dr.select(mode == CLAMPED, place, place - size * dr.floor(place / size)), 0, size
            )
            squares.append(dr.minimum(dr.floor(place), size - 1))
            shares.append(place - squares[-1])
        upper = shares[1] > shares[0]
        on_sheet = columns > 0
        across, up = (dr.select(upper, 1 - share, share) for share in shares)
        square = backend.UInt32(squares[1]) * columns + backend.UInt32(squares[0])
        return (
            dr.select(on_sheet, first + 2 * square + dr.select(upper, 1, 0), packed >> 3),
            dr.select(on_sheet, across - up, second),
            dr.select(on_sheet, up, third),
            dr.select(on_sheet & upper, -1.0, 1.0),
        )
