"""One pass from a goal to a texture: ground, kernels, optimisation, rounding and file."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from hktex.arrays import Array
from hktex.errors import HKTexError
from hktex.fitting.devices import Device
from hktex.fitting.fitter import Fitter
from hktex.fitting.goal import Goal
from hktex.fitting.ground import choose_ground, find_cuts
from hktex.fitting.loop import optimise
from hktex.fitting.pool import PoolSampler
from hktex.fitting.probes import source_places
from hktex.fitting.rounding import Budget, Rounder
from hktex.fitting.sampling import CellSampler
from hktex.fitting.settings import Settings
from hktex.fitting.targets import SurfaceTarget
from hktex.formats.container import Header
from hktex.kernels.codes import Ground, KernelCodes, decode_kernels, face_bases
from hktex.kernels.model import KernelModel, Kernels
from hktex.kernels.registry import make_model
from hktex.progress import Reporter
from hktex.shading.table import CELL_SIZE, spacing_of
from hktex.surface.grid import cell_centres, make_grid
from hktex.surface.repeats import Repeats
from hktex.texture import PROBES, Texture, decode, encode, probe_values

# In kernel spacings from the paint: where a retouch may change and add kernels, and what it watches.
RETOUCH_FREE, RETOUCH_WATCHED = 0.6, 6.0
RETOUCH_SCALE, RETOUCH_STEPS = 0.6, 300
# Kernels added for each cube, one spacing wide, that has paint in it.
RETOUCH_DENSITY = 4
# The most that one probe value adds to the compressed header.
PROBE_BYTES = 4


@dataclass(frozen=True)
class Session:
    """`goal` is on the core of `repeats`."""

    goal: Goal
    repeats: Repeats
    header: Header
    settings: Settings
    device: Device
    rng: np.random.Generator
    max_bytes: int | None = None
    spend_bytes: bool = False

    def _fitter(self, model: KernelModel, ground: Ground) -> tuple[Fitter, CellSampler]:
        settings = self.settings
        grid = make_grid(model.mesh, CELL_SIZE * spacing_of(settings.kernels))
        sampler = CellSampler(
            self.goal,
            grid,
            settings.uniform_share if settings.sampling == "cells" else 1.0,
            self.rng,
        )
        pool = (
            PoolSampler(sampler, settings.pool_size, self.rng)
            if settings.sampling == "pool"
            else None
        )
        target = SurfaceTarget(
            pool or sampler, settings.points_per_step(), settings.batch_uses, self.device
        )
        face_base = face_bases(model.rings, ground.patches)
        return Fitter(
            model, grid, face_base, ground.values(), target, settings, self.device
        ), sampler

    def _finish(
        self, fitter: Fitter, ground: Ground, kept: KernelCodes | None, report: Reporter
    ) -> Texture:
        model, budget = fitter.model, None
        header, probed = replace(self.header, probes=[]), model.name == "spectral"
        if self.max_bytes is not None:
            room = self.max_bytes - probed * PROBE_BYTES * PROBES * self.goal.width
            budget = Budget(
                room,
                lambda codes, own: len(encode(header, self.repeats, model, own, codes)),
                self.spend_bytes,
            )
        optimise(fitter, self.rng, report.part(0, 0.88))
        report("Compressing", 0.88)
        rounder = Rounder(fitter, ground, kept, budget, self.rng)
        codes = rounder.run()
        data = encode(header, self.repeats, model, rounder.ground, codes)
        if probed and len(codes):
            probes = (
                probe_values(decode(data, self.repeats.mesh, "The fit", model))
                .astype(float)
                .round(3)
                .tolist()
            )
            data = encode(
                replace(header, probes=probes), self.repeats, model, rounder.ground, codes
            )
        if self.max_bytes is not None and len(data) > self.max_bytes:
            raise HKTexError(
                f"This texture needs {len(data):,} bytes at least. Allow a larger size."
            )
        return decode(data, self.repeats.mesh, "The fit", model)

    def begin(self, report: Reporter) -> tuple[Fitter, Ground]:
        """Choose the model and the ground. The fitter has no kernels yet."""
        goal, settings, name = self.goal, self.settings, self.header.model
        report("Preparing", 0)
        cuts = find_cuts(goal, settings.kernels, settings.cut_contrast if name == "local" else 0)
        try:
            model = make_model(
                name,
                self.repeats,
                cuts,
                settings.model_options(name, goal.mesh.welded_count),
                report,
            )
        except ValueError as error:
            raise HKTexError(f"A setting is out of range: {error}.") from error
        ground = choose_ground(goal, cuts, model.rings, settings.kernels, self.rng)
        return self._fitter(model, ground)[0], ground

    def fresh(self, report: Reporter) -> Texture:
        """Fit from nothing."""
        preparing = 0.4 if self.header.model == "spectral" else 0.02
        fitter, ground = self.begin(report.part(0, preparing))
        return self._finish(fitter, ground, None, report.part(preparing, 1))

    def continued(
        self, model: KernelModel, ground: Ground, kernels: Kernels, report: Reporter
    ) -> Texture:
        """Fit on from existing kernels, all of which may change."""
        fitter, _ = self._fitter(model, ground)
        fitter.adopt(kernels, np.ones(len(kernels), bool))
        return self._finish(fitter, ground, None, report)

    def retouched(
        self, texture: Texture, faces: Array, barycentrics: Array, report: Reporter
    ) -> Texture:
        """Fit on near the painted points; every other kernel keeps its exact codes."""
        if len(faces) == 0:
            raise HKTexError("Nothing was painted, so there is nothing to refit.")
        model, mesh, spacing = (
            texture.kernel_model,
            self.goal.mesh,
            spacing_of(self.settings.kernels),
        )
        painted = mesh.positions(*self.repeats.to_core(faces, barycentrics)) / mesh.scale
        patches = len(np.unique(np.floor(painted / spacing), axis=0))
        count = max(self.settings.kernels, texture.kernels + RETOUCH_DENSITY * patches + 20)
        settings = replace(
            self.settings,
            kernels=count,
            max_scale=RETOUCH_SCALE,
            batch=self.settings.batch // 2,
            steps=RETOUCH_STEPS,
            rebuild_every=20,
            rounding_steps=15,
        )
        near = replace(self, settings=settings)
        fitter, sampler = near._fitter(model, texture.ground)
        fitter.kernels = kernels = decode_kernels(model, texture.codes)
        paint = cKDTree(painted)

        def within(places: Array, spacings: float) -> Array:
            return np.isfinite(paint.query(places, distance_upper_bound=spacings * spacing)[0])

        small = model.step_units(kernels.shapes)[:, :2].max(1, initial=0) <= RETOUCH_SCALE * spacing
        fitter.adopt(kernels, small & within(source_places(fitter), RETOUCH_FREE))
        fitter.bases_free = False
        centres = mesh.positions(*cell_centres(fitter.grid, sampler.cells)) / mesh.scale
        fitter.nursery = within(centres, RETOUCH_FREE)
        sampler.restrict(within(centres, RETOUCH_WATCHED))
        return near._finish(fitter, texture.ground, texture.codes, report)
