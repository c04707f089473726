"""Give repeated faces kernels of their own, so that paint on one does not show on the others."""

from dataclasses import replace

import numpy as np

from hktex.codec import codes
from hktex.codec.codes import MAX_LEVEL, BaseColours, KernelCodes, face_bases
from hktex.kernels.local import LocalModel, mapped_shapes
from hktex.kernels.model import KernelModel, Kernels
from hktex.progress import Reporter
from hktex.surface.instancing import Instancing
from hktex.surface.matching import find_instances
from hktex.surface.mesh import Mesh
from hktex.surface.topology import face_patches
from hktex.texture import Texture, finished
from hktex.utils.arrays import Array, ragged_range, rotate

# Kernels that move to another face are quantised again, this many levels more finely.
EXTRA_LEVELS = 3
# Keeps every instance that was worth its bits before.
ANY_PRICE = 1e30


def _seams(mesh: Mesh, rows_shown: Array, corners: Array, old_seams: Array) -> Array:
    """The images of the old seams, and the folds, across which no kernel reached before."""
    following = np.roll(corners, -1, 1)
    half_edges = (
        3 * rows_shown[:, None] + np.where(following == (corners + 1) % 3, corners, following)
    ).ravel()
    folds = (half_edges[mesh.radial] == half_edges) & (mesh.radial != np.arange(len(half_edges)))
    return np.flatnonzero(folds | np.isin(half_edges, old_seams))


def _base_colours(
    texture: Texture, model: KernelModel, rows_shown: Array, seams: Array
) -> BaseColours:
    old = texture.base_colours
    first_faces = np.unique(face_patches(model.radial), return_index=True)[1]
    rows = face_bases(texture.kernel_model.radial, old.patches)[rows_shown[first_faces]]
    return BaseColours(seams, np.flatnonzero(rows), old.codes[np.r_[0, rows[rows > 0]]], old.steps)


def _spans(mesh: Mesh, faces: Array, corners: Array) -> Array:
    """(n, 2, 2) columns from the first of the given corners to the other two, in the frames."""
    first, second, third = (mesh.to_frame(faces, np.eye(3)[corner]) for corner in corners.T)
    return np.stack([second - first, third - first], 2)


def _moved(
    old: KernelModel, new: KernelModel, carried: KernelCodes, faces: Array, corners: Array
) -> KernelCodes:
    """Carry kernels onto `faces` by the linear map between each pair of faces."""
    plain = np.broadcast_to(np.arange(3), corners.shape)
    maps = _spans(new.mesh, faces, plain) @ np.linalg.pinv(_spans(old.mesh, carried.faces, corners))
    shapes = old.coded_shapes(carried.shapes, codes.precision_of(carried.levels))
    axes, steps = codes.lattices(old, shapes, carried.levels)
    offsets = np.einsum("nij,nj->ni", maps, rotate(carried.offsets * steps, axes))
    exact = Kernels(
        faces,
        codes.centroids(new.mesh, faces) + offsets,
        mapped_shapes(shapes, maps),
        carried.colours,
    )
    levels = np.minimum(carried.levels + EXTRA_LEVELS, MAX_LEVEL)
    shape_codes, offset_codes = codes.geometry_codes(new, exact, levels)
    return replace(carried, faces=faces, levels=levels, shapes=shape_codes, offsets=offset_codes)


def _kernels(texture: Texture, instancing: Instancing, model: KernelModel) -> KernelCodes:
    old = texture.instancing
    rows_shown = texture.instancing.prototype_rows[instancing.prototype_faces]
    counts = np.bincount(texture.codes.faces, minlength=len(old.prototype_faces))
    faces, rank = ragged_range(counts[rows_shown])
    carried = texture.codes[(np.cumsum(counts) - counts)[rows_shown[faces]] + rank]
    homes = instancing.prototype_faces[faces]
    stays = old.prototypes[homes] == homes
    moved = _moved(
        texture.kernel_model, model, carried[~stays], faces[~stays], old.corners[homes[~stays]]
    )
    return replace(carried[stays], faces=faces[stays]) + moved


def deinstanced(texture: Texture, faces: Array) -> Texture:
    """The same picture, in which none of `faces` is an instance or has one."""
    old = texture.instancing
    if not old.is_instanced(faces).any():
        return texture
    keys = 3 * old.prototype_rows[:, None] + old.corners
    keys[faces] = keys.size + 3 * faces[:, None] + np.arange(3)
    instancing = find_instances(texture.mesh, keys, ANY_PRICE)
    rows_shown = old.prototype_rows[instancing.prototype_faces]
    seams = _seams(
        instancing.prototype_mesh,
        rows_shown,
        old.corners[instancing.prototype_faces],
        texture.base_colours.seams,
    )
    model = LocalModel.build(instancing, seams, {}, Reporter())
    base_colours = _base_colours(texture, model, rows_shown, seams)
    kernels = _kernels(texture, instancing, model)
    return finished(texture.header, instancing, model, base_colours, kernels)
