"""Fit a texture from pictures.

The pictures are aligned and fused on the surface, and kernels are fitted to that. Steps on the
pictures' own pixels then undo the blur of the fusion, through the renderer if there is a light.
Last, what no camera saw takes its neighbours' colour, and the result is quantised.
"""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hktex.codec.container import Header
from hktex.codec.fingerprint import fingerprint
from hktex.errors import HKTexError
from hktex.fitting.descent.sampling import BATCH_KERNELS
from hktex.fitting.devices.choice import choose_device, with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.fitter import Fitter, Start
from hktex.fitting.loop import optimise
from hktex.fitting.options import FitOptions
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.presets import PAPER_VIEWS
from hktex.fitting.quality.growth import LEAST_KERNELS
from hktex.fitting.settings import Settings
from hktex.look.estimate import PixelProbes
from hktex.look.source_field import SourceField
from hktex.look.viewing import Viewing, as_seen
from hktex.photos import findings
from hktex.photos.evidence import Evidence, weigh_pictures
from hktex.photos.subject import Subject
from hktex.progress import Reporter
from hktex.rendering.scene import Scene, Stage
from hktex.rendering.source_lookup import source_lookup
from hktex.rendering.variant import mitsuba_on
from hktex.sources.cameras import Camera, View
from hktex.sources.model import SourceModel
from hktex.sources.pixel_rays import PixelRays
from hktex.surface.mesh import Mesh
from hktex.texture import Report, Texture
from hktex.utils.colour import psnr
from hktex.utils.memory import memory_errors

COLOUR_ONLY = (("colour", 3),)
# Pictures rarely pin a colour down further, so quantisation need not.
ERROR_FLOOR = 10**-5
# A look gets at most one kernel for so many of the best views' pixels: more would fit their noise.
PIXELS_A_KERNEL = 12
RENDER_SAMPLES = 32
# Gradients from pixels are noisy, so Adam gets a longer memory.
_REFINING = {"momentum": 0.9, "variance_decay": 0.99}
# A kernel that is added for one noisy pixel leaves a speck.
_IN_PLACE = {"decay_share": 0.9, "densify": False, "relocation": 0.0, "initial_share": 0.0}


def _slowed(settings: Settings, factor: float, **others: Any) -> Settings:
    """Return the settings with all learning rates times `factor`, and with `others` changed."""
    slower = replace(settings, optimiser=settings.optimiser.slowed(factor), following=())
    return slower.changed(**others)


def _refined(
    fitter: Fitter,
    evidence: Evidence,
    settings: Settings,
    rng: np.random.Generator,
    notes: list[str],
    report: Reporter,
) -> Fitter:
    """Go on with steps on the pictures' own pixels. They run on the host, where the pixels are."""
    views = settings.views
    gentle: dict[str, Any] = {}
    if views.warm_start:
        rays = round(views.view_rays * max(len(fitter) / BATCH_KERNELS, 1) ** 0.8)
        gentle = {"view_rays": rays, **_REFINING, **_IN_PLACE}
    settings = _slowed(settings, views.view_rate, steps=views.view_steps, **gentle)
    problem = replace(fitter.problem, device=Device())
    loss = evidence.loss(settings, rng, notes)
    fitter = Fitter(problem, Start(fitter.bases, fitter.kernels), loss, settings.optimiser)
    optimise(fitter, settings, rng, report)
    return fitter


def _fitted(pipeline: Pipeline, evidence: Evidence, report: Reporter) -> Texture:
    fitter, base_colours = pipeline.begin(report.part(0, 0.05))
    settings = pipeline.settings
    notes = list[str]()
    if settings.views.warm_start:
        settings = pipeline.train(fitter, report.part(0.05, 0.4))
    if pipeline.criterion is not None:
        settings = settings.sized(fitter.problem.most_kernels)
    fitter = _refined(fitter, evidence, settings, pipeline.rng, notes, report.part(0.4, 0.85))
    gentle = _slowed(settings, 0.2, steps=150, **_IN_PLACE, density_control="worth")
    field = SourceField(pipeline.field.mesh, evidence.filled(fitter.shown()), COLOUR_ONLY)
    base_colours = base_colours.with_values(fitter.bases)
    texture = replace(pipeline, field=field, settings=gentle, criterion=None).continued(
        fitter.problem.model, base_colours, fitter.kernels, report.part(0.85, 1)
    )
    texture.report = Report(device=pipeline.device.name, notes=[*pipeline.device.notes, *notes])
    return texture


def _add_findings(
    texture: Texture,
    views: list[View],
    evidence: Evidence,
    settings: Settings,
    rng: np.random.Generator,
) -> None:
    report = texture.report
    points = texture.mesh.random_points(20_000, rng)
    report.unseen_share = float(evidence.unseen(*points).mean())
    radiance = partial(evidence.loss(settings, rng, []).radiance, texture.table)
    findings.score_pictures(
        report, views, evidence.photos, evidence.left_out, evidence.pixels, radiance
    )
    kernels_psnr = psnr(float(((texture.sample(*points) - evidence.colour(*points)) ** 2).mean()))
    findings.add_notes(report, evidence.photos, kernels_psnr, evidence.stage.light is not None)


def _rendered(scene: Scene, subject: Subject, camera: Camera, seed: int) -> View:
    """Render a view of the mesh alone, with light paths that no step of the fit will share."""
    local = subject.local(camera)
    rays = PixelRays.through(local, camera.pixel_centres())
    covered = subject.caster.hits(local.position, rays.directions).faces >= 0
    image = np.zeros((len(rays), 3), np.float32)
    if covered.any():
        image[covered] = scene.pixels(rays[covered], RENDER_SAMPLES, seed)
    return View(camera, image.reshape(*camera.size[::-1], 3), srgb=False)


def _with_view_settings(options: FitOptions, has_exact_views: bool) -> FitOptions:
    overrides = dict(PAPER_VIEWS) if options.preset == "paper" else {}
    if has_exact_views:
        overrides |= dict.fromkeys(("refine_cameras", "warp_pictures", "match_exposure"), False)
    return replace(options, settings={**overrides, **(options.settings or {})})


def fit_pictures(
    mesh: Mesh,
    views: list[View],
    stage: Stage,
    up: str,
    options: FitOptions,
    report: Reporter,
    source: SourceModel | None = None,
) -> Texture:
    """Fit the albedo of `mesh` to its views. With a `source`, those are first rendered from it."""
    started = time.perf_counter()
    rng = options.random_numbers()
    if not views or source is None and not all(view.has_picture for view in views):
        raise HKTexError("Fitting from views needs at least one camera, and a picture for each.")
    options = _with_view_settings(options.beside_mesh(mesh), has_exact_views=source is not None)
    plan = options.resolve(3)
    plan = replace(plan, settings=plan.settings.changed(cut_contrast=0, error_floor=ERROR_FLOOR))
    if options.quality is not None and not plan.settings.views.warm_start:
        raise HKTexError("A quality works with the local model, and with a warm start.")
    # A wrong device is named before the long work.
    choose_device(options.device, options.model, plan.settings)
    stage = stage.near_origin()
    if stage.light is not None:
        mitsuba_on("auto")

    with memory_errors():
        report("Tracing the views", 0)
        subject = Subject(stage)
        if source is not None:
            scene = Scene(stage, source_lookup(source, "colour"))
            seeds = rng.integers(1 << 30, 1 << 31, len(views)).tolist()
            views = [
                _rendered(scene, subject, view.camera, seed)
                for view, seed in zip(views, seeds, strict=True)
            ]
        evidence = weigh_pictures(
            mesh, views, stage, subject, plan.settings, options.seed, report.part(0, 0.35)
        )
        field = SourceField(mesh, evidence.colour, COLOUR_ONLY)
        if options.quality is not None:
            field = as_seen(field, {"unlit": [float(stage.light is None)]}, up, Viewing())
            supported = max(int(evidence.fused.pixels / PIXELS_A_KERNEL), LEAST_KERNELS)
            plan = replace(plan, most_kernels=min(plan.most_kernels, supported))
            plan = plan.by_look(
                options.quality, PixelProbes(field, Viewing(), options.view_pixels), Viewing(), 3
            )
        header = Header(options.model, 0, COLOUR_ONLY, fingerprint(mesh), up=up)

        def fit_on(device: Device) -> Texture:
            pipeline = replace(Pipeline.planned(field, header, plan, device, rng), even_cells=True)
            return _fitted(pipeline, evidence, report.part(0.35, 0.97))

        texture = with_fallback(choose_device(options.device, options.model, plan.settings), fit_on)
        _add_findings(texture, views, evidence, plan.settings, rng)
    texture.report.seconds = time.perf_counter() - started
    report("Done", 1)
    return texture
