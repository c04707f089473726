"""Fit a texture from pictures.

The pictures are first divided by the shading and fitted on the surface, which takes seconds.
Path replay then refines those kernels through the renderer. Last, what no camera saw takes its
neighbours' colour, and the result is quantised.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hktex.api import Callback, choose_settings, random_numbers
from hktex.codec.container import Header
from hktex.codec.fingerprint import fingerprint
from hktex.errors import HKTexError
from hktex.fitting.devices.choice import choose_device
from hktex.fitting.fitter import Fitter
from hktex.fitting.goal import Goal
from hktex.fitting.loop import optimise
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.presets import PAPER_VIEWS
from hktex.fitting.settings import Settings
from hktex.progress import Reporter
from hktex.rendering import observations
from hktex.rendering.observations import CellColours, Pixels
from hktex.rendering.pictures import kernel_scene
from hktex.rendering.scene import Scene, Stage, stage_of
from hktex.rendering.source_lookup import source_lookup
from hktex.rendering.texture import kernel_lookup, loaded
from hktex.rendering.view_target import ViewTarget, gamma_space
from hktex.shading import fused
from hktex.shading.table import spacing_of
from hktex.sources.cameras import View, all_around, five_views
from hktex.sources.model import SourceModel
from hktex.surface.grid import locate
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.texture import Report, Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.memory import memory_errors

COLOUR_ONLY = (("colour", 3),)
WHITE = np.ones((1, 1, 3), np.float32)
# Cell sizes, in kernel spacings: of the first estimate, and of the map of what is seen.
ESTIMATE_CELL, SEEN_CELL = 0.12, 0.4
# Pictures rarely pin a colour down further, so quantisation need not.
ERROR_FLOOR = 10**-5
# Gradients through the renderer are noisy, so Adam gets a longer memory.
_REFINING = {"growth_share": 0.3, "decay_share": 0.9, "momentum": 0.9, "variance_decay": 0.99}


def _slowed(settings: Settings, factor: float, **others: Any) -> Settings:
    return replace(settings, optimiser=settings.optimiser.slowed(factor)).changed(**others)


def _refine(
    fitter: Fitter,
    target: ViewTarget,
    settings: Settings,
    rng: np.random.Generator,
    report: Reporter,
) -> None:
    views = settings.views
    gentle = (
        {"relocation": settings.density.relocation / 5, **_REFINING} if views.warm_start else {}
    )
    settings = _slowed(settings, views.view_rate, steps=views.view_steps, **gentle)
    fitter.retarget(target, settings.optimiser)
    optimise(fitter, settings, rng, report)


def _filled_goal(fitter: Fitter, views: list[View], scene: Scene, pixels: Pixels) -> Goal:
    """The fitted colours where a camera looked, and the nearest of those elsewhere."""
    mesh = fitter.problem.model.mesh
    table = fitter.table()
    fill = CellColours(mesh, SEEN_CELL * spacing_of(fitter.problem.most_kernels))
    seen = observations.visible(views, scene, *fill.centres)
    seen[locate(fill.grid, pixels.faces, pixels.barycentrics)] = True
    fill.fill(seen, fused.evaluate(table, *(part[seen] for part in fill.centres)).clip(0, 1))

    def colour(faces: Array, barycentrics: Array) -> Array:
        cells = locate(fill.grid, faces, barycentrics)
        return np.where(
            seen[cells, None],
            fused.evaluate(table, faces, barycentrics).clip(0, 1),
            fill.colours[cells],
        )

    return Goal(mesh, colour, COLOUR_ONLY)


def _pixel_psnr(
    texture: Texture, stage: Stage, pixels: Pixels, hdr: bool, rng: np.random.Generator
) -> float:
    chosen = rng.permutation(len(pixels.faces))[:4096]
    got = Scene(
        stage, kernel_lookup(loaded(texture.table, texture.instancing), slice(0, 3), srgb=True)
    ).pixels(pixels.rays[chosen], 512, 0)
    return psnr(
        float(
            ((gamma_space(got, not hdr) - gamma_space(pixels.colours[chosen], not hdr)) ** 2).mean()
        )
    )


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
) -> Texture:
    """Fit the albedo of `mesh` to pictures taken under `light`; None keeps the light in the colour.

    `stage` replaces the pose, normals, gloss and light. With a `source`, views are rendered from it.
    """
    started = time.perf_counter()
    report = Reporter(progress)
    rng = random_numbers(seed)
    if not views or source is None and any(view.image is None for view in views):
        raise HKTexError("Fitting from views needs at least one camera, and a picture for each.")
    overrides = {**(PAPER_VIEWS if preset == "paper" else {}), **(settings or {})}
    chosen = choose_settings(model, preset, kernels, max_bytes, 3, overrides).changed(
        cut_contrast=0,
        error_floor=ERROR_FLOOR,
    )
    processor = choose_device(device, model, chosen)
    stage = (stage or stage_of(mesh, light, up)).near_origin()
    views = [replace(view, camera=stage.local(view.camera)) for view in views]
    hdr = any(view.image is not None and view.image.dtype.kind == "f" for view in views)

    with memory_errors():
        report("Tracing the views", 0)
        scene = Scene(stage, source_lookup(source, "colour") if source else lambda *_: [0.5])
        pixels, left_out = observations.gather_pixels(views, scene, rng)
        if source is not None:
            pixels = replace(
                pixels, colours=scene.pixels(pixels.rays, observations.SHADING_SAMPLES, seed)
            )
        estimate = CellColours(mesh, ESTIMATE_CELL * spacing_of(min(chosen.kernels, 50_000)))
        estimate.fill_from_pixels(pixels, *observations.estimate_albedo(pixels, stage, seed))

        header = Header(model, 0, COLOUR_ONLY, fingerprint(mesh), up=up)
        pipeline = Pipeline(
            Goal(mesh, estimate, COLOUR_ONLY),
            Instancing.none(mesh),
            header,
            chosen,
            processor,
            rng,
            max_bytes,
            kernels is None,
        )
        fitter, base_colours = pipeline.begin(report.part(0.15, 0.2))
        if chosen.views.warm_start:
            optimise(fitter, chosen, rng, report.part(0.2, 0.35))
        target = ViewTarget(
            pixels, stage, scene if source else None, hdr, chosen.views, processor, rng
        )
        _refine(fitter, target, chosen, rng, report.part(0.35, 0.88))

        gentle = _slowed(
            chosen,
            0.2,
            steps=150,
            decay_share=0.9,
            densify=False,
            relocation=0.0,
            initial_share=0.0,
            density_control="worth",
        )
        pipeline = replace(
            pipeline, goal=_filled_goal(fitter, views, scene, pixels), settings=gentle
        )
        base_colours = base_colours.with_values(fitter.bases)
        texture = pipeline.continued(
            fitter.problem.model, base_colours, fitter.kernels, report.part(0.88, 0.98)
        )

        texture.report = Report(device=processor.name, notes=[*processor.notes, *left_out])
        texture.report.unseen_share = 1 - float(
            observations.visible(views, scene, *mesh.random_points(20_000, rng)).mean()
        )
        if source is None:
            texture.report.view_psnr = _pixel_psnr(texture, stage, pixels, hdr, rng)
    if texture.report.unseen_share > 0.005:
        texture.report.notes.append(
            f"No camera sees {texture.report.unseen_share:.1%} of the surface, which took its "
            "neighbours' colour."
        )
    texture.report.seconds = time.perf_counter() - started
    report("Done", 1)
    return texture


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
    report.view_psnr = float(
        np.mean([psnr(float(((wanted - got) ** 2).mean())) for wanted, got in pairs])
    )
    report.channel_psnr = Goal(mesh, source.sampler(), COLOUR_ONLY).measure(texture.sample_all).psnr
    report.psnr = report.channel_psnr["colour"]
    return texture
