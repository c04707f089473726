"""Carry a texture over an edit of its mesh, so that a fit need only mend what has changed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hktex.codec import codes
from hktex.codec.codes import BaseColours, KernelCodes, face_bases
from hktex.codec.fingerprint import fingerprint
from hktex.fitting.instancing.deinstancing import Points, moved_codes, points_along
from hktex.fitting.seams import find_seams
from hktex.fitting.settings import Settings
from hktex.kernels.local import LocalModel
from hktex.look.source_field import SourceField
from hktex.progress import Reporter
from hktex.shading.table import spacing_of
from hktex.surface.casting import Caster
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.projection import nearest_hits
from hktex.surface.topology import face_patches
from hktex.texture import Texture, finished
from hktex.utils.arrays import Array, ragged_range, rotate, row_numbers, run_starts

SAME_SHAPE = 0.02  # a face whose sides have changed by less than this part is as it was
SAME_AREA = 1e-5  # a mesh whose area has changed by less keeps its kernels' very codes
# An edit of more than this part of the surface is fitted afresh, which makes a smaller file.
MOST_CHANGED_SHARE = 0.3
POINTS_A_KERNEL = 30  # at which the carried kernels are compared with the source
# A patch has changed if its error is over this, and over so many times the typical one.
LEAST_ERROR = 0.06
ERROR_FACTOR = 5.0


class Earlier(NamedTuple):
    """This is what an edited mesh had before."""

    texture: Texture
    rest: Array  # (V, 3) where each present vertex was on that texture's mesh
    psnr: float | None  # which it had against its source


class Carried(NamedTuple):
    texture: Texture  # on the edited mesh
    changed: Points  # these cover all that must be fitted again


def _old_faces(old: Mesh, mesh: Mesh, rest: Array) -> Array:
    """Return, for each face of the edited mesh, the old one with the same corners in turn, or -1."""
    places = row_numbers(list(np.concatenate([old.vertices, rest]).T))
    corners = np.concatenate([places[old.faces], places[len(old.vertices) + mesh.faces]])
    numbers = row_numbers(list(corners.T))
    by_number = np.full(numbers.max() + 1, -1)
    by_number[numbers[: len(old.faces)]] = np.arange(len(old.faces))
    return by_number[numbers[len(old.faces) :]]


def _is_unchanged(old: Mesh, mesh: Mesh, old_faces: Array) -> Array:
    """Mark the (F,) faces that have their old shape, apart from a scale that all share."""
    is_old = old_faces >= 0
    ratios = (mesh.edge_lengths + 1e-12) / (old.edge_lengths[old_faces] + 1e-12)
    return is_old & (np.abs(ratios / np.median(ratios[is_old]) - 1).max(1) < SAME_SHAPE)


def _kernels_of(stored: KernelCodes, old_faces: Array) -> tuple[Array, Array]:
    """Return pairs of a new face and the row of a kernel in its old one. A copy has them too."""
    order = np.argsort(stored.faces, kind="stable")
    first, last = (
        np.searchsorted(stored.faces[order], old_faces, way) for way in ("left", "right")
    )
    faces, ranks = ragged_range(last - first)
    return faces, order[first[faces] + ranks]


def _carried_codes(earlier: Earlier, model: LocalModel, old_faces: Array) -> KernelCodes:
    """Return the kernels that still lie on the surface, on their new faces."""
    old_model, stored = earlier.texture.kernel_model, earlier.texture.codes
    old, mesh = old_model.mesh, model.mesh
    faces, rows = _kernels_of(stored, old_faces)

    # The other kernels' faces were cut up or deleted. A ray finds what has taken their place.
    lost = np.flatnonzero(~np.isin(stored.faces, old_faces))
    is_new = np.flatnonzero(old_faces < 0)
    if len(lost) and len(is_new):
        homes = stored.faces[lost]
        shapes = old_model.coded_shapes(
            stored.shapes[lost], codes.precision_of(stored.levels[lost])
        )
        axes, steps = codes.lattices(old_model, shapes, stored.levels[lost])
        points = codes.centroids(old, homes) + rotate(stored.offsets[lost] * steps, axes)
        places = old.positions(homes, old.to_barycentrics(homes, points))
        caster = Caster(earlier.rest[mesh.faces[is_new]])
        reach = spacing_of(len(stored)) * old.scale
        hits = nearest_hits(caster, places, old.axes[homes, 2].astype(float), reach)
        rows = np.r_[rows, lost[hits.faces >= 0]]
        faces = np.r_[faces, is_new[hits.faces[hits.faces >= 0]]]

    homes = stored.faces[rows]
    offsets = earlier.rest[mesh.faces[faces]] - old.vertices[old.faces[homes, :1]]
    corners = np.einsum("ncd,nad->nca", offsets, old.axes[homes, :2]) / old.scale
    differences = np.abs(mesh.frames[faces] - old.frames[homes]).max(1)
    stays = (old_faces[faces] == homes) & (differences <= SAME_AREA * old.frames[homes, 0])
    moved = moved_codes(old_model, model, stored[rows[~stays]], faces[~stays], corners[~stays], 1)
    return KernelCodes.joined([replace(stored[rows[stays]], faces=faces[stays]), moved])


def _carried_bases(old: Texture, model: LocalModel, old_faces: Array, seams: Array) -> BaseColours:
    """Give each patch the base that its largest old face had."""
    bases = old.base_colours
    patches = face_patches(model.radial)
    order = np.lexsort((-model.mesh.areas * (old_faces >= 0), patches))
    largest = old_faces[order[run_starts(patches[order])]]
    rows = face_bases(old.kernel_model.radial, bases.patches)[largest] * (largest >= 0)
    return BaseColours(
        seams, np.flatnonzero(rows), bases.codes[np.r_[0, rows[rows > 0]]], bases.steps
    )


def _changed_points(
    texture: Texture, field: SourceField, is_changed: Array
) -> tuple[Points, float]:
    """Return points on the marked faces and wherever the kernels are far off, and their share."""
    mesh = field.mesh
    count = POINTS_A_KERNEL * max(texture.kernels, 1000)
    faces, weights = mesh.random_points(count, np.random.default_rng(0))
    got = field.layout.to_fitted(texture.sample_all(faces, weights))
    errors = (got - field.values(faces, weights)) ** 2 @ field.channel_weights()
    cubes = np.floor(mesh.positions(faces, weights) / mesh.scale / spacing_of(texture.kernels))
    cells = row_numbers(list(cubes.T))
    # A cell with few points counts as if the missing ones had no error.
    by_cell = np.bincount(cells, errors) / np.maximum(np.bincount(cells), POINTS_A_KERNEL / 3)
    limit = max(LEAST_ERROR**2, ERROR_FACTOR**2 * float(np.median(by_cell)))
    chosen = is_changed[faces] | (by_cell[cells] > limit)
    return (faces[chosen], weights[chosen]), float(chosen.mean())


def can_be_carried(texture: Texture, field: SourceField) -> bool:
    """Return whether a texture has kernels that belong to single faces, with the field's channels."""
    is_plain = texture.model == "local" and texture.instancing.is_trivial and texture.kernels > 0
    return is_plain and (texture.channels, texture.layout.vectors) == (
        field.channels,
        field.vectors,
    )


def relisted_texture(old: Texture, mesh: Mesh, places: Array) -> Texture:
    """Return a texture on the same triangles, which may be rounded, turned and in another order.

    `places` holds each corner of `mesh`, (F, 3), as 3 x face + corner of the texture's own.
    """
    old_faces = places[:, 0] // 3
    is_seam = np.zeros(old.mesh.faces.size, bool)
    is_seam[old.base_colours.seams] = is_seam[old.mesh.radial[old.base_colours.seams]] = True
    seams = np.flatnonzero(is_seam[places.ravel()] & (mesh.radial > np.arange(places.size)))
    instancing = Instancing.none(mesh)
    model = LocalModel.build(instancing, seams, old.header.recipe, Reporter())
    faces, rows = _kernels_of(old.codes, old_faces)
    corners = old.mesh.to_frame(old_faces[faces].repeat(3), np.eye(3)[places[faces].ravel() % 3])
    moved = moved_codes(
        old.kernel_model, model, old.codes[rows], faces, corners.reshape(-1, 3, 2), 1
    )
    header = replace(old.header, mesh=fingerprint(mesh))
    return finished(header, instancing, model, _carried_bases(old, model, old_faces, seams), moved)


def carried(earlier: Earlier, field: SourceField, settings: Settings) -> Carried | None:
    """Return the earlier kernels on the field's mesh, or None where a fresh fit serves better."""
    old, mesh = earlier.texture, field.mesh
    if not can_be_carried(old, field):
        return None
    old_faces = _old_faces(old.mesh, mesh, earlier.rest)
    if (old_faces < 0).all():
        return None
    is_unchanged = _is_unchanged(old.mesh, mesh, old_faces)

    # An edge is as it was if it has the same unchanged face across from it.
    half_edges = np.arange(mesh.faces.size)
    old_edges = 3 * old_faces.repeat(3) + half_edges % 3
    is_same = is_unchanged.repeat(3) & is_unchanged[mesh.radial // 3]
    is_same &= old.mesh.radial[old_edges] == old_edges[mesh.radial]
    found = find_seams(field, old.kernels, settings.seams.cut_contrast)
    kept = np.flatnonzero(is_same & np.isin(old_edges, old.base_colours.seams))
    seams = np.union1d(kept, found[~is_same[found]])

    instancing = Instancing.none(mesh)
    model = LocalModel.build(instancing, seams, old.header.recipe, Reporter())
    header = replace(old.header, mesh=fingerprint(mesh))
    bases = _carried_bases(old, model, old_faces, seams)
    texture = finished(header, instancing, model, bases, _carried_codes(earlier, model, old_faces))

    field = replace(field, ranges=texture.layout.ranges)
    (faces, weights), share = _changed_points(texture, field, ~is_unchanged)
    rims = points_along(mesh, half_edges[~is_same], spacing_of(old.kernels))
    if share > MOST_CHANGED_SHARE or len(faces) + len(rims[0]) == 0:
        return None
    return Carried(texture, (np.r_[faces, rims[0]], np.r_[weights, rims[1]]))
