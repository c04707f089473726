"""Find the pieces of a mesh that can repeat one another without making a seam."""

import numpy as np

from hktex.arrays import Array, index_hashes, row_numbers, run_starts
from hktex.surface.mesh import Mesh
from hktex.surface.repeats import Repeats
from hktex.surface.topology import face_patches

# A face larger than this many times its original would magnify what the original blurs.
MOST_STRETCH = 16


def _leaders(kinds: Array, areas: Array) -> Array:
    """Per piece, the first of its kind that is not far smaller than the largest."""
    largest = np.zeros(kinds.max() + 1)
    np.maximum.at(largest, kinds, areas)
    order = np.lexsort((areas < 0.45 * largest[kinds], kinds))
    return order[run_starts(kinds[order])][kinds]


def _match_pieces(mesh: Mesh, classes: Array, textured: Array) -> Array:
    """(F,) each face's counterpart in the leading piece with the same classes of faces.

    Pieces end at folds, where a face meets its mirror image.
    """
    sides = np.arange(len(mesh.rings))
    folds = (classes[mesh.rings // 3] == classes[sides // 3]) & textured[sides // 3]
    pieces = face_patches(np.where(folds, sides, mesh.rings))
    order, sizes = np.lexsort((classes, pieces)), np.bincount(pieces)
    starts = np.cumsum(sizes) - sizes
    hashes = index_hashes(len(classes), 1).astype(np.int64)[classes[order]]
    # A piece without a picture needs no kernels, so it is a kind of its own.
    alone = np.where(np.bincount(pieces, textured) > 0, -1, starts)
    kinds = row_numbers([sizes, np.add.reduceat(hashes, starts), alone])
    shifts = starts[_leaders(kinds, np.bincount(pieces, mesh.areas))] - starts
    originals = np.empty(len(classes), np.int64)
    originals[order] = order[np.arange(len(order)) + shifts[pieces[order]]]
    return originals


def _seams(repeats: Repeats) -> Array:
    """Mark the faces with a neighbour that shows another edge than they do."""
    mesh = repeats.mesh
    shown = np.take_along_axis(mesh.welded[repeats.originals], repeats.corners, 1)
    tails, heads, others = shown.ravel(), np.roll(shown, -1, 1).ravel(), mesh.rings
    same_way = mesh.welded.ravel()[others] == mesh.welded.ravel()
    torn = tails != np.where(same_way, tails[others], heads[others])
    torn |= heads != np.where(same_way, heads[others], tails[others])
    return torn.reshape(-1, 3).any(1)


def _bits(repeats: Repeats) -> Array:
    """About what each copy adds to the file."""
    copies, bits = repeats.copies, np.zeros(len(repeats.copies))
    for column in (copies, repeats.originals[copies] - copies, repeats.orders[copies]):
        steps = np.diff(column, prepend=0)
        _, which, counts = np.unique(steps, return_inverse=True, return_counts=True)
        bits += np.log2(len(steps) / counts[which])
    return bits


def _without(repeats: Repeats, dropped: Array) -> Repeats:
    originals = np.where(dropped, np.arange(len(dropped)), repeats.originals)
    return Repeats(repeats.mesh, originals, np.where(dropped, 0, repeats.orders))


def find_repeats(mesh: Mesh, keys: Array, worth: float) -> Repeats:
    """Share what can be shared, given (F, 3) corner keys: faces with the same three look alike.

    A patch is shared whole or not at all, and only if that takes fewer bits than its share of
    `worth`, the bits that the whole surface's kernels would take.
    """
    ranking = np.argsort(keys, 1, kind="stable")
    ranked = np.take_along_axis(keys, ranking, 1)
    classes, textured = row_numbers(list(ranked.T)), (np.diff(ranked) != 0).all(1)
    if np.bincount(classes, textured).max() < 2:
        return Repeats.none(mesh)
    originals, corners = _match_pieces(mesh, classes, textured), np.empty_like(ranking)
    np.put_along_axis(corners, ranking, ranking[originals], 1)
    repeats = Repeats(
        mesh, originals, corners[:, 0] + 3 * (corners[:, 1] != (corners[:, 0] + 1) % 3)
    )

    stretched = mesh.areas > MOST_STRETCH * mesh.areas[originals] + 1e-3 / len(keys)
    patches = face_patches(mesh.rings)
    faulty = np.bincount(patches, _seams(repeats) | stretched | (classes != classes[originals])) > 0
    repeats = _without(repeats, faulty[patches])
    copies = repeats.copies
    gains = np.bincount(patches[copies], worth * mesh.areas[copies] - _bits(repeats), len(faulty))
    return _without(repeats, gains[patches] <= 0)
