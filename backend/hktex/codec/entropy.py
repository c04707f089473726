"""Columns of integers to bytes and back, with an adaptive model over constriction's ANS coder.

All arithmetic that decides a symbol is on integers; docs/file-format.md spells it out.
"""

from collections.abc import Iterator
from typing import Any

import constriction
import numpy as np

from hktex.utils.arrays import Array, ragged_range, run_starts
from hktex.utils.malformed import Malformed

# Stored format: all of these.
PROBABILITY_TOTAL = 1 << 24
COUNT_STEP = 3  # what a token adds to its count
LEAST_CHUNK = 4  # the fewest tokens that are coded between two updates of the counts
# Values under DIRECT are their own token; larger ones keep two leading bits in it.
DIRECT = 8
MAX_TOKENS = 96


class DamagedStream(Malformed):
    """The bytes cannot have come from a `ColumnWriter`."""


def within(values: Array, low: int, high: int, what: str) -> Array:
    if values.size and not low <= values.min() <= values.max() <= high:
        raise DamagedStream(f"{what} is out of range")
    return values


def zigzag(values: Array) -> Array:
    return np.where(values < 0, -2 * values - 1, 2 * values)


def _unzigzag(values: Array) -> Array:
    return np.where(values & 1, -(values + 1) // 2, values // 2)


def _raw_widths(tokens: Array) -> Array:
    return np.where(tokens < DIRECT, 0, (tokens - DIRECT) // 2 + 2)


def _groups(contexts: Array) -> list[Array]:
    order = np.argsort(contexts, kind="stable")
    return np.split(order, np.flatnonzero(run_starts(contexts[order]))[1:]) if len(order) else []


def _chunks(count: int) -> Iterator[slice]:
    start = 0
    while start < count:
        stop = min(start + max(LEAST_CHUNK, start // 3), count)
        yield slice(start, stop)
        start = stop


def _model(counts: Array) -> Any:
    """Return the coder's categorical model for these counts.

    The coder adds 1 to each weight; as they then sum to its total, it rescales nothing.
    """
    spare = PROBABILITY_TOTAL - len(counts)
    weights = counts * spare // counts.sum()
    weights[0] += spare - weights.sum()
    return constriction.stream.model.Categorical(weights.astype(np.float64), perfect=False)


class ColumnWriter:
    def __init__(self) -> None:
        self._numbers: list[int] = []
        self._chunks: list[tuple[Array, Array]] = []
        self._bits = [np.zeros(0, np.uint8)]

    def number(self, value: int) -> None:
        """Write a non-negative integer as it is."""
        self._numbers.append(int(value))

    def column(self, values: Array, contexts: Array | None = None) -> None:
        """Write integers. Those that share a context share their statistics."""
        for rows in _groups(np.zeros(len(values)) if contexts is None else contexts):
            self._group(values[rows].astype(np.int64))

    def _group(self, values: Array) -> None:
        low = int(values.min())
        middle = int(np.partition(values, len(values) // 2)[len(values) // 2])
        # Counts and gaps crowd against their least value; the rest spread about their median.
        one_sided = middle - low < 0.9 * (values.mean() - low) or middle == low
        centre = low if one_sided else middle
        folded = values - centre if one_sided else zigzag(values - centre)
        widths = np.where(folded < DIRECT, 0, np.frexp(folded)[1] - 2)
        tokens = np.where(
            folded < DIRECT, folded, DIRECT + 2 * (widths - 2) + (folded >> widths) - 2
        )
        size = int(tokens.max()) + 1
        self.number(2 * size + one_sided)
        self.number(zigzag(np.array(centre)).item())
        owner, bit = ragged_range(widths)
        self._bits.append((folded[owner] >> bit & 1).astype(np.uint8))
        counts = np.ones(size, np.int64)
        for chunk in _chunks(len(tokens) if size > 1 else 0):
            self._chunks.append((tokens[chunk].astype(np.int32), counts))
            counts = counts + COUNT_STEP * np.bincount(tokens[chunk], minlength=size)

    def finish(self) -> bytes:
        coder = constriction.stream.stack.AnsCoder()
        for tokens, counts in reversed(self._chunks):
            coder.encode_reverse(tokens, _model(counts))
        numbers = b"".join(map(_varint, self._numbers))
        words = coder.get_compressed().astype("<u4").tobytes()
        bits = np.packbits(np.concatenate(self._bits), bitorder="little").tobytes()
        return _varint(len(numbers)) + _varint(len(words) // 4) + numbers + words + bits


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value >= 128:
        encoded.append(value & 127 | 128)
        value >>= 7
    return bytes([*encoded, value])


class ColumnReader:
    """A reader gives back, call for call, what a `ColumnWriter` was given."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._cursor = 0
        self._numbers_end = len(data)
        number_bytes = self.number()
        word_count = self.number()
        self._numbers_end = self._cursor + number_bytes
        bits_start = self._numbers_end + 4 * word_count
        if bits_start > len(data):
            raise DamagedStream("its parts are longer than the whole")
        words = np.frombuffer(data, "<u4", word_count, self._numbers_end).astype(np.uint32)
        self._coder = constriction.stream.stack.AnsCoder(words)
        self._bits = np.unpackbits(np.frombuffer(data[bits_start:], np.uint8), bitorder="little")

    def number(self) -> int:
        value = 0
        for shift in range(0, 49, 7):
            if self._cursor >= self._numbers_end:
                break
            byte = self._data[self._cursor]
            self._cursor += 1
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise DamagedStream("a number is cut short")

    def column(self, count: int, contexts: Array | None = None) -> Array:
        values = np.empty(count, np.int64)
        for rows in _groups(np.zeros(count) if contexts is None else contexts):
            values[rows] = self._group(len(rows))
        return values

    def _group(self, count: int) -> Array:
        size, one_sided = divmod(self.number(), 2)
        centre = _unzigzag(np.array(self.number()))
        if not 1 <= size <= MAX_TOKENS:
            raise DamagedStream(f"an alphabet has {size} tokens")
        tokens = np.zeros(count, np.int64)
        counts = np.ones(size, np.int64)
        for chunk in _chunks(count if size > 1 else 0):
            tokens[chunk] = self._coder.decode(_model(counts), chunk.stop - chunk.start)
            counts += COUNT_STEP * np.bincount(tokens[chunk], minlength=size)
        widths = _raw_widths(tokens)
        if widths.sum() > len(self._bits):
            raise DamagedStream("its raw bits run out")
        owner, bit = ragged_range(widths)
        raw = np.bincount(owner, self._bits[: len(owner)].astype(np.int64) << bit, count).astype(
            np.int64
        )
        self._bits = self._bits[len(owner) :]
        folded = np.where(tokens < DIRECT, tokens, ((2 + (tokens & 1)) << widths) + raw)
        return centre + (folded if one_sided else _unzigzag(folded))

    def finish(self) -> None:
        if self._cursor != self._numbers_end or len(self._bits) >= 8 or not self._coder.is_empty():
            raise DamagedStream("it holds more than its header says")
