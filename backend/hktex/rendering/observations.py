"""The pixels that show the mesh, and what they say about its surface before any fitting."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from hktex.errors import HKTexError
from hktex.rendering.rays import PixelRays
from hktex.rendering.scene import Scene, Stage
from hktex.sources.cameras import View
from hktex.sources.lookup import full_scale
from hktex.surface.grid import cell_centres, describe_cells, locate, make_grid
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb

MAX_PIXELS, MAX_TRACED_PIXELS = 3_000_000, 24_000_000
SHADING_SAMPLES = 8


@dataclass(frozen=True)
class Pixels:
    rays: PixelRays
    faces: Array
    barycentrics: Array
    colours: Array  # (n, 3) linear radiance


def _view_pixels(
    view: View, scene: Scene, stride: int, room: int, rng: np.random.Generator
) -> Pixels | str:
    """The pixels that show the mesh, or why there are none."""
    camera = view.camera
    centres = camera.pixel_centres(stride)
    faces, barycentrics = scene.hits(camera.position, np.nan_to_num(camera.directions(centres)))
    usable = view.usable()[::stride, ::stride]
    covered = usable & (faces >= 0).reshape(usable.shape)
    # In a photograph, a pixel on the outline is partly background.
    inner = (
        covered
        if view.image is None
        else ndimage.binary_erosion(covered, np.ones((3, 3)), border_value=1)
    )
    chosen = np.flatnonzero(inner if inner.any() else covered)
    if len(chosen) == 0:
        cause = (
            "its mask hides all of the mesh"
            if (faces >= 0).any()
            else "check its position and the mesh's axes and units"
        )
        return f'The camera "{camera.name}" sees nothing of the mesh: {cause}.'
    chosen = np.sort(rng.permutation(chosen)[:room])
    colours: Array = np.zeros((len(chosen), 3), np.float32)
    if view.image is not None:
        columns, rows = centres[chosen].astype(int).T
        colours = view.image[rows, columns, :3] / np.float32(full_scale(view.image))
        colours = to_linear(colours) if view.srgb else colours
    return Pixels(
        PixelRays.through(camera, centres[chosen]), faces[chosen], barycentrics[chosen], colours
    )


def gather_pixels(
    views: list[View], scene: Scene, rng: np.random.Generator
) -> tuple[Pixels, list[str]]:
    """The pixels of all the views, and a note on each view that was left out."""
    total = sum(view.camera.size[0] * view.camera.size[1] for view in views)
    stride = int(np.ceil(np.sqrt(total / MAX_TRACED_PIXELS)))
    found = [_view_pixels(view, scene, stride, MAX_PIXELS // len(views), rng) for view in views]
    parts = [part for part in found if isinstance(part, Pixels)]
    blind = [part for part in found if isinstance(part, str)]
    if not parts:
        raise HKTexError(blind[0] + " Nor does any other." * (len(blind) > 1))
    columns = (
        [getattr(part, name) for part in parts] for name in ("faces", "barycentrics", "colours")
    )
    pixels = Pixels(PixelRays.joined([part.rays for part in parts]), *map(np.concatenate, columns))
    return pixels, [note + " It was left out." for note in blind]


def visible(views: list[View], scene: Scene, faces: Array, barycentrics: Array) -> Array:
    """Mark the points that some camera sees, inside its frame and its mask."""
    corners = scene.stage.corners
    points = np.einsum("nc,ncd->nd", barycentrics, corners[faces])
    seen = np.zeros(len(faces), bool)
    for view in views:
        camera = view.camera
        pending = np.flatnonzero(~seen)
        pixels = camera.project(points[pending])
        framed = ((pixels >= 0) & (pixels < camera.size)).all(1)
        columns, rows = pixels[framed].astype(int).T
        pending = pending[framed][view.usable()[rows, columns]]
        if len(pending):
            towards = points[pending] - camera.position
            distances = np.linalg.norm(towards, axis=1)
            hit, weights = scene.hits(camera.position, towards / distances[:, None])
            gaps = np.linalg.norm(
                np.einsum("nc,ncd->nd", weights, corners[hit]) - points[pending], axis=1
            )
            seen[pending] = (hit >= 0) & ((hit == faces[pending]) | (gaps < 1e-4 * distances))
    return seen


def estimate_albedo(pixels: Pixels, stage: Stage, seed: int) -> tuple[Array, Array]:
    """Each pixel's (n, 3) light from the colour, and the (n, 3) light that white would give.

    Gloss is what a black surface sends, and the rest is taken to grow with the colour.
    """
    if stage.light is None:
        return pixels.colours, np.ones_like(pixels.colours)
    mean = np.clip(pixels.colours.mean(0) / np.maximum(stage.light.mean((0, 1)), 1e-6), 0.1, 0.9)
    black, grey = (
        Scene(stage, lambda *_, albedo=level: albedo.tolist()).pixels(
            pixels.rays, SHADING_SAMPLES, seed
        )
        for level in (0 * mean, mean)
    )
    return pixels.colours - black, np.maximum(grey - black, 0) / mean


class CellColours:
    """A colour function that is constant on small cells; an empty cell copies its nearest
    neighbour.
    """

    def __init__(self, mesh: Mesh, cell_size: float) -> None:
        self.grid = make_grid(mesh, cell_size)
        self.cells = describe_cells(mesh, self.grid)
        self.centres = cell_centres(self.grid, self.cells)
        self._places = mesh.positions(*self.centres)
        self.colours = np.zeros((len(self._places), 3), np.float32)

    def fill(self, known: Array, colours: Array) -> None:
        """Set the marked cells to sRGB `colours`, and spread those to the others."""
        self.colours[known] = colours
        missing = ~known & (self.cells.area > 0)
        tree = cKDTree(self._places[known], balanced_tree=False, compact_nodes=False)
        self.colours[missing] = colours[tree.query(self._places[missing], eps=0.2)[1]]

    def fill_from_pixels(self, pixels: Pixels, light: Array, white: Array) -> None:
        cell = locate(self.grid, pixels.faces, pixels.barycentrics)
        sums, shading = (
            np.stack([np.bincount(cell, column, len(self.colours)) for column in part.T], 1)
            for part in (light, white)
        )
        known = shading.max(1) > 0.05 * white.mean()
        if not known.any():
            raise HKTexError("No light reaches the mesh. Brighten the light, or fit unlit.")
        self.fill(known, to_srgb((sums[known] / np.maximum(shading[known], 1e-6)).clip(0, 1)))

    def __call__(self, faces: Array, barycentrics: Array) -> Array:
        return self.colours.take(locate(self.grid, faces, barycentrics), 0)
