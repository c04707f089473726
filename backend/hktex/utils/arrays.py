"""Array aliases, and the few helpers that let one formula serve numpy and torch."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A numpy array, a torch tensor, or a `jit.Matrix`.
DeviceArray = Any
BAND_ROWS = 128


class Rows:
    """This base lets a dataclass of equally long arrays count, select and join its rows."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, slice):
            return type(self)(*(column[rows] for column in vars(self).values()))
        # `take` is several times faster than indexing.
        rows = np.arange(len(self))[rows]
        return type(self)(*(column.take(rows, 0) for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    def with_rows(self, rows: Array, other: Self) -> Self:
        """Return a copy in which `other` takes the place of these rows."""
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(other))
        return (self + other)[order]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def namespace(array: DeviceArray) -> Any:
    """Return the module, numpy or torch, that `array` belongs to."""
    if isinstance(array, np.ndarray):
        return np
    import torch

    return torch


def to_host(array: DeviceArray) -> Array:
    """View or copy `array` as a numpy array."""
    if isinstance(array, np.ndarray):
        return array
    return array.host if hasattr(type(array), "host") else array.detach().cpu().numpy()


def like(host: Array, other: DeviceArray) -> DeviceArray:
    """Put a numpy array on the device that `other` is on."""
    if isinstance(other, np.ndarray):
        return host
    if hasattr(other, "holding"):
        return other.holding(host)
    return namespace(other).as_tensor(host, device=other.device)


def rotate(vectors: Array, angles: Array) -> Array:
    """Turn (n, 2) vectors anticlockwise by (n,) radians."""
    cos = np.cos(angles)
    sin = np.sin(angles)
    x, y = vectors[:, 0], vectors[:, 1]
    return np.stack([cos * x - sin * y, sin * x + cos * y], 1)


def unit(vectors: Array) -> Array:
    """Scale the vectors along the last axis to length 1, and leave those of length 0."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def index_hashes(count: int, first: int) -> Array:
    """Return 32-bit hashes of `count` integers from `first` on. Stored format."""
    mixed = (np.arange(count, dtype=np.uint32) + np.uint32(first)) * np.uint32(0x9E3779B1)
    return (mixed ^ mixed >> np.uint32(15)) * np.uint32(0x85EBCA77)


def run_starts(sorted_keys: Array) -> Array:
    """Mark the first element of each run of equal keys."""
    starts = np.ones(len(sorted_keys), bool)
    starts[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return starts


def row_numbers(columns: list[Array]) -> Array:
    """Number the rows of these integer columns from 0, giving equal rows the same number."""
    order = np.lexsort(columns)
    starts = np.logical_or.reduce([run_starts(column[order]) for column in columns])
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(starts) - 1
    return numbers


def ragged_range(counts: Array) -> tuple[Array, Array]:
    """Return, for counts (2, 3), return owners (0, 0, 1, 1, 1) and ranks (0, 1, 0, 1, 2)."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def affine_maps(corners: Array, values: Array) -> Array:
    """Return the (n, C, 3) maps that take (n, 3, 2) corners, with a 1 added, to (n, 3, C) values."""
    base = corners[:, 1] - corners[:, 0]
    side = corners[:, 2] - corners[:, 0]
    determinant = (base[:, 0] * side[:, 1] - base[:, 1] * side[:, 0])[:, None, None]
    determinant = np.where(np.abs(determinant) < 1e-30, np.inf, determinant)
    inverse = np.stack([side[:, ::-1] * [1, -1], base[:, ::-1] * [-1, 1]], 1) / determinant
    slopes = (values[:, 1:] - values[:, :1]).transpose(0, 2, 1) @ inverse
    return np.dstack([slopes, values[:, 0] - np.einsum("nij,nj->ni", slopes, corners[:, 0])])


def in_bands(change: Callable[[Array], Array], image: Array) -> Array:
    """Change each texel of an (H, W, ...) image, a few rows at a time.

    The temporary floats of a whole 4K image would take a gigabyte.
    """
    starts = range(0, len(image), BAND_ROWS)
    return np.concatenate([change(image[start : start + BAND_ROWS]) for start in starts])


def groups_of(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each of (n,) whole numbers once, with the rows that have it, in rising order."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    for rows in np.split(order, starts) if len(labels) else ():
        yield int(labels[rows[0]]), rows
