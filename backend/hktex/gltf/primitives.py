"""A triangle primitive's arrays: read, welded and quantised."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hktex.gltf.compression import to_binary_steps
from hktex.gltf.document import Document
from hktex.gltf.scene import rows_and_faces
from hktex.utils.arrays import Array, row_numbers, unit
from hktex.utils.malformed import Malformed

# Draco reads its options from text with six decimals.
DRACO_DIGIT = 1e-6
# Skin weights are multiples of one in this many, which divides the 65,535 that they must add up to.
WEIGHT_STEPS = 13_107
# The step of the change that a morph target makes to a normal or a tangent.
DIRECTION_STEP = 2.0**-7
COLOUR_STEP = 2.0**-10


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
    # For a primitive that meshopt is to compress: the octahedral codes of its normals, if any.
    meshopt: dict[str, Array] | None = None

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
    if not np.isfinite(attributes["POSITION"]).all():
        raise Malformed("a position is NaN or infinite")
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
    def around(positions: Array, step: float) -> "QuantisationGrid":
        """Return a grid that covers (n, 3) positions, with points about `step` apart."""
        origin = np.floor(positions.min(0) / DRACO_DIGIT) * DRACO_DIGIT
        side = float(np.ceil((positions - origin).max() / DRACO_DIGIT + 1) * DRACO_DIGIT)
        # Single precision must tell the grid's points apart.
        step = max(step, np.abs(positions).max() / 2**20, 1e-30)
        return QuantisationGrid(origin, side, int(np.clip(np.round(np.log2(side / step)), 2, 21)))

    @property
    def step(self) -> float:
        return self.side / (2**self.bits - 1)

    def binary(self) -> "QuantisationGrid":
        """Return a grid of about this step, on whose points single precision has its low bits zero."""
        step = 2.0 ** np.round(np.log2(self.step))
        origin = np.floor(self.origin / step) * step
        return QuantisationGrid(origin, step * (2 ** (self.bits + 1) - 1), self.bits + 1)

    def codes(self, positions: Array) -> Array:
        return np.round((positions - self.origin) * ((2**self.bits - 1) / self.side))

    def nearest(self, positions: Array) -> Array:
        return (self.origin + self.codes(positions) * (self.side / (2**self.bits - 1))).astype(
            np.float32
        )


def _whole_weights(attributes: dict[str, Array]) -> dict[str, Array]:
    """Return the skin weights as 16-bit integers that add up to one exactly."""
    names = sorted(name for name in attributes if name.startswith("WEIGHTS"))
    if not names:
        return {}
    weights = np.hstack([attributes[name] for name in names]).astype(float).clip(1e-12, None)
    totals = np.round(np.cumsum(weights, 1) / weights.sum(1, keepdims=True) * WEIGHT_STEPS)
    whole = (np.diff(totals, prepend=0) * (65535 // WEIGHT_STEPS)).astype(np.uint16)
    return dict(zip(names, np.split(whole, len(names), 1), strict=True))


def _whole_colours(colours: Array) -> Array:
    """Return vertex colours as bytes if that is what they were, and else as 16-bit integers."""
    if not ((colours >= 0) & (colours <= 1)).all():
        return colours
    if np.abs(colours * 255 - np.round(colours * 255)).max() < 1e-3:
        return np.round(colours * 255).astype(np.uint8)
    # Dark colours need finer steps than bright ones, as they are linear.
    return np.round(to_binary_steps(np.sqrt(colours), COLOUR_STEP) ** 2 * 65535).astype(np.uint16)


def quantised(primitive: Primitive, grid: QuantisationGrid) -> Primitive:
    """Round all that a codec will not round itself."""
    attributes = primitive.attributes | _whole_weights(primitive.attributes)
    attributes["POSITION"] = grid.nearest(primitive.positions)
    for name, values in attributes.items():
        if name.startswith("JOINTS"):
            attributes[name] = values * (attributes.get("WEIGHTS" + name[6:], 1) > 0)
        elif name.startswith("COLOR"):
            attributes[name] = _whole_colours(values)
    steps = {"POSITION": grid.step, "NORMAL": DIRECTION_STEP, "TANGENT": DIRECTION_STEP}
    targets = [
        {name: to_binary_steps(values, steps.get(name, 0)) for name, values in target.items()}
        for target in primitive.targets
    ]
    return replace(primitive, attributes=attributes, targets=targets)


def least_corners(corners: Array) -> Array:
    """Return, for (F, 3) distinct numbers, the corner at which each face's least is."""
    return corners.argmin(1)[:, None]


def rotated(faces: Array, rotations: Array) -> Array:
    return np.take_along_axis(faces, (np.arange(3) + rotations) % 3, 1)


def non_degenerate_faces(primitive: Primitive, with_repeats: bool = False) -> Array:
    """Return the rows of the faces that have three places for corners.

    A face that is listed again in the same winding is kept once, unless `with_repeats`. In the other
    winding it is the back side, and stays.
    """
    places = row_numbers(list(primitive.positions.T))[primitive.faces]
    # Corners that are in one place may still morph apart.
    corners = primitive.faces if primitive.targets else places
    distinct = (corners != np.roll(corners, 1, 1)).all(1)
    if with_repeats:
        return np.flatnonzero(distinct)
    windings = rotated(primitive.faces, least_corners(primitive.faces))
    firsts = np.unique(row_numbers(list(windings.T)), return_index=True)[1]
    return np.sort(firsts[distinct[firsts]])
