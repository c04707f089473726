"""The kinds of job that fit kernels, or prepare for that."""

from typing import Any

import numpy as np

from hktex import api
from hktex.channels import channel_slices
from hktex.errors import HKTexError
from hktex.export import raster
from hktex.fitting.carrying import Earlier
from hktex.fitting.options import FitOptions
from hktex.fitting.quality.look import Viewing, with_closer_views
from hktex.fitting.scene_fit import fit_scene
from hktex.fitting.source_field import MEASURE_POINTS
from hktex.fitting.surface_fit import SurfaceFit, assess, detail
from hktex.jobs.folder import Job
from hktex.jobs.outcomes import STORED, Outcome, numbered, previewed, stored_texture
from hktex.progress import Reporter
from hktex.sources.lookup import look_up
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.sources.transferred import Donor, transferred
from hktex.surface.visibility import visibility
from hktex.texture import Texture, decode
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb


def _viewing(job: Job) -> Viewing:
    given = job.request.get("viewing", {})
    return Viewing(given.get("diagonal"), given.get("area_share", 1), job.arrays.get("visibility"))


def _request(job: Job) -> FitOptions:
    options = dict(job.request["options"])
    if options.pop("by_look", False) or options.get("quality"):
        options["viewing"] = _viewing(job)
    return FitOptions(importance=job.arrays.get("importance"), **options)


def _earlier(job: Job) -> Earlier | None:
    """Return the kernels from before an edit, if the job has them and they still open."""
    if "earlier_faces" not in job.arrays:
        return None
    try:
        texture = decode(job.payload(), job.mesh("earlier_"), STORED)
    except HKTexError:
        return None
    return Earlier(texture, job.arrays["rest"].astype(float), job.request.get("earlier_psnr"))


def _fitted(job: Job, source: SourceModel, report: Reporter) -> Texture:
    surface_fit = SurfaceFit.of_source(source, _request(job))
    earlier = _earlier(job)
    texture = earlier and surface_fit.mend(earlier, report) or surface_fit.run(report)
    if texture.report.look_psnr is None:
        assess(texture, source, _viewing(job))
    return texture


def fit(job: Job, report: Reporter) -> Outcome:
    return previewed(_fitted(job, job.source(), report.part(0, 0.97)), job.arrays, report)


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


def transfer(job: Job, report: Reporter) -> Outcome:
    """Fit the look of the job's further parts on its first."""
    target, *others = map(job.part, range(len(job.request["parts"])))
    light = target.mesh("fine_" if target.is_subdivided else "")
    posed = target.mesh("posed_") if "posed_faces" in target.arrays else None
    request = _request(target)
    pixel = _viewing(target).pixel_side(light, request.view_pixels)
    report("Reading the sources", 0)
    donors = [Donor.of(other.shown_source(), pixel, other.arrays["matrix"]) for other in others]
    if not donors:
        # The target was remeshed, and only its stored kernels still know its look.
        stored = decode(job.payload(), target.mesh("stored_"), STORED)
        donors = [Donor(stored, stored.header.constants)]
    model = transferred(donors, light, pixel, report.part(0.05, 0.3), posed).model(light, "Z")
    source = target.on_cage(model)
    texture = _fitted(target, source, report.part(0.3, 0.97))
    outcome = previewed(texture, target.arrays, report)
    outcome.arrays["errors"] = _corner_errors(texture, source, target.arrays["corners"])
    return outcome


def fit_together(job: Job, report: Reporter) -> Outcome:
    """Fit the objects of a selection side by side, to one look. One that fails costs only itself."""
    parts = {number: job.part(number) for number in range(len(job.request["parts"]))}
    outcomes = {}
    sources = {}
    for number, part in parts.items():
        try:
            sources[number] = part.source()
        except HKTexError as error:
            outcomes[number] = Outcome({"error": str(error)}, {})
    meshes = [source.mesh for source in sources.values()]
    viewings = with_closer_views(meshes, [_viewing(parts[number]) for number in sources])
    fits = {}
    pyramids = Pyramids()
    for (number, source), viewing in zip(sources.items(), viewings, strict=True):
        part = parts[number]
        importance = part.arrays.get("importance")
        options = FitOptions(**part.request["options"], importance=importance, viewing=viewing)
        try:
            fits[number] = SurfaceFit.of_source(source, options, pyramids)
        except HKTexError as error:
            outcomes[number] = Outcome({"error": str(error)}, {})
    for number, texture in fit_scene(fits, report.part(0, 0.97)).items():
        outcomes[number] = previewed(texture, parts[number].arrays, report)
    return numbered(outcomes)


def find_visibility(job: Job, report: Reporter) -> Outcome:
    """Find how much of each face of a whole selection is seen."""
    return Outcome({}, {"visibility": visibility(job.mesh(), job.arrays["opaque"], "Z")})


def find_detail(job: Job, report: Reporter) -> Outcome:
    return Outcome({"detail": detail(job.source(), FitOptions(viewing=_viewing(job)))}, {})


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
