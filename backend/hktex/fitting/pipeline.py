"""One pass from a source field to a texture: seams, base colours, descent and quantisation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from hktex.codec.codes import BaseColours, face_bases
from hktex.codec.container import Header
from hktex.codec.sketch import SKETCH_BYTES
from hktex.errors import HKTexError
from hktex.fitting.descent.sampling import CellSampler
from hktex.fitting.devices.cpu import Device
from hktex.fitting.fitter import Fitter, Problem, Start
from hktex.fitting.instancing.choice import Shared, choose_instancing
from hktex.fitting.loop import optimise
from hktex.fitting.losses import SurfaceLoss
from hktex.fitting.options import Plan
from hktex.fitting.paper.pool import PoolSampler
from hktex.fitting.quality.growth import GROWING_SHARE, Growth, LookCriterion, SceneGrowth
from hktex.fitting.quantisation.quantiser import Budget, Quantised, Quantiser
from hktex.fitting.seams import choose_base_colours, find_seams
from hktex.fitting.settings import Settings
from hktex.kernels.model import OFFSET, KernelModel, Kernels, Recipe
from hktex.kernels.registry import model_class
from hktex.look.estimate import Points
from hktex.look.source_field import ColourFunction, SourceField
from hktex.look.targets import squared_error
from hktex.progress import Reporter
from hktex.shading.table import CELL_SIZE, spacing_of
from hktex.surface.grading import graded
from hktex.surface.grid import cell_centres, make_grid
from hktex.surface.instancing import Instancing
from hktex.texture import PROBES, Texture, encode, finished
from hktex.utils.arrays import Array

RETOUCH_FREE = 0.6  # kernel spacings from the paint within which kernels may change
RETOUCH_WATCHED = 6.0  # kernel spacings from the paint within which the error counts
RETOUCH_SCALE = 0.6  # the largest kernel that may change, in kernel spacings
RETOUCH_STEPS = 300
# Kernels added for each cube, one spacing wide, that has paint in it.
RETOUCH_DENSITY = 4
# The most that one probe value adds to the compressed header.
PROBE_BYTES = 4
SOLVING_SHARE = 0.4  # of the progress bar, for building a model with a basis
PREPARING_SHARE = 0.02  # of the progress bar, for building one without
TRIAL_KERNELS = 4000  # the most in a trial fit
TRIAL_STEPS = 300  # a trial of 100 steps was seen to rank its options wrongly


@dataclass(frozen=True)
class Pipeline:
    """A pipeline holds all that one fit needs. `field` is on the prototypes of `instancing`."""

    field: SourceField
    instancing: Instancing
    header: Header
    settings: Settings
    device: Device
    rng: np.random.Generator
    max_bytes: int | None = None
    spend_bytes: bool = False
    criterion: LookCriterion | None = None
    even_cells: bool = False  # for a fit whose table a renderer will read

    @staticmethod
    def planned(
        field: SourceField, header: Header, plan: Plan, device: Device, rng: np.random.Generator
    ) -> "Pipeline":
        """Return the pipeline that follows a plan on a whole mesh, with no faces shared yet."""
        limits = plan.max_bytes, plan.spends_bytes, plan.criterion
        instancing = Instancing.none(field.mesh)
        return Pipeline(field, instancing, header, plan.settings, device, rng, *limits)

    @property
    def _grades_cells(self) -> bool:
        is_plain = (
            not model_class(self.header.model).has_basis and self.settings.points.sampling != "pool"
        )
        return is_plain and self.device.takes_graded_cells and not self.even_cells

    def _sampler(self, kernels: Kernels | None = None) -> CellSampler:
        """Return a sampler on cells for the settings' count, which follow any given kernels."""
        points = self.settings.points
        grid = make_grid(self.field.mesh, CELL_SIZE * spacing_of(self.settings.kernels))
        if kernels is not None and len(kernels) and self._grades_cells:
            grid = graded(grid, *kernels.surface_points(self.field.mesh))
        uniform_share = points.uniform_share if points.sampling == "cells" else 1.0
        field = replace(self.field, clamps=points.clamped_loss)
        return self.device.sampler(field, grid, uniform_share, self.rng)

    def _problem(
        self,
        model: KernelModel,
        face_base: Array,
        sampler: CellSampler,
        spawn_mask: Array | None = None,
    ) -> tuple[Problem, SurfaceLoss]:
        settings, points = self.settings, self.settings.points
        pool = PoolSampler(sampler, points, self.rng) if points.sampling == "pool" else None
        loss = SurfaceLoss(
            pool or sampler, settings.points_per_step(), points.batch_uses, self.device
        )
        # A retouch's mask is of the cells as they are.
        may_regrid = self._grades_cells and spawn_mask is None
        problem = Problem(
            model,
            sampler.grid,
            face_base,
            self.device,
            settings.kernels,
            settings.rebuilds,
            spawn_mask,
            partial(self._resize, settings=settings) if may_regrid else None,
        )
        return problem, loss

    def _fitter(
        self,
        model: KernelModel,
        base_colours: BaseColours,
        sampler: CellSampler,
        kernels: Kernels | None = None,
        movable: Array | None = None,
        spawn_mask: Array | None = None,
    ) -> Fitter:
        problem, loss = self._problem(
            model, face_bases(model.radial, base_colours.patches), sampler, spawn_mask
        )
        return Fitter(
            problem, Start(base_colours.values(), kernels, movable), loss, self.settings.optimiser
        )

    def _resize(self, fitter: Fitter, settings: Settings) -> None:
        larger = replace(self, settings=settings)
        old = fitter.problem
        sampler = larger._sampler(fitter.kernels)
        if isinstance(fitter.loss, SurfaceLoss) and isinstance(fitter.loss.sampler, CellSampler):
            sampler.learn_from(fitter.loss.sampler)
        problem, loss = larger._problem(old.model, old.face_base, sampler)
        loss.start_at(fitter.error)
        fitter.move_to(problem, loss, settings.optimiser)

    def growth(self, fitter: Fitter) -> Growth:
        """Place the first kernels of a fit by look, and return what will grow it."""
        assert self.criterion is not None
        settings = self.settings.sized(fitter.problem.most_kernels)
        growth = Growth(fitter, settings, self.criterion, self.instancing, self._resize, self.rng)
        growth.begin()
        return growth

    def train(self, fitter: Fitter, report: Reporter) -> Settings:
        """Fit to the count, or alone to the look. Return the settings with which that ended."""
        if self.criterion is None:
            optimise(fitter, self.settings, self.rng, report)
            return self.settings
        growth = self.growth(fitter)
        scene = SceneGrowth([growth])
        scene.grow(report.part(0, GROWING_SHARE))
        scene.settle(report.part(GROWING_SHARE, 1))
        return growth.settings

    def _finish(
        self, fitter: Fitter, base_colours: BaseColours, kept: Quantised | None, report: Reporter
    ) -> Texture:
        settings = self.train(fitter, report.part(0, 0.88))
        report("Compressing", 0.88)
        return self.quantised(fitter, settings, base_colours, kept)

    def quantised(
        self,
        fitter: Fitter,
        settings: Settings,
        base_colours: BaseColours,
        kept: Quantised | None = None,
    ) -> Texture:
        """Round a trained fit, within any size limit, and return its texture."""
        model = fitter.problem.model
        proofs = SKETCH_BYTES + model.has_basis * PROBE_BYTES * PROBES * self.field.width

        def weigh(parts: Quantised) -> int:
            header = replace(self.header, basis=parts.basis)
            data = encode(header, self.instancing, model, parts.base_colours, parts.codes)
            return len(data) + proofs * bool(parts.codes)

        budget = None if self.max_bytes is None else Budget(self.max_bytes, weigh, self.spend_bytes)
        weights = self.field.channel_weights()
        quantiser = Quantiser(
            fitter, settings.quantisation, base_colours, weights, kept, budget, self.rng
        )
        # The paper prunes by its own rule alone.
        prunes = settings.density.prune and settings.density.density_control != "paper"
        base_colours, codes, basis = quantiser.run(prunes)
        texture = finished(
            replace(self.header, basis=basis), self.instancing, model, base_colours, codes
        )
        if self.max_bytes is not None and (size := len(texture.to_bytes())) > self.max_bytes:
            raise HKTexError(f"This texture needs {size:,} bytes at least. Allow a larger size.")
        return texture

    def with_instancing(self) -> "Pipeline":
        """Return a pipeline in which repeated faces share kernels, wherever that saves bytes."""
        kind = model_class(self.header.model)
        settings = self.settings
        each = settings.kernel_bytes(self.field.width)
        instancing, field = choose_instancing(
            self.field, kind, settings.instancing, settings.kernels, each, self.trial
        )
        return replace(self, field=field, instancing=instancing)

    def begin(self, report: Reporter) -> tuple[Fitter, BaseColours]:
        """Choose the model and the base colours. The fitter has no kernels yet."""
        field, settings = self.field, self.settings
        kind = model_class(self.header.model)
        report("Preparing", 0)
        seams = find_seams(
            field, settings.kernels, settings.seams.cut_contrast * kind.supports_seams
        )
        options = {}
        if kind.has_basis:
            options = settings.spectral.options(settings.kernels, field.mesh.welded_count)
        try:
            model = kind.build(self.instancing, seams, Recipe(options, field.vectors), report)
        except ValueError as error:
            raise HKTexError(f"A setting is out of range: {error}.") from error
        base_colours = choose_base_colours(field, seams, model.radial, settings.kernels, self.rng)
        first = self
        if self.criterion is not None:
            first = replace(self, settings=settings.sized(self.criterion.least_kernels))
        return first._fitter(model, base_colours, first._sampler()), base_colours

    def trial(self, shared: Shared) -> ColourFunction:
        """Return the values of a short, small fit on other prototypes."""
        settings = self.settings.sized(min(self.settings.kernels, TRIAL_KERNELS))
        settings = settings.changed(steps=min(settings.optimiser.steps, TRIAL_STEPS))
        rng = np.random.default_rng(0)
        short = Pipeline(shared.field, shared.instancing, self.header, settings, self.device, rng)
        fitter, _ = short.begin(Reporter())
        optimise(fitter, settings, rng, Reporter())
        return fitter.shown()

    def fresh(self, report: Reporter) -> Texture:
        """Fit from nothing."""
        preparing = SOLVING_SHARE if model_class(self.header.model).has_basis else PREPARING_SHARE
        fitter, base_colours = self.begin(report.part(0, preparing))
        return self._finish(fitter, base_colours, None, report.part(preparing, 1))

    def continued(
        self, model: KernelModel, base_colours: BaseColours, kernels: Kernels, report: Reporter
    ) -> Texture:
        """Fit on from existing kernels, all of which may change."""
        fitter = self._fitter(model, base_colours, self._sampler(kernels), kernels)
        return self._finish(fitter, base_colours, None, report)

    def repaired(self, texture: Texture, drops: Array, spots: Points) -> Texture:
        """Fit a texture of this pipeline on, until each face's error has fallen by its (F,) factor.

        `spots` are points that get particular care.
        """
        assert self.criterion is not None and self.field.importance is not None
        self.criterion.probes.ask_for(drops, texture.sample_all, squared_error(self.criterion.psnr))
        mesh = self.instancing.mesh
        faces, barycentrics = mesh.random_points(20 * texture.kernels, self.rng)
        faces = np.r_[faces, np.arange(len(mesh.faces))]
        barycentrics = np.r_[barycentrics, np.full((len(mesh.faces), 3), 1 / 3)]
        rows = self.instancing.to_prototypes(faces, barycentrics)[0]
        factors = np.ones(len(self.field.mesh.faces))
        np.maximum.at(factors, rows, drops[faces])
        field = replace(self.field, importance=self.field.importance * factors)
        settings = self.settings.sized(max(texture.kernels, self.criterion.least_kernels))
        again = replace(self, field=field, settings=settings)

        kernels = texture.decoded()
        model, base_colours = texture.kernel_model, texture.base_colours
        fitter = again._fitter(model, base_colours, again._sampler(kernels), kernels)
        growth = Growth(fitter, settings, self.criterion, self.instancing, again._resize, self.rng)
        share = float(np.mean(factors[kernels.faces] > 1)) if len(kernels) else 1.0
        growth.repair(share, self.instancing.to_prototypes(*spots))
        return again.quantised(fitter, growth.settings, base_colours)

    def retouched(
        self,
        texture: Texture,
        faces: Array,
        barycentrics: Array,
        report: Reporter,
        most_kernels: int | None = None,
    ) -> Texture:
        """Fit on near the painted points; every other kernel keeps its exact codes."""
        if len(faces) == 0:
            raise HKTexError("Nothing was painted, so there is nothing to refit.")
        model = texture.kernel_model
        mesh = self.field.mesh
        spacing = spacing_of(self.settings.kernels)
        on_surface = ~self.instancing.on_sheet[faces]
        shown = self.instancing.to_prototypes(faces[on_surface], barycentrics[on_surface])
        painted = mesh.positions(*shown) / mesh.scale
        patches = len(np.unique(np.floor(painted / spacing), axis=0))
        count = max(self.settings.kernels, texture.kernels + RETOUCH_DENSITY * patches + 20)
        count = min(count, most_kernels or count)
        settings = replace(self.settings.sized(1), following=()).changed(
            kernels=count,
            max_scale=RETOUCH_SCALE,
            batch=self.settings.sized(1).points.batch // 2,
            steps=RETOUCH_STEPS,
            rebuild_every=20,
            rounding_steps=15,
        )
        near = replace(self, settings=settings)
        paint = cKDTree(painted)

        def within(places: Array, spacings: float) -> Array:
            return np.isfinite(paint.query(places, distance_upper_bound=spacings * spacing)[0])

        kernels = texture.decoded()
        sizes = model.step_units(kernels.shapes)[:, OFFSET].max(1, initial=0)
        movable = (sizes <= RETOUCH_SCALE * spacing) & within(kernels.places(mesh), RETOUCH_FREE)
        sampler = near._sampler()
        centres = mesh.positions(*cell_centres(sampler.grid, sampler.cells)) / mesh.scale
        sampler.restrict(within(centres, RETOUCH_WATCHED))
        spawn_mask = within(centres, RETOUCH_FREE)
        fitter = near._fitter(model, texture.base_colours, sampler, kernels, movable, spawn_mask)
        kept = Quantised(texture.base_colours, texture.codes, texture.header.basis)
        return near._finish(fitter, texture.base_colours, kept, report)
