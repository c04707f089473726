"""Collapse edges by their quadric errors (Garland and Heckbert), in passes, as meshoptimizer does.

A vertex collapses onto a neighbour. Each pass sorts all edges by their cost, and collapses the
cheapest that share no vertex. A mesh may come in several poses, whose errors are added.
"""

import numpy as np

from hktex.utils.arrays import Array, unit
from hktex.utils.parallel import compiled, inlined

BORDER_WEIGHT = 10  # of the planes that hold an open edge in its place
LEAST_TURN_COSINE = 0.25  # between a face's normal before and after a collapse
PASS_SLACK = 1.5  # a pass ends at this many times the cost that its goal was expected at
STIFFNESS = 0.01  # with which a vertex keeps its place, where its planes leave that open
_ROWS, _COLUMNS = np.triu_indices(4)  # a quadric is these ten entries of a symmetric matrix


def _plane_quadrics(normals: Array, points: Array, weights: Array) -> Array:
    """Return the (10, n) quadrics of planes."""
    planes = np.vstack([normals.T, -np.einsum("nd,nd->n", normals, points)])
    return planes[_ROWS] * planes[_COLUMNS] * weights


def _vertex_quadrics(vertices: Array, faces: Array, is_border: Array) -> Array:
    """Return the (V, 10) quadrics, weighted by area. `is_border` marks the (F, 3) open edges."""
    corners = vertices[faces]
    crosses = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    by_face = _plane_quadrics(unit(crosses), corners[:, 0], np.linalg.norm(crosses, axis=1))
    rows, sides = np.nonzero(is_border)
    ends = faces[rows, sides], faces[rows, (sides + 1) % 3]
    edges = vertices[ends[1]] - vertices[ends[0]]
    weights = BORDER_WEIGHT * (edges**2).sum(1)
    by_edge = _plane_quadrics(unit(np.cross(edges, crosses[rows])), vertices[ends[0]], weights)
    sums = np.zeros((10, len(vertices)))
    for owners, quadrics in (
        *((one, by_face) for one in faces.T),
        *((one, by_edge) for one in ends),
    ):
        sums += [np.bincount(owners, entry, len(vertices)) for entry in quadrics]
    return sums.T


@compiled
def _list_faces(faces: Array, places: Array, listed: Array) -> None:
    """List each vertex's faces, from its entry of `places` on. Those are used up."""
    for face in range(len(faces)):
        for corner in range(3):
            listed[places[faces[face, corner]]] = face
            places[faces[face, corner]] += 1


@compiled
def _mark_borders(faces: Array, starts: Array, listed: Array, is_border: Array) -> None:
    for face in range(len(faces)):
        for side in range(3):
            head, count = faces[face, (side + 1) % 3], 0
            for entry in range(starts[faces[face, side]], starts[faces[face, side] + 1]):
                other = listed[entry]
                count += head in (faces[other, 0], faces[other, 1], faces[other, 2])
            is_border[face, side] = count == 1


@inlined
def _cost(quadrics: Array, poses: Array, gone: int, kept: int) -> float:
    """Return the mean squared distance of a vertex from another's planes."""
    total = 0.0
    for pose in range(poses.shape[1]):
        x, y, z = poses[kept, pose, 0], poses[kept, pose, 1], poses[kept, pose, 2]
        q = quadrics[gone, pose]
        total += x * (q[0] * x + 2 * (q[1] * y + q[2] * z + q[3]))
        total += y * (q[4] * y + 2 * (q[5] * z + q[6])) + z * (q[7] * z + 2 * q[8]) + q[9]
    area = quadrics[gone, 0, 0] + quadrics[gone, 0, 4] + quadrics[gone, 0, 7]
    return abs(total) / (area + 1e-300)


@compiled
def _choose_ways(quadrics: Array, poses: Array, edges: Array, may_go: Array, costs: Array) -> None:
    """Turn each of the (E, 2) edges so that its first vertex is the one to go, and find that cost."""
    for edge in range(len(edges)):
        first, second = edges[edge, 0], edges[edge, 1]
        forwards = _cost(quadrics, poses, first, second) if may_go[edge, 0] else np.inf
        backwards = _cost(quadrics, poses, second, first) if may_go[edge, 1] else np.inf
        costs[edge] = min(forwards, backwards)
        if backwards < forwards:
            edges[edge, 0], edges[edge, 1] = second, first


@inlined
def _normal(poses: Array, first: int, second: int, third: int) -> tuple[float, float, float]:
    a, b, c = poses[first, 0], poses[second, 0], poses[third, 0]
    ux, uy, uz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    vx, vy, vz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
    return uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx


@inlined
def _faces_lost(
    poses: Array, faces: Array, around: Array, targets: Array, gone: int, kept: int
) -> int:
    """Return how many of the faces around a vertex its collapse removes, or -1 if one would flip."""
    lost = 0
    for face in around:
        corner = 0 if faces[face, 0] == gone else 1 if faces[face, 1] == gone else 2
        second, third = (
            targets[faces[face, (corner + 1) % 3]],
            targets[faces[face, (corner + 2) % 3]],
        )
        if second == third:
            continue
        if kept in (second, third):
            lost += 1
            continue
        x, y, z = _normal(poses, gone, second, third)
        p, q, r = _normal(poses, kept, second, third)
        lengths = np.sqrt((x * x + y * y + z * z) * (p * p + q * q + r * r))
        if x * p + y * q + z * r < LEAST_TURN_COSINE * lengths:
            return -1
    return lost


@compiled
def _collapse(
    mesh: tuple[Array, Array, Array, Array],
    edges: Array,
    costs: Array,
    goal: int,
    is_touched: Array,
    targets: Array,
) -> None:
    """Collapse sorted edges until `goal` faces are gone. `targets` gets each vertex's successor."""
    poses, faces, starts, listed = mesh
    removed, expected = 0, goal // 2
    for edge in range(len(edges)):
        is_dear = costs[edge] > PASS_SLACK * costs[min(expected, len(costs) - 1)]
        if removed >= goal or is_dear and removed > goal // 6:
            break
        gone, kept = edges[edge, 0], edges[edge, 1]
        if is_touched[gone] or is_touched[kept]:
            continue
        lost = _faces_lost(
            poses, faces, listed[starts[gone] : starts[gone + 1]], targets, gone, kept
        )
        if lost < 0:
            expected += 1
            continue
        targets[gone] = kept
        is_touched[gone] = is_touched[kept] = True
        removed += lost


class Collapser:
    """A mesh on its way to fewer faces. The vertices keep their numbers."""

    def __init__(self, poses: Array, faces: Array, keeps_border: bool) -> None:
        """Take (V, K, 3) positions, the first at rest. With `keeps_border`, open edges stay."""
        self._poses = np.ascontiguousarray(poses, float)
        self.faces = np.ascontiguousarray(faces, np.int64)
        self.rows = np.arange(len(faces))  # of the faces that are left
        self.clusters = np.arange(len(poses))  # for each vertex, the one that it has collapsed into
        is_border = self._topology()[2]
        self._is_locked = keeps_border & self._on_border(is_border)
        quadrics = [
            _vertex_quadrics(one, self.faces, is_border) for one in self._poses.swapaxes(0, 1)
        ]
        self._quadrics = np.ascontiguousarray(np.stack(quadrics, 1))

    def _topology(self) -> tuple[Array, Array, Array]:
        starts = np.r_[0, np.cumsum(np.bincount(self.faces.ravel(), minlength=len(self._poses)))]
        listed, is_border = np.empty(self.faces.size, np.int64), np.empty(self.faces.shape, bool)
        _list_faces(self.faces, starts.copy(), listed)
        _mark_borders(self.faces, starts, listed, is_border)
        return starts, listed, is_border

    def _on_border(self, is_border: Array) -> Array:
        marks = np.zeros(len(self._poses), bool)
        marks[self.faces[is_border]] = marks[np.roll(self.faces, -1, 1)[is_border]] = True
        return marks

    def _pass(self, goal: int) -> None:
        starts, listed, is_border = self._topology()
        heads = np.roll(self.faces, -1, 1)
        is_listed = is_border | (self.faces < heads)
        edges = np.column_stack([self.faces[is_listed], heads[is_listed]])
        # A vertex of an open edge may only move along it.
        may_go = ~self._is_locked[edges] & (
            is_border[is_listed, None] | ~self._on_border(is_border)[edges]
        )
        costs = np.empty(len(edges))
        _choose_ways(self._quadrics, self._poses, edges, may_go, costs)
        order = np.argsort(costs)[: np.isfinite(costs).sum()]
        targets, is_touched = np.arange(len(self._poses)), np.zeros(len(self._poses), bool)
        mesh = self._poses, self.faces, starts, listed
        _collapse(mesh, edges[order], costs[order], goal, is_touched, targets)

        gone = np.flatnonzero(targets != np.arange(len(targets)))
        self._quadrics[targets[gone]] += self._quadrics[gone]
        self.clusters = targets[self.clusters]
        faces = targets[self.faces]
        is_left = (faces != np.roll(faces, 1, 1)).all(1)
        self.faces, self.rows = faces[is_left], self.rows[is_left]

    def reduce(self, count: int) -> None:
        """Collapse edges until so many faces are left, or none can go without a flip."""
        earlier = 0
        while count < len(self.faces) != earlier:
            earlier = len(self.faces)
            self._pass(earlier - count)

    def best_positions(self) -> Array:
        """Return the (V, 3) places at which the vertices that are left are nearest their planes."""
        given = self._poses[:, 0]
        used = np.unique(self.faces)
        used = used[~self._is_locked[used]]
        if self._poses.shape[1] > 1:
            # A morph target holds the move from the vertex's own place.
            return given
        matrices = np.zeros((len(used), 4, 4))
        matrices[:, _ROWS, _COLUMNS] = matrices[:, _COLUMNS, _ROWS] = self._quadrics[used, 0]
        linear = matrices[:, :3, :3]
        ridge = (STIFFNESS * np.trace(linear, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(3)
        slopes = linear @ given[used, :, None] + matrices[:, :3, 3:]
        moved = given.copy()
        moved[used] -= np.linalg.solve(linear + ridge, slopes)[..., 0]
        before, after = (
            unit(np.cross(*(one[self.faces[:, 1:]] - one[self.faces[:, :1]]).swapaxes(0, 1)))
            for one in (given, moved)
        )
        flipped = self.faces[np.einsum("fd,fd->f", before, after) < LEAST_TURN_COSINE]
        moved[flipped] = given[flipped]
        return moved
