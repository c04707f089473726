"""Dr.Jit arrays on any back end, and all their traffic with the host."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from importlib import import_module
from typing import Any, TypeVar, cast

import drjit as dr
import numpy as np

from hktex.utils.arrays import Array

# Dr.Jit arrays, whose types depend on the back end.
Float = Any
UInt = Any
Mask = Any
Function = TypeVar("Function", bound=Callable[..., Any])

NONE = 0xFFFFFFFF
ALIGNMENT = 64


def replayed(function: Function) -> Function:
    """Trace once, and from then on only launch.

    Each launch must take its size from an argument that it reads element by element, and numbers
    that change must come as arrays.
    """
    return cast(Function, dr.freeze(function, warn_after=1 << 30, auto_opaque=False))


def fetch(array: Any) -> Array:
    """Wait for the device, and copy an array from it."""
    return np.array(array)


def at(array: Any, index: UInt, active: Mask = True) -> Any:
    return dr.gather(type(array), array, index, active)


def add_at(sums: Float, terms: Float, index: UInt, active: Mask = True) -> None:
    # This is CUDA's mode. LLVM's own would trace again whenever the sums change their size.
    dr.scatter_add(sums, terms, index, active, mode=dr.ReduceMode.Local)


def row_at(array: Any, row: UInt, width: int, active: Mask = True) -> list[Any]:
    """Return a row of a flattened matrix."""
    return [at(array, row * width + column, active) for column in range(width)]


def indices(array: Any) -> UInt:
    return dr.arange(dr.uint32_array_t(type(array)), dr.width(array))


def as_float(array: Any) -> Float:
    kind: Any = dr.float32_array_t(type(array))
    return kind(array)


def as_uint(array: Any) -> UInt:
    return dr.uint32_array_t(type(array))(array)


def between_corners(
    array: Float, count: int, face: UInt, x: Float, y: Float, active: Mask = True
) -> list[Float]:
    """Interpolate flattened (F, 3, count) values at second and third barycentrics."""
    corners = zip(*(row_at(array, 3 * face + i, count, active) for i in range(3)), strict=True)
    return [first + (second - first) * x + (third - first) * y for first, second, third in corners]


def random_share(index: UInt, seed: UInt) -> Float:
    """Return a number in 0..1 for each index."""
    mixed = index * 0x9E3779B1 + seed
    mixed = (mixed ^ mixed >> 16) * 0x7FEB352D
    mixed = (mixed ^ mixed >> 15) * 0x846CA68B
    return as_float((mixed ^ mixed >> 16) >> 8) * 2.0**-24


def decode_srgb(encoded: Float) -> Float:
    curved = ((dr.maximum(encoded, 0.04045) + 0.055) / 1.055) ** 2.4
    return dr.select(encoded <= 0.04045, encoded / 12.92, curved)


def encode_srgb(linear: Float) -> Float:
    curved = 1.055 * dr.maximum(linear, 0.0031308) ** (1 / 2.4) - 0.055
    return dr.select(linear <= 0.0031308, linear * 12.92, curved)


class Backend:
    """A back end makes arrays on "llvm", "cuda" or "metal". With ".ad" after its name, they are
    differentiable.
    """

    def __init__(self, name: str) -> None:
        types = import_module(f"drjit.{name}")
        self.Float = types.Float
        self.UInt = types.UInt32
        self.Complex = types.Complex2f
        self.Vector = types.Array3f
        self._shares_memory = name.startswith("llvm")
        self.counting = lru_cache(8)(self._counting)

    def _counting(self, count: int) -> UInt:
        """Return 0 to `count` in memory, which gives a replayed launch its size."""
        numbers = dr.arange(self.UInt, count)
        dr.make_opaque(numbers)
        return numbers

    def _flat(self, array: Array, kind: type) -> Array:
        # A gather needs an element, even if all are masked.
        array = array if array.size else np.zeros(1)
        if not self._shares_memory:
            return np.ascontiguousarray(array.astype(kind, copy=False)).ravel()
        # LLVM uses the host's memory as it is, and would trace again whenever its alignment changed.
        room: Array = np.empty(array.size + ALIGNMENT // 4, kind)
        flat = room[-room.ctypes.data % ALIGNMENT // 4 :][: array.size]
        flat.reshape(array.shape)[...] = array
        return flat

    def floats(self, array: Array) -> Float:
        return self.Float(self._flat(array, np.float32))

    def uints(self, array: Array) -> UInt:
        """Put integers on the device, where -1 becomes NONE."""
        return self.UInt(self._flat(array, np.uint32))

    def number(self, value: float) -> Float:
        return dr.opaque(self.Float, float(value))

    def whole(self, value: int) -> UInt:
        return dr.opaque(self.UInt, int(value))

    def zeros(self, count: int) -> Float:
        return dr.opaque(self.Float, 0, max(count, 1))

    def whole_zeros(self, count: int) -> UInt:
        return dr.opaque(self.UInt, 0, max(count, 1))


class Matrix:
    """A matrix holds rows of floats, which cross between host and device only when the other side
    asks.
    """

    def __init__(self, backend: Backend, shape: tuple[int, ...], contents: Array | Float) -> None:
        self.backend = backend
        self.shape = shape
        vars(self)["host" if isinstance(contents, np.ndarray) else "flat"] = contents

    @cached_property
    def flat(self) -> Float:
        return self.backend.floats(self.host)

    @cached_property
    def host(self) -> Array:
        return fetch(self.flat)[: np.prod(self.shape)].reshape(self.shape)

    def holding(self, contents: Array | Float) -> "Matrix":
        return Matrix(self.backend, self.shape, contents)
