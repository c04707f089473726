"""Density control by worth: drop the kernels that change least, add new ones where the error is."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hktex.arrays import Array
from hktex.fitting.fitter import Fitter
from hktex.fitting.probes import probe, source_places
from hktex.kernels.model import Kernels
from hktex.lanes import WIDTH
from hktex.shading import fused
from hktex.shading.fused import Batch
from hktex.shading.table import Table, spacing_of

# No kernel is spent on an error below this, a fifth of an 8-bit step.
NEGLIGIBLE_ERROR = (0.2 / 255) ** 2
GROWTH_ROUNDS = 18


class Residuals(NamedTuple):
    """The worst point of each packet of a probe."""

    faces: Array
    barycentrics: Array
    errors: Array  # of the whole packet, weighted
    colours: Array  # of a kernel that would remove the error at its centre


def residuals(table: Table, batch: Batch, nursery: Array) -> Residuals:
    values, coverage = fused.packet_values(table, batch)
    gaps = (batch.targets - values) * (batch.weights > 0)
    squares, weights = (batch.weights * gaps * gaps).sum(0), batch.weights.max(0) * len(gaps)
    # One point a packet at most: its neighbours would only make twins.
    errors = np.where(squares > NEGLIGIBLE_ERROR * weights, squares, 0).reshape(-1, WIDTH)
    worst = np.arange(0, len(coverage), WIDTH) + errors.argmax(1)
    blend = values.T[worst] - table.coefficients.bases[table.face_base[batch.faces]]
    coverage, (second, third) = coverage[worst, None], batch.points[:, worst]
    colours = (blend + gaps.T[worst]) * (coverage + 1) - blend * np.maximum(coverage, 1)
    barycentrics = np.stack([1 - second - third, second, third], 1)
    return Residuals(batch.faces, barycentrics, errors.sum(1) * nursery[batch.cells], colours)


def spared(fitter: Fitter, worth: Array, least: float, most: int) -> Array:
    """Mark the kernels that stay when up to `most` of those worth under `least` go.

    Overlapping kernels of one colour each look useless, so of neighbours only one goes at a time.
    """
    keep, weakest = np.ones(len(fitter), bool), np.argsort(worth, kind="stable")[:most]
    weakest = weakest[worth[weakest] < least]
    if len(weakest):
        places = source_places(fitter)[weakest]
        radii = fitter.model.step_units(fitter.kernels.shapes[weakest])[:, :2].mean(1)
        distances, others = cKDTree(places).query(places, np.arange(1, min(12, len(weakest)) + 1))
        shielded = (others < np.arange(len(weakest))[:, None]) & (
            distances < 1.2 * (radii[:, None] + radii[others])
        )
        keep[weakest[~shielded.any(1)]] = False
    return keep


def new_kernels(fitter: Fitter, found: Residuals, count: int, rng: np.random.Generator) -> Kernels:
    """Up to `count` kernels at points drawn by error, each sized by its neighbours."""
    mesh, settings = fitter.model.mesh, fitter.settings
    count = min(count, int(np.count_nonzero(found.errors)))
    if count <= 0:
        return Kernels.none(found.colours.shape[1])
    picks = np.argsort(-found.errors / rng.exponential(size=len(found.errors)))[:count]
    faces, barycentrics = found.faces[picks], found.barycentrics[picks].astype(np.float64)

    places = mesh.positions(faces, barycentrics) / mesh.scale
    distances, _ = cKDTree(np.concatenate([source_places(fitter), places])).query(places, [2, 3, 4])
    spacing = spacing_of(settings.kernels)
    radii = np.clip(
        settings.new_size * distances.mean(1), 0.03 * spacing, 0.9 * settings.max_scale * spacing
    )
    points = mesh.to_frame(faces, barycentrics)
    shapes = fitter.model.round_shapes(radii, rng.uniform(0, np.pi, count))
    limit = settings.colour_limit
    return Kernels(
        faces, points, shapes, (settings.new_contrast * found.colours[picks]).clip(-limit, limit)
    )


class WorthControl:
    """Grows to the kernel count in even rounds, and moves the least useful kernels meanwhile."""

    def __init__(self, fitter: Fitter, rng: np.random.Generator) -> None:
        self._fitter, self._rng = fitter, rng
        settings = fitter.settings
        last = settings.growth_share * settings.steps
        rounds = np.linspace(0, last, GROWTH_ROUNDS + 1)[1:]
        later = np.arange(
            last,
            settings.relocation_share * settings.steps,
            max(last / GROWTH_ROUNDS, 0.02 * settings.steps),
        )[1:]
        self._growth = settings.on_rebuilds(rounds)
        self._rounds = self._growth | settings.on_rebuilds(later)

    def is_due(self, step: int) -> bool:
        return step in self._rounds

    def adjust(self, step: int, slack: float) -> None:
        """Settle the kernels, and exchange some."""
        fitter, settings = self._fitter, self._fitter.settings
        table, batch = probe(fitter)
        fitter.settle(slack)
        keep = np.ones(len(fitter), bool)
        if settings.prune:
            worth = np.where(fitter.free.all(1), fused.usage(table, batch).worth, np.inf)
            least = settings.least_worth * fitter.target.error / settings.kernels
            keep = spared(fitter, worth, least, int(settings.relocation * len(fitter)))
        added = None
        if settings.densify:
            rounds_left = max(sum(later >= step for later in self._growth), 1)
            count = (settings.kernels - len(fitter)) // rounds_left + int((~keep).sum())
            added = new_kernels(fitter, residuals(table, batch, fitter.nursery), count, self._rng)
        fitter.exchange(keep, added)
