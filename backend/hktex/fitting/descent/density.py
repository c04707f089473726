"""Density control by saliency: drop the kernels that change least, add others where the error is."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from hktex.fitting.devices.cpu import Residuals
from hktex.fitting.fitter import Exchange, Fitter
from hktex.kernels.model import OFFSET, Kernels
from hktex.shading.table import spacing_of
from hktex.utils.arrays import Array
from hktex.utils.parallel import together
from hktex.utils.settings import setting

# No kernel is spent on an error below this, a fifth of an 8-bit step.
NEGLIGIBLE_ERROR = (0.2 / 255) ** 2
GROWTH_ROUNDS = 18
SHEDDING_ROUNDS = 4  # since of neighbouring kernels only one goes at a time
SHEDDING_STEPS = 4  # after each round, in which the others close the gaps
SHEDDING_RATE = 0.6  # the factor on the learning rates of those steps


@dataclass(frozen=True)
class DensitySettings:
    """Density control"""

    initialisation: str = setting(
        "error", "where the first kernels go", "error", "farthest", "gradient"
    )
    initial_share: float = setting(
        0.3, "the part of the kernels that is there from the start", share=True
    )
    density_control: str = setting("worth", "by saliency, or as in the paper", "worth", "paper")
    densify: bool = setting(True, "whether kernels are added")
    prune: bool = setting(True, "whether kernels are dropped")
    growth_share: float = setting(0.29, "the part of the run in which the count grows", share=True)
    relocation_share: float = setting(
        0.75, "the part of the run in which kernels are moved", share=True
    )
    relocation: float = setting(0.055, "the largest part of the kernels that moves in a round")
    least_worth: float = setting(
        0.5, "the saliency, in shares of the error, under which a kernel moves"
    )
    new_size: float = setting(0.53, "a new kernel's size, against its neighbours' distance")
    new_contrast: float = setting(0.5, "the part of the error that a new kernel takes away")


def appraised(fitter: Fitter) -> tuple[Array, Residuals]:
    """Return each kernel's saliency, and the worst point of each packet.

    A point's neighbours would only make twins of its kernel.
    """
    problem = fitter.problem
    saliency, found = problem.device.survey(*fitter.large_batch(), NEGLIGIBLE_ERROR)
    if problem.spawn_mask is not None:
        found = found._replace(errors=found.errors * problem.spawn_mask[found.cells])
    return saliency, found


def _tree(places: Array) -> cKDTree:
    """Return a k-d tree of the kind that is quickest to build."""
    return cKDTree(places, 32, compact_nodes=False, balanced_tree=False)


def spared(fitter: Fitter, saliency: Array, least: float, most: int) -> Array:
    """Mark the kernels that stay when up to `most` of those with a saliency under `least` go.

    Overlapping kernels of one colour each look useless, so of neighbours only one goes at a time.
    """
    keep = np.ones(len(fitter), bool)
    weakest = np.flatnonzero(saliency < least)
    weakest = weakest[np.argsort(saliency[weakest], kind="stable")[:most]]
    if len(weakest):
        places = fitter.kernels[weakest].places(fitter.problem.model.mesh)
        radii = fitter.problem.model.step_units(fitter.kernels.shapes[weakest])[:, OFFSET].mean(1)
        distances, others = _tree(places).query(places, np.arange(1, min(12, len(weakest)) + 1))
        shielded = (others < np.arange(len(weakest))[:, None]) & (
            distances < 1.2 * (radii[:, None] + radii[others])
        )
        keep[weakest[~shielded.any(1)]] = False
    return keep


def _neighbour_distances(older: cKDTree, places: Array) -> Array:
    """Return the mean distance to the three nearest other kernels, new or old."""
    # SciPy's `workers` start new threads, and that hangs for good when memory has run out.
    to_old, to_new = together(
        lambda: older.query(places, [1, 2, 3])[0], lambda: _tree(places).query(places, [2, 3, 4])[0]
    )
    return np.sort(np.hstack([to_old, to_new]), 1)[:, :3].mean(1)


def new_kernels(
    fitter: Fitter,
    settings: DensitySettings,
    found: Residuals,
    count: int,
    rng: np.random.Generator,
    older: cKDTree | None = None,
) -> Kernels:
    """Return up to `count` kernels at points drawn by error, each sized by its neighbours."""
    mesh = fitter.problem.model.mesh
    count = min(count, int(np.count_nonzero(found.errors)))
    if count <= 0:
        return Kernels.none(found.colours.shape[1])
    picks = np.argpartition(-found.errors / rng.exponential(size=len(found.errors)), count - 1)[
        :count
    ]
    picks.sort()
    faces = found.faces[picks]
    barycentrics = found.barycentrics[picks].astype(np.float64)

    places = mesh.positions(faces, barycentrics) / mesh.scale
    distances = _neighbour_distances(older or _tree(fitter.kernels.places(mesh)), places)
    spacing = spacing_of(fitter.problem.most_kernels)
    radii = np.clip(
        settings.new_size * distances, 0.03 * spacing, 0.9 * fitter.settings.max_scale * spacing
    )
    points = mesh.to_frame(faces, barycentrics)
    shapes = fitter.problem.model.round_shapes(radii, rng.uniform(0, np.pi, count))
    limit = fitter.settings.colour_limit
    return Kernels(
        faces, points, shapes, (settings.new_contrast * found.colours[picks]).clip(-limit, limit)
    )


def relocate(
    fitter: Fitter, settings: DensitySettings, more: int, slack: float, rng: np.random.Generator
) -> None:
    """Rebuild, with the least useful kernels moved to where the error is, and `more` added."""
    problem = fitter.problem
    saliency, found = appraised(fitter)

    def staying() -> Array:
        least = settings.least_worth * fitter.error / problem.most_kernels * settings.prune
        movable = np.where(fitter.trainable.all(1), saliency, np.inf)
        return spared(fitter, movable, least, int(settings.relocation * len(fitter)))

    def exchange(kernels: Kernels) -> Exchange:
        keep, older = together(staying, lambda: _tree(kernels.places(problem.model.mesh)))
        count = (more + int((~keep).sum())) * settings.densify
        return Exchange(keep, new_kernels(fitter, settings, found, count, rng, older))

    fitter.rebuild(slack, exchange)


def shed(fitter: Fitter, count: int) -> None:
    """Drop the least salient kernels until about `count` are left."""
    for _ in range(SHEDDING_ROUNDS):
        if len(fitter) <= count:
            break
        saliency = fitter.problem.device.saliency(*fitter.large_batch())
        fitter.exchange(spared(fitter, saliency, np.inf, len(fitter) - count))
        for _ in range(SHEDDING_STEPS):
            fitter.step(SHEDDING_RATE, SHEDDING_RATE)


class SaliencyControl:
    """This control grows to the kernel count in even rounds, and moves the least useful kernels
    meanwhile.
    """

    def __init__(self, fitter: Fitter, settings: DensitySettings, rng: np.random.Generator) -> None:
        self._fitter = fitter
        self._settings = settings
        self._rng = rng
        steps, rebuilds = fitter.settings.steps, fitter.problem.rebuilds
        last = settings.growth_share * steps
        growth = np.linspace(0, last, GROWTH_ROUNDS + 1)[1:]
        interval = max(last / GROWTH_ROUNDS, 0.02 * steps)
        later = np.arange(last, settings.relocation_share * steps, interval)[1:]
        self._growth = rebuilds.nearest_rebuilds(growth)
        self._rounds = self._growth | rebuilds.nearest_rebuilds(later)

    def is_due(self, step: int) -> bool:
        return step in self._rounds

    def adjust(self, step: int, slack: float) -> None:
        """Rebuild, and exchange some kernels."""
        fitter = self._fitter
        rounds_left = max(sum(later >= step for later in self._growth), 1)
        more = (fitter.problem.most_kernels - len(fitter)) // rounds_left
        relocate(fitter, self._settings, more, slack, self._rng)
