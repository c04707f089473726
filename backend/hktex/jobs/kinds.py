"""One function for each kind of job."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from hktex import api
from hktex.assets.viewable import decompressed
from hktex.codec import container
from hktex.errors import HKTexError
from hktex.export import baking, raster
from hktex.export.preview.polygons import lay_out
from hktex.export.preview.texels import build_preview
from hktex.fitting.options import FitOptions
from hktex.fitting.quality.look import Viewing, with_closer_views
from hktex.fitting.scene_fit import fit_scene
from hktex.fitting.surface_fit import SurfaceFit, assess, detail
from hktex.gltf.kernel_meshes import kernel_files, read_kernel_meshes
from hktex.jobs.folder import Job
from hktex.models import open_document
from hktex.progress import Reporter
from hktex.sources.lookup import look_up
from hktex.sources.mipmaps import Pyramids
from hktex.sources.overlaid import Field, Overlaid
from hktex.surface.overlay import Overlay
from hktex.surface.visibility import visibility
from hktex.texture import Texture, decode
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb
from hktex.utils.malformed import reading
from hktex.utils.protocol import (
    Kind,
    ResultFields,
)
from hktex.viewer.page import page

STORED = "The stored texture"


class Outcome(NamedTuple):
    result: ResultFields
    arrays: dict[str, Array]
    payload: bytes | None = None


def _previewed(texture: Texture, arrays: dict[str, Array], report: Reporter) -> Outcome:
    report("Building the preview", 0.97)
    shader, preview = build_preview(texture, arrays["corners"], arrays["polygons"])
    result = cast(ResultFields, texture.summary())
    result["shader"], result["constants"] = shader, texture.header.constants
    return Outcome(result, preview, texture.to_bytes())


def _stored(job: Job, report: Reporter) -> Texture:
    return decode(job.payload(), job.mesh(), STORED, report=report.part(0, 0.1))


def _viewing(job: Job) -> Viewing:
    given = job.request.get("viewing", {})
    return Viewing(given.get("diagonal"), given.get("area_share", 1), job.arrays.get("visibility"))


def _fit(job: Job, report: Reporter) -> Outcome:
    source = job.source()
    options = dict(job.request["options"])
    if options.pop("by_look", False) or options.get("quality"):
        options["viewing"] = _viewing(job)
    progress = report.part(0, 0.97).forward
    texture = api.fit_model(
        source, importance=job.arrays.get("importance"), progress=progress, **options
    )
    if texture.report.look_psnr is None:
        assess(texture, source, _viewing(job))
    return _previewed(texture, job.arrays, report)


def _numbered(outcomes: dict[int, Outcome]) -> Outcome:
    """Return the outcomes of several meshes as one, each one's arrays named after its number."""
    arrays: dict[str, Array] = {}
    for number, outcome in outcomes.items():
        own = outcome.arrays | {"payload": np.frombuffer(outcome.payload or b"", np.uint8)}
        arrays |= {f"{number} {name}": values for name, values in own.items()}
    return Outcome(
        {"meshes": {str(number): one.result for number, one in outcomes.items()}}, arrays
    )


def _fit_scene(job: Job, report: Reporter) -> Outcome:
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
        outcomes[number] = _previewed(texture, parts[number].arrays, report)
    return _numbered(outcomes)


def _visibility(job: Job, report: Reporter) -> Outcome:
    """Find how much of each face of a whole selection is seen."""
    return Outcome({}, {"visibility": visibility(job.mesh(), job.arrays["opaque"], "Z")})


def _detail(job: Job, report: Reporter) -> Outcome:
    return Outcome({"detail": detail(job.source(), FitOptions(viewing=_viewing(job)))}, {})


def _fit_views(job: Job, report: Reporter) -> Outcome:
    from hktex.jobs.views import fit_job_views

    return _previewed(fit_job_views(job, report.part(0, 0.97)), job.arrays, report)


def _refit(job: Job, report: Reporter) -> Outcome:
    texture = _stored(job, report)
    colour = job.source().sampler(tuple(name for name, _ in texture.channels))
    options: dict[str, Any] = {
        "importance": job.arrays.get("importance"),
        "progress": report.part(0.1, 0.97).forward,
    }
    return _previewed(
        api.refit(texture, colour, **options, **job.request["options"]), job.arrays, report
    )


def _retouch(job: Job, report: Reporter) -> Outcome:
    """Follow the paint where it differs from what the artist was given, and the texture elsewhere."""
    texture = _stored(job, report)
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
    return _previewed(retouched, job.arrays, report)


def _preview(job: Job, report: Reporter) -> Outcome:
    data = job.payload()
    name = job.request["name"]
    if job.request["prefer_embedded"] and (
        container.unpack(data, name).mesh or "faces" not in job.arrays
    ):
        texture = decode(data, None, name, report=report)
        faces = texture.mesh.faces
        triangles = {
            "corners": np.arange(faces.size).reshape(-1, 3),
            "polygons": np.arange(len(faces)),
        }
        outcome = _previewed(texture, triangles, report)
        outcome.arrays.update(vertices=texture.mesh.vertices, faces=faces)
        if texture.layout.vectors:
            outcome.arrays["shading_normals"] = texture.mesh.corner_normals
        outcome.result["up"] = texture.header.up
        return outcome
    return _previewed(decode(data, job.mesh(), name, report=report), job.arrays, report)


def _embed(job: Job, report: Reporter) -> Outcome:
    parts = container.unpack(job.payload(), STORED)
    return Outcome(
        {},
        {},
        container.pack(
            parts._replace(mesh=container.pack_mesh(job.mesh(), parts.header.vectors > 0))
        ),
    )


def _bake(job: Job, report: Reporter) -> Outcome:
    field: Field
    if "groups" in job.request:
        field = job.shown_source().sampler(tuple(job.request["groups"]))
    elif job.is_subdivided:
        field = Overlaid(_stored(job, report), Overlay(job.flattened("fine_"), job.flattened()))
    else:
        field = _stored(job, report)
    report("Baking", 0.2)
    uvs = job.arrays["uvs"]
    if job.request.get("check_layout") and (obstacle := baking.layout_obstacle(field, uvs)):
        return Outcome({"layout_obstacle": obstacle}, {})
    baked = baking.bake(field, uvs, **job.request["options"])
    return Outcome({"notes": [], "ranges": baked.ranges}, baked.maps)


def _layout(job: Job, report: Reporter) -> Outcome:
    """Return where the preview will have each corner in its polygon."""
    points, _ = lay_out(job.mesh(), job.arrays["corners"], job.arrays["polygons"])
    return Outcome({}, {"points": points.astype(np.float32)})


def _decompress(job: Job, report: Reporter) -> Outcome:
    return Outcome({}, {}, decompressed(open_document(Path(job.request["name"]))))


def _asset(job: Job, report: Reporter) -> Outcome:
    """Return the previews of a GLB's meshes. Each one's arrays start with its number."""
    document = open_document(Path(job.request["name"]))
    outcomes = {}
    with reading(document.path):
        meshes = read_kernel_meshes(document)
        files = kernel_files(document)
    for index, kernels in meshes.items():
        mesh = kernels.texture.mesh
        count = len(kernels.faces)
        triangles = {"corners": np.arange(3 * count).reshape(-1, 3), "polygons": np.arange(count)}
        result, preview, payload = _previewed(kernels.texture, triangles, report)
        result["up"], result["shown"] = kernels.texture.header.up, kernels.channels
        result["has_mesh"] = bool(container.unpack(files[index], STORED).mesh)
        preview |= {
            "rest": mesh.vertices[mesh.faces],
            "order": kernels.faces,
        }
        preview["primitives"] = np.repeat(
            np.arange(len(kernels.spans)), [len(one.faces) for one in kernels.primitives]
        )
        outcomes[index] = Outcome(result, preview, payload)
    return _numbered(outcomes)


def _page(job: Job, report: Reporter) -> Outcome:
    return Outcome({}, {}, page(job.request["name"], job.payload()).encode())


KINDS: dict[Kind, Callable[[Job, Reporter], Outcome]] = {
    "fit": _fit,
    "fit_scene": _fit_scene,
    "fit_views": _fit_views,
    "refit": _refit,
    "retouch": _retouch,
    "preview": _preview,
    "embed": _embed,
    "bake": _bake,
    "layout": _layout,
    "visibility": _visibility,
    "detail": _detail,
    "decompress": _decompress,
    "asset": _asset,
    "page": _page,
}
