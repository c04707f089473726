"""Find the faces that can be instances of others."""

import numpy as np

from hktex.surface.instancing import Instancing, orders_of
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, row_numbers, run_starts

# A face larger than this many times its prototype would magnify what the prototype blurs.
MOST_STRETCH = 16
# A piece this large against the largest with the same picture may lead it.
LEADING_SIZE = 0.45


def folds(mesh: Mesh, classes: Array) -> Array:
    """Mark the (3F,) half-edges at which a face meets its mirror image."""
    return classes[mesh.radial // 3] == np.repeat(classes, 3)


def _prototypes(mesh: Mesh, classes: Array, textured: Array) -> Array:
    """Return, as (F,), each class's face in the piece with the most classes, so that prototypes
    hang together.
    """
    pieces = mesh.pieces(folds(mesh, classes) & np.repeat(textured, 3))
    order = np.lexsort((classes, pieces))
    distinct = order[run_starts(classes[order]) | run_starts(pieces[order])]
    variety = np.bincount(pieces[distinct])[pieces]
    sizes = np.bincount(pieces[distinct], mesh.areas[distinct])[pieces] / variety
    largest, largest_face = np.zeros((2, classes.max() + 1))
    np.maximum.at(largest, classes, sizes)
    np.maximum.at(largest_face, classes, mesh.areas)
    is_speck = mesh.areas * MOST_STRETCH < largest_face[classes]
    order = np.lexsort(
        (pieces, sizes < LEADING_SIZE * largest[classes], -variety, is_speck, classes)
    )
    return order[run_starts(classes[order])][classes]


def without(instancing: Instancing, dropped: Array) -> Instancing:
    """Return the instancing in which the marked faces are their own prototypes."""
    prototypes = np.where(dropped, np.arange(len(dropped)), instancing.prototypes)
    return Instancing(instancing.mesh, prototypes, np.where(dropped, 0, instancing.orders))


def find_instances(mesh: Mesh, keys: Array) -> Instancing:
    """Share all that can be shared, given (F, 3) corner keys: faces with the same three look alike."""
    ranking = np.argsort(keys, 1, kind="stable")
    ranked = np.take_along_axis(keys, ranking, 1)
    classes = row_numbers(list(ranked.T))
    textured = (np.diff(ranked) != 0).all(1)
    if np.bincount(classes, textured).max() < 2:
        return Instancing.none(mesh)
    prototypes = _prototypes(mesh, classes, textured)
    corners = np.empty_like(ranking)
    np.put_along_axis(corners, ranking, ranking[prototypes], 1)
    # A piece without a picture needs no kernels. Odd faces without one go with their piece.
    pieces = mesh.pieces(folds(mesh, classes) & np.repeat(textured, 3))
    has_picture = (np.bincount(pieces, textured) > 0)[pieces]
    return without(Instancing(mesh, prototypes, orders_of(corners)), ~has_picture)


def listing_bits(instancing: Instancing) -> Array:
    """Estimate the (F,) bits that each face adds to the file by being an instance."""
    instances = instancing.instances
    bits = np.zeros(len(instancing.orders))
    for column in (
        instances,
        instancing.prototypes[instances] - instances,
        instancing.orders[instances],
    ):
        steps = np.diff(column, prepend=0)
        _, which, counts = np.unique(steps, return_inverse=True, return_counts=True)
        bits[instances] += np.log2(len(steps) / counts[which])
    return bits
