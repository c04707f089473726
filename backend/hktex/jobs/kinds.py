"""The table of the kinds of job, and those that fit nothing."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from hktex.assets.baking import baked_glb
from hktex.assets.viewable import decompressed
from hktex.codec import container
from hktex.export import baking
from hktex.export.preview.building import Kept
from hktex.export.preview.polygons import lay_out
from hktex.gltf.document import Document
from hktex.gltf.kernel_meshes import kernel_files, read_kernel_meshes
from hktex.gltf.light import has_light
from hktex.jobs import fits
from hktex.jobs.exporting import export, plan_bake
from hktex.jobs.folder import Job
from hktex.jobs.outcomes import STORED, Outcome, numbered, previewed, stored_texture
from hktex.models import open_document
from hktex.progress import Reporter
from hktex.sources.overlaid import Field, Overlaid
from hktex.surface.overlay import Overlay
from hktex.texture import decode
from hktex.utils.malformed import reading
from hktex.utils.protocol import (
    Kind,
)
from hktex.viewer.page import page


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
        outcome = previewed(texture, triangles, report)
        outcome.arrays.update(vertices=texture.mesh.vertices, faces=faces)
        if texture.layout.vectors:
            outcome.arrays["shading_normals"] = texture.mesh.corner_normals
        outcome.result["up"] = texture.header.up
        return outcome
    shader = job.request.get("kept_shader")
    kept = Kept(shader, job.arrays.get("panels")) if shader else None
    return previewed(decode(data, job.mesh(), name, report=report), job.arrays, report, kept)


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
        field = Overlaid(
            stored_texture(job, report), Overlay(job.flattened("fine_"), job.flattened())
        )
    else:
        field = stored_texture(job, report)
    report("Baking", 0.2)
    uvs = job.arrays["uvs"]
    if job.request.get("check_layout") and (obstacle := baking.layout_obstacle(field, uvs)):
        return Outcome({"layout_obstacle": obstacle}, {})
    baked = baking.bake(field, uvs, **job.request["options"])
    return Outcome({"notes": [], "ranges": baked.ranges}, baked.maps)


def _layout(job: Job, report: Reporter) -> Outcome:
    """Return where each corner is in its polygon, when that is laid flat."""
    points, _ = lay_out(job.mesh().edge_lengths, job.arrays["corners"], job.arrays["polygons"])
    return Outcome({}, {"points": points.astype(np.float32)})


def _decompress(job: Job, report: Reporter) -> Outcome:
    """Return a GLB that Blender can import. It shows baked light only in the plain form."""
    document = open_document(Path(job.request["name"]))
    return Outcome({}, {}, baked_glb(document) if has_light(document) else decompressed(document))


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
        result, preview, payload = previewed(kernels.texture, triangles, report)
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
    return numbered(outcomes)


def _page(job: Job, report: Reporter) -> Outcome:
    """Return a page that shows the job's GLB, beside the source among its arrays if there is one."""
    name = job.request["name"]
    shown = decompressed(Document(Path(name), job.payload()))
    source = job.arrays["source"].tobytes() if "source" in job.arrays else None
    return Outcome(
        {},
        {},
        page(
            name, shown, source, len(job.payload()), len(source or b""), job.request["tour"]
        ).encode(),
    )


KINDS: dict[Kind, Callable[[Job, Reporter], Outcome]] = {
    "fit_scene": fits.fit_scene,
    "fit_views": fits.fit_views,
    "transfer": fits.transfer,
    "refit": fits.refit,
    "retouch": fits.retouch,
    "preview": _preview,
    "embed": _embed,
    "bake": _bake,
    "layout": _layout,
    "decompress": _decompress,
    "asset": _asset,
    "plan_light": plan_bake,
    "export": export,
    "page": _page,
}
