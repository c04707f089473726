"""Fit a texture from pictures.

The pictures are aligned and fused on the surface, and kernels are fitted to that. Steps on the
pictures' own pixels then undo the blur of the fusion, through the renderer if there is a light.
Last, what no camera saw takes its neighbours' colour, and the result is quantised.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hktex.api import MOST_KERNELS_GROWN, Callback, choose_settings, random_numbers
from hktex.codec.container import Header
from hktex.codec.fingerprint import fingerprint
from hktex.errors import HKTexError
from hktex.fitting.devices.choice import choose_device, with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.fitter import Fitter, Start
from hktex.fitting.goal import Goal
from hktex.fitting.growth import LEAST_KERNELS, Aim
from hktex.fitting.look import Pixels as LookPixels
from hktex.fitting.look import Viewing, as_seen, level_named
from hktex.fitting.loop import optimise
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.presets import PAPER_VIEWS
from hktex.fitting.sampling import BATCH_KERNELS
from hktex.fitting.settings import Settings
from hktex.kernels.registry import model_class
from hktex.photos import findings
from hktex.photos.evidence import Evidence, weigh_pictures
from hktex.photos.subject import Subject
from hktex.photos.target import gamma_space
from hktex.progress import Reporter
from hktex.rendering.pictures import kernel_scene
from hktex.rendering.scene import Scene, Stage, stage_of
from hktex.rendering.source_lookup import source_lookup
from hktex.rendering.variant import mitsuba_on
from hktex.sources.cameras import Camera, View, all_around, five_views
from hktex.sources.model import SourceModel
from hktex.sources.pixel_rays import PixelRays
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.texture import Report, Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.memory import memory_errors

COLOUR_ONLY = (("colour", 3),)
WHITE = np.ones((1, 1, 3), np.float32)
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
    return replace(settings, optimiser=settings.optimiser.slowed(factor), following=()).changed(
        **others
    )


def _refined(
    fitter: Fitter,
    evidence: Evidence,
    settings: Settings,
    rng: np.random.Generator,
    notes: list[str],
    report: Reporter,
) -> Fitter:
    """On the host, which is where the pixels are."""
    views = settings.views
    gentle: dict[str, Any] = {}
    if views.warm_start:
        rays = round(views.view_rays * max(len(fitter) / BATCH_KERNELS, 1) ** 0.8)
        gentle = {"view_rays": rays, **_REFINING, **_IN_PLACE}
    settings = _slowed(settings, views.view_rate, steps=views.view_steps, **gentle)
    problem, target = (
        replace(fitter.problem, device=Device()),
        evidence.target(settings, rng, notes),
    )
    fitter = Fitter(problem, Start(fitter.bases, fitter.kernels), target, settings.optimiser)
    optimise(fitter, settings, rng, report)
    return fitter


def _fitted(pipeline: Pipeline, evidence: Evidence, report: Reporter) -> Texture:
    fitter, base_colours = pipeline.begin(report.part(0, 0.05))
    settings, notes = pipeline.settings, list[str]()
    if settings.views.warm_start:
        settings = pipeline.train(fitter, report.part(0.05, 0.4))
    if pipeline.aim is not None:
        settings = settings.sized(fitter.problem.most_kernels)
    fitter = _refined(fitter, evidence, settings, pipeline.rng, notes, report.part(0.4, 0.85))
    gentle = _slowed(settings, 0.2, steps=150, **_IN_PLACE, density_control="worth")
    goal = Goal(pipeline.goal.mesh, evidence.filled(fitter.shown()), COLOUR_ONLY)
    base_colours = base_colours.with_values(fitter.bases)
    texture = replace(pipeline, goal=goal, settings=gentle, aim=None).continued(
        fitter.problem.model, base_colours, fitter.kernels, report.part(0.85, 1)
    )
    texture.report = Report(device=pipeline.device.name, notes=[*pipeline.device.notes, *notes])
    return texture


def _rendered(scene: Scene, subject: Subject, camera: Camera, seed: int) -> View:
    """A picture of the mesh alone, whose paths no step of the fit will share."""
    local = subject.local(camera)
    rays = PixelRays.through(local, camera.pixel_centres())
    covered = subject.caster.hits(local.position, rays.directions).faces >= 0
    image = np.zeros((len(rays), 3), np.float32)
    if covered.any():
        image[covered] = scene.pixels(rays[covered], RENDER_SAMPLES, seed)
    return View(camera, image.reshape(*camera.size[::-1], 3), srgb=False)


def fit_views(
    mesh: Mesh,
    views: list[View],
    light: Array | None = WHITE,
    *,
    kernels: int | None = None,
    model: str = "local",
    seed: int = 0,
    max_bytes: int | None = None,
    preset: str = "standard",
    device: str = "auto",
    progress: Callback = None,
    settings: Mapping[str, Any] | None = None,
    up: str = "Z",
    stage: Stage | None = None,
    source: SourceModel | None = None,
    quality: str | None = None,
) -> Texture:
    """Fit the albedo of `mesh` to pictures taken under `light`; None keeps the light in the colour.

    `stage` replaces the pose, normals, gloss and light. With a `source`, views are rendered from it.
    The views' cameras stay as they are; the report's `pictures` say how far each was off.
    """
    started, report, rng = time.perf_counter(), Reporter(progress), random_numbers(seed)
    if not views or source is None and not all(view.has_picture for view in views):
        raise HKTexError("Fitting from views needs at least one camera, and a picture for each.")
    exact = (
        dict.fromkeys(("refine_cameras", "warp_pictures", "match_exposure"), False)
        if source
        else {}
    )
    overrides = {**(PAPER_VIEWS if preset == "paper" else {}), **exact, **(settings or {})}
    chosen = choose_settings(model, preset, kernels, max_bytes, 3, overrides).changed(
        cut_contrast=0, error_floor=ERROR_FLOOR
    )
    level = None if quality is None else level_named(quality)
    if level and (model_class(model).has_basis or not chosen.views.warm_start):
        raise HKTexError("A quality works with the local model, and with a warm start.")
    # A wrong device is named before the long work.
    choose_device(device, model, chosen)
    stage = (stage or stage_of(mesh, light, up)).near_origin()
    if stage.light is not None:
        mitsuba_on("auto")

    with memory_errors():
        report("Tracing the views", 0)
        subject = Subject(stage)
        if source is not None:
            scene = Scene(stage, source_lookup(source, "colour"))
            seeds = rng.integers(1 << 30, 1 << 31, len(views)).tolist()
            views = list(
                map(partial(_rendered, scene, subject), (view.camera for view in views), seeds)
            )
        evidence = weigh_pictures(mesh, views, stage, subject, chosen, seed, report.part(0, 0.35))
        goal, aim = Goal(mesh, evidence.colour, COLOUR_ONLY), None
        if level is not None:
            goal = as_seen(goal, {"unlit": [float(stage.light is None)]}, up, Viewing())
            most = MOST_KERNELS_GROWN if kernels is None and max_bytes is None else chosen.kernels
            most = min(most, max(int(evidence.fused.pixels / PIXELS_A_KERNEL), LEAST_KERNELS))
            aim = Aim.at(
                level, LookPixels(goal, Viewing()), Viewing(), most, chosen.kernel_bytes(3)
            )
            chosen = chosen.sized(aim.estimate())
        header = Header(model, 0, COLOUR_ONLY, fingerprint(mesh), up=up)
        spend = kernels is None and quality is None

        def fit_on(processor: Device) -> Texture:
            pipeline = Pipeline(
                goal, Instancing.none(mesh), header, chosen, processor, rng, max_bytes, spend, aim
            )
            return _fitted(pipeline, evidence, report.part(0.35, 0.97))

        texture = with_fallback(choose_device(device, model, chosen), fit_on)
        _add_findings(texture, views, evidence, chosen, rng)
    texture.report.seconds = time.perf_counter() - started
    report("Done", 1)
    return texture


def _add_findings(
    texture: Texture,
    views: list[View],
    evidence: Evidence,
    settings: Settings,
    rng: np.random.Generator,
) -> None:
    report, points = texture.report, texture.mesh.random_points(20_000, rng)
    report.unseen_share = float(evidence.unseen(*points).mean())
    radiance = partial(evidence.target(settings, rng, []).radiance, texture.table)
    findings.score_pictures(
        report, views, evidence.photos, evidence.left_out, evidence.pixels, radiance
    )
    kernels_psnr = psnr(float(((texture.sample(*points) - evidence.colour(*points)) ** 2).mean()))
    findings.add_notes(report, evidence.photos, kernels_psnr, evidence.stage.light is not None)


def fit_synthetic_views(
    source: SourceModel,
    light: Array | None = WHITE,
    count: int = 48,
    size: int = 256,
    **options: Any,
) -> Texture:
    """The paper's experiment: fit renders of a textured model, and score five views that the fit
    never saw.
    """
    mesh = source.mesh
    used = source.mesh.vertices[source.mesh.faces.ravel()]
    cameras = all_around(used, source.up, count, size, random_numbers(options.get("seed", 0)))
    texture = fit_views(
        mesh, [View(camera) for camera in cameras], light, up=source.up, source=source, **options
    )
    scenes = (
        Scene(stage_of(mesh, light, source.up).near_origin(), source_lookup(source, "colour")),
        kernel_scene(texture, light),
    )
    pairs = [
        [gamma_space(scene.render(camera, 16), True) for scene in scenes]
        for camera in five_views(scenes[0].stage.corners.reshape(-1, 3), source.up, size)
    ]
    report = texture.report
    report.pictures = []
    report.view_psnr = float(
        np.mean([psnr(float(((wanted - got) ** 2).mean())) for wanted, got in pairs])
    )
    report.channel_psnr = Goal(mesh, source.sampler(), COLOUR_ONLY).measure(texture.sample_all).psnr
    report.psnr = report.channel_psnr["colour"]
    return texture
