"""The outer layer of a .hktex file: version, header, payload, optional mesh and checksum."""

import json
import struct
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import CHANNELS, Channels
from hktex.codec import sketch
from hktex.codec.fingerprint import SHAPE_SUMS
from hktex.errors import HKTexError
from hktex.surface.mesh import Mesh
from hktex.utils.limits import MAX_CHANNELS, MAX_KERNELS, MAX_TRIANGLES, check_limit
from hktex.utils.malformed import PARSING_ERRORS, Malformed, clause

# Stored format: all of these.
MAGIC = b"HKTEX\x1a"
# Version 2 added instances, which the header counts as `copies`.
# A file without any is written as version 1.
VERSION = 2
MAX_HEADER_BYTES = 1 << 20
# Magic, version, the lengths of the three parts, and a checksum of these.
_PREFIX = struct.Struct("<6sHIII")
_CHECKSUM = struct.Struct("<I")
_MESH_PREFIX = struct.Struct("<IB")


@dataclass(frozen=True)
class Header:
    model: str
    kernels: int
    channels: Channels
    mesh: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, list[float]] = field(default_factory=dict)
    probes: list[list[float]] = field(default_factory=list)
    up: str = "Z"
    copies: int = 0


class Container(NamedTuple):
    header: Header
    payload: bytes
    mesh: bytes


def damaged(name: str, reason: object) -> HKTexError:
    return HKTexError(f"{name} is damaged: {reason}. Get another copy, or fit it again.")


def _deflate(data: bytes) -> bytes:
    return zlib.compress(data, 9 if len(data) < 1 << 20 else 4, wbits=-15)


def _inflate(data: bytes, limit: int) -> bytes:
    inflater = zlib.decompressobj(wbits=-15)
    result = inflater.decompress(data, limit + 1)
    if len(result) > limit or not inflater.eof:
        raise Malformed("a compressed part has the wrong length")
    return result


def _with_checksum(data: bytes) -> bytes:
    return data + _CHECKSUM.pack(zlib.crc32(data))


def pack(container: Container) -> bytes:
    fields = {
        key: value for key, value in asdict(container.header).items() if value or key == "kernels"
    }
    parts = [_deflate(json.dumps(fields, separators=(",", ":")).encode()), *container[1:]]
    prefix = _with_checksum(
        _PREFIX.pack(MAGIC, VERSION if "copies" in fields else 1, *map(len, parts))
    )
    return prefix + _with_checksum(b"".join(parts))


def version_of(data: bytes) -> int:
    return int(_PREFIX.unpack_from(data)[1])


def unpack(data: bytes, name: str) -> Container:
    """Check a file's bytes and split them. `name` starts each error message."""
    start = _PREFIX.size + _CHECKSUM.size
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise HKTexError(f"{name} is not a .hktex file, or its first bytes are damaged.")
    if len(data) < start:
        raise HKTexError(f"{name} is truncated: it has only {len(data)} bytes.")
    _, version, *lengths = _PREFIX.unpack_from(data)
    if version > VERSION:
        raise HKTexError(
            f"{name} has format version {version}, newer than this release's {VERSION}. "
            "Update HKTex."
        )
    if _with_checksum(data[: _PREFIX.size]) != data[:start] or version == 0:
        raise damaged(name, "the checksum of its first bytes does not match")
    total = start + sum(lengths) + _CHECKSUM.size
    if len(data) < total:
        raise HKTexError(f"{name} is truncated: it has {len(data):,} of its {total:,} bytes.")
    if len(data) > total or _with_checksum(data[start : -_CHECKSUM.size]) != data[start:]:
        raise damaged(name, "its checksum does not match, so it was altered")
    header, payload, mesh = (
        data[end - size : end]
        for size, end in zip(lengths, start + np.cumsum(lengths), strict=True)
    )
    try:
        return Container(_parse_header(header), payload, mesh)
    except PARSING_ERRORS as error:
        raise damaged(name, f"its header is invalid ({clause(error)})") from error
    except HKTexError as error:
        raise HKTexError(f"{name}: {error}") from error


def _parse_header(data: bytes) -> Header:
    fields = json.loads(_inflate(data, MAX_HEADER_BYTES))
    channels = tuple((name, width) for name, width in fields["channels"])
    header = Header(**{**fields, "channels": channels})
    names, widths = zip(*channels, strict=True)
    if type(header.kernels) is not int:
        raise Malformed("the kernel count is not a whole number")
    if type(header.copies) is not int or not 0 <= header.copies < header.mesh["faces"]:
        raise Malformed("the count of copies is wrong")
    if not all(
        type(count) is int and count > 0
        for count in (*widths, header.mesh["faces"], header.kernels + 1)
    ):
        raise Malformed("a count is not a positive whole number")
    if not all(
        type(text) is str for text in (*names, header.model, header.up, header.mesh["topology"])
    ):
        raise Malformed("a name is not text")
    numbers = [header.mesh["shape"], header.probes, *header.constants.values()]
    if not all(np.isfinite(np.array(part, float)).all() for part in numbers) or np.shape(
        numbers[0]
    ) != (SHAPE_SUMS,):
        raise Malformed("a list of numbers is wrong")
    sums = header.mesh.get("sketch", [0] * sketch.SUMS)
    if len(sums) != sketch.SUMS or not all(
        type(total) is int and abs(total) < 1 << 53 for total in sums
    ):
        raise Malformed("its sketch is wrong")
    for name, values in header.constants.items():
        if np.shape(values) != (CHANNELS[name].width if name in CHANNELS else len(values),):
            raise Malformed("a constant has the wrong width")
    if any(name in CHANNELS and CHANNELS[name].width != width for name, width in channels):
        raise Malformed("a channel has the wrong width")
    if not isinstance(header.options, dict) or len(set(names)) < len(names):
        raise Malformed("its options or channels are wrong")
    check_limit(header.kernels, MAX_KERNELS, "kernels")
    check_limit(header.mesh["faces"], MAX_TRIANGLES, "triangles")
    check_limit(sum(widths), MAX_CHANNELS, "channels")
    return header


def pack_mesh(mesh: Mesh) -> bytes:
    """The mesh, exactly: positions, then index differences, each as planes of bytes."""
    single = mesh.vertices.astype("<f4")
    vertices = single if np.array_equal(single, mesh.vertices) else mesh.vertices.astype("<f8")
    arrays = np.ascontiguousarray(vertices.T), np.diff(mesh.faces.ravel(), prepend=0).astype("<i4")
    planes = [array.view(np.uint8).reshape(-1, array.itemsize).T.tobytes() for array in arrays]
    return _MESH_PREFIX.pack(len(vertices), vertices.itemsize) + _deflate(b"".join(planes))


def unpack_mesh(container: Container, name: str) -> Mesh:
    if not container.mesh:
        raise HKTexError(f"{name} holds no mesh. Give the mesh that it was fitted to.")
    try:
        count, size = _MESH_PREFIX.unpack_from(container.mesh)
        check_limit(count, 3 * MAX_TRIANGLES, "vertices")
        if size not in (4, 8):
            raise Malformed("positions have an unknown type")
        split = 3 * count * size
        corners = 3 * container.header.mesh["faces"]
        planes = np.frombuffer(
            _inflate(container.mesh[_MESH_PREFIX.size :], split + 4 * corners), np.uint8
        )
        vertices = (
            planes[:split].reshape(size, 3 * count).T.copy().view(f"<f{size}").reshape(3, count).T
        )
        faces = np.cumsum(planes[split:].reshape(4, corners).T.copy().view("<i4")).reshape(-1, 3)
        return Mesh(vertices, faces)
    except PARSING_ERRORS as error:
        raise damaged(name, f"its mesh is invalid ({clause(error)})") from error
    except HKTexError as error:
        raise damaged(name, f"its mesh is invalid ({error})") from error
