"""Plan a bake of light: which side of each triangle receives it, and where in a throw-away atlas."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hktex.export.raster import new_layout
from hktex.gltf.document import Document
from hktex.gltf.posing import moving_nodes
from hktex.gltf.scene import read_parts
from hktex.look.documents import document_scene
from hktex.look.interiors import find_eyes
from hktex.look.views import Views
from hktex.sources.mipmaps import Pyramids
from hktex.surface.casting import FRONT
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, groups_of, row_numbers

VOTES = 60_000  # pixels that tell which side of a surface is seen
SURE_VOTES = 8  # with which a triangle overrules its island
HIDDEN_DENSITY = 0.25  # of the texels on a triangle that is hardly seen, along a side
HIDDEN = 0.002  # the visibility under which that holds
MOST_CLOSER = 3  # times denser texels that a small object gets
LEAST_TEXELS = 150  # a copy with fewer gets a probe
MOST_COPIES = 300  # get kernels, the largest first. Each costs a fit, a material and a texture
PROBE_TEXELS = 3  # along a side of each of a probe's six squares
LIFT = 5e-5  # of the scene's diagonal, by which a receiver lies above its surface
_SQUARE = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])


class LightPlan(NamedTuple):
    """The T triangles that Cycles bakes, in the world: R of surfaces, then twelve for each probe."""

    corners: Array  # (T, 3, 3), counter-clockwise from the side that is lit
    normals: Array  # (T, 3, 3)
    uvs: Array  # (T, 3, 2)
    side: Array  # () of the atlas, in texels
    nodes: Array  # (R,) each surface triangle's node. A node's triangles keep their mesh's order
    is_reversed: Array  # (R,) whether its corners are listed backwards
    probe_nodes: Array  # (P,) each probe's node, once for each of its instances
    is_inside: Array  # () whether the scene is seen from inside


def _views(document: Document, pixels: int, view: str, camera: Array) -> Views:
    """Return the views of the scene at rest. A room is lit for any place in it, not for its camera."""
    still = document.with_json(document.json | {"animations": []})
    scene = document_scene(still, Pyramids())
    is_inside = len(find_eyes(replace(scene, cameras=camera.reshape(-1, 3)), view)) > 0
    return Views(
        replace(scene, cameras=np.zeros((0, 3))), pixels, "inside" if is_inside else "outside"
    )


def _is_seen_from_behind(views: Views) -> Array:
    """Mark the (W,) triangles whose back is seen, as on a box that serves as a room."""
    scene, mesh = views.scene, views.scene.poses[0]
    pixels = views.random_pixels(VOTES, np.random.default_rng(0))
    triangles = scene.casters[0].hits(pixels.origins, pixels.directions, side=FRONT).faces
    facing = np.einsum("nd,nd->n", scene.front_normals(0, triangles), pixels.directions)
    votes = np.bincount(triangles, np.sign(facing), len(mesh.faces))
    welded = row_numbers([scene.owners.repeat(3), *mesh.vertices[mesh.faces.ravel()].T]).reshape(
        -1, 3
    )
    edges = welded[:, :2].ravel(), welded[:, 1:].ravel()
    graph = sparse.coo_array((np.ones(len(edges[0])), edges), (welded.max() + 1,) * 2)
    islands = connected_components(graph, directed=False)[1][welded[:, 0]]
    return np.where(np.abs(votes) >= SURE_VOTES, votes, np.bincount(islands, votes)[islands]) > 0


def _layout(corners: Array, groups: Array, densities: Array, side: int) -> Array:
    """Return (R, 3, 2) UVs for (R, 3, 3) corners. Triangles of two groups never share an island."""
    points = (corners * densities[:, None, None]).reshape(-1, 3)
    numbers = row_numbers([groups.repeat(3), *points.T])
    vertices = points[np.unique(numbers, return_index=True)[1]]
    return new_layout(Mesh(vertices, numbers.reshape(-1, 3)), side)


def _probe_squares(lows: Array, highs: Array) -> tuple[Array, Array]:
    """Return the (12 P, 3, 3) corners and normals of small squares on the sides of P boxes."""
    centres, halves = (lows + highs) / 2, (highs - lows) / 2
    sizes = 0.1 * np.linalg.norm(halves, axis=1)[:, None, None, None] + 1e-9
    corners, normals = [], []
    for axis in range(3):
        across, along, out = np.roll(np.eye(3), -axis - 1, 0)
        for sign in (1, -1):
            flat = (_SQUARE - 0.5) @ np.array([sign * across, along])
            middle = centres + sign * out * (halves + 0.1 * sizes[:, 0, 0])
            corners.append(middle[:, None, None] + sizes * flat)
            normals.append(np.broadcast_to(sign * out, corners[-1].shape))
    return np.stack(corners, 1).reshape(-1, 3, 3), np.stack(normals, 1).reshape(-1, 3, 3)


def probe_cells(count: int, side: int) -> Array:
    """Return the (6 P, 2) first texels of the probes' squares, in the bottom rows of the atlas."""
    rows, columns = np.divmod(np.arange(6 * count), side // PROBE_TEXELS)
    return PROBE_TEXELS * np.column_stack([columns, rows])


def plan_light(document: Document, pixels: int, view: str, camera: Array) -> LightPlan:
    """Plan a bake for a view of so many pixels. `camera` holds the place of the scene's, if any."""
    views = _views(document, pixels, view, camera)
    scene, mesh = views.scene, views.scene.poses[0]
    parts = read_parts(document)
    nodes = np.repeat([one.node_index for one in parts], [one.face_count for one in parts])
    instances = np.concatenate(
        [np.arange(len(one.matrices)).repeat(len(one.faces)) for one in parts]
    )
    corners = mesh.vertices[mesh.faces]

    # The triangles of one wall are hidden together, or a seam would run across it.
    walls = row_numbers([nodes, *np.round(2 * mesh.axes[:, 2]).astype(int).T])
    seen = np.bincount(walls, mesh.areas * views.seen) / (np.bincount(walls, mesh.areas) + 1e-30)
    is_hidden = seen[walls] < HIDDEN
    own = views.diagonals[views.objects.by_triangle]
    sizes = views.objects.sizes[views.objects.by_triangle]
    # Small things have finer shadows than walls, and cost few texels.
    closer = np.minimum(
        np.maximum(own.max() / own, (sizes.max() / (sizes + 1e-30)) ** 0.3), MOST_CLOSER
    )
    densities = closer * np.where(is_hidden, HIDDEN_DENSITY, 1)
    texels = np.bincount(nodes, mesh.areas * densities**2) + 1e-30
    texels[[node for node in moving_nodes(document) if node < len(texels)]] = 0
    texels[nodes[instances > 0]] = 0
    has_kernels = texels > LEAST_TEXELS / pixels**2 * texels.sum()
    has_kernels[np.argsort(-texels)[MOST_COPIES:]] = False

    rows = np.flatnonzero(~has_kernels[nodes])
    copies = [
        rows[one] for _, one in groups_of(nodes[rows] * (instances.max() + 1) + instances[rows])
    ]
    boxes = np.reshape(
        [(corners[one].min((0, 1)), corners[one].max((0, 1))) for one in copies], (-1, 2, 3)
    )
    probe_corners, probe_normals = _probe_squares(boxes[:, 0], boxes[:, 1])
    side = max(pixels, int(PROBE_TEXELS * np.sqrt(12 * len(copies))) + PROBE_TEXELS)
    cells = probe_cells(len(copies), side)
    probe_uvs = (cells[:, None, None] + PROBE_TEXELS * _SQUARE).reshape(-1, 3, 2) / side
    taken = (cells[:, 1].max() + PROBE_TEXELS + 2) / side if copies else 0

    rows = np.flatnonzero(has_kernels[nodes])
    is_behind = _is_seen_from_behind(views)[rows]
    uvs = np.zeros((0, 3, 2))
    if len(rows):
        groups = row_numbers([nodes[rows], is_hidden[rows], is_behind])
        uvs = _layout(corners[rows], groups, densities[rows], side) * [1, 1 - taken] + [0, taken]
    signs = np.where(is_behind, -1, 1)[:, None, None]
    lifted = corners[rows] + LIFT * views.diagonal * signs * scene.front_normals(0, rows)[:, None]
    is_reversed = is_behind ^ scene.is_mirrored[rows]
    surface = [
        np.where(is_reversed[:, None, None], values[:, ::-1], values)
        for values in (lifted, signs * mesh.corner_normals[rows], uvs)
    ]
    return LightPlan(
        corners=np.concatenate([surface[0], probe_corners]),
        normals=np.concatenate([surface[1], probe_normals]).astype(np.float32),
        uvs=np.concatenate([surface[2], probe_uvs]).astype(np.float32),
        side=np.array(side),
        nodes=nodes[rows],
        is_reversed=is_reversed,
        probe_nodes=np.array([nodes[one[0]] for one in copies], int),
        is_inside=np.array(views.is_inside),
    )
