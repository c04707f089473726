"""Fit the meshes of a scene side by side, to one look and at one price for a byte."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hktex.codec.codes import BaseColours
from hktex.fitting.devices.choice import with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.quality.growth import GROWING_SHARE, Growth, SceneGrowth
from hktex.fitting.surface_fit import SurfaceFit
from hktex.progress import Reporter
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.memory import memory_errors
from hktex.utils.parallel import side_by_side

Result = TypeVar("Result")
# Before a fit has kernels, each face costs it about as much time as this many kernels will.
KERNELS_A_FACE = 0.2


class _Part(NamedTuple):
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
        self._parts: dict[Hashable, _Part] = {}
        # This much of the picture has no error but the fits' own. Lossy images take the rest.
        self.picture_share = 1.0

    def _map(self, work: Callable[[Any], Any], items: list[Any], costs: list[float]) -> list[Any]:
        return side_by_side(work, items, costs) if self._in_parallel else list(map(work, items))

    def _begin(self, fit: SurfaceFit) -> _Part:
        pipeline = fit.pipeline(self._device)
        fitter, base_colours = pipeline.begin(Reporter())
        return _Part(fit, pipeline, base_colours, pipeline.growth(fitter))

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

    def _finish(self, part: _Part) -> Texture:
        growth = part.growth
        texture = part.pipeline.quantised(growth.fitter, growth.settings, part.base_colours)
        return part.fit.judged(part.fit.measured(texture, self._device))

    def finish(self, report: Reporter) -> dict[Any, Texture]:
        """Settle and round the fits, and return their textures."""
        if not self._parts:
            return {}
        growth = self._growth()
        growth.grow(Reporter())
        growth.settle(report.part(0, 0.82))
        report("Compressing", 0.82)
        parts = list(self._parts.values())
        costs = [len(part.growth.fitter) + KERNELS_A_FACE * part.fit.face_count for part in parts]
        return dict(zip(self._parts, self._map(self._finish, parts, costs), strict=True))


def on_best_device(fits: dict[Any, SurfaceFit], work: Callable[[SceneFit], Result]) -> Result:
    """Call `work` with an empty scene, on the device that suits the largest of these fits."""
    largest = max(fits.values(), key=lambda fit: fit.plan.settings.kernels)
    with memory_errors():
        return with_fallback(largest.choose_device(), lambda device: work(SceneFit(device)))


def fit_scene(fits: dict[Any, SurfaceFit], report: Reporter) -> dict[Any, Texture]:
    """Run fits by look side by side, and return their textures under the same keys."""

    def work(scene: SceneFit) -> dict[Any, Texture]:
        report("Preparing", 0)
        scene.set_meshes(fits)
        scene.grow(report.part(0, GROWING_SHARE))
        return scene.finish(report.part(GROWING_SHARE, 1))

    return on_best_device(fits, work) if fits else {}


def scene_psnr(fits: list[SurfaceFit], textures: list[Texture]) -> float:
    """Estimate the PSNR of a lit picture of a scene, from the textures of its fits, in dB."""
    weights = np.array([fit.probes.weight for fit in fits if fit.probes is not None])
    errors = [10 ** (-(texture.report.look_psnr or 0) / 10) for texture in textures]
    return psnr(float(weights @ errors / max(weights.sum(), 1)))
