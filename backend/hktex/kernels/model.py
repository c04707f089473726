"""What every kernel model provides to fitting, shading and the file."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hktex.progress import Reporter
from hktex.surface.geodesics import Walk
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.normals import turned, turns_of
from hktex.utils.arrays import Array, DeviceArray, Rows, to_host

# Columns of a matrix of trainable values. The offset is from the source, along its step axes.
OFFSET_X = 0
OFFSET_Y = 1
SHAPE_WIDTH = 4
GEOMETRY_WIDTH = 6
OFFSET = slice(0, 2)
SHAPE = slice(2, GEOMETRY_WIDTH)
GEOMETRY = slice(0, GEOMETRY_WIDTH)
COLOUR = slice(GEOMETRY_WIDTH, None)
# An affine map of the plane takes three columns for each of its outputs.
CONSTANT, PER_X, PER_Y = range(3)
# Where those start in `Geometry.charts`, and in `Geometry.profiles`.
CHART_X = 0
CHART_Y = 3
WARP_U = 0
WARP_V = 3
CHART_WIDTH = 6
# The other columns of `Geometry.profiles`.
SHARPNESS = 6
THRESHOLD = 7
PROFILE_WIDTH = 8


@dataclass(frozen=True)
class Kernels(Rows):
    """These are K heat sources: (K,) faces, (K, 2) points in their frames, (K, 4) shapes and (K, C)
    colours.

    The first shape column is an angle; the model says what the others mean. The last columns of the
    colours may be pairs that make tangent vectors, which are in the face's frame too.
    """

    faces: Array
    points: Array
    shapes: Array
    colours: Array

    @staticmethod
    def none(channels: int) -> "Kernels":
        faces = np.zeros(0, np.int32)
        return Kernels(faces, np.zeros((0, 2)), np.zeros((0, SHAPE_WIDTH)), np.zeros((0, channels)))

    def values(self) -> Array:
        """Return the (K, 6 + C) float32 matrix that is trained, with zero offsets."""
        columns = [np.zeros((len(self), 2)), self.shapes, self.colours]
        return np.concatenate(columns, 1, dtype=np.float32)

    def surface_points(self, mesh: Mesh) -> tuple[Array, Array]:
        """Return the (K,) faces and (K, 3) barycentrics of the sources."""
        return self.faces, mesh.to_barycentrics(self.faces, self.points)

    def places(self, mesh: Mesh) -> Array:
        """Return the (K, 3) positions of the sources, on a surface of area 1."""
        return (
            mesh.positions(self.faces, mesh.to_barycentrics(self.faces, self.points)) / mesh.scale
        )


class Geometry(NamedTuple):
    """Geometry holds the coefficients of P footprints of K kernels, or the gradients of those.

    An affine map is (constant, per x, per y) for each of its outputs. At barycentrics (1 - x - y,
    x, y), (u, v) = warp(chart(x, y)) and heat = gain(x, y) * exp(-u² - v²).
    """

    charts: DeviceArray  # (P, 6)
    gains: DeviceArray  # (P, 3), or (0, 3) where every gain is 1
    profiles: DeviceArray  # (K, 8): the warp, and the soft step's sharpness and threshold


def to_host_geometry(geometry: Geometry) -> Geometry:
    return Geometry(*map(to_host, geometry))


class Footprints(ABC):
    """Footprints are the (kernel, face) pairs near a set of kernels.

    They are valid while the kernels move little.
    """

    kernel: Array
    face: Array
    # (P, 3) what carries a kernel's vectors into the face (surface/normals.py); none without vectors
    turns: Array

    @abstractmethod
    def geometry(self, values: DeviceArray) -> Geometry:
        """Return the coefficients at the given trainable values."""

    @abstractmethod
    def backward(self, values: DeviceArray, gradient: Geometry) -> DeviceArray:
        """Return the (K, 6) gradient of the offsets and shapes, from that of `geometry(values)`."""

    def tighten(self, greatest: Array, max_strain: Array, pace: float) -> None:
        """Lower the (K, 4) upper bounds of the shapes that are too large for where they are."""
        return


class Recipe(NamedTuple):
    """A recipe is what a file's header says about its kernels."""

    options: dict[str, Any]
    vectors: int = 0
    version: int = 3


class KernelModel(ABC):
    """A kernel model is a family of kernels on one mesh."""

    name: ClassVar[str]
    # Whether a kernel's footprints stay exact while it moves a little, whatever the others do.
    keeps_charts: ClassVar[bool] = False
    # Whether its footprints have gains. Then the charts are trained too; otherwise they are fixed.
    has_gains: ClassVar[bool] = False
    # Whether it solves a basis of the whole mesh. That takes long, needs options, and may come out
    # differently elsewhere, so the file holds probes.
    has_basis: ClassVar[bool] = False
    # Whether it can leave out edges and faces of the mesh.
    supports_seams: ClassVar[bool] = False
    supports_instancing: ClassVar[bool] = False
    # The most kernels that blend in one cell, where the model has such a limit.
    blend_limit: int | None = None
    # In which the file holds the columns of the shape codes.
    shape_order: tuple[int, ...] = tuple(range(SHAPE_WIDTH))

    def __init__(self, mesh: Mesh, radial: Array, vectors: int) -> None:
        self.vectors = vectors
        self.mesh = mesh
        self.radial = radial

    @classmethod
    @abstractmethod
    def build(
        cls, instancing: Instancing, seams: Array, recipe: Recipe, report: Reporter
    ) -> "KernelModel":
        """Return the model on the prototypes, whose kernels do not cross the half-edges in `seams`."""

    def options(self) -> dict[str, Any]:
        """Return what a file must store to build this model again."""
        return {}

    @abstractmethod
    def footprints(self, kernels: Kernels, values: DeviceArray) -> Footprints:
        """Find the faces that each kernel reaches. `values` shows which device to use."""

    @abstractmethod
    def round_shapes(self, radii: Array, angles: Array) -> Array:
        """Return the (n, 4) shapes of new, nearly round kernels of about the given radii."""

    def random_shapes(
        self, kernels: Kernels, spacing: float, least_threshold: float, rng: np.random.Generator
    ) -> Array:
        """Return the (n, 4) shapes for the paper's initialisation."""
        angles = rng.uniform(0, np.pi, len(kernels))
        return self.round_shapes(np.full(len(kernels), spacing / 2), angles)

    @abstractmethod
    def extents(self, shapes: Array) -> Array:
        """Return the (K,) sizes on the scale of the paper's 1 - threshold, by which it clones or
        splits.
        """

    @abstractmethod
    def halves(self, kernels: Kernels) -> tuple[Array, Array, Array]:
        """Return what a split needs: the long axis's angle in the face's frame, how far to move,
        and the new shapes.
        """

    @abstractmethod
    def bounds(self, spacing: float) -> tuple[Array, Array]:
        """Return the least and greatest (4,) shapes, for kernels that are `spacing` apart on
        average.
        """

    @abstractmethod
    def step_axes(self, shapes: Array) -> Array:
        """Return the (K,) angle in each face's frame of the axes along which offsets are measured."""

    @abstractmethod
    def step_units(self, shapes: Array) -> Array:
        """Return the (K, 6) changes of offset and shape that alter a kernel about equally."""

    def carried(self, colours: Array, walk: Walk) -> Array:
        """Return the colours after their sources have walked, which turns the vectors among them."""
        if not self.vectors:
            return colours
        scalars, vectors = np.split(colours, [-2 * self.vectors], 1)
        return np.hstack([scalars, turned(vectors, turns_of(walk.turns, walk.mirrored))])

    @abstractmethod
    def transported(self, shapes: Array, walk: Walk) -> Array:
        """Return the shapes after their sources have walked."""

    @abstractmethod
    def shape_codes(self, shapes: Array, precision: Array) -> Array:
        """Round shapes to (K, 4) integers, in steps of `precision` times the step units."""

    @abstractmethod
    def coded_shapes(self, codes: Array, precision: Array) -> Array:
        """Invert `shape_codes`."""

    def shape_contexts(self, column: int, codes: Array, levels: Array) -> Array:
        """Return, for each kernel, an integer that groups one column's codes, from the columns
        before it.
        """
        return levels

    def offset_contexts(self, codes: Array, levels: Array) -> tuple[Array, Array]:
        """Return, for each kernel and step axis, an integer that groups offsets of like magnitude."""
        return levels, levels

    def area_contexts(self, codes: Array, levels: Array) -> Array:
        """Return, for each kernel, an integer that groups kernels of like area."""
        return levels
