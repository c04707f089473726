"""Cut the surface into nearly flat panels, and lay each one out in a plane.

All the faces of a panel share one grid of cells, so the preview's table need not grow with the
triangles. The faces here are those of the prototype mesh.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hktex.surface.grid import make_grid
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.sheets import SIZE_STEPS
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled, inlined

# A polygon joins a panel if the cosine between its normal and the seed's is at least this.
LEAST_COSINE = 0.75
# Stored format, as a linked file's attributes are not written again: these three, and `flattened`.
LEAST_HEIGHT = 1e-3  # of a face, against its longest side, as the least squares see it
ANCHOR = 1e-9  # the weight that holds each vertex at the origin, which centres its panel there
ROUND_BIAS = 0.1j


class Panels(NamedTuple):
    """These say where each face lies in the plane of its panel, on a surface of area 1."""

    of: Array  # (F,) each face's panel; the sheets come first
    corners: Array  # (F, 3, 2)
    low: Array  # (P, 2) the lower left corner of each panel's box
    sizes: Array  # (P, 2) the box's width and height

    @staticmethod
    def boxed(of: Array, corners: Array) -> "Panels":
        """Return the panels of these faces, numbered without gaps."""
        of = np.unique(of, return_inverse=True)[1]
        order = np.argsort(of, kind="stable")
        starts = np.searchsorted(of[order], np.arange(of.max() + 1))
        low = np.minimum.reduceat(corners.min(1)[order], starts)
        high = np.maximum.reduceat(corners.max(1)[order], starts)
        return Panels(of, corners, low, np.maximum(high - low, 1e-12))

    @staticmethod
    def of_faces(mesh: Mesh) -> "Panels":
        """Return a panel for each face."""
        return Panels.boxed(np.arange(len(mesh.faces)), _lying(mesh))

    def without(self, mesh: Mesh, is_alone: Array) -> "Panels":
        """Return the panels after the (F,) marked faces have each become one of their own."""
        of = np.where(is_alone, len(self.low) + np.arange(len(self.of)), self.of)
        return Panels.boxed(of, np.where(is_alone[:, None, None], _lying(mesh), self.corners))

    def shown(self, instancing: Instancing) -> tuple[Array, Array]:
        """Return the (F,) panel and the (F, 3, 2) corners that each face of the whole mesh shows."""
        rows = instancing.prototype_rows
        corners = np.take_along_axis(self.corners[rows], instancing.corners[..., None], 1)
        maps = instancing.maps
        if not maps.sheets:
            return self.of[rows], corners
        sheets = maps.numbers.clip(0, None)
        sides = self.sizes[sheets, 0] / np.take(maps.table.columns, sheets)
        on_sheet = instancing.on_sheet
        corners[on_sheet] = (maps.points * sides[:, None, None])[on_sheet]
        return np.where(on_sheet, sheets, self.of[rows]), corners


def _lying(mesh: Mesh) -> Array:
    """Return the (F, 3, 2) corners of each face alone, with its longest side along x."""
    grid = make_grid(mesh, 1.0)
    base = np.maximum(mesh.edge_lengths[np.arange(len(mesh.faces)), grid.origin], 1e-100)
    corners = np.zeros((len(base), 3, 2))
    corners[:, 1, 0] = base
    corners[:, 2, 0] = base * grid.apex
    corners[:, 2, 1] = 2 * mesh.areas / base
    return np.take_along_axis(corners, (np.arange(3) - grid.origin[:, None])[..., None] % 3, 1)


class _Polygons(NamedTuple):
    of: Array  # (F,) each face's polygon
    starts: Array  # (n + 1,) each polygon's first face
    normals: Array  # (n, 3), or zeros without an area
    limits: Array  # (n,) the most polygons that each one's panel may have
    joined: Array  # (3F,) the next half-edge round each edge, or itself at a seam
    touching: Array  # (3F,) the same, across seams too


@inlined
def _closes_seam(polygons: _Polygons, polygon: int, panel: int, panels: Array) -> bool:
    """Return whether a polygon would put both sides of a seam into a panel."""
    for half_edge in range(3 * polygons.starts[polygon], 3 * polygons.starts[polygon + 1]):
        beyond = polygons.of[polygons.touching[half_edge] // 3]
        if polygons.joined[half_edge] == half_edge and panels[beyond] == panel:
            return True
    return False


@compiled
def _grow(polygons: _Polygons, seeds: Array, queue: Array, panels: Array) -> None:
    """Give each polygon the number of the seed from which its panel grew."""
    normals = polygons.normals
    for seed in seeds:
        if panels[seed] >= 0:
            continue
        panels[seed] = queue[0] = seed
        visit, queued = 0, 1
        while visit < queued:
            polygon = queue[visit]
            visit += 1
            for half_edge in range(3 * polygons.starts[polygon], 3 * polygons.starts[polygon + 1]):
                other = polygons.of[polygons.joined[half_edge] // 3]
                cosine = 0.0
                length = 0.0
                for axis in range(3):
                    cosine += normals[seed, axis] * normals[other, axis]
                    length += abs(normals[other, axis])
                is_steep = cosine < LEAST_COSINE and length > 0
                if panels[other] >= 0 or is_steep or queued >= polygons.limits[other]:
                    continue
                if _closes_seam(polygons, other, seed, panels):
                    continue
                panels[other] = seed
                queue[queued] = other
                queued += 1


def grown_panels(
    instancing: Instancing, radial: Array, face_polygons: Array, limits: Array
) -> Array:
    """Return a panel's number for each prototype that lies on no sheet.

    `radial` links the prototypes' half-edges but for seams. A polygon joins a panel as a whole,
    unless that has as many polygons as its first prototype's entry of `limits` allows.
    """
    mesh = instancing.prototype_mesh
    count = len(instancing.prototype_faces)
    if not count:
        return np.zeros(0, np.int64)
    _, starts, of = np.unique(
        face_polygons[instancing.prototype_faces], return_index=True, return_inverse=True
    )
    normals = np.add.reduceat(mesh.axes[:count, 2] * mesh.areas[:count, None], starts)
    areas = np.linalg.norm(normals, axis=1)
    normals = np.where(areas[:, None] > 1e-18, normals / np.maximum(areas, 1e-18)[:, None], 0)
    links = radial.astype(np.int64), mesh.radial.astype(np.int64)
    polygons = _Polygons(of, np.r_[starts, count], normals, limits[starts], *links)
    # Large polygons seed first, so that flat ground is one panel. The others keep their order, in
    # which each panel starts beside the last and leaves few gaps.
    seeds = np.argsort(np.digitize(-areas, [-2 * areas.mean(), -1e-18]), kind="stable")
    panels = np.full(len(starts), -1)
    _grow(polygons, seeds, np.empty(len(starts), np.int64), panels)
    return np.unique(panels, return_inverse=True)[1][of]


def _panel_axes(mesh: Mesh, of: Array) -> Array:
    """Return the (n, 2, 2) directions of each face's panel's x and y, in that face's own frame."""
    axes = mesh.axes[: len(of)].astype(np.float64)
    order = np.argsort(of, kind="stable")
    # The first face of a panel lends it its axes, which are turned onto the mean normal.
    starts = np.searchsorted(of[order], np.arange(of.max() + 1))
    normals = np.add.reduceat((axes[:, 2] * mesh.areas[: len(of), None])[order], starts)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    first = axes[order[starts]]
    in_panel = _rotated(first[:, :2], first[:, 2], normals)
    in_face = _rotated(in_panel[of], normals[of], axes[:, 2])
    return in_face @ axes[:, :2].transpose(0, 2, 1)


def _rotated(tangents: Array, normals: Array, targets: Array) -> Array:
    """Return (n, 2, 3) tangents after the shortest rotations from (n, 3) normals onto targets."""
    cosines = (normals * targets).sum(1)
    halfway = (normals + targets) / np.maximum(1 + cosines, 1e-6)[:, None]
    return tangents - (tangents @ targets[..., None]) * halfway[:, None]


def _unrolled(mesh: Mesh, of: Array) -> Array:
    """Return the (n, 3, 2) corners of the first n faces in their panels.

    This solves a Poisson equation: the gradients of x and y are as near as they can be to the
    panel's axes. A cylinder unrolls exactly.
    """
    count = len(of)
    keys = of[:, None].astype(np.int64) * mesh.welded_count + mesh.welded[:count]
    vertices = np.unique(keys.ravel(), return_inverse=True)[1].reshape(-1, 3)
    longest = np.maximum(mesh.edge_lengths[:count].max(1), 1e-12)
    base, along, height = mesh.frames[:count].astype(np.float64).T
    doubled_areas = np.maximum(base * height, LEAST_HEIGHT * longest**2)
    # A corner's barycentric rises at right angles to the side that faces it.
    slopes = np.array([[-height, height, 0 * base], [along - base, -along, base]])
    slopes = slopes.transpose(2, 0, 1) / np.sqrt(doubled_areas)[:, None, None]
    entries = np.arange(2 * count).repeat(3), vertices.repeat(2, 0).ravel()
    gradient = sparse.csr_array((slopes.ravel(), entries))
    weights = base * height / np.sqrt(doubled_areas)
    wanted = _panel_axes(mesh, of).transpose(0, 2, 1) * weights[:, None, None]
    laplacian = gradient.T @ gradient + ANCHOR * sparse.eye_array(gradient.shape[1])
    solver = splu(sparse.csc_array(laplacian), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return solver.solve(gradient.T @ wanted.reshape(-1, 2))[vertices]


def _levelled(corners: Array, of: Array, areas: Array) -> Array:
    """Return the (n, 3, 2) corners with each panel's long axis along x, so that its box is small."""
    points = corners @ np.array([1, 1j])
    # The bias keeps a round panel from turning on a rounding error.
    moments = areas * (points**2 + ROUND_BIAS * np.abs(points) ** 2).sum(1)
    angles = np.arctan2(np.bincount(of, moments.imag), np.bincount(of, moments.real)) / 2
    points *= np.exp(-1j * angles)[of, None]
    return np.stack([points.real, points.imag], 2)


def flattened(instancing: Instancing, of: Array) -> Panels:
    """Lay out the panels of `grown_panels`, and one more for each sheet."""
    mesh = instancing.prototype_mesh
    sheets = instancing.maps.sheets
    corners = [_levelled(_unrolled(mesh, of), of, mesh.areas[: len(of)])] if len(of) else []
    numbers = [of + len(sheets)]
    for number, sheet in enumerate(sheets):
        side = 2 ** (sheet.size / SIZE_STEPS) * instancing.mesh.scale / mesh.scale
        corners.append(sheet.corners() * side)
        numbers.append(np.full(len(corners[-1]), number))
    return Panels.boxed(np.concatenate(numbers), np.concatenate(corners))
