"""A texture as the integers that its file holds, and the way back to kernels."""

from dataclasses import dataclass, replace

import numpy as np

from hktex.kernels.model import OFFSET, KernelModel, Kernels
from hktex.surface.geodesics import exponential_map
from hktex.surface.mesh import Mesh
from hktex.surface.topology import face_patches
from hktex.utils.arrays import Array, Rows, rotate

# Stored format: both.
MAX_LEVEL = 10
# Rows are brightness, red against blue, and green against both. Orthonormal, so errors carry over.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [-1, 2, -1]]) / np.sqrt([[3], [2], [6]])


@dataclass(frozen=True)
class KernelCodes(Rows):
    """Per kernel, integers. Each level halves the step of the codes that follow it."""

    faces: Array
    levels: Array
    shapes: Array  # (K, 4)
    offsets: Array  # (K, 2) from the face's centroid, along the kernel's step axes
    colour_levels: Array
    colours: Array  # (K, C)


@dataclass(frozen=True)
class BaseColours:
    """What lies under the kernels: the edges that they do not cross, and the base values."""

    seams: Array  # rising numbers of half-edges
    patches: Array  # rising numbers of the patches that have a base of their own
    codes: Array  # (len(patches) + 1, C) integers; row 0 serves all other patches
    steps: int  # a base value is its integer divided by this

    def values(self) -> Array:
        return self.codes / self.steps

    def with_values(self, values: Array) -> "BaseColours":
        return replace(self, codes=np.round(values * self.steps).astype(np.int64))


def face_bases(radial: Array, patches: Array) -> Array:
    """(F,) row of the bases that each face uses."""
    patch = face_patches(radial)
    rows = np.zeros(max(patch.max(), patches.max(initial=0)) + 1, np.int32)
    rows[patches] = np.arange(1, len(patches) + 1)
    return rows[patch]


def precision_of(levels: Array) -> Array:
    return np.ldexp(1.0, -levels.astype(np.int32))


def centroids(mesh: Mesh, faces: Array) -> Array:
    return mesh.to_frame(faces, np.full((len(faces), 3), 1 / 3))


def lattices(model: KernelModel, shapes: Array, levels: Array) -> tuple[Array, Array]:
    """The (K,) angle and (K, 2) steps of the lattice that each source is rounded to."""
    return model.step_axes(shapes), model.step_units(shapes)[:, OFFSET] * precision_of(levels)[
        :, None
    ]


def geometry_codes(model: KernelModel, kernels: Kernels, levels: Array) -> tuple[Array, Array]:
    """The codes of the shapes, and of the offsets on the lattices that those give."""
    precision = precision_of(levels)
    shapes = model.shape_codes(kernels.shapes, precision)
    axes, steps = lattices(model, model.coded_shapes(shapes, precision), levels)
    offsets = rotate(kernels.points - centroids(model.mesh, kernels.faces), -axes)
    return shapes, np.round(offsets / steps).astype(np.int64)


def colour_basis(channels: int) -> Array:
    """(C, C) orthonormal rows along which colours are rounded."""
    basis = np.eye(channels)
    if channels >= 3:
        basis[:3, :3] = OPPONENT
    return basis


def colour_codes(colours: Array, levels: Array) -> Array:
    rotated = colours @ colour_basis(colours.shape[1]).T
    return np.round(rotated / precision_of(levels)[:, None]).astype(np.int64)


def coded_colours(codes: Array, levels: Array) -> Array:
    return (codes * precision_of(levels)[:, None]) @ colour_basis(codes.shape[1])


def decode_kernels(model: KernelModel, codes: KernelCodes) -> Kernels:
    shapes = model.coded_shapes(codes.shapes, precision_of(codes.levels))
    axes, steps = lattices(model, shapes, codes.levels)
    starts = centroids(model.mesh, codes.faces)
    offsets = rotate(codes.offsets * steps, axes)
    walk = exponential_map(model.mesh, codes.faces, starts, offsets, model.radial)
    colours = coded_colours(codes.colours, codes.colour_levels)
    return Kernels(walk.faces, walk.points, model.transported(shapes, walk), colours)
