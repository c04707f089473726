"""Give shared faces kernels of their own, so that paint on one does not show on the others."""

from dataclasses import replace

import numpy as np

from hktex.codec import codes
from hktex.codec.codes import MAX_LEVEL, BaseColours, KernelCodes, face_bases
from hktex.kernels.local import LocalModel, mapped_shapes
from hktex.kernels.model import OFFSET, KernelModel, Kernels
from hktex.progress import Reporter
from hktex.surface.instancing import Instancing, orders_of
from hktex.surface.matching import folds
from hktex.surface.mesh import Mesh
from hktex.surface.normals import turned, turns_of
from hktex.surface.sheets import CLAMPED, SIZE_STEPS
from hktex.surface.topology import face_patches
from hktex.texture import Texture, finished
from hktex.utils.arrays import Array, ragged_range, rotate, run_starts
from hktex.utils.limits import MAX_KERNELS, check_limit

# Kernels that move to another face are quantised again, this many levels more finely.
EXTRA_LEVELS = 3
CENTRE = np.full((1, 3), 1 / 3)
Points = tuple[Array, Array]


def _parted(old: Instancing, cut: Array, painted: Array) -> Instancing:
    """Return an instancing in which the pieces with paint show only themselves.

    A sheet's faces leave one by one.
    """
    pieces = old.mesh.pieces(cut | np.repeat(old.on_sheet, 3))
    leaving = np.isin(pieces, pieces[painted])
    faces = np.arange(len(pieces))
    # A prototype that leaves hands its part to its instance in the first piece that stays.
    order = np.lexsort((pieces, old.prototypes != faces, leaving, old.prototypes))
    heirs = faces.copy()
    firsts = order[run_starts(old.prototypes[order])]
    heirs[old.prototypes[firsts]] = firsts
    prototypes = np.where(leaving, faces, heirs[old.prototypes])
    corners = np.take_along_axis(np.argsort(old.corners[prototypes], 1), old.corners, 1)
    maps = replace(old.maps, numbers=np.where(leaving, -1, old.maps.numbers))
    return Instancing(old.mesh, prototypes, orders_of(corners), maps)


def _shown_edges(old: Instancing, faces: Array) -> Array:
    """Return the (3n,) half-edges of the old prototype mesh that those of `faces` show, but for
    sheets.
    """
    corners = old.corners[faces]
    following = np.roll(corners, -1, 1)
    edges = np.where(following == (corners + 1) % 3, corners, following)
    return (3 * old.prototype_rows[faces, None] + edges).ravel()


def _base_colours(
    texture: Texture, new: Instancing, model: KernelModel, seams: Array
) -> BaseColours:
    old, kept = texture.base_colours, new.prototype_faces
    shown, _ = texture.instancing.to_prototypes(kept, CENTRE.repeat(len(kept), 0))
    shown = np.r_[shown, len(texture.instancing.prototype_faces) + np.arange(new.maps.starts[-1])]
    first_faces = np.unique(face_patches(model.radial), return_index=True)[1]
    rows = face_bases(texture.kernel_model.radial, old.patches)[shown[first_faces]]
    return BaseColours(seams, np.flatnonzero(rows), old.codes[np.r_[0, rows[rows > 0]]], old.steps)


def moved_codes(
    old: KernelModel,
    new: KernelModel,
    carried: KernelCodes,
    faces: Array,
    corners: Array,
    extra_levels: int = EXTRA_LEVELS,
) -> KernelCodes:
    """Carry kernels onto `faces`, whose (n, 3, 2) corners are given in the kernels' old frames."""
    mesh = new.mesh
    spans = np.stack([mesh.to_frame(faces, np.eye(3)[[index]]) for index in (1, 2)], 2)
    maps = spans @ np.linalg.pinv((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
    shapes = old.coded_shapes(carried.shapes, codes.precision_of(carried.levels))
    axes, steps = codes.lattices(old, shapes, carried.levels)
    sources = codes.centroids(old.mesh, carried.faces) + rotate(carried.offsets * steps, axes)
    points = np.einsum("nij,nj->ni", maps, sources - corners[:, 0])
    exact = Kernels(faces, points, mapped_shapes(shapes, maps), carried.colours)
    levels = np.minimum(carried.levels + extra_levels, MAX_LEVEL)
    shape_codes, offset_codes = codes.geometry_codes(new, exact, levels)
    colours = carried.colours.copy()
    if new.vectors:
        # Vectors are coded along the kernel's axes, which the map may have mirrored or reversed.
        along = np.einsum("nij,nj->ni", maps, rotate(np.array([[1.0, 0]]), axes)) @ [1, 1j]
        new_axes = new.step_axes(new.coded_shapes(shape_codes, codes.precision_of(levels)))
        vectors = colours[:, -2 * new.vectors :]
        vectors[:] = np.round(
            turned(vectors, turns_of(np.angle(along) - new_axes, np.linalg.det(maps) < 0))
        )
    return KernelCodes(faces, levels, shape_codes, offset_codes, carried.colour_levels, colours)


def _from_sheet(texture: Texture, face: int) -> tuple[Array, Array]:
    """Return the rows of the kernels that lie under a face, and its corners in the frame of each."""
    old, mesh = texture.instancing, texture.kernel_model.mesh
    number = old.maps.numbers[face]
    sheet, corners = old.maps.sheets[number], old.maps.points[face]
    triangles = texture.codes.faces - len(old.prototype_faces) - old.maps.starts[number]
    rows = np.flatnonzero((triangles >= 0) & (triangles < 2 * sheet.columns * sheet.rows))
    side = mesh.frames[-1, 0] * 2 ** ((sheet.size - old.maps.sheets[-1].size) / SIZE_STEPS)
    signs = 1 - 2 * (triangles[rows] % 2)
    shapes = texture.kernel_model.coded_shapes(
        texture.codes.shapes[rows], codes.precision_of(texture.codes.levels[rows])
    )
    axes, steps = codes.lattices(texture.kernel_model, shapes, texture.codes.levels[rows])
    in_frame = codes.centroids(mesh, texture.codes.faces[rows]) + rotate(
        texture.codes.offsets[rows] * steps, axes
    )
    origins = sheet.corners()[triangles[rows], 0]
    counts = np.array(sheet[:2])
    repeats = np.array([sheet.mode_x, sheet.mode_y]) != CLAMPED
    low, high = (
        np.floor(end / counts).astype(int) * repeats for end in (corners.min(0), corners.max(0))
    )
    check_limit(
        int((high - low + 1).prod()) * len(rows) // 4, MAX_KERNELS, "kernels on the painted tiles"
    )
    tiles = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1].reshape(2, -1).T * counts
    places = tiles[:, None] + origins + signs[:, None] * in_frame / side
    weights = (places - corners[0]) @ np.linalg.pinv(corners[1:] - corners[0])
    tile, kernel = np.nonzero((weights.min(2) >= 0) & (weights.sum(2) < 1))
    relative = corners - (tiles[tile] + origins[kernel])[:, None]
    return rows[kernel], relative * side * signs[kernel, None, None]


def _kernels(texture: Texture, new: Instancing, model: KernelModel) -> KernelCodes:
    old, stored, kept = texture.instancing, texture.codes, new.prototype_faces
    counts = np.bincount(stored.faces, minlength=len(texture.kernel_model.mesh.faces))
    shown = old.prototype_rows[kept]
    faces, rank = ragged_range(counts[shown] * ~old.on_sheet[kept])
    carried = stored[(np.cumsum(counts) - counts)[shown[faces]] + rank]
    stays = old.prototypes[kept[faces]] == kept[faces]
    units = texture.mesh.scale / texture.kernel_model.mesh.scale
    corners = old.shown_corners[kept[faces[~stays]]] * units
    parts = [
        replace(carried[stays], faces=faces[stays]),
        moved_codes(texture.kernel_model, model, carried[~stays], faces[~stays], corners),
    ]
    for face in np.flatnonzero(old.on_sheet[kept]):
        rows, corners = _from_sheet(texture, kept[face])
        parts.append(
            moved_codes(
                texture.kernel_model, model, stored[rows], np.full(len(rows), face), corners
            )
        )
    on_sheets = stored[stored.faces >= len(old.prototype_faces)]
    parts.append(replace(on_sheets, faces=on_sheets.faces - len(old.prototype_faces) + len(kept)))
    return KernelCodes.joined(parts)


def points_along(mesh: Mesh, half_edges: Array, spacing: float) -> Points:
    counts = np.ceil(mesh.edge_lengths.ravel()[half_edges] / spacing + 1e-9).astype(int)
    edge, rank = ragged_range(counts)
    faces, corner = np.divmod(half_edges[edge], 3)
    shares = ((rank + 0.5) / counts[edge])[:, None]
    return faces, np.eye(3)[corner] * (1 - shares) + np.eye(3)[(corner + 1) % 3] * shares


def deinstanced(texture: Texture, faces: Array) -> tuple[Texture, Points]:
    """Return a texture with the same picture, in which no other face shows the kernels of `faces`.

    It is the same but near the points that come with it: along those edges, kernels from beyond
    were left behind, and a refit must make up for them.
    """
    old, mesh = texture.instancing, texture.mesh
    if not old.is_instanced(faces).any():
        return texture, (np.zeros(0, np.int64), np.zeros((0, 3)))
    half_edges = np.arange(mesh.faces.size)
    cut = (old.torn() | folds(mesh, old.prototypes)) & (mesh.radial != half_edges)
    new = _parted(old, cut, faces)
    kept = new.prototype_faces
    edges = half_edges.reshape(-1, 3)[kept].ravel()
    shown = _shown_edges(old, kept)
    was_on_sheet = np.repeat(old.on_sheet[kept], 3)
    seams = np.flatnonzero(cut[edges] | np.isin(shown, texture.base_colours.seams) & ~was_on_sheet)
    model = LocalModel.build(new, seams, texture.header.recipe, Reporter())
    base_colours = _base_colours(texture, new, model, seams)
    parted = finished(texture.header, new, model, base_colours, _kernels(texture, new, model))

    was_open = was_on_sheet | (texture.kernel_model.radial[shown] != shown)
    is_closed = model.radial[: len(edges)] == np.arange(len(edges))
    sizes = model.step_units(parted.decoded().shapes)[:, OFFSET] * model.mesh.scale / mesh.scale
    spacing = float(np.median(sizes)) if parted.kernels else 1.0
    return parted, points_along(mesh, edges[was_open & is_closed], spacing)
