"""Draco and meshopt data, through their own libraries."""

import io
import struct
from typing import Any

import numpy as np

from hktex.utils.arrays import Array
from hktex.utils.malformed import Malformed

DRACO = "KHR_draco_mesh_compression"
MESHOPT = "EXT_meshopt_compression", "KHR_meshopt_compression"
MAX_VIEW_BYTES = 1 << 30
# Neither makes data smaller than this, and a few bytes must not claim gigabytes.
MOST_RATIO = 2000
# Draco can hold a regular mesh in next to nothing, so any stream may claim this many faces or points.
FREE_ELEMENTS = 200_000
_DRACO_HAS_METADATA = 0x8000
_DRACO_MESH = 1
_DRACO_EDGEBREAKER = 1
MANTISSA_BITS = 23


class _DracoHeader:
    """This reads the start of a Draco stream, as its bitstream specification has it."""

    def __init__(self, data: bytes) -> None:
        self._stream = io.BytesIO(data)

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self._stream.read(struct.calcsize(layout)))

    def _varint(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self._unpack("B")
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise Malformed("its Draco data is damaged")

    def _skip_metadata(self) -> None:
        for _ in range(self._varint()):
            self._stream.seek(self._unpack("B")[0], io.SEEK_CUR)
            self._stream.seek(min(self._varint(), 1 << 40), io.SEEK_CUR)
        for _ in range(self._varint()):
            self._stream.seek(self._unpack("B")[0], io.SEEK_CUR)
            self._skip_metadata()

    def counts(self) -> tuple[int, int]:
        """Return the faces and the vertices that the stream claims."""
        magic, major, minor, kind, method, flags = self._unpack("<5sBBBBH")
        if magic != b"DRACO" or kind != _DRACO_MESH or major < 2:
            raise Malformed("its Draco data is not a mesh of version 2")
        if flags & _DRACO_HAS_METADATA:
            for _ in range(self._varint()):
                self._varint()
                self._skip_metadata()
            self._skip_metadata()
        is_older = (major, minor) < (2, 2)
        if method != _DRACO_EDGEBREAKER:
            faces, vertices = self._unpack("<II") if is_older else (self._varint(), self._varint())
            return faces, vertices
        self._unpack("B")
        if is_older:
            self._varint()
        vertices = self._varint()
        return self._varint(), vertices


def check_draco_claims(data: bytes, corners: int) -> None:
    """Refuse a stream that claims more than its primitive's `corners`, or than its bytes can hold.

    The decoder takes the memory for a claim before it finds out that the data is not there.
    """
    faces, vertices = _DracoHeader(data).counts()
    if 3 * faces > corners or vertices > corners + FREE_ELEMENTS:
        raise Malformed(
            f"its Draco data claims {faces:,} triangles and {vertices:,} vertices, "
            f"but its accessor has {corners // 3:,} triangles"
        )
    if faces > FREE_ELEMENTS + MOST_RATIO * len(data) // 12:
        raise Malformed(f"{len(data):,} bytes of its Draco data claim {faces:,} triangles")


def draco_arrays(data: bytes) -> tuple[Array, dict[int, Array]]:
    """Return the (n, 1) indices, and each attribute by its id."""
    import DracoPy

    try:
        mesh = DracoPy.decode(data)
        indices = np.asarray(mesh.faces, np.uint32).reshape(-1, 1)
    except Exception as error:
        raise Malformed("its Draco data is damaged") from error
    return indices, {attribute["unique_id"]: attribute["data"] for attribute in mesh.attributes}


def meshopt_bytes(data: bytes, view: dict[str, Any]) -> bytes:
    import meshopt

    count, stride = view["count"], view["byteStride"]
    if not (
        0 < stride <= 256 and 0 <= count * stride <= min(MAX_VIEW_BYTES, MOST_RATIO * len(data))
    ):
        raise Malformed("a meshopt buffer view has an impossible size")
    try:
        return meshopt.decode_gltf_buffer(
            data, count, stride, view["mode"], view.get("filter")
        ).tobytes()
    except (RuntimeError, ValueError, TypeError) as error:
        raise Malformed("its meshopt data is damaged") from error


def meshopt_stream(data: bytes, stride: int, mode: str) -> tuple[bytes, str]:
    """Return rows of `stride` bytes as a meshopt stream that decodes to just those, and its mode."""
    import meshopt

    if mode == "ATTRIBUTES":
        rows = np.frombuffer(data, np.uint8).reshape(-1, stride)
        return meshopt.encode_gltf_buffer(rows, mode), mode
    indices = np.frombuffer(data, f"<u{stride}")
    if mode == "TRIANGLES" and not np.array_equal(as_meshopt_decodes(indices), indices):
        mode = "INDICES"
    return meshopt.encode_gltf_buffer(indices, mode), mode


def as_meshopt_decodes(indices: Array) -> Array:
    """Return the (3F,) indices with each triangle starting at the corner that meshopt prefers."""
    import meshopt

    stream = meshopt.encode_gltf_buffer(indices.astype("<u4"), "TRIANGLES")
    return meshopt.decode_gltf_buffer(stream, len(indices), 4, "TRIANGLES").reshape(-1).view("<u4")


def unfiltered(rows: Array, name: str) -> Array:
    """Return the (n, stride) bytes that a meshopt filter makes of these."""
    import meshopt

    stream = meshopt.encode_gltf_buffer(rows, "ATTRIBUTES")
    stride = rows.nbytes // len(rows)
    plain = meshopt.decode_gltf_buffer(stream, len(rows), stride, "ATTRIBUTES", name)
    return plain.view(np.uint8).reshape(len(rows), stride)


def to_binary_steps(values: Array, step: float) -> Array:
    """Round floats to multiples of the largest power of two that is at most `step`.

    Their low bits are then zero, which both gzip and meshopt's exponential filter make use of.
    """
    finest = float(np.abs(values).max(initial=0)) / 2 ** (MANTISSA_BITS - 2)
    unit = 2.0 ** np.floor(np.log2(max(step, finest, 1e-30)))
    # Adding zero turns -0.0 into 0.0.
    return (np.round(values.astype(float) / unit) * unit + 0.0).astype("<f4")


def exponential_words(values: Array) -> Array | None:
    """Return floats as the words of meshopt's exponential filter, if one exponent holds them all."""
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        return None
    exponent = max(int(np.frexp(np.abs(values).max(initial=0))[1]) - MANTISSA_BITS, -100)
    mantissas = np.ldexp(values.astype(float), -exponent)
    whole = mantissas.astype(np.int64)
    if (whole != mantissas).any():
        return None
    used_bits = int(np.bitwise_or.reduce(whole, None))
    spare = (used_bits & -used_bits).bit_length() - 1 if used_bits else -exponent
    if exponent + spare > 100:
        return None
    words = ((exponent + spare) & 0xFF) << 24 | (whole >> spare) & 0xFFFFFF
    return words.astype("<u4")
