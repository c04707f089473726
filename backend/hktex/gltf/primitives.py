"""A triangle primitive's arrays: read, joined, compressed and written."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hktex.gltf.compression import DRACO, draco_arrays
from hktex.gltf.document import Document
from hktex.gltf.scene import rows_and_faces
from hktex.gltf.writer import GlbWriter
from hktex.utils.arrays import Array, row_numbers, unit

# Along a mesh's diagonal. With fewer, silhouettes flicker against the source's.
STEPS_ACROSS = 2**16
FINEST_PART = 8  # a small part is rounded as if it were one in this many of the scene
SMALL_PART = 16  # but never as if it were more than this many times its own size
# Draco reads its options from text with six decimals.
DRACO_DIGIT = 1e-6
NORMAL_BITS = 10  # for each of Draco's two octahedral coordinates
UV_BITS = 14  # for each coordinate within one tile
WEIGHT_STEPS = 65535


@dataclass(frozen=True)
class Primitive:
    """A primitive has (F, 3) faces and (V, width) attributes.

    Integers are normalised, but for joints and the application's own attributes.
    """

    faces: Array
    attributes: dict[str, Array]
    targets: list[dict[str, Array]] = field(default_factory=list)
    # The Draco stream that these arrays were decoded from, and each attribute's id in it.
    draco: tuple[bytes, dict[str, int]] | None = None

    @property
    def positions(self) -> Array:
        return self.attributes["POSITION"]

    def taken(self, rows: Array, faces: Array) -> "Primitive":
        attributes, *targets = (
            {name: values[rows] for name, values in holder.items()}
            for holder in (self.attributes, *self.targets)
        )
        return Primitive(faces, attributes, targets)

    def without(self, names: set[str]) -> "Primitive":
        attributes, *targets = (
            {name: values for name, values in holder.items() if name not in names}
            for holder in (self.attributes, *self.targets)
        )
        return Primitive(
            self.faces,
            attributes,
            [target or {"POSITION": 0 * self.positions} for target in targets],
        )

    def weld(self) -> "Primitive":
        """Merge vertices whose attributes and morph targets are equal, and drop unused ones."""
        used = self.taken(*_used(self.faces))
        columns = [
            column
            for holder in (used.attributes, *used.targets)
            for values in holder.values()
            for column in values.T
        ]
        numbers = row_numbers(columns)
        return used.taken(np.unique(numbers, return_index=True)[1], numbers[used.faces])

    def corner_normals(self) -> Array:
        """Return the (F, 3, 3) normals at the corners. glTF shades a primitive without normals
        flat.
        """
        if "NORMAL" in self.attributes:
            return self.attributes["NORMAL"][self.faces]
        corners = self.positions[self.faces]
        return unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))[
            :, None
        ].repeat(3, 1)


def _used(faces: Array) -> tuple[Array, Array]:
    rows, numbers = np.unique(faces, return_inverse=True)
    return rows, numbers.reshape(-1, 3)


def read_attribute(document: Document, name: str, index: int, rows: Array | slice) -> Array:
    if name.startswith("JOINTS"):
        return document.accessor(index, rows)
    return document.accessor(index, rows).astype(np.float32)


def read_primitive(document: Document, entry: dict[str, Any]) -> Primitive:
    rows, faces = rows_and_faces(document, entry)
    attributes, *targets = (
        {name: read_attribute(document, name, index, rows) for name, index in holder.items()}
        for holder in (entry["attributes"], *entry.get("targets", ()))
    )
    if "NORMAL" in attributes:
        normals = unit(np.nan_to_num(attributes["NORMAL"]))
        attributes["NORMAL"] = np.where(
            normals.any(1, keepdims=True), normals, np.array([0, 0, 1], np.float32)
        )
    return Primitive(faces.astype(np.int64), attributes, targets)


class QuantisationGrid(NamedTuple):
    """Draco puts the vertices of all a mesh's primitives on one grid, so that no crack opens."""

    origin: Array
    side: float
    bits: int

    @staticmethod
    def around(primitives: list[Primitive], diagonal: float | None) -> "QuantisationGrid":
        """Return the grid for a mesh's primitives.

        `diagonal` is the scene's, in the mesh's units.
        """
        positions = np.concatenate([primitive.positions for primitive in primitives]).astype(float)
        origin = np.floor(positions.min(0) / DRACO_DIGIT) * DRACO_DIGIT
        side = float(np.ceil((positions - origin).max() / DRACO_DIGIT + 1) * DRACO_DIGIT)
        own = np.linalg.norm(np.ptp(positions, axis=0))
        step = np.clip((diagonal or own) / FINEST_PART, own, SMALL_PART * own) / STEPS_ACROSS
        # Single precision must tell the lattice's points apart.
        step = max(step, np.abs(positions).max() / 2**20, 1e-30)
        return QuantisationGrid(origin, side, int(np.clip(np.round(np.log2(side / step)), 2, 21)))

    def codes(self, positions: Array) -> Array:
        return np.round((positions - self.origin) * ((2**self.bits - 1) / self.side))

    def nearest(self, positions: Array) -> Array:
        return (self.origin + self.codes(positions) * (self.side / (2**self.bits - 1))).astype(
            np.float32
        )


def _whole_weights(attributes: dict[str, Array]) -> dict[str, Array]:
    names = sorted(name for name in attributes if name.startswith("WEIGHTS"))
    if not names:
        return {}
    weights = np.hstack([attributes[name] for name in names]).astype(float).clip(1e-12, None)
    totals = np.round(np.cumsum(weights, 1) / weights.sum(1, keepdims=True) * WEIGHT_STEPS)
    return dict(
        zip(
            names,
            np.split(np.diff(totals, prepend=0).astype(np.uint16), len(names), 1),
            strict=True,
        )
    )


def quantised(primitive: Primitive, grid: QuantisationGrid) -> Primitive:
    attributes = primitive.attributes | _whole_weights(primitive.attributes)
    attributes["POSITION"] = grid.nearest(primitive.positions)
    for name in [name for name in attributes if name.startswith("JOINTS")]:
        attributes[name] = attributes[name] * (attributes.get("WEIGHTS" + name[6:], 1) > 0)
    return replace(primitive, attributes=attributes)


def _rotations(corners: Array) -> Array:
    """Return, for (F, 3) distinct numbers, the corner at which each face's least is."""
    return corners.argmin(1)[:, None]


def _rotated(faces: Array, rotations: Array) -> Array:
    return np.take_along_axis(faces, (np.arange(3) + rotations) % 3, 1)


def non_degenerate_faces(primitive: Primitive) -> Array:
    """Return the rows of the faces that have three places for corners, each of them once."""
    places = row_numbers(list(primitive.positions.T))[primitive.faces]
    distinct = (places != np.roll(places, 1, 1)).all(1)
    if primitive.targets:
        distinct = (primitive.faces != np.roll(primitive.faces, 1, 1)).all(1)
    firsts = np.unique(row_numbers(list(np.sort(primitive.faces, 1).T)), return_index=True)[1]
    return np.sort(firsts[distinct[firsts]])


def matching_corners(source: Primitive, decoded: Primitive, grid: QuantisationGrid) -> Array | None:
    """Return, as (F, 3), each decoded corner as 3 x face + corner in the source, if all are there."""
    if len(source.faces) != len(decoded.faces):
        return None
    places = row_numbers(list(grid.codes(np.concatenate([source.positions, decoded.positions])).T))
    ours = places[source.faces]
    theirs = places[len(source.positions) + decoded.faces]
    keys = [_rotated(corners, _rotations(corners)) for corners in (ours, theirs)]
    orders = [np.lexsort(key.T) for key in keys]
    if not np.array_equal(keys[0][orders[0]], keys[1][orders[1]]):
        return None
    faces = orders[0][np.argsort(orders[1])]
    return 3 * faces[:, None] + (np.arange(3) + _rotations(ours)[faces] - _rotations(theirs)) % 3


def compressed(primitive: Primitive, grid: QuantisationGrid) -> Primitive:
    """Return the primitive as Draco's decoder will give it.

    One with morph targets keeps its order.
    """
    import DracoPy

    attributes = primitive.attributes
    keeps_order = bool(primitive.targets)
    own = {"NORMAL": ("normals", 1), "TEXCOORD_0": ("tex_coord", 3)}
    others = [name for name in attributes if name not in (*own, "POSITION")]
    data = DracoPy.encode(
        primitive.positions,
        primitive.faces.astype(np.uint32),
        quantization_bits=grid.bits,
        quantization_range=grid.side,
        quantization_origin=grid.origin.tolist(),
        compression_level=10,
        preserve_order=keeps_order,
        normal_quantization_bits=NORMAL_BITS,
        tex_coord_quantization_bits=UV_BITS
        + int(np.ptp(attributes.get("TEXCOORD_0", 0)).clip(0, 1000)).bit_length(),
        generic_attributes={
            number: np.ascontiguousarray(attributes[name]) for number, name in enumerate(others)
        }
        or None,
        **{
            argument: attributes[name].astype(float)
            for name, (argument, _) in own.items()
            if name in attributes
        },
    )
    kinds = {
        entry["attribute_type"]: entry["unique_id"] for entry in DracoPy.decode(data).attributes
    }
    ids = {"POSITION": kinds[0]} | {
        name: kinds[kind] for name, (_, kind) in own.items() if name in attributes
    }
    ids |= {name: number for number, name in enumerate(others)}
    indices, arrays = draco_arrays(data)
    decoded = {name: arrays[number].astype(attributes[name].dtype) for name, number in ids.items()}
    result = Primitive(
        indices.reshape(-1, 3).astype(np.int64), decoded, primitive.targets, (data, ids)
    )
    is_faithful = (
        np.array_equal(result.faces, primitive.faces)
        if keeps_order
        else matching_corners(primitive, result, grid) is not None
    )
    return result if is_faithful else primitive


def is_normalised(name: str, values: Array) -> bool:
    return values.dtype.kind != "f" and not name.startswith("JOINTS")


def write_primitive(writer: GlbWriter, primitive: Primitive, entry: dict[str, Any]) -> None:
    """Let a primitive's JSON hold these arrays."""
    store = writer.accessor if primitive.draco is None else writer.describe
    entry.pop("mode", None)
    entry["attributes"] = {
        name: store(values, is_normalised(name, values), name == "POSITION")
        for name, values in primitive.attributes.items()
    }
    if primitive.targets:
        entry["targets"] = [
            {
                name: writer.accessor(values, False, name == "POSITION")
                for name, values in target.items()
            }
            for target in primitive.targets
        ]
    if primitive.draco is None:
        entry["indices"] = writer.accessor(primitive.faces.ravel())
    else:
        kind = "<u2" if len(primitive.positions) < 65535 else "<u4"
        entry["indices"] = writer.describe(primitive.faces.reshape(-1, 1).astype(kind))
        data, ids = primitive.draco
        entry.setdefault("extensions", {})[DRACO] = {
            "bufferView": writer.view(data),
            "attributes": ids,
        }
