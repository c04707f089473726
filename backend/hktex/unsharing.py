"""Give repeated faces kernels of their own, so that paint on one does not show on the others."""

from dataclasses import replace

import numpy as np

from hktex.arrays import Array, ragged_range, rotate
from hktex.kernels import codes
from hktex.kernels.codes import MAX_LEVEL, Ground, KernelCodes, face_bases
from hktex.kernels.local import LocalModel, mapped_shapes
from hktex.kernels.model import KernelModel, Kernels
from hktex.surface.matching import find_repeats
from hktex.surface.mesh import Mesh
from hktex.surface.repeats import Repeats
from hktex.surface.topology import face_patches
from hktex.texture import Texture, decode, encode

# Kernels that move to another face are rounded again, this many levels more finely.
EXTRA_LEVELS = 3
# Keeps every repeat that was worth its bits before.
ANY_PRICE = 1e30


def _cuts(core: Mesh, shown: Array, corners: Array, old_cuts: Array) -> Array:
    """The images of the old cuts, and the folds, across which no kernel reached before."""
    following = np.roll(corners, -1, 1)
    sides = (
        3 * shown[:, None] + np.where(following == (corners + 1) % 3, corners, following)
    ).ravel()
    folds = (sides[core.rings] == sides) & (core.rings != np.arange(len(sides)))
    return np.flatnonzero(folds | np.isin(sides, old_cuts))


def _ground(texture: Texture, model: KernelModel, shown: Array, cuts: Array) -> Ground:
    old = texture.ground
    first_faces = np.unique(face_patches(model.rings), return_index=True)[1]
    rows = face_bases(texture.kernel_model.rings, old.patches)[shown[first_faces]]
    return Ground(cuts, np.flatnonzero(rows), old.bases[np.r_[0, rows[rows > 0]]], old.steps)


def _spans(mesh: Mesh, faces: Array, corners: Array) -> Array:
    """(n, 2, 2) columns from the first of the given corners to the other two, in the frames."""
    first, second, third = (mesh.to_frame(faces, np.eye(3)[own]) for own in corners.T)
    return np.stack([second - first, third - first], 2)


def _moved(
    old: KernelModel, new: KernelModel, own: KernelCodes, faces: Array, corners: Array
) -> KernelCodes:
    """Carry kernels onto `faces` by the linear map between each pair of faces."""
    plain = np.broadcast_to(np.arange(3), corners.shape)
    maps = _spans(new.mesh, faces, plain) @ np.linalg.pinv(_spans(old.mesh, own.faces, corners))
    shapes = old.coded_shapes(own.shapes, codes.precision_of(own.levels))
    axes, steps = codes.lattices(old, shapes, own.levels)
    offsets = np.einsum("nij,nj->ni", maps, rotate(own.offsets * steps, axes))
    exact = Kernels(
        faces, codes.centroids(new.mesh, faces) + offsets, mapped_shapes(shapes, maps), own.colours
    )
    levels = np.minimum(own.levels + EXTRA_LEVELS, MAX_LEVEL)
    shape_codes, offset_codes = codes.geometry_codes(new, exact, levels)
    return replace(own, faces=faces, levels=levels, shapes=shape_codes, offsets=offset_codes)


def _kernels(texture: Texture, repeats: Repeats, model: KernelModel) -> KernelCodes:
    old, shown = texture.repeats, texture.repeats.shown[repeats.kept]
    counts = np.bincount(texture.codes.faces, minlength=len(old.kept))
    faces, rank = ragged_range(counts[shown])
    own = texture.codes[(np.cumsum(counts) - counts)[shown[faces]] + rank]
    homes = repeats.kept[faces]
    stays = old.originals[homes] == homes
    moved = _moved(
        texture.kernel_model, model, own[~stays], faces[~stays], old.corners[homes[~stays]]
    )
    return replace(own[stays], faces=faces[stays]) + moved


def unshared(texture: Texture, faces: Array) -> Texture:
    """The same picture, in which none of `faces` is a copy or has one."""
    old = texture.repeats
    if not old.is_shared(faces).any():
        return texture
    keys = 3 * old.shown[:, None] + old.corners
    keys[faces] = keys.size + 3 * faces[:, None] + np.arange(3)
    repeats = find_repeats(texture.mesh, keys, ANY_PRICE)
    shown = old.shown[repeats.kept]
    cuts = _cuts(repeats.core, shown, old.corners[repeats.kept], texture.ground.cuts)
    model = LocalModel.on_core(repeats, cuts)
    ground, kernels = _ground(texture, model, shown, cuts), _kernels(texture, repeats, model)
    data = encode(texture.header, repeats, model, ground, kernels)
    return decode(data, texture.mesh, "The texture", model)
