"""The paper's initialisation and density control: prune by hits and energy, clone and split by
error.
"""

from dataclasses import replace

import numpy as np

from hktex.arrays import Array
from hktex.fitting.fitter import Fitter
from hktex.fitting.probes import batch_points, probe
from hktex.kernels.model import Kernels
from hktex.lanes import WIDTH
from hktex.parallel import compiled
from hktex.shading import fused
from hktex.shading.table import spacing_of
from hktex.surface.geodesics import exponential_map

OVERSAMPLING = 10
MAX_GROWTH = 0.4
# Shares of the run.
DENSIFY_AT, PRUNE_AT = np.arange(0.05, 0.7, 0.03), np.arange(0.2, 0.65, 0.1)
DENSIFY_WINDOW, PRUNE_WINDOW = 0.03, 0.1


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
    """Indices of `count` of the (n, 3) points, each as far as can be from those before."""
    picks = np.zeros(count, np.int64)
    _farthest(np.ascontiguousarray(points, np.float64), np.full(len(points), np.inf), picks)
    return picks


def initial_kernels(fitter: Fitter, count: int, rng: np.random.Generator) -> Kernels:
    """Evenly spread kernels of random colour; or half so and half on the source's gradients, in
    its colours.
    """
    mesh, settings = fitter.model.mesh, fitter.settings
    table, batch = probe(fitter, 4 * OVERSAMPLING)
    faces, barycentrics = batch_points(batch)
    on_gradients = count // 2 if settings.initialisation == "gradient" else 0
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
    if settings.initialisation == "farthest":
        colours = rng.uniform(-1, 1, colours.shape)
        colours -= colours.mean(0)
    placed = Kernels(
        faces[picks],
        mesh.to_frame(faces[picks], barycentrics[picks]),
        np.zeros((count, 4)),
        colours,
    )
    return replace(
        placed,
        shapes=fitter.model.random_shapes(placed, spacing_of(count), settings.least_threshold, rng),
    )


def split(fitter: Fitter, kernels: Kernels) -> Kernels:
    """Two smaller kernels for each, moved apart along its long axis by the exponential map."""
    model = fitter.model
    angles, distances, shapes = model.halves(kernels)
    vectors = distances[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    walks = [
        exponential_map(model.mesh, kernels.faces, kernels.points, sign * vectors, model.rings)
        for sign in (1, -1)
    ]
    first, second = (
        Kernels(walk.faces, walk.points, model.transported(shapes, walk), kernels.colours)
        for walk in walks
    )
    return first + second


class PaperControl:
    def __init__(self, fitter: Fitter, rng: np.random.Generator) -> None:
        self._fitter, settings = fitter, fitter.settings
        self._densify = (
            settings.on_rebuilds(DENSIFY_AT * settings.steps) if settings.densify else set()
        )
        self._prune = settings.on_rebuilds(PRUNE_AT * settings.steps) if settings.prune else set()

    def is_due(self, step: int) -> bool:
        return step in self._densify | self._prune

    def adjust(self, step: int, slack: float) -> None:
        """Settle the kernels, all the way because they are copied, and exchange some."""
        fitter, settings = self._fitter, self._fitter.settings
        table, batch = probe(fitter, 40)
        usage, kernels = fused.usage(table, batch), fitter.settle()
        # The paper sums over every step of a window. One large batch, scaled, estimates those sums.
        whole_run = settings.steps * settings.points_per_step() / batch.points.shape[1]
        keep, added = np.ones(len(fitter), bool), None
        if step in self._prune:
            keep = usage.hits >= settings.least_hits * usage.hits.max(initial=0)
            keep &= usage.energy * whole_run * PRUNE_WINDOW >= settings.least_energy
        if step in self._densify:
            room = min(int(MAX_GROWTH * len(fitter)) + 1, settings.kernels - np.count_nonzero(keep))
            errors = usage.error * whole_run * DENSIFY_WINDOW * keep
            worst = np.argsort(-errors, kind="stable")[: max(room, 0)]
            worst = worst[errors[worst] > settings.densify_error]
            large = fitter.model.extents(kernels.shapes[worst]) > settings.split_extent
            keep[worst[large]] = False
            added = kernels[worst[~large]] + split(fitter, kernels[worst[large]])
        fitter.exchange(keep, added)
