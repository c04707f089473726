"""Lay the faces that show overlapping parts of a picture on a sheet for that picture."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hktex.codec.sheet_maps import MAX_BITS, SIZE_RANGE
from hktex.sources.sampler import Picture, Sampler
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.overlap import RESOLUTION, overlap
from hktex.surface.sheets import (
    CLAMPED,
    JOINED,
    LEAST_SQUARES,
    MOST_SQUARES,
    REPEATED,
    SIZE_STEPS,
    Sheet,
    SheetMaps,
)
from hktex.utils.arrays import Array

SQUARE = 2.0  # a square's side, in mean distances between kernels
PRECISION = 1 / 48  # of a corner on a sheet, in the same unit
FULL = 0.97  # the used part from which a sheet counts as all used
FEW_SQUARES = 4  # along such a sheet, since squares only tell the used parts from the rest
# How far a UV may pass a tile's border without counting as across it.
SLACK = 1e-5
# Where a picture jumps this much more across its border than just beside it, kernels stop there.
BORDER_JUMP = 4.0


@dataclass(frozen=True)
class Candidate:
    """A candidate is the prototypes that show one picture, in islands that hang together in it."""

    material: int
    faces: Array
    uvs: Array
    islands: Array
    repeats: tuple[bool, bool]

    def kept(self, marked: Array) -> "Candidate":
        return Candidate(
            self.material, self.faces[marked], self.uvs[marked], self.islands[marked], self.repeats
        )

    def by_island(self, values: Array) -> Array:
        """Return, for each face, the sum over its island."""
        return np.bincount(self.islands, values)[self.islands]

    def redundancy(self) -> Array:
        """Return, for each face, the part of its island that others would pay for."""
        texels, shares = overlap(self.uvs)
        return 1 - (self.by_island(shares) + 1) / (self.by_island(texels) + 1)


class Placed(NamedTuple):
    """This is a sheet, with the box of its picture that it covers."""

    candidate: Candidate
    sheet: Sheet
    origin: Array
    extent: Array
    codes: Array


def candidate_of(picture: Picture, instancing: Instancing) -> Candidate:
    mesh = instancing.mesh
    marks = np.full((len(mesh.faces), 3, 2), np.inf)
    marks[picture.faces] = picture.uvs
    marks[instancing.instances] = np.inf
    islands = mesh.pieces(mesh.jumps(marks))[picture.faces]
    repeats = picture.wrap[0] == "repeat", picture.wrap[1] == "repeat"
    whole = Candidate(picture.material, picture.faces, picture.uvs, islands, repeats)
    outside = ((np.abs(picture.uvs - 0.5) > 0.5 + SLACK) & ~np.array(repeats)).any((1, 2))
    is_prototype = instancing.prototypes[picture.faces] == picture.faces
    return whole.kept(is_prototype & (whole.by_island(outside & is_prototype) == 0))


def _is_seamless(sampler: Sampler, material: int, axis: int) -> bool:
    """Return whether a picture goes on across its border about as smoothly as beside it."""
    square = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]])
    flat = sampler.laid_on(Mesh(square, [[0, 1, 2]]), np.array([material]), square[None, :, :2])
    along = (np.arange(RESOLUTION) + 0.5) / RESOLUTION
    lines = []
    for across in np.array([-3, -1, 1, 3]) / RESOLUTION * 2:
        uvs = np.roll(np.column_stack([np.full(RESOLUTION, across), along]), axis, 1)
        lines.append(flat(np.zeros(RESOLUTION, int), np.column_stack([1 - uvs.sum(1), uvs])))
    before, border, after = (np.diff(lines, axis=0) ** 2).mean((1, 2))
    return bool(border <= BORDER_JUMP * (before + after) / 2 + 1e-5)


def place(candidate: Candidate, sampler: Sampler, spacing: float) -> Placed:
    """Lay a candidate's faces on a sheet. `spacing` is that of the kernels, on a mesh of area 1."""
    mesh, uvs = sampler.mesh, candidate.uvs
    lowest = np.full((candidate.islands.max() + 1, 2), np.inf)
    np.minimum.at(lowest, candidate.islands, uvs.min(1))
    uvs = uvs - np.floor(lowest + SLACK)[candidate.islands, None]
    wraps = uvs.max((0, 1)) > 1 + SLACK
    origin = np.where(wraps, 0, uvs.min((0, 1)))
    extent = np.where(wraps, 1, np.maximum(uvs.max((0, 1)) - origin, SLACK))
    modes = [
        CLAMPED
        if not wraps[axis]
        else JOINED
        if _is_seamless(sampler, candidate.material, axis)
        else REPEATED
        for axis in range(2)
    ]

    # The lengths that a unit of u and of v have on the surface.
    corners = mesh.vertices[mesh.faces[candidate.faces]] / mesh.scale
    (du1, dv1), (du2, dv2) = ((uvs[:, index] - uvs[:, 0]).T[..., None] for index in (1, 2))
    first = corners[:, 1] - corners[:, 0]
    second = corners[:, 2] - corners[:, 0]
    spans = np.linalg.norm([first * dv2 - second * dv1, second * du1 - first * du2], axis=2).sum(1)
    sides = np.maximum(extent * spans / (np.abs(du1 * dv2 - du2 * dv1).sum() + 1e-30), 1e-9)

    used = overlap(uvs)[1].sum() / RESOLUTION**2 / extent.prod()
    square = (
        sides.min() / FEW_SQUARES
        if used > FULL
        else min(SQUARE * spacing, sides.min() / LEAST_SQUARES)
    )
    square = max(square, sides.max() / MOST_SQUARES)
    size = int(np.clip(np.round(SIZE_STEPS * np.log2(square)), *SIZE_RANGE))
    columns, rows = np.round(sides / square).clip(LEAST_SQUARES, MOST_SQUARES).astype(int).tolist()
    bits = int(np.clip(np.ceil(np.log2(sides.max() / spacing / PRECISION)), 8, MAX_BITS))
    codes = np.round((uvs - origin) / extent * 2**bits).astype(np.int64)
    return Placed(
        candidate, Sheet(columns, rows, modes[0], modes[1], size, bits), origin, extent, codes
    )


def maps_of(placed: list[Placed], faces: int) -> SheetMaps:
    numbers = np.full(faces, -1)
    codes = np.zeros((faces, 3, 2), np.int64)
    for number, one in enumerate(placed):
        numbers[one.candidate.faces], codes[one.candidate.faces] = number, one.codes
    return SheetMaps(tuple(one.sheet for one in placed), numbers, codes)


def sheet_sampler(placed: list[Placed], sampler: Sampler, instancing: Instancing) -> Sampler:
    """Return a sampler of the pictures on the sheets' triangles."""
    whole = instancing.prototype_mesh
    mesh = Mesh(whole.vertices, whole.faces[len(instancing.prototype_faces) :])
    mesh.normals = np.tile(np.array([0, 0, 1], np.float32), (len(mesh.faces), 3, 1))
    uvs = [one.origin + one.sheet.corners() / one.sheet[:2] * one.extent for one in placed]
    materials = np.repeat([one.candidate.material for one in placed], [len(part) for part in uvs])
    return sampler.laid_on(mesh, materials, np.concatenate(uvs))
