"""The caller's triangles, checked once, and their intrinsic geometry."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hktex.errors import HKTexError
from hktex.surface import topology
from hktex.utils.arrays import Array, unit
from hktex.utils.limits import MAX_TRIANGLES, check_limit

# As a share of the square root of the surface's area. Stored format.
WELD_DISTANCE = 1e-6
# Squared areas must not overflow.
MAX_COORDINATE = 1e70
# A face that leans further from its vertex's normal is shaded flat there.
CREASE_COSINE = 0.75


class Mesh:
    """A mesh is any triangles: (V, 3) positions and (F, 3) vertex indices, kept in the caller's
    order.

    Derived lengths are in units in which the whole surface has area 1, so that nothing depends on
    the mesh's position, rotation or scale.
    """

    def __init__(
        self, vertices: ArrayLike, faces: ArrayLike, normals: ArrayLike | None = None
    ) -> None:
        """Check and keep the arrays.

        `normals` shade the mesh, and are (V, 3) at the vertices or (F, 3, 3) at the corners.
        """
        self.vertices, self.faces = _checked(vertices, faces)
        self.normals = None if normals is None else _checked_normals(normals, self)
        corners = self.vertices[self.faces]
        first = corners[:, 1] - corners[:, 0]
        second = corners[:, 2] - corners[:, 0]
        double_areas = np.linalg.norm(np.cross(first, second), axis=1)
        if not 0 < double_areas.sum() < np.inf:
            raise HKTexError("The mesh has no area: every triangle is a line or a point.")
        self.scale = float(np.sqrt(double_areas.sum() / 2))
        self.areas: Array = double_areas / double_areas.sum()

        base = np.linalg.norm(first, axis=1)
        divisor = np.where(base > 0, base, 1)
        along = np.where(
            base > 0, (first * second).sum(1) / divisor, np.linalg.norm(second, axis=1)
        )
        # A face's frame has corner 0 at (0, 0), corner 1 at (base, 0), corner 2 at (along, height).
        self.frames: Array = np.stack([base, along, double_areas / divisor], 1) / self.scale
        # The same faces as release 0.1 read them from a file, where that differs.
        self.former: Callable[[], Mesh] | None = None

    @cached_property
    def welded(self) -> Array:
        """Return the (F, 3) vertex numbers after joining coincident vertices, counted by first use."""
        return topology.weld(self.vertices, self.faces, WELD_DISTANCE * self.scale)

    @cached_property
    def welded_count(self) -> int:
        return int(self.welded.max()) + 1

    @cached_property
    def radial(self) -> Array:
        """Return the (3F,) next half-edge of each radial cycle; 3f + i runs from corner i to i + 1."""
        return topology.radial_cycles(self.welded)

    @cached_property
    def edge_lengths(self) -> Array:
        """Return the (F, 3) lengths of the half-edges."""
        base, along, height = self.frames.T
        return np.stack([base, np.hypot(along - base, height), np.hypot(along, height)], 1)

    @cached_property
    def axes(self) -> Array:
        """Return the (F, 3, 3) x and y axes of each face's frame, and its normal."""
        corners = self.vertices[self.faces] / self.scale
        along = unit(corners[:, 1] - corners[:, 0])
        normal = unit(np.cross(along, corners[:, 2] - corners[:, 0]))
        return np.stack([along, np.cross(normal, along), normal], 1, dtype=np.float32)

    @cached_property
    def corner_normals(self) -> Array:
        """Return the (F, 3, 3) unit shading normals: the caller's, or else smooth ones that keep
        the creases.
        """
        flat = self.axes[:, 2:]
        if self.normals is not None and self.normals.any(2).all():
            return self.normals
        weighted = np.repeat(flat[:, 0] * self.areas[:, None], 3, 0)
        sums = np.stack([np.bincount(self.welded.ravel(), column) for column in weighted.T], 1)
        smooth = unit(sums)[self.welded]
        made = np.where((flat * smooth).sum(2, keepdims=True) > CREASE_COSINE, smooth, flat)
        if self.normals is not None:
            made = np.where(self.normals.any(2, keepdims=True), self.normals, made)
        return made.astype(np.float32)

    def part(self, faces: Array) -> "Mesh":
        """Return the mesh of these faces alone, welded as they are here."""
        part = Mesh(self.vertices, self.faces[faces])
        part.welded = topology.by_first_use(self.welded[faces])
        return part

    def jumps(self, marks: Array) -> Array:
        """Mark the (3F,) half-edges across which (F, 3, n) values at the corners change."""
        tails = marks.reshape(self.faces.size, -1)
        heads = np.roll(marks, -1, 1).reshape(tails.shape)
        others = self.radial
        same_way = (self.welded.ravel()[others] == self.welded.ravel())[:, None]
        changed = tails != np.where(same_way, tails[others], heads[others])
        return (changed | (heads != np.where(same_way, heads[others], tails[others]))).any(1)

    def pieces(self, cut: Array) -> Array:
        """Number the (F,) sets of faces that hang together once the marked half-edges are cut."""
        return topology.face_patches(np.where(cut, np.arange(len(cut)), self.radial))

    def positions(self, faces: Array, barycentrics: Array) -> Array:
        """Return the (n, 3) points in the caller's coordinates."""
        return np.einsum(
            "nc,ncd->nd", barycentrics, self.vertices.take(self.faces.take(faces, 0), 0)
        )

    def to_frame(self, faces: Array, barycentrics: Array) -> Array:
        """Return the (n, 2) points in their faces' frames."""
        base, along, height = self.frames.take(faces, 0).T
        second, third = barycentrics[:, 1], barycentrics[:, 2]
        return np.stack([second * base + third * along, third * height], 1)

    def to_barycentrics(self, faces: Array, points: Array) -> Array:
        """Invert `to_frame`. Points outside their face get negative weights."""
        base, along, height = self.frames.take(faces, 0).T
        third = points[:, 1] / np.where(height > 0, height, np.inf)
        second = (points[:, 0] - third * along) / np.where(base > 0, base, np.inf)
        return np.stack([1 - second - third, second, third], 1)

    def shells(self) -> Array:
        """Number the (F,) faces by the connected part that they are in."""
        edges = self.welded[:, :2].ravel(), self.welded[:, 1:].ravel()
        graph = sparse.coo_array((np.ones(len(edges[0])), edges), (self.welded.max() + 1,) * 2)
        return connected_components(graph, directed=False)[1][self.welded[:, 0]]

    def random_points(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the faces and barycentrics of points uniformly by area, sorted by face."""
        faces = np.repeat(np.arange(len(self.faces)), rng.multinomial(count, self.areas))
        root = np.sqrt(rng.random(count))
        share = rng.random(count)
        return faces, np.stack([1 - root, root * (1 - share), root * share], 1)

    def weighted_points(
        self, count: int, weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw stratified points by area times (F,) weights, sorted by face."""
        chances = np.cumsum(self.areas * weights)
        faces = np.searchsorted(chances, (np.arange(count) + 0.5) / count * chances[-1])
        barycentrics = rng.standard_exponential((count, 3), np.float32)
        return faces, barycentrics / np.einsum("nc->n", barycentrics)[:, None]

    def checked_points(self, faces: ArrayLike, barycentrics: ArrayLike) -> tuple[Array, Array]:
        """Return a caller's points as int64 and float32 arrays, or say what is wrong with them."""
        indices = _as_array(faces, "faces")
        weights = _as_array(barycentrics, "barycentrics")
        if indices.ndim != 1 or weights.shape != (len(indices), 3):
            raise HKTexError(
                "Points need faces of shape (n,) and barycentrics of shape (n, 3), "
                f"not {indices.shape} and {weights.shape}."
            )
        _check_indices(indices, len(self.faces), "face")
        if not np.isfinite(weights).all():
            raise HKTexError("Some barycentrics are NaN or infinite.")
        return np.ascontiguousarray(indices, np.int64), np.ascontiguousarray(weights, np.float32)


def _as_array(values: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise HKTexError(f"The {name} are not an array of numbers: {error}") from error
    if array.dtype.kind not in "fiu":
        raise HKTexError(f"The {name} must be numbers, not {array.dtype}.")
    return array


def _check_indices(indices: Array, count: int, noun: str) -> None:
    if indices.size == 0:
        return
    if indices.dtype.kind == "f":
        raise HKTexError(f"A {noun} index must be an integer, not {indices.dtype}.")
    for extreme in (indices.min(), indices.max()):
        if not 0 <= extreme < count:
            raise HKTexError(f"There is no {noun} {extreme}: the mesh has {count}, counted from 0.")


def _checked_normals(normals: ArrayLike, mesh: Mesh) -> Array:
    given = _as_array(normals, "normals").astype(np.float32)
    if given.shape not in (mesh.vertices.shape, (len(mesh.faces), 3, 3)):
        raise HKTexError(f"The normals must have shape (V, 3) or (F, 3, 3), not {given.shape}.")
    # Exporters leave NaN on degenerate faces. Those count as not given.
    with np.errstate(all="ignore"):
        return np.nan_to_num(
            unit(given[mesh.faces] if given.ndim == 2 else given), posinf=0, neginf=0
        )


def _checked(vertices: ArrayLike, faces: ArrayLike) -> tuple[Array, Array]:
    positions = _as_array(vertices, "vertices")
    indices = _as_array(faces, "faces")
    if indices.size == 0:
        raise HKTexError("The mesh has no triangles.")
    for name, array in (("vertices", positions), ("faces", indices)):
        if array.ndim != 2 or array.shape[1] != 3:
            raise HKTexError(f"The {name} must have shape (n, 3), not {array.shape}.")
    check_limit(len(indices), MAX_TRIANGLES, "triangles")
    _check_indices(indices, len(positions), "vertex")
    broken = np.flatnonzero(~(np.abs(positions) < np.float64(MAX_COORDINATE)).all(1))
    if len(broken):
        raise HKTexError(f"Vertex {broken[0]} has a NaN or infinite position. Fix or delete it.")
    copies = np.array(positions, np.float64, order="C"), np.array(indices, np.int32, order="C")
    for copy in copies:
        copy.flags.writeable = False
    return copies
