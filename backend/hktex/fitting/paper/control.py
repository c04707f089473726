"""The paper's initialisation and density control: prune by hits and energy, clone and split by
error.
"""

from dataclasses import dataclass, replace

import numpy as np

from hktex.fitting.descent.density import DensitySettings
from hktex.fitting.fitter import Exchange, Fitter
from hktex.fitting.losses import SurfaceLoss
from hktex.kernels.model import SHAPE_WIDTH, Kernels
from hktex.shading import fused
from hktex.shading.table import Table, spacing_of
from hktex.surface.geodesics import exponential_map
from hktex.utils.arrays import Array
from hktex.utils.parallel import compiled
from hktex.utils.settings import setting
from hktex.utils.simd import WIDTH

OVERSAMPLING = 10
MAX_GROWTH = 0.4  # the most kernels that a round adds, as a part of the count
ERROR_STEPS = 25  # steps' worth of points by which the error is judged
DENSIFY_AT = np.arange(0.05, 0.7, 0.03)  # shares of the run
PRUNE_AT = np.arange(0.2, 0.65, 0.1)  # shares of the run
DENSIFY_WINDOW = 0.03  # the share of the run over which the paper sums errors
PRUNE_WINDOW = 0.1  # the share of the run over which it sums hits


@dataclass(frozen=True)
class PaperSettings:
    """The paper's density control"""

    least_threshold: float = setting(0.7, "the lowest threshold of a first kernel")
    least_hits: float = setting(1.69e-3, "prune under this part of the most hits")
    least_energy: float = setting(3.42e-2, "prune under this energy")
    densify_error: float = setting(2.37e-2, "clone or split over this error")
    split_extent: float = setting(0.174, "the extent from which a kernel is split, not cloned")


@compiled
def _farthest(points: Array, distances: Array, picks: Array) -> None:
    for count in range(1, len(picks)):
        last, farthest = picks[count - 1], 0
        for index in range(len(points)):
            squared = 0.0
            for axis in range(3):
                squared += (points[index, axis] - points[last, axis]) ** 2
            distances[index] = min(distances[index], squared)
            if distances[index] > distances[farthest]:
                farthest = index
        picks[count] = farthest


def farthest_points(points: Array, count: int) -> Array:
    """Return the indices of `count` of the (n, 3) points, each as far as can be from those before."""
    picks = np.zeros(count, np.int64)
    _farthest(np.ascontiguousarray(points, np.float64), np.full(len(points), np.inf), picks)
    return picks


def initial_kernels(
    fitter: Fitter,
    initialisation: str,
    settings: PaperSettings,
    count: int,
    rng: np.random.Generator,
) -> Kernels:
    """Return evenly spread kernels of random colour, or half of those and half on the source's
    gradients.
    """
    mesh = fitter.problem.model.mesh
    table, batch = fitter.large_batch(4 * OVERSAMPLING)
    faces, barycentrics = batch.surface_points()
    on_gradients = count // 2 if initialisation == "gradient" else 0
    pool = rng.permutation(len(faces))[: OVERSAMPLING * count]
    picks = pool[
        farthest_points(mesh.positions(faces[pool], barycentrics[pool]), count - on_gradients)
    ]
    # The spread of the colours in a packet, which covers one cell, measures their gradient.
    steepness = batch.targets.reshape(len(batch.targets), -1, WIDTH).std(2).sum(0) + np.float64(
        1e-9
    )
    packets = rng.choice(len(steepness), on_gradients, p=steepness / steepness.sum())
    picks = np.r_[picks, packets * WIDTH + rng.integers(0, WIDTH, on_gradients)]

    colours = batch.targets.T[picks] - table.coefficients.bases[table.face_base[faces[picks]]]
    if initialisation == "farthest":
        colours = rng.uniform(-1, 1, colours.shape)
        colours -= colours.mean(0)
    placed = Kernels(
        faces[picks],
        mesh.to_frame(faces[picks], barycentrics[picks]),
        np.zeros((count, SHAPE_WIDTH)),
        colours,
    )
    return replace(
        placed,
        shapes=fitter.problem.model.random_shapes(
            placed, spacing_of(count), settings.least_threshold, rng
        ),
    )


def split(fitter: Fitter, kernels: Kernels) -> Kernels:
    """Return two smaller kernels for each, moved apart along its long axis by the exponential map."""
    model = fitter.problem.model
    angles, distances, shapes = model.halves(kernels)
    vectors = distances[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    walks = [
        exponential_map(model.mesh, kernels.faces, kernels.points, sign * vectors, model.radial)
        for sign in (1, -1)
    ]
    first, second = (
        Kernels(
            walk.faces,
            walk.points,
            model.transported(shapes, walk),
            model.carried(kernels.colours, walk),
        )
        for walk in walks
    )
    return first + second


class PaperControl:
    def __init__(
        self,
        fitter: Fitter,
        density: DensitySettings,
        settings: PaperSettings,
        points_per_step: int,
    ) -> None:
        self._fitter = fitter
        self._settings = settings
        self._points_per_step = points_per_step
        steps, rebuilds = fitter.settings.steps, fitter.problem.rebuilds
        self._densify = rebuilds.nearest_rebuilds(DENSIFY_AT * steps if density.densify else ())
        self._prune = rebuilds.nearest_rebuilds(PRUNE_AT * steps if density.prune else ())

    def is_due(self, step: int) -> bool:
        return step in self._densify | self._prune

    def _sums(self, table: Table, batch: fused.Batch) -> fused.Usage:
        """Estimate each kernel's usage over a run.

        The paper sums over every step of a window. One large batch, scaled, estimates a run's.
        """
        scale = self._fitter.settings.steps * self._points_per_step / batch.points.shape[1]
        return fused.Usage(*(scale * column for column in fused.usage(table, batch)))

    def adjust(self, step: int, slack: float) -> None:
        """Rebuild, without slack because kernels are copied, and exchange some."""
        table, batch = self._fitter.large_batch(40)
        usage = self._sums(table, batch)
        loss = self._fitter.loss
        if isinstance(loss, SurfaceLoss):
            # Errors add up where the steps draw their points, which is more often where they are.
            drawn = loss.sampler.draw(1, ERROR_STEPS * self._points_per_step)[0][0]
            usage = usage._replace(error=self._sums(table, drawn).error)
        self._fitter.rebuild(0, lambda kernels: self._exchange(step, kernels, usage))

    def _exchange(self, step: int, kernels: Kernels, usage: fused.Usage) -> Exchange:
        settings, problem = self._settings, self._fitter.problem
        keep = np.ones(len(kernels), bool)
        if step in self._prune:
            keep = usage.hits >= settings.least_hits * usage.hits.max(initial=0)
            keep &= usage.energy * PRUNE_WINDOW >= settings.least_energy
        if step not in self._densify:
            return Exchange(keep)
        room = min(
            int(MAX_GROWTH * len(kernels)) + 1, problem.most_kernels - np.count_nonzero(keep)
        )
        errors = usage.error * DENSIFY_WINDOW * keep
        worst = np.argsort(-errors, kind="stable")[: max(room, 0)]
        worst = worst[errors[worst] > settings.densify_error]
        large = problem.model.extents(kernels.shapes[worst]) > settings.split_extent
        keep[worst[large]] = False
        return Exchange(keep, kernels[worst[~large]] + split(self._fitter, kernels[worst[large]]))
