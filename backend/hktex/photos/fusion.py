"""One colour for each place: the best views' mean, without those that the others outvote."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hktex.errors import HKTexError
from hktex.look.source_field import ColourFunction
from hktex.photos import sight
from hktex.photos.alignment import face_densities
from hktex.photos.photo import Photo
from hktex.photos.sight import Seen
from hktex.photos.subject import Subject
from hktex.progress import Reporter
from hktex.surface.lattice import Lattice
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, each, inlined

TOP_K = 10  # views that each node keeps, and that vote on its colour
MOST_NODES = 8e6  # of the lattice that holds the fused colours
NODES_AT_ONCE = 100_000  # this bounds the memory of each thread
# In the best view's pixels.
NODE_SPACING = 0.8
TOLERANCE = 0.05  # an sRGB colour this near to the median is never outvoted
SPREADS = 3.0  # it may be further off by so many times the majority's gap to the median
DENSITY_POWER = 2.0  # a view's weight is its pixels for each area to this power
# Its vote is its weight to this power, so that far views still outvote a near one.
VOTE_POWER = 0.12
CLIPPED = 0.98  # a brighter value in an overexposed picture may have been clipped
CLIPPED_WEIGHT = 1e-5  # the factor on such a view's weight
FILL_ANCHORS = 100_000  # the most known nodes from which unseen ones are filled in
FILL_NEIGHBOURS = 6  # of those, over which an unseen node averages


class _TopViews(NamedTuple):
    """These are the K best views of each of n nodes."""

    view_weights: Array  # (n, TOP_K), the best first
    colours: Array  # (n, TOP_K, 3)


@dataclass
class Fused:
    lattice: Lattice
    colours: Array  # (nodes, 3) sRGB, and past 1 where the pictures are
    view_weights: Array  # (nodes, 1) of the best view; 0 where there is none
    tolerances: Array  # (nodes, 1) the gap past which a view was outvoted
    pixels: float  # about how many the best views have between them


def view_weights_of(photo: Photo, seen: Seen, colours: Array) -> Array:
    """Return (n,) weights that favour near, sharp and head-on views.

    `colours` are the picture's own.
    """
    view_weights = seen.trust * (seen.density * photo.sharpness**2) ** DENSITY_POWER
    if photo.clips and photo.gains.max() > 1.03:
        is_clipped = (
            (colours[:, 0] > CLIPPED) | (colours[:, 1] > CLIPPED) | (colours[:, 2] > CLIPPED)
        )
        view_weights = np.where(is_clipped, CLIPPED_WEIGHT * view_weights, view_weights)
    return view_weights


@compiled
def _insert_view(rows: Array, view_weights: Array, colours: Array, top: _TopViews) -> None:
    """Insert one photograph's colours among the top views of the nodes `rows`, in order of weight."""
    for index in range(len(rows)):
        row = rows[index]
        place = TOP_K - 1
        if view_weights[index] > top.view_weights[row, place]:
            while place and view_weights[index] > top.view_weights[row, place - 1]:
                top.view_weights[row, place] = top.view_weights[row, place - 1]
                for channel in range(3):
                    top.colours[row, place, channel] = top.colours[row, place - 1, channel]
                place -= 1
            top.view_weights[row, place] = view_weights[index]
            for channel in range(3):
                top.colours[row, place, channel] = colours[index, channel]


@inlined
def _gap(colours: Array, row: int, one: int, other: int) -> float:
    gap = 0.0
    for channel in range(3):
        gap = max(gap, abs(colours[row, one, channel] - colours[row, other, channel]))
    return gap


@inlined
def _majority_gap(colours: Array, votes: Array, row: int, voters: int, median: int) -> float:
    """Return the least gap to the median within which most of the votes lie."""
    least = np.inf if voters > 1 else 0.0
    for one in range(voters):
        gap = _gap(colours, row, one, median)
        balance = 0.0
        for other in range(voters):
            balance += votes[row, other] * (1 if _gap(colours, row, other, median) <= gap else -1)
        if one != median and balance > 0:
            least = min(least, gap)
    return least


@compiled
def _robust_means(top: _TopViews, votes: Array, fused: Array, tolerances: Array) -> None:
    """Average each node's views with Tukey's biweight around their medoid, the view that the votes
    put nearest to the others.
    """
    view_weights, colours = top
    for row in range(len(view_weights)):
        voters = 0
        while voters < TOP_K and view_weights[row, voters] > 0:
            voters += 1
        median, least = 0, np.inf
        for one in range(voters):
            total = 0.0
            for other in range(voters):
                total += votes[row, other] * _gap(colours, row, one, other)
            if total < least:
                median, least = one, total
        tolerance = TOLERANCE + SPREADS * _majority_gap(colours, votes, row, voters, median)
        red = green = blue = weights = 0.0
        for one in range(voters):
            share = _gap(colours, row, one, median) / tolerance
            weight = view_weights[row, one] * max(1 - share**4, 0.0) ** 2
            red = red + weight * colours[row, one, 0]
            green = green + weight * colours[row, one, 1]
            blue = blue + weight * colours[row, one, 2]
            weights = weights + weight
        if voters:
            fused[row, 0] = red / weights
            fused[row, 1] = green / weights
            fused[row, 2] = blue / weights
            tolerances[row, 0] = tolerance


def _fuse_nodes(fused: Fused, photos: list[Photo], subject: Subject, first: int) -> None:
    nodes = slice(first, min(first + NODES_AT_ONCE, len(fused.lattice)))
    places = subject.places(*fused.lattice.points(np.arange(nodes.start, nodes.stop)))
    count = nodes.stop - first
    top = _TopViews(np.zeros((count, TOP_K)), np.empty((count, TOP_K, 3), np.float32))
    for photo in photos:
        seen = photo.observe(*places)
        rows = np.flatnonzero(seen.trust)
        seen = Seen(*(part.take(rows, 0) for part in seen))
        colours = sight.sample(photo.image, seen.positions)
        _insert_view(rows, view_weights_of(photo, seen, colours), photo.balanced(colours), top)
    against_best = top.view_weights / (top.view_weights[:, :1] + 1e-300)
    votes = against_best.astype(np.float32) ** np.float32(VOTE_POWER)
    _robust_means(top, votes, fused.colours[nodes], fused.tolerances[nodes])
    fused.view_weights[nodes, 0] = top.view_weights[:, 0]


def spread(
    fused: Fused,
    subject: Subject,
    values: Array,
    known: Array,
    colour: ColourFunction | None = None,
) -> None:
    """Give the other nodes the values of the known ones nearest to them, or those of `colour`."""
    anchors = np.flatnonzero(known)
    missing = np.flatnonzero(~known)
    anchors = anchors[:: len(anchors) // FILL_ANCHORS + 1]
    point = fused.lattice.points(anchors)
    given = values[anchors] if colour is None else colour(*point)
    tree = cKDTree(subject.places(*point)[0], balanced_tree=False, compact_nodes=False)
    ranks = np.arange(min(FILL_NEIGHBOURS, len(anchors))) + 1

    def fill(first: int) -> None:
        nodes = missing[first : first + NODES_AT_ONCE]
        nearest = tree.query(subject.places(*fused.lattice.points(nodes))[0], ranks, eps=1)[1]
        values[nodes] = given[nearest].mean(1)

    each(fill, range(0, len(missing), NODES_AT_ONCE))


def fuse(photos: list[Photo], subject: Subject, mesh: Mesh, report: Reporter) -> Fused:
    """Return the colours on a lattice as fine as the best view of each face."""
    densities = face_densities(photos, subject)
    pixels = subject.areas * densities
    # Hidden faces get few nodes. A face has two for each square of their spacing.
    wanted = (pixels + 0.02 * subject.areas * pixels.sum() / subject.areas.sum()) / NODE_SPACING**2
    wanted *= min(MOST_NODES / (2 * wanted.sum()), 1)
    lattice = Lattice(mesh, np.sqrt(np.maximum(mesh.areas, 1e-12) / np.maximum(wanted, 1e-3)))
    count = len(lattice)
    fused = Fused(
        lattice,
        np.zeros((count, 3), np.float32),
        np.zeros((count, 1)),
        np.zeros((count, 1), np.float32),
        float(pixels.sum()),
    )
    firsts = range(0, count, NODES_AT_ONCE)
    for start in range(0, len(firsts), 8):
        report("Fusing the pictures", start / len(firsts))
        each(lambda first: _fuse_nodes(fused, photos, subject, first), firsts[start : start + 8])
    if not fused.view_weights.any():
        raise HKTexError("No picture shows enough of the mesh. Check the cameras and the masks.")
    spread(fused, subject, fused.colours, fused.view_weights[:, 0] > 0)
    return fused
