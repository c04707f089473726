"""One colour for each place: the best views' mean, without those that the others outvote."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hktex.errors import HKTexError
from hktex.fitting.goal import ColourFunction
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

VOTERS = 10
MOST_NODES, NODES_AT_ONCE = 8e6, 100_000
# In the best view's pixels.
NODE_SPACING = 0.8
# A colour is outvoted past this, and past so many times the majority's gap to the median.
TOLERANCE, SPREADS = 0.05, 3.0
# A view's merit is its pixels for each area to this power; its vote is its merit to the second.
DENSITY_POWER, VOTE_POWER = 2.0, 0.12
CLIPPED, CLIPPED_MERIT = 0.98, 1e-5
FILL_ANCHORS, FILL_NEIGHBOURS = 100_000, 6


class _Ballots(NamedTuple):
    merits: Array  # (n, VOTERS), the best first
    colours: Array  # (n, VOTERS, 3)


@dataclass
class Fused:
    lattice: Lattice
    colours: Array  # at the nodes: sRGB, and past 1 where the pictures are
    merits: Array  # (nodes, 1) of the best view; 0 where there is none
    tolerances: Array  # (nodes, 1) the gap past which a view was outvoted
    pixels: float  # about how many the best views have between them


def merit_of(photo: Photo, seen: Seen, colours: Array) -> Array:
    """Near, sharp and head-on is best. `colours` are the picture's own."""
    merits = seen.trust * (seen.density * photo.sharpness**2) ** DENSITY_POWER
    if photo.clips and photo.gains.max() > 1.03:
        is_clipped = (
            (colours[:, 0] > CLIPPED) | (colours[:, 1] > CLIPPED) | (colours[:, 2] > CLIPPED)
        )
        merits = np.where(is_clipped, CLIPPED_MERIT * merits, merits)
    return merits


@compiled
def _enter(rows: Array, merits: Array, colours: Array, ballots: _Ballots) -> None:
    for index in range(len(rows)):
        row, place = rows[index], VOTERS - 1
        if merits[index] > ballots.merits[row, place]:
            while place and merits[index] > ballots.merits[row, place - 1]:
                ballots.merits[row, place] = ballots.merits[row, place - 1]
                for channel in range(3):
                    ballots.colours[row, place, channel] = ballots.colours[row, place - 1, channel]
                place -= 1
            ballots.merits[row, place] = merits[index]
            for channel in range(3):
                ballots.colours[row, place, channel] = colours[index, channel]


@inlined
def _gap(colours: Array, row: int, one: int, other: int) -> float:
    gap = 0.0
    for channel in range(3):
        gap = max(gap, abs(colours[row, one, channel] - colours[row, other, channel]))
    return gap


@inlined
def _majority_gap(colours: Array, votes: Array, row: int, voters: int, median: int) -> float:
    """The least gap to the median within which most of the votes lie."""
    least = np.inf if voters > 1 else 0.0
    for one in range(voters):
        gap, balance = _gap(colours, row, one, median), 0.0
        for other in range(voters):
            balance += votes[row, other] * (1 if _gap(colours, row, other, median) <= gap else -1)
        if one != median and balance > 0:
            least = min(least, gap)
    return least


@compiled
def _count(ballots: _Ballots, votes: Array, fused: Array, tolerances: Array) -> None:
    """The median is the view that the votes put nearest to the others."""
    merits, colours = ballots
    for row in range(len(merits)):
        voters = 0
        while voters < VOTERS and merits[row, voters] > 0:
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
            weight = merits[row, one] * max(1 - share**4, 0.0) ** 2
            red, green = red + weight * colours[row, one, 0], green + weight * colours[row, one, 1]
            blue, weights = blue + weight * colours[row, one, 2], weights + weight
        if voters:
            fused[row, 0], fused[row, 1], fused[row, 2] = (
                red / weights,
                green / weights,
                blue / weights,
            )
            tolerances[row, 0] = tolerance


def _fuse_nodes(fused: Fused, photos: list[Photo], subject: Subject, first: int) -> None:
    nodes = slice(first, min(first + NODES_AT_ONCE, len(fused.lattice)))
    places = subject.places(*fused.lattice.points(np.arange(nodes.start, nodes.stop)))
    count = nodes.stop - first
    ballots = _Ballots(np.zeros((count, VOTERS)), np.empty((count, VOTERS, 3), np.float32))
    for photo in photos:
        seen = photo.observe(*places)
        rows = np.flatnonzero(seen.trust)
        seen = Seen(*(part.take(rows, 0) for part in seen))
        colours = sight.sample(photo.image, seen.positions)
        _enter(rows, merit_of(photo, seen, colours), photo.balanced(colours), ballots)
    votes = (ballots.merits / (ballots.merits[:, :1] + 1e-300)).astype(np.float32) ** np.float32(
        VOTE_POWER
    )
    _count(ballots, votes, fused.colours[nodes], fused.tolerances[nodes])
    fused.merits[nodes, 0] = ballots.merits[:, 0]


def spread(
    fused: Fused,
    subject: Subject,
    values: Array,
    known: Array,
    colour: ColourFunction | None = None,
) -> None:
    """Give the other nodes the values of the known ones nearest to them, or those of `colour`."""
    anchors, missing = np.flatnonzero(known), np.flatnonzero(~known)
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
    if not fused.merits.any():
        raise HKTexError("No picture shows enough of the mesh. Check the cameras and the masks.")
    spread(fused, subject, fused.colours, fused.merits[:, 0] > 0)
    return fused
