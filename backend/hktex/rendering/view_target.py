"""The paper's inverse rendering as a target of the fitting loop: L1 on rays, by path replay."""

from collections import deque

import drjit as dr
import numpy as np

from hktex.fitting.devices.cpu import Device
from hktex.fitting.targets import ViewSettings
from hktex.rendering.observations import Pixels
from hktex.rendering.rays import block_means
from hktex.rendering.scene import Scene, Stage
from hktex.rendering.texture import kernel_lookup
from hktex.rendering.variant import jit_backend, mitsuba, vectors
from hktex.shading import fused
from hktex.shading.fused import Batch
from hktex.shading.jit import JitTable
from hktex.shading.table import Coefficients, Table
from hktex.surface.grid import locate
from hktex.utils.arrays import Array
from hktex.utils.colour import to_srgb
from hktex.utils.memory import is_out_of_memory
from hktex.utils.simd import WIDTH

LEAST_RAYS = 256
REMEMBERED_STEPS = 10


def gamma_space(linear: Array, clipped: bool) -> Array:
    return to_srgb(linear.clip(0, 1 if clipped else None))


class ViewTarget:
    """With a `truth` scene, targets are rendered along the very same paths, so that noise cancels."""

    def __init__(
        self,
        pixels: Pixels,
        stage: Stage,
        truth: Scene | None,
        hdr: bool,
        settings: ViewSettings,
        device: Device,
        rng: np.random.Generator,
    ) -> None:
        self._pixels = pixels
        self._truth = truth
        self._clipped = not hdr
        self._device = device
        self._rng = rng
        self._rays, self._samples = settings.view_rays, settings.view_samples
        self.table = JitTable(jit_backend())
        self._scene = Scene(stage, kernel_lookup(self.table, slice(0, 3), srgb=True))
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED_STEPS)

    @property
    def error(self) -> float:
        return (
            float(np.mean([(residuals**2).mean() for _, residuals in self._recent]))
            if self._recent
            else 0.0
        )

    def _backward(self) -> None:
        mi = mitsuba()
        samples = self._samples
        seed = int(self._rng.integers(1 << 30))
        chosen = np.sort(self._rng.integers(0, len(self._pixels.faces), self._rays))
        pixel_rays = self._pixels.rays[chosen]
        rays = pixel_rays.jittered(samples, seed)
        dr.eval(rays)
        radiance = self._scene.radiance(rays, seed)
        predicted = block_means(radiance, samples)
        wanted = self._pixels.colours[chosen]
        if self._truth is not None:
            wanted = block_means(self._truth.radiance(rays, seed), samples)
        else:
            # Against a photograph, the paths that judge the error must not be those that carry it
            # back.
            predicted = self._scene.pixels(pixel_rays, 2 * samples, seed + 1)
        residuals = gamma_space(wanted, self._clipped) - gamma_space(predicted, self._clipped)
        self._recent.append((chosen, residuals))
        slope = 1.055 / 2.4 * np.maximum((predicted + wanted) / 2, 0.0031308) ** (1 / 2.4 - 1)
        d_radiance = np.repeat(-np.sign(residuals) * slope / (len(chosen) * samples), samples, 0)
        self._scene.backward(rays, seed, radiance, vectors(mi.Color3f, d_radiance))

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
                self._device.note("Memory ran short, so fewer rays were traced in each step.")
                dr.flush_malloc_cache()

    def large_batch(self, table: Table, size: int) -> Batch:
        """The latest rays' first hits, each wanting its colour plus its error in the picture."""
        pixels = self._pixels
        if self._recent:
            chosen, residuals = map(np.concatenate, zip(*self._recent, strict=True))
        else:
            chosen = self._rng.integers(0, len(pixels.faces), size // WIDTH)
            residuals = to_srgb(pixels.colours[chosen].clip(0, 1)) - table.coefficients.bases.mean(
                0
            )
        faces = pixels.faces[chosen]
        barycentrics = pixels.barycentrics[chosen]
        wanted = fused.evaluate(table, faces, barycentrics) + residuals
        points, targets = (
            np.repeat(part.T.astype(np.float32), WIDTH, 1) for part in (barycentrics[:, 1:], wanted)
        )
        weights = np.full((1, points.shape[1]), 1 / targets.size, np.float32)
        return Batch(
            locate(table.grid, faces, barycentrics),
            faces.astype(np.int32),
            points,
            targets,
            weights,
        )
