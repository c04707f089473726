"""The outer layer of a .hktex file: version, header, payload, optional mesh and checksum."""

import json
import struct
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import Channels, Layout
from hktex.codec import sketch
from hktex.codec.codes import ColourCoding
from hktex.codec.fingerprint import SHAPE_SUMS
from hktex.errors import HKTexError
from hktex.kernels.model import Recipe
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.limits import MAX_CHANNELS, MAX_KERNELS, MAX_TRIANGLES, check_limit
from hktex.utils.malformed import PARSING_ERRORS, Malformed, clause

# Stored format: all of these.
MAGIC = b"HKTEX\x1a"
VERSION = 3
WITH_NORMALS = 16  # added to the size of a coordinate where the mesh has normals
# An embedded mesh may inflate to this many bytes, and so many times its own. A regular grid of the
# most triangles stays under that, and a few zeros that claim gigabytes do not.
FREE_MESH_BYTES = 32 << 20
MOST_MESH_RATIO = 500
NORMAL_STEPS = 1024  # steps of a normal's component from 0 to 1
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
    sheets: int = 0
    vectors: int = 0
    ranges: dict[str, list[float]] = field(default_factory=dict)
    basis: list[list[int]] = field(default_factory=list)
    # From the file's first bytes. Kernels keep the version that they were fitted in.
    version: int = VERSION

    @property
    def layout(self) -> Layout:
        return Layout(self.channels, self.vectors, self.ranges)

    @property
    def coding(self) -> ColourCoding:
        return ColourCoding.stored(self.layout.scalar_width, self.basis)

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.options, self.vectors, self.version)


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
    version = fields.pop("version")
    # Versions 1 and 2 differ only in that the second has instances.
    version = version if version > 2 else 1 + ("copies" in fields)
    parts = [_deflate(json.dumps(fields, separators=(",", ":")).encode()), *container[1:]]
    prefix = _with_checksum(_PREFIX.pack(MAGIC, version, *map(len, parts)))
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
        return Container(_parse_header(header, version), payload, mesh)
    except PARSING_ERRORS as error:
        raise damaged(name, f"its header is invalid ({clause(error)})") from error
    except HKTexError as error:
        raise HKTexError(f"{name}: {error}") from error


def _check_layout(header: Header) -> None:
    widths = [width for _, width in header.channels]
    if type(header.vectors) is not int or not 0 <= header.vectors < len(widths):
        raise Malformed("its count of vectors is wrong")
    if set(widths[len(widths) - header.vectors :]) - {2}:
        raise Malformed("a vector does not have two columns")
    scalars = dict(header.channels[: len(widths) - header.vectors])
    for name, (low, high) in header.ranges.items():
        if name not in scalars or not -1e9 < low < high - 1e-9 < 1e9:
            raise Malformed("a range is wrong")
    size = header.layout.scalar_width
    whole = all(
        type(entry) is int and abs(entry) < 1 << 16 for row in header.basis for entry in row
    )
    if header.basis != [] and not (whole and np.shape(header.basis) == (size, size)):
        raise Malformed("its basis is wrong")


def _parse_header(data: bytes, version: int) -> Header:
    fields = json.loads(_inflate(data, MAX_HEADER_BYTES))
    channels = tuple((name, width) for name, width in fields["channels"])
    header = Header(**{**fields, "channels": channels, "version": version})
    names, widths = zip(*channels, strict=True)
    if type(header.kernels) is not int or type(header.sheets) is not int:
        raise Malformed("a count is not a whole number")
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
    _check_layout(header)
    if not isinstance(header.options, dict) or len(set(names)) < len(names):
        raise Malformed("its options or channels are wrong")
    check_limit(header.kernels, MAX_KERNELS, "kernels")
    check_limit(header.mesh["faces"], MAX_TRIANGLES, "triangles")
    check_limit(sum(widths), MAX_CHANNELS, "channels")
    return header


def _planes(array: Array) -> bytes:
    return np.ascontiguousarray(array).view(np.uint8).reshape(-1, array.itemsize).T.tobytes()


def _from_planes(planes: Array, kind: str) -> Array:
    return planes.reshape(np.dtype(kind).itemsize, -1).T.copy().view(kind).ravel()


def pack_mesh(mesh: Mesh, with_normals: bool = False) -> bytes:
    """Pack a mesh without loss: its positions and then its index differences, each as planes of
    bytes.
    """
    single = mesh.vertices.astype("<f4")
    vertices = single if np.array_equal(single, mesh.vertices) else mesh.vertices.astype("<f8")
    arrays = [vertices.T, np.diff(mesh.faces.ravel(), prepend=0).astype("<i4")]
    if with_normals:
        by_vertex = mesh.corner_normals.reshape(-1, 3)[
            np.argsort(mesh.faces.ravel(), kind="stable")
        ]
        arrays.append(np.diff(np.round(by_vertex.T * NORMAL_STEPS), prepend=0).astype("<i2"))
    prefix = _MESH_PREFIX.pack(len(vertices), vertices.itemsize + WITH_NORMALS * with_normals)
    return prefix + _deflate(b"".join(map(_planes, arrays)))


def unpack_mesh(container: Container, name: str) -> Mesh:
    if not container.mesh:
        raise HKTexError(f"{name} holds no mesh. Give the mesh that it was fitted to.")
    try:
        count, size = _MESH_PREFIX.unpack_from(container.mesh)
        check_limit(count, 3 * MAX_TRIANGLES, "vertices")
        with_normals, size = divmod(size, WITH_NORMALS)
        if size not in (4, 8) or with_normals > 1:
            raise Malformed("positions have an unknown type")
        corners = 3 * container.header.mesh["faces"]
        ends = np.cumsum([3 * count * size, 4 * corners, 6 * corners * with_normals])
        if ends[-1] > FREE_MESH_BYTES + MOST_MESH_RATIO * len(container.mesh):
            raise Malformed(f"{len(container.mesh):,} bytes claim to hold {ends[-1]:,}")
        data = np.frombuffer(_inflate(container.mesh[_MESH_PREFIX.size :], int(ends[-1])), np.uint8)
        positions, steps, normal_steps = np.split(data, ends[:2])
        vertices = _from_planes(positions, f"<f{size}").reshape(3, count).T
        indices = np.cumsum(_from_planes(steps, "<i4").reshape(corners))
        normals = None
        if with_normals:
            by_vertex = np.cumsum(_from_planes(normal_steps, "<i2").reshape(3, corners), 1).T
            normals = by_vertex[np.argsort(np.argsort(indices, kind="stable"))].reshape(-1, 3, 3)
        return Mesh(vertices, indices.reshape(-1, 3), normals)
    except PARSING_ERRORS as error:
        raise damaged(name, f"its mesh is invalid ({clause(error)})") from error
    except HKTexError as error:
        raise damaged(name, f"its mesh is invalid ({error})") from error
