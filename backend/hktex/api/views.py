"""Fit a texture to photographs, or to renders of a textured model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hktex.fitting.options import FitOptions
from hktex.look.source_field import SourceField
from hktex.photos.loss import gamma_space
from hktex.photos.view_fit import COLOUR_ONLY, fit_pictures
from hktex.progress import Callback, Reporter
from hktex.rendering.pictures import kernel_scene
from hktex.rendering.scene import Scene, Stage, stage_of
from hktex.rendering.source_lookup import source_lookup
from hktex.sources.cameras import View, all_around, five_views
from hktex.sources.model import SourceModel
from hktex.surface.mesh import Mesh
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr

WHITE = np.ones((1, 1, 3), np.float32)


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
    options = FitOptions(
        kernels=kernels,
        max_bytes=max_bytes,
        quality=quality,
        model=model,
        preset=preset,
        seed=seed,
        device=device,
        settings=settings,
    )
    stage = stage or stage_of(mesh, light, up)
    return fit_pictures(mesh, views, stage, up, options, Reporter(progress), source)


def fit_synthetic_views(
    source: SourceModel,
    light: Array | None = WHITE,
    count: int = 48,
    size: int = 256,
    **options: Any,
) -> Texture:
    """Run the paper's experiment: fit renders of a textured model, and score five unseen views."""
    mesh = source.mesh
    used = source.mesh.vertices[source.mesh.faces.ravel()]
    rng = FitOptions(seed=options.get("seed", 0)).random_numbers()
    cameras = all_around(used, source.up, count, size, rng)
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
    report.channel_psnr = (
        SourceField(mesh, source.sampler(), COLOUR_ONLY).measure(texture.sample_all).psnr
    )
    report.psnr = report.channel_psnr["colour"]
    return texture
