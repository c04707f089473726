"""Fit the meshes of a scene side by side, to one look or within one size."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hktex.codec.codes import BaseColours
from hktex.errors import HKTexError
from hktex.fitting.devices.choice import with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.options import FitOptions
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.quality.growth import GROWING_SHARE, Growth, SceneGrowth
from hktex.fitting.surface_fit import SurfaceFit, detail
from hktex.look.estimate import Points
from hktex.look.settings import LOOK
from hktex.look.viewing import Viewing
from hktex.progress import Reporter
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.memory import memory_errors
from hktex.utils.parallel import side_by_side

Result = TypeVar("Result")
# Before a fit has kernels, each face costs it about as much time as this many kernels will.
KERNELS_A_FACE = 0.2
LEAST_BYTES = 450  # of a file with a handful of kernels


class Finished(NamedTuple):
    texture: Texture
    # These are there for a fit by look, which can go on.
    fit: SurfaceFit | None = None
    pipeline: Pipeline | None = None


class Repair(NamedTuple):
    """What the check asks of one mesh."""

    drops: Array  # (F,) the factor by which each face's squared error must fall
    spots: Points  # that show a fault


class _Trial(NamedTuple):
    fit: SurfaceFit
    pipeline: Pipeline
    base_colours: BaseColours
    growth: Growth


class SceneFit:
    """A scene fit holds the fits of some meshes, each under a key of the caller's.

    `grow` is a short trial: after it, `face_bytes` tells what the kernels will take. The caller
    may then replace or remove meshes and grow again, and the others go on from where they were.
    """

    def __init__(self, device: Device) -> None:
        self._device = device
        # A GPU is kept busy by one fit.
        self._in_parallel = device.name == "cpu"
        self._parts: dict[Hashable, _Trial] = {}
        # This much of the picture has no error but the fits' own. Lossy images take the rest.
        self.picture_share = 1.0

    def _map(self, work: Callable[[Any], Any], items: list[Any], costs: list[float]) -> list[Any]:
        return side_by_side(work, items, costs) if self._in_parallel else list(map(work, items))

    def _begin(self, fit: SurfaceFit) -> _Trial:
        pipeline = fit.pipeline(self._device)
        fitter, base_colours = pipeline.begin(Reporter())
        return _Trial(fit, pipeline, base_colours, pipeline.growth(fitter))

    def set_meshes(self, fits: dict[Any, SurfaceFit]) -> None:
        """Let the scene consist of these fits by look. Those that it has already go on."""
        begun = {id(part.fit): part for part in self._parts.values()}
        new = [fit for fit in fits.values() if id(fit) not in begun]
        costs = [fit.plan.settings.kernels + KERNELS_A_FACE * fit.face_count for fit in new]
        begun |= {id(part.fit): part for part in self._map(self._begin, new, costs)}
        self._parts = {key: begun[id(fit)] for key, fit in fits.items()}

    def _growth(self) -> SceneGrowth:
        growths = [part.growth for part in self._parts.values()]
        return SceneGrowth(growths, self._in_parallel, self.picture_share)

    def grow(self, report: Reporter, most_bytes: dict[Any, float] | None = None) -> None:
        """Add the kernels that the look takes, but to a mesh in `most_bytes` no more than those."""
        if self._parts:
            limits = [(most_bytes or {}).get(key, np.inf) for key in self._parts]
            self._growth().grow(report, limits)

    def face_bytes(self, key: Hashable) -> Array:
        """Estimate the (F,) bytes of a mesh's kernels that each of its faces answers for."""
        part = self._parts[key]
        kernels = part.growth.fitter.kernels
        shares = part.pipeline.instancing.face_shares(kernels.faces)
        return shares * len(kernels) * part.growth.criterion.kernel_bytes

    def _finish(self, part: _Trial) -> Finished:
        growth = part.growth
        texture = part.pipeline.quantised(growth.fitter, growth.settings, part.base_colours)
        part.fit.add_report(texture, self._device)
        return Finished(texture, part.fit, part.pipeline)

    def finish(self, report: Reporter) -> dict[Any, Finished]:
        """Settle and round the fits. The scene is then empty."""
        if not self._parts:
            return {}
        growth = self._growth()
        growth.grow(Reporter())
        growth.settle(report.part(0, 0.82))
        report("Compressing", 0.82)
        parts, self._parts = self._parts, {}
        costs = [
            len(one.growth.fitter) + KERNELS_A_FACE * one.fit.face_count for one in parts.values()
        ]
        return dict(zip(parts, self._map(self._finish, [*parts.values()], costs), strict=True))


def on_best_device(fits: dict[Any, SurfaceFit], work: Callable[[SceneFit], Result]) -> Result:
    """Call `work` with an empty scene, on the device that suits the largest of these fits."""
    largest = max(fits.values(), key=lambda fit: fit.plan.settings.kernels, default=None)
    device = Device() if largest is None else largest.choose_device()
    with memory_errors():
        return with_fallback(device, lambda chosen: work(SceneFit(chosen)))


def fit_to_look(fits: dict[Any, SurfaceFit], report: Reporter) -> dict[Any, Finished]:
    """Run fits by look side by side, and return their results under the same keys."""

    def work(scene: SceneFit) -> dict[Any, Finished]:
        report("Preparing", 0)
        scene.set_meshes(fits)
        scene.grow(report.part(0, GROWING_SHARE))
        return scene.finish(report.part(GROWING_SHARE, 1))

    return on_best_device(fits, work)


def repair(finished: dict[Any, Finished], repairs: dict[Any, Repair]) -> dict[Any, Finished]:
    """Return the fits, with more kernels in those that have a repair and can go on."""

    def work(key: Hashable) -> Finished:
        texture, fit, pipeline = finished[key]
        assert fit is not None and pipeline is not None
        drops, spots = repairs[key]
        if len(spots[0]) and texture.kernels < LOOK.few_kernels:
            # Among so few, mending one spot opens another, and twice as many cost little.
            drops = np.maximum(drops, 2)
        texture = pipeline.repaired(texture, drops, spots)
        fit.add_report(texture, pipeline.device)
        return Finished(texture, fit, pipeline)

    keys = [key for key in repairs if key in finished and finished[key].pipeline is not None]
    pipelines = [finished[key].pipeline for key in keys]
    with memory_errors():
        if any(one is not None and one.device.name != "cpu" for one in pipelines):
            return finished | {key: work(key) for key in keys}
        costs = [finished[key].texture.kernels + 1000 for key in keys]
        return finished | dict(zip(keys, side_by_side(work, keys, costs), strict=True))


def fit_in_turns(
    sources: dict[Any, SourceModel],
    requests: dict[Any, FitOptions],
    limits: FitOptions,
    pyramids: Pyramids,
    report: Reporter,
) -> dict[Any, Finished]:
    """Fit one mesh after another, each in its share of the bytes and kernels that `limits` leave.

    Twice the bytes halve an error, so the total is least if each mesh's share goes by its area and
    the root of its error.
    """
    room, kernels = limits.max_bytes, limits.kernels
    if room is not None and room < LEAST_BYTES * len(sources):
        least = LEAST_BYTES * len(sources) / 1000
        raise HKTexError(f"These {len(sources)} objects need {least:g} KB at least.")
    needs = dict.fromkeys(sources, 1.0)
    for key in sources if len(sources) > 1 else ():
        share = (requests[key].viewing or Viewing()).area_share
        needs[key] = share * detail(sources[key], requests[key], pyramids) ** 0.5 + 1e-12
    total, done = sum(needs.values()), 0.0
    finished = {}
    for key, source in sources.items():
        request = requests[key]
        part = needs[key] / sum(needs.values())
        if room is not None:
            spare = room - LEAST_BYTES * len(needs)
            request = replace(request, max_bytes=LEAST_BYTES + int(spare * part))
        if kernels is not None:
            request = replace(request, kernels=1 + max(int((kernels - len(needs)) * part), 0))
        share = needs.pop(key) / total
        fit = SurfaceFit.of_source(source, request, pyramids)
        texture = fit.run(report.part(done, done + share))
        finished[key] = Finished(texture)
        done += share
        room = None if room is None else room - len(texture.to_bytes())
        kernels = None if kernels is None else kernels - texture.kernels
    return finished
