"""The kinds of job that fit kernels, or prepare for that."""

from dataclasses import replace
from typing import Any

import numpy as np

from hktex import api
from hktex.channels import channel_slices
from hktex.errors import HKTexError
from hktex.export import raster
from hktex.fitting.carrying import Earlier
from hktex.fitting.checking import check_transfer
from hktex.fitting.meshes import PlacedModel, fit_source, fit_together
from hktex.fitting.options import FitOptions
from hktex.fitting.surface_fit import appearance_of
from hktex.jobs.folder import Job
from hktex.jobs.outcomes import STORED, Outcome, numbered, previewed, stored_texture
from hktex.look.appearances import FieldAppearance
from hktex.look.scene import Scene, scene_of
from hktex.look.source_field import MEASURE_POINTS
from hktex.look.viewing import Viewing, diagonal_of
from hktex.progress import Reporter
from hktex.sources.lookup import look_up
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.sources.overlaid import Field, Overlaid
from hktex.sources.transferred import Donor, transferred
from hktex.surface.overlay import Overlay
from hktex.texture import Texture, decode
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb


def _request(job: Job) -> FitOptions:
    return FitOptions(importance=job.arrays.get("importance"), **job.request["options"])


def _earlier(job: Job) -> Earlier | None:
    """Return the kernels from before an edit, if the job has them and they still open."""
    if "earlier_faces" not in job.arrays:
        return None
    try:
        texture = decode(job.arrays["payload"].tobytes(), job.mesh("earlier_"), STORED)
    except HKTexError:
        return None
    return Earlier(texture, job.arrays["rest"].astype(float), job.request.get("earlier_psnr"))


def _corner_errors(texture: Texture, source: SourceModel, loops: Array) -> Array:
    """Return the (L,) root mean square error around each polygon's corners, in the worst channel."""
    faces, weights = texture.mesh.random_points(MEASURE_POINTS, np.random.default_rng(0))
    wanted = source.sampler(tuple(dict(texture.channels)))(faces, weights)
    squares = (texture.sample_all(faces, weights) - wanted) ** 2
    worst = np.max(
        [squares[:, own].mean(1) for own in channel_slices(texture.channels).values()], 0
    )
    sums, counts = (
        np.bincount(loops[faces].ravel(), values.ravel(), loops.max() + 1)
        for values in (weights * worst[:, None], weights)
    )
    return np.sqrt(sums / (counts + 1e-9)).astype(np.float32)


def _shown_scene(target: Job, texture: Texture) -> Scene:
    """Return a transfer's light mesh with its texture, subdivided or posed as it is shown."""
    field: Field = texture
    if target.is_subdivided:
        field = Overlaid(texture, Overlay(target.flattened("fine_"), target.flattened()))
    constants = texture.header.constants
    appearance = FieldAppearance(field.mesh, field.sample_all, texture.channels, constants)
    posed = {0: target.arrays["posed_vertices"]} if "posed_faces" in target.arrays else None
    return scene_of({0: appearance}, "Z", posed=posed)


def transfer(job: Job, report: Reporter) -> Outcome:
    """Fit the look of the job's further parts on its first."""
    target, *others = map(job.part, range(len(job.request["parts"])))
    light = target.mesh("fine_" if target.is_subdivided else "")
    posed = target.mesh("posed_") if "posed_faces" in target.arrays else None
    request = _request(target)
    pixel = diagonal_of(light) / request.view_pixels
    report("Reading the sources", 0)
    models = [other.shown_source() for other in others]
    matrices = [other.arrays["matrix"] for other in others]
    names = [other.request.get("name", "") for other in others]
    donors = [
        Donor.of(model, pixel, matrix, name)
        for model, matrix, name in zip(models, matrices, names, strict=True)
    ]
    dense = [appearance_of(model, Pyramids()) for model in models]
    if not donors:
        # The target was remeshed, and only its stored kernels still know its look.
        stored = decode(job.payload(), target.mesh("stored_"), STORED)
        donors = [Donor(stored, stored.header.constants)]
        dense = [FieldAppearance.of(stored)]
    reach = target.request.get("reach")
    model = transferred(donors, light, pixel, report.part(0.05, 0.3), posed, reach=reach).model(
        light, "Z"
    )
    source = target.on_cage(model)
    request = replace(request, viewing=Viewing(diagonal_of(light)))
    texture = fit_source(source, request, report.part(0.3, 0.97))
    sources = scene_of(
        dict(enumerate(dense)), "Z", dict(enumerate(names)), dict(enumerate(matrices))
    )
    check_transfer(texture, sources, _shown_scene(target, texture), request)
    outcome = previewed(texture, target.arrays, report)
    outcome.arrays["errors"] = _corner_errors(texture, source, target.arrays["corners"])
    return outcome


def _placed(part: Job) -> PlacedModel:
    return PlacedModel(
        source=part.source(),
        options=_request(part),
        name=part.request["name"],
        matrix=part.arrays["matrix"],
        posed=part.arrays.get("posed_vertices"),
        earlier=_earlier(part),
    )


def fit_scene(job: Job, report: Reporter) -> Outcome:
    """Fit the objects of a selection side by side. One that fails costs only itself."""
    parts = {number: job.part(number) for number in range(len(job.request["parts"]))}
    models = {}
    results: dict[int, Texture | HKTexError] = {}
    for number, part in parts.items():
        try:
            models[number] = _placed(part)
        except HKTexError as error:
            results[number] = error
    if models:
        results |= fit_together(models, report=report.part(0, 0.97), **job.request["options"])
    outcomes = {
        number: previewed(result, parts[number].arrays, report)
        if isinstance(result, Texture)
        else Outcome({"error": str(result)}, {})
        for number, result in results.items()
    }
    return numbered(outcomes)


def fit_views(job: Job, report: Reporter) -> Outcome:
    from hktex.jobs.views import fit_job_views

    return previewed(fit_job_views(job, report.part(0, 0.97)), job.arrays, report)


def refit(job: Job, report: Reporter) -> Outcome:
    texture = stored_texture(job, report)
    colour = job.source().sampler(tuple(name for name, _ in texture.channels))
    options: dict[str, Any] = {
        "importance": job.arrays.get("importance"),
        "progress": report.part(0.1, 0.97).forward,
    }
    return previewed(
        api.refit(texture, colour, **options, **job.request["options"]), job.arrays, report
    )


def retouch(job: Job, report: Reporter) -> Outcome:
    """Follow the paint where it differs from what the artist was given, and the texture elsewhere."""
    texture = stored_texture(job, report)
    uvs = job.arrays["uvs"]
    after = job.arrays["after"]
    changed = (after != job.arrays["before"]).any(2)
    layout = raster.rasterise(uvs, len(after), 0)
    texels = np.flatnonzero(changed & (layout.faces >= 0))
    painted = raster.texel_points(layout, texels[:: len(texels) // 200_000 + 1])
    paint = np.dstack([after, changed.astype(np.uint8) * 255])

    def colour(faces: Array, barycentrics: Array) -> Array:
        values = texture.sample_all(faces, barycentrics)
        weights = np.ascontiguousarray(barycentrics, np.float32)
        painted = look_up(paint, uvs, ("clamp", "clamp"), False, faces.astype(np.int64), weights)
        # The canvas shows colours past white scaled down, as a bake does.
        brightest = to_linear(np.array(texture.layout.ranges.get("colour", (0, 1))[1]))
        stroke = to_srgb(to_linear(painted[:, :3]) * brightest)
        values[:, :3] = np.where(painted[:, 3:] > 0, stroke, values[:, :3])
        return values

    progress = report.part(0.1, 0.97).forward
    retouched = api.refit(
        texture, colour, painted=painted, progress=progress, **job.request["options"]
    )
    return previewed(retouched, job.arrays, report)
