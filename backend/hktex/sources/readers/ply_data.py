"""The elements of a PLY file as arrays.

trimesh refuses binary polygons of mixed sizes, and plyfile reads those row by row in Python.
"""

import re
from typing import NamedTuple

import numpy as np

from hktex.sources.readers import text
from hktex.utils.arrays import Array, ragged_range
from hktex.utils.limits import MAX_TRIANGLES, check_limit
from hktex.utils.malformed import Malformed
from hktex.utils.parallel import compiled

_OLD_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = {**_OLD_TYPES, "float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in (*_TYPES.values(), "i8", "u8")}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_TRUNCATED = "it is truncated"


class Property(NamedTuple):
    name: str
    kind: str
    length_kind: str | None  # of a list


class Column(NamedTuple):
    """A column holds a property's values, row after row.

    `lengths` says how many each row of a list has.
    """

    values: Array
    lengths: Array | None


class Header(NamedTuple):
    byte_order: str
    elements: list[tuple[str, int, list[Property]]]
    comments: list[str]


def _type(word: str) -> str:
    if word not in _TYPES:
        raise Malformed(f'it has a property of the unknown type "{word[:20]}"')
    return _TYPES[word]


def _parse_header(lines: list[str]) -> Header:
    byte_order, comments = None, []
    elements: list[tuple[str, int, list[Property]]] = []
    for line in lines:
        keyword, *words = line.split() or [""]
        if keyword == "format":
            byte_order = _BYTE_ORDERS.get(words[0])
        elif keyword == "comment":
            comments.append(line.strip()[len(keyword) :].strip())
        elif keyword == "element":
            elements.append((words[0], max(int(words[1]), 0), []))
        elif keyword == "property" and words[0] == "list":
            elements[-1][2].append(Property(words[3], _type(words[2]), _type(words[1])))
        elif keyword == "property":
            elements[-1][2].append(Property(words[1], _type(words[0]), None))
    if byte_order is None:
        raise Malformed("its header names no known format")
    return Header(byte_order, elements, comments)


@compiled
def _walk(
    items: Array, place: int, layout: Array, big_endian: bool, starts: Array, lengths: Array
) -> int:
    """Find where each row's properties start. Returns the end, or -1 if that is past the data.

    `layout` has the size of each property's values and of its length, 0 for no list, in items.
    """
    for row in range(starts.shape[1]):
        for index in range(len(layout)):
            size, length_size = layout[index, 0], layout[index, 1]
            if place + length_size > len(items):
                return -1
            length = 0.0 if length_size else 1.0
            for byte in range(length_size):
                length = (
                    256 * length + items[place + (byte if big_endian else length_size - 1 - byte)]
                )
            place += length_size
            if not 0 <= length * size <= len(items) - place:
                return -1
            starts[index, row] = place
            lengths[index, row] = int(length)
            place += int(length) * size
    return place


class _Body:
    """A body's items are the bytes of a binary file, or the numbers of a text file."""

    def __init__(self, data: bytes, byte_order: str) -> None:
        self._byte_order = byte_order
        self._place = 0
        self._items: Array = np.frombuffer(data, np.uint8)
        if not byte_order:
            try:
                self._items = np.fromstring(data.rstrip(b"\x1a\0 \r\n\t"), sep=" ")
            except ValueError as error:
                raise Malformed("its data holds a word that is not a number") from error

    def _size(self, kind: str | None) -> int:
        return 0 if kind is None else np.dtype(kind).itemsize if self._byte_order else 1

    def _values(self, kind: str, places: Array) -> Array:
        if not self._byte_order:
            # A "float" in a text file may hold more digits than single precision would keep.
            return self._items[places].astype("f8" if kind[0] == "f" else kind)
        count = max(len(self._items) - self._size(kind) + 1, 0)
        at_every_byte = np.ndarray(count, self._byte_order + kind, self._items, strides=(1,))
        return at_every_byte[places].astype(kind)

    def element(self, count: int, properties: list[Property]) -> dict[str, Column]:
        if count * len(properties) > len(self._items) - self._place:
            raise Malformed(_TRUNCATED)
        if not properties:
            return {}
        layout = np.array(
            [(self._size(one.kind), self._size(one.length_kind)) for one in properties]
        )
        starts, lengths = np.empty((2, len(properties), count), np.int64)
        self._place = _walk(
            self._items, self._place, layout, self._byte_order == ">", starts, lengths
        )
        if self._place < 0:
            raise Malformed(_TRUNCATED)
        columns = {}
        for (name, kind, length_kind), places, sizes in zip(
            properties, starts, lengths, strict=True
        ):
            if name in ("vertex_indices", "vertex_index"):
                check_limit(int(np.maximum(sizes - 2, 0).sum()), MAX_TRIANGLES, "triangles")
            if length_kind:
                rows, ranks = ragged_range(sizes)
                places = places[rows] + ranks * self._size(kind)
            columns[name] = Column(
                self._values(kind, places), sizes.copy() if length_kind else None
            )
        return columns


def read_elements(data: bytes) -> tuple[dict[str, dict[str, Column]], list[str]]:
    """Return the columns of the vertices and the faces, and the header's comments."""
    if b"end_header" not in data:
        data = text.decode_text(data).encode("utf-8", "replace")
    end = re.search(rb"end_header[ \t]*(\r\n|\n|\r)", data)
    if end is None:
        raise Malformed(_TRUNCATED + ", or has no header")
    header = _parse_header(text.decode_text(data[: end.start()]).split("\n"))
    counts = {name: count for name, count, _ in header.elements}
    check_limit(counts.get("face", 0), MAX_TRIANGLES, "triangles")
    body = _Body(data[end.end() :], header.byte_order)
    if not counts.get("face"):
        return {}, header.comments
    found = {}
    for name, count, properties in header.elements:
        found[name] = body.element(count, properties)
        if {"vertex", "face"} <= found.keys():
            break
    return found, header.comments
