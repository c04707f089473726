"""A texture as the integers that its file holds, and the way back to kernels."""

from dataclasses import dataclass, replace

import numpy as np

from hktex.kernels.model import OFFSET, KernelModel, Kernels
from hktex.surface.geodesics import Walk, exponential_map
from hktex.surface.mesh import Mesh
from hktex.surface.normals import inverted, turned, turns_of
from hktex.surface.topology import face_patches
from hktex.utils.arrays import Array, Rows, rotate

# Stored format: all of these.
MAX_LEVEL = 10
BASIS_STEPS = 64
# Rows are brightness, red against blue, and green against both. Orthonormal, so errors carry over.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [-1, 2, -1]]) / np.sqrt([[3], [2], [6]])


@dataclass(frozen=True)
class KernelCodes(Rows):
    """These integers stand for K kernels.

    Each level halves the step of the codes that follow it.
    """

    faces: Array
    levels: Array
    shapes: Array  # (K, 4)
    offsets: Array  # (K, 2) from the face's centroid, along the kernel's step axes
    colour_levels: Array
    colours: Array  # (K, C)


@dataclass(frozen=True)
class BaseColours:
    """These lie under the kernels: the edges that they do not cross, and the base values."""

    seams: Array  # rising numbers of half-edges
    patches: Array  # rising numbers of the patches that have a base of their own
    codes: Array  # (len(patches) + 1, C) integers; row 0 serves all other patches
    steps: int  # a base value is its integer divided by this

    def values(self) -> Array:
        return self.codes / self.steps

    def with_values(self, values: Array) -> "BaseColours":
        return replace(self, codes=np.round(values * self.steps).astype(np.int64))


def face_bases(radial: Array, patches: Array) -> Array:
    """Return the (F,) row of the bases that each face uses."""
    patch = face_patches(radial)
    rows = np.zeros(max(patch.max(), patches.max(initial=0)) + 1, np.int32)
    rows[patches] = np.arange(1, len(patches) + 1)
    return rows[patch]


def precision_of(levels: Array) -> Array:
    return np.ldexp(1.0, -levels.astype(np.int32))


def centroids(mesh: Mesh, faces: Array) -> Array:
    return mesh.to_frame(faces, np.full((len(faces), 3), 1 / 3))


def lattices(model: KernelModel, shapes: Array, levels: Array) -> tuple[Array, Array]:
    """Return the (K,) angle and (K, 2) steps of the lattice that each source is rounded to."""
    return model.step_axes(shapes), model.step_units(shapes)[:, OFFSET] * precision_of(levels)[
        :, None
    ]


def geometry_codes(model: KernelModel, kernels: Kernels, levels: Array) -> tuple[Array, Array]:
    """Return the codes of the shapes, and of the offsets on the lattices that those give."""
    precision = precision_of(levels)
    shapes = model.shape_codes(kernels.shapes, precision)
    axes, steps = lattices(model, model.coded_shapes(shapes, precision), levels)
    offsets = rotate(kernels.points - centroids(model.mesh, kernels.faces), -axes)
    return shapes, np.round(offsets / steps).astype(np.int64)


@dataclass(frozen=True)
class ColourCoding:
    """This turns a kernel's values into integers: scalars along a basis, and vectors along its own
    axes.
    """

    basis: Array  # (S, S) a row for each code

    @staticmethod
    def stored(scalars: int, rows: list[list[int]]) -> "ColourCoding":
        """Return the coding that a header's rows describe, or the default one if it has none."""
        basis = np.eye(scalars)
        if scalars >= 3:
            basis[:3, :3] = OPPONENT
        return ColourCoding(np.array(rows) / BASIS_STEPS if rows else basis)

    def codes(self, colours: Array, levels: Array, turns: Array) -> Array:
        """Return the (K, C) integers of (K, C) colours.

        `turns` are those of `vector_turns`.
        """
        scalars, vectors = np.split(colours, [len(self.basis)], 1)
        along = np.hstack([scalars @ np.linalg.inv(self.basis), turned(vectors, inverted(turns))])
        return np.round(along / precision_of(levels)[:, None]).astype(np.int64)

    def colours(self, codes: Array, levels: Array, turns: Array) -> Array:
        scalars, vectors = np.split(codes * precision_of(levels)[:, None], [len(self.basis)], 1)
        return np.hstack([scalars @ self.basis, turned(vectors, turns)])


def placed_shapes(model: KernelModel, codes: KernelCodes) -> tuple[Array, Walk]:
    """Return the shapes at their faces' centroids, and the walks from there to the sources."""
    shapes = model.coded_shapes(codes.shapes, precision_of(codes.levels))
    axes, steps = lattices(model, shapes, codes.levels)
    starts = centroids(model.mesh, codes.faces)
    offsets = rotate(codes.offsets * steps, axes)
    return shapes, exponential_map(model.mesh, codes.faces, starts, offsets, model.radial)


def vector_turns(model: KernelModel, shapes: Array, walk: Walk) -> Array:
    """Return the turns from the axes along which each kernel's vectors are coded to the frame of
    its face.
    """
    return turns_of(walk.transport_angles(model.step_axes(shapes)), walk.mirrored)


def decode_kernels(model: KernelModel, coding: ColourCoding, codes: KernelCodes) -> Kernels:
    shapes, walk = placed_shapes(model, codes)
    colours = coding.colours(codes.colours, codes.colour_levels, vector_turns(model, shapes, walk))
    return Kernels(walk.faces, walk.points, model.transported(shapes, walk), colours)
