"""Find the pieces of a mesh that can repeat one another without making a seam."""

import numpy as np

from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.topology import face_patches
from hktex.utils.arrays import Array, index_hashes, row_numbers, run_starts

# A face larger than this many times its prototype would magnify what the original blurs.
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
    half_edges = np.arange(len(mesh.radial))
    folds = (classes[mesh.radial // 3] == classes[half_edges // 3]) & textured[half_edges // 3]
    pieces = face_patches(np.where(folds, half_edges, mesh.radial))
    order = np.lexsort((classes, pieces))
    sizes = np.bincount(pieces)
    starts = np.cumsum(sizes) - sizes
    hashes = index_hashes(len(classes), 1).astype(np.int64)[classes[order]]
    # A piece without a picture needs no kernels, so it is a kind of its own.
    alone = np.where(np.bincount(pieces, textured) > 0, -1, starts)
    kinds = row_numbers([sizes, np.add.reduceat(hashes, starts), alone])
    shifts = starts[_leaders(kinds, np.bincount(pieces, mesh.areas))] - starts
    prototypes = np.empty(len(classes), np.int64)
    prototypes[order] = order[np.arange(len(order)) + shifts[pieces[order]]]
    return prototypes


def _torn(instancing: Instancing) -> Array:
    """Mark the faces with a neighbour that shows another edge than they do."""
    mesh = instancing.mesh
    shown = np.take_along_axis(mesh.welded[instancing.prototypes], instancing.corners, 1)
    tails = shown.ravel()
    heads = np.roll(shown, -1, 1).ravel()
    others = mesh.radial
    same_way = mesh.welded.ravel()[others] == mesh.welded.ravel()
    torn = tails != np.where(same_way, tails[others], heads[others])
    torn |= heads != np.where(same_way, heads[others], tails[others])
    return torn.reshape(-1, 3).any(1)


def _bits(instancing: Instancing) -> Array:
    """About what each instance adds to the file."""
    instances = instancing.instances
    bits = np.zeros(len(instancing.instances))
    for column in (
        instances,
        instancing.prototypes[instances] - instances,
        instancing.orders[instances],
    ):
        steps = np.diff(column, prepend=0)
        _, which, counts = np.unique(steps, return_inverse=True, return_counts=True)
        bits += np.log2(len(steps) / counts[which])
    return bits


def _without(instancing: Instancing, dropped: Array) -> Instancing:
    prototypes = np.where(dropped, np.arange(len(dropped)), instancing.prototypes)
    return Instancing(instancing.mesh, prototypes, np.where(dropped, 0, instancing.orders))


def find_instances(mesh: Mesh, keys: Array, kernel_bits: float) -> Instancing:
    """Share what can be shared, given (F, 3) corner keys: faces with the same three look alike.

    A patch is shared whole or not at all, and only if that takes fewer bits than its share of
    `kernel_bits`, the bits that the whole surface's kernels would take.
    """
    ranking = np.argsort(keys, 1, kind="stable")
    ranked = np.take_along_axis(keys, ranking, 1)
    classes = row_numbers(list(ranked.T))
    textured = (np.diff(ranked) != 0).all(1)
    if np.bincount(classes, textured).max() < 2:
        return Instancing.none(mesh)
    prototypes = _match_pieces(mesh, classes, textured)
    corners = np.empty_like(ranking)
    np.put_along_axis(corners, ranking, ranking[prototypes], 1)
    instancing = Instancing(
        mesh, prototypes, corners[:, 0] + 3 * (corners[:, 1] != (corners[:, 0] + 1) % 3)
    )

    stretched = mesh.areas > MOST_STRETCH * mesh.areas[prototypes] + 1e-3 / len(keys)
    patches = face_patches(mesh.radial)
    faulty = (
        np.bincount(patches, _torn(instancing) | stretched | (classes != classes[prototypes])) > 0
    )
    instancing = _without(instancing, faulty[patches])
    instances = instancing.instances
    gains = np.bincount(
        patches[instances], kernel_bits * mesh.areas[instances] - _bits(instancing), len(faulty)
    )
    return _without(instancing, gains[patches] <= 0)
