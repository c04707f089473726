"""Fit on from the kernels of a finished texture."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hktex.codec.container import VERSION
from hktex.fitting.devices.choice import choose_device, with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.instancing.choice import still_holds
from hktex.fitting.instancing.deinstancing import deinstanced
from hktex.fitting.options import FitOptions
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.surface_fit import make_field, with_report
from hktex.look.source_field import ColourFunction, SourceField
from hktex.progress import Callback, Reporter
from hktex.surface.instancing import Instancing
from hktex.texture import Texture
from hktex.utils.memory import memory_errors

# Kernels that are already in place need only this part of a fit's steps.
STEP_SHARE = 0.5
# A texture with fewer kernels may grow to this many, since its new colour may need them.
LEAST_ROOM = 500


def _holds_values(texture: Texture, field: SourceField) -> bool:
    """Return whether the texture's ranges contain those of the field."""
    low, high = texture.layout.limits()
    least, most = field.layout.limits()
    return bool((low <= least).all() and (most <= high).all())


def refit(
    texture: Texture,
    colour: ColourFunction,
    *,
    painted: tuple[ArrayLike, ArrayLike] | None = None,
    kernels: int | None = None,
    seed: int = 0,
    preset: str = "standard",
    device: str = "auto",
    progress: Callback = None,
    importance: ArrayLike | None = None,
) -> Texture:
    """Run a short fit from the kernels of `texture`, which stays as it is, to a new `colour`.

    With `painted`, the (n,) faces and (n, 3) barycentrics of points that cover the change, only
    kernels near those points change. `kernels` raises the count.
    """
    started = time.perf_counter()
    report = Reporter(progress)
    options = FitOptions(kernels, model=texture.model, preset=preset, seed=seed, device=device)
    field = make_field(texture.mesh, colour, texture.channels, importance)
    settings = options.resolve(field.width).settings
    settings = settings.sized(max(texture.kernels, kernels or LEAST_ROOM))

    points = None
    was_shared = False
    if painted is not None:
        faces, barycentrics = texture.mesh.checked_points(*painted)
        was_shared = bool(texture.instancing.is_instanced(faces).any())
        texture, borders = deinstanced(texture, faces)
        points = np.r_[faces, borders[0]], np.r_[barycentrics, borders[1]]

    field = replace(
        field, vectors=texture.layout.vectors, material_weight=settings.points.material_weight
    )
    keeps_ranges = _holds_values(texture, field)
    if keeps_ranges:
        field = replace(field, ranges=texture.layout.ranges)
    keeps_kernels = points is not None or keeps_ranges and still_holds(texture.instancing, field)
    if keeps_kernels:
        settings = settings.changed(steps=int(settings.optimiser.steps * STEP_SHARE))
    # Kernels that stay keep their version, which decides how they are charted.
    version = VERSION if points is None else texture.header.version
    header = replace(texture.header, version=version, ranges=field.ranges)
    instancing = texture.instancing if keeps_kernels else Instancing.none(texture.mesh)

    def fit_on(processor: Device) -> Texture:
        rng = options.random_numbers()
        pipeline = Pipeline(
            field.on_prototypes(instancing), instancing, header, settings, processor, rng
        )
        if points is not None:
            result = pipeline.retouched(texture, *points, report)
        elif keeps_kernels:
            model = texture.kernel_model
            if header.version != texture.header.version:
                model = model.build(instancing, texture.base_colours.seams, header.recipe, report)
            result = pipeline.continued(model, texture.base_colours, texture.decoded(), report)
        else:
            result = pipeline.with_instancing().fresh(report)
        return with_report(result, field, processor, started)

    with memory_errors():
        result = with_fallback(choose_device(device, texture.model, settings), fit_on)
    if was_shared:
        result.report.notes.append(
            "The painted part shared its kernels with a copy of itself. It now has its own, "
            "so the file is larger."
        )
    report("Done", 1)
    return result
