"""Pictures taken under a known light: divide them by the shading, and follow them by path replay."""

import drjit as dr
import numpy as np
from scipy.spatial import cKDTree

from hktex.errors import HKTexError
from hktex.fitting.losses import ViewSettings
from hktex.photos.fusion import NODES_AT_ONCE, Fused, spread
from hktex.photos.loss import PixelLoss
from hktex.photos.pixels import TrainingPixels
from hktex.photos.subject import Subject
from hktex.rendering.rays import jittered
from hktex.rendering.scene import Scene, Stage
from hktex.rendering.texture import kernel_lookup
from hktex.rendering.variant import jit_backend, mitsuba, vectors
from hktex.shading.jit import JitTable
from hktex.shading.table import Coefficients, Table
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb
from hktex.utils.memory import is_out_of_memory
from hktex.utils.parallel import each

LEAST_RAYS = 256
SHADING_PIXELS = 150_000  # at which the shading is traced
SHADING_SAMPLES = 32  # paths for each of those
SHADING_NEIGHBOURS = 10  # pixels over which the traced shading is smoothed
NODE_NEIGHBOURS = 3  # pixels over which a node averages that
# In the pixels' spacing: how far apart two surfaces count that face opposite ways.
NORMAL_REACH = 8.0
# Of the mean light: under this a place says nothing of its colour.
LEAST_LIGHT = 0.05
SCORE_SAMPLES = 256


def albedo_of(
    fused: Fused, pixels: TrainingPixels, subject: Subject, stage: Stage, seed: int
) -> Array:
    """Return the (nodes, 3) sRGB albedo.

    Gloss is what black sends, and the rest is taken to grow with the colour.
    """
    assert stage.light is not None
    # Gloss depends on the view, so these must be the views that were fused.
    chances = pixels.hits.view_weights + np.float64(1e-12)
    count = min(SHADING_PIXELS, 3 * len(chances))
    chosen = np.searchsorted(np.cumsum(chances), (np.arange(count) + 0.5) * (chances.sum() / count))
    hits = pixels.hits[chosen]
    mean = np.clip(hits.colours.mean(0) / np.maximum(stage.light.mean((0, 1)), 1e-6), 0.1, 0.9)
    black, grey = (
        Scene(stage, lambda *_, albedo=level: albedo.tolist()).pixels(
            pixels.rays[chosen], SHADING_SAMPLES, seed
        )
        for level in (0 * mean, mean)
    )
    reach = NORMAL_REACH * np.sqrt(subject.areas.sum() / count) / 2

    def keys(faces: Array, barycentrics: Array) -> Array:
        points, normals = subject.places(faces, barycentrics)
        return points + reach / 2 * normals

    tree = cKDTree(keys(hits.faces, hits.barycentrics), balanced_tree=False, compact_nodes=False)
    lights = np.hstack([black, np.maximum(grey - black, 0) / mean])
    lights = lights[tree.query(tree.data, np.arange(min(SHADING_NEIGHBOURS, count)) + 1)[1]].mean(1)
    albedo = np.zeros_like(fused.colours)
    known = np.zeros(len(fused.colours), bool)
    seen = np.flatnonzero(fused.view_weights[:, 0])
    least = LEAST_LIGHT * lights[:, 3:].mean()

    def divide(first: int) -> None:
        nodes = seen[first : first + NODES_AT_ONCE]
        nearest = tree.query(
            keys(*fused.lattice.points(nodes)), np.arange(min(NODE_NEIGHBOURS, count)) + 1, eps=0.5
        )[1]
        gloss, white = np.hsplit(lights[nearest].mean(1), 2)
        albedo[nodes] = to_srgb(
            ((to_linear(fused.colours[nodes]) - gloss) / np.maximum(white, 1e-6)).clip(0, 1)
        )
        known[nodes] = white.max(1) > least

    each(divide, range(0, len(seen), NODES_AT_ONCE))
    if not known.any():
        raise HKTexError("No light reaches the mesh. Brighten the light, or fit unlit.")
    spread(fused, subject, albedo, known)
    return albedo


class LitLoss(PixelLoss):
    """This loss is the paper's inverse rendering, with gradients by path replay."""

    def __init__(
        self,
        pixels: TrainingPixels,
        subject: Subject,
        clipped: bool,
        settings: ViewSettings,
        rng: np.random.Generator,
        stage: Stage,
        notes: list[str],
    ) -> None:
        super().__init__(pixels, subject, clipped, settings, rng)
        self._notes = notes
        self.table = JitTable(jit_backend())
        self._scene = Scene(stage, kernel_lookup(self.table, slice(0, 3), srgb=True))

    def radiance(self, table: Table, chosen: Array) -> Array:
        self.table.load(table)
        return self._scene.pixels(self._pixels.rays[chosen], SCORE_SAMPLES, 0)

    def _backward(self) -> None:
        seed = int(self._rng.integers(1 << 30))
        chosen = self._draw(self._rays)
        pixel_rays = self._pixels.rays[chosen]
        rays = jittered(pixel_rays, self._samples, seed)
        dr.eval(rays)
        radiance = self._scene.radiance(rays, seed)
        # The paths that judge the error must not be those that carry it back.
        predicted = self._scene.pixels(pixel_rays, 2 * self._samples, seed + 1)
        d_radiance = vectors(mitsuba().Color3f, self._d_radiance(chosen, predicted))
        self._scene.backward(rays, seed, radiance, d_radiance)

    def gradient(self, table: Table) -> Coefficients:
        while True:
            try:
                self.table.load(table, differentiable=True)
                self._backward()
                return self.table.gradient()
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error) or self._rays <= LEAST_RAYS:
                    raise
                self._rays //= 2
                self._notes[:] = ["Memory ran short, so fewer rays were traced in each step."]
                dr.flush_malloc_cache()
