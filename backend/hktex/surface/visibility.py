"""How much of each face is seen from all around, by depth buffers."""

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, unit
from hktex.utils.parallel import compiled, in_chunks

DIRECTIONS = 32  # from which the mesh is looked at
RESOLUTION = 320  # pixels along each side of a depth buffer
# In pixels: how far behind the nearest surface a point still counts as seen, head on.
DEPTH_SLACK = 1.5
# Things are seldom seen from below.
FROM_BELOW = 0.3
PROBES_A_FACE = 2  # points that every face gets
PROBES = 40_000  # further points, shared by area


def _view_axes() -> Array:
    """Return the (n, 3, 3) right, up and towards the eye, spread evenly over the sphere."""
    heights = (2 * np.arange(DIRECTIONS) + 1) / DIRECTIONS - 1
    turns = np.arange(DIRECTIONS) * np.pi * (3 - np.sqrt(5))
    flat = np.sqrt(1 - heights**2)
    eyes = np.stack([flat * np.cos(turns), flat * np.sin(turns), heights], 1)
    rights = unit(np.cross(eyes, [0, 0, 1]))
    return np.stack([rights, np.cross(eyes, rights), eyes], 1)


@compiled
def _draw(points: Array, faces: Array, nearest: Array) -> None:
    """Keep the greatest z at each pixel's centre."""
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, ay, az = points[a, 0], points[a, 1], points[a, 2]
        bx = points[b, 0] - ax
        by = points[b, 1] - ay
        cx = points[c, 0] - ax
        cy = points[c, 1] - ay
        area = bx * cy - by * cx
        for y in range(int(ay + min(0, by, cy) + 0.5), int(ay + max(0, by, cy) + 0.5)):
            for x in range(int(ax + min(0, bx, cx) + 0.5), int(ax + max(0, bx, cx) + 0.5)):
                second = ((x + 0.5 - ax) * cy - (y + 0.5 - ay) * cx) / area
                third = ((y + 0.5 - ay) * bx - (x + 0.5 - ax) * by) / area
                if second >= 0 and third >= 0 and second + third <= 1:
                    depth = az + second * (points[b, 2] - az) + third * (points[c, 2] - az)
                    nearest[y, x] = max(nearest[y, x], depth)


@compiled
def _look(points: Array, cosines: Array, nearest: Array, seen: Array) -> None:
    for probe in range(len(points)):
        slack = DEPTH_SLACK / max(cosines[probe], 0.2)
        if points[probe, 2] + slack >= nearest[int(points[probe, 1]), int(points[probe, 0])]:
            seen[probe] += cosines[probe]


def visibility(mesh: Mesh, opaque: Array, up: str) -> Array:
    """Return, as (F,), each face's share of the pixels over its share of the area.

    `opaque` faces hide others.
    """
    centre = (mesh.vertices.min(0) + mesh.vertices.max(0)) / 2
    vertices = mesh.vertices - centre
    vertices *= 0.49 * RESOLUTION / np.linalg.norm(vertices, axis=1).max()
    counts = PROBES_A_FACE + (PROBES * mesh.areas).astype(np.int64)
    faces = np.repeat(np.arange(len(counts)), counts)
    weights = np.random.default_rng(0).dirichlet([1, 1, 1], len(faces))
    probes = np.einsum("nc,ncd->nd", weights, vertices[mesh.faces[faces]])
    normals = mesh.axes[faces, 2].astype(float)
    views = _view_axes()
    hiding = np.ascontiguousarray(mesh.faces[opaque], np.int64)

    def work(start: int, stop: int) -> Array:
        total = np.zeros(len(faces))
        for axes in views[start:stop]:
            nearest = np.full((RESOLUTION, RESOLUTION), -np.inf)
            seen = np.zeros(len(faces))
            drawn, looked = (points @ axes.T + RESOLUTION / 2 for points in (vertices, probes))
            _draw(drawn, hiding, nearest)
            _look(looked, np.abs(normals @ axes[2]), nearest, seen)
            total += seen * np.interp(axes[2, "XYZ".index(up)], [-0.6, 0], [FROM_BELOW, 1])
        return total

    shares = np.bincount(faces, np.sum(in_chunks(work, DIRECTIONS, 1), 0)) / counts
    return shares / (float(np.sum(shares * mesh.areas)) + 1e-30)
