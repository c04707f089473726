"""Export Small GLB: convert what Blender's glTF add-on wrote, with the looks that it could not."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hktex.api.converting import convert_document
from hktex.api.lighting import convert_with_light
from hktex.assets.cache import FitCache
from hktex.assets.light.bake import LightBake
from hktex.assets.light.planning import LightPlan, plan_light
from hktex.assets.options import ConvertOptions
from hktex.assets.overrides import MeshOverride, relisted
from hktex.errors import HKTexError
from hktex.fitting.options import FitOptions
from hktex.gltf.document import Document
from hktex.gltf.extensions import objects_in
from hktex.gltf.kernel_meshes import face_ranges, joint_mesh
from hktex.gltf.material_writer import SLOTS
from hktex.gltf.primitives import read_primitive
from hktex.gltf.scene import surfaces_of
from hktex.jobs.folder import Job
from hktex.jobs.outcomes import STORED, Outcome
from hktex.look.viewing import diagonal_of
from hktex.progress import Reporter
from hktex.sources.layers import Layer
from hktex.sources.lookup import full_scale
from hktex.sources.model import SourceModel
from hktex.sources.transferred import TEXEL_PIXELS, resampled
from hktex.surface.mesh import Mesh
from hktex.surface.tangents import mikk_tangents
from hktex.texture import Texture, decode
from hktex.utils.arrays import Array, unit
from hktex.utils.colour import to_linear

# An alpha that is nearly 0 or 1 on this part of the surface is a cut-out.
CUT_OUT_SHARE = 0.9
_WHITE = np.full((1, 1, 3), 255, np.uint8)


def _normal_matrix(ours: Mesh, theirs: Mesh, order: Array) -> Array:
    """Return the (3, 3) matrix by whose right a row of our normals becomes theirs.

    The exporter turns a mesh upright, and moves a skinned one into its armature's space.
    """
    given = ours.corner_normals[order].reshape(-1, 3).astype(float)
    # A flat mesh's normals alone would leave the other two axes open.
    edges = [
        mesh.axes[rows, :2].reshape(-1, 3) for mesh, rows in ((ours, order), (theirs, slice(None)))
    ]
    wanted = np.concatenate([theirs.corner_normals.reshape(-1, 3), edges[1]])
    return np.linalg.lstsq(np.concatenate([given, edges[0]]), wanted)[0]


def _exported_layer(layer: Layer, ours: Mesh, matrix: Array) -> Layer:
    """Return a layer as kernels will replace it, with any directions in the exporter's space."""
    if layer.image is None and layer.tint is not None:
        uvs = np.zeros((len(ours.faces), 3, 2), np.float32)
        return replace(layer, image=_WHITE[..., : len(layer.factor)], uvs=uvs)
    if layer.image is None or layer.uvs is None:
        return layer
    if layer.space == "object":
        values = layer.image / np.float32(full_scale(layer.image))
        normals = (2 * (to_linear(values) if layer.srgb else values) - 1) @ matrix.astype(
            np.float32
        )
        return replace(layer, image=normals / 2 + 0.5, srgb=False)
    if layer.space == "tangent":
        tangents = mikk_tangents(ours, layer.uvs) if layer.tangents is None else layer.tangents
        signs = tangents[..., 3:] * np.sign(np.linalg.det(matrix))
        turned = np.dstack([unit(tangents[..., :3] @ matrix), signs]).astype(np.float32)
        return replace(layer, tangents=turned)
    return layer


def _set_alpha_mode(source: SourceModel, faces: Array, material: dict[str, Any]) -> None:
    """Make a material whose alpha varies a cut-out, or else a blended one."""
    layers = source.materials[source.face_materials[faces[0]]]
    if "alpha" not in layers or layers["alpha"].image is None:
        return
    rows, weights = source.mesh.part(faces).random_points(20_000, np.random.default_rng(0))
    alphas = source.sampler(("alpha",))(faces[rows], weights)
    if alphas.min() > 0.99:
        del layers["alpha"]
    elif (np.abs(alphas - 0.5) > 0.4).mean() >= CUT_OUT_SHARE and alphas.min() < 0.1:
        material["alphaMode"] = "MASK"
        layers["alpha"] = replace(layers["alpha"], cutoff=0.5)
    else:
        material["alphaMode"] = "BLEND"


def _from_kernels(part: Job, texture: Texture, pixels: int) -> SourceModel:
    """Return the model of a mesh whose stored kernels feed its materials directly."""
    layers = resampled(texture, TEXEL_PIXELS * diagonal_of(texture.mesh) / pixels)
    source = part.shown_source()
    for material, shown in zip(source.materials, part.request["shown"], strict=True):
        for name in shown.keys() & layers.keys():
            factor = tuple(shown[name] * one for one in layers[name].factor)
            material[name] = replace(layers[name], factor=factor)
    return source


def _override(document: Document, index: int, part: Job, pixels: int) -> MeshOverride:
    """Lay what the add-on has read of a mesh on its primitives, of which each slot in use has one."""
    entries = surfaces_of(document, index)
    primitives = [read_primitive(document, entry) for entry in entries]
    texture = None
    if "payload" in part.arrays:
        texture = decode(part.arrays["payload"].tobytes(), part.mesh("earlier_"), STORED)
    is_stored = texture is not None and "shown" in part.request
    source = _from_kernels(part, texture, pixels) if texture and is_stored else part.shown_source()
    counts = np.unique(source.face_materials, return_counts=True)[1]
    if counts.tolist() != [len(primitive.faces) for primitive in primitives]:
        name = document.entry("meshes", index).get("name")
        raise HKTexError(f'"{name}": the glTF add-on has changed its faces. Triangulate it first.')
    order = np.argsort(source.face_materials, kind="stable")
    mesh = joint_mesh(primitives)
    matrix = _normal_matrix(source.mesh, mesh, order)
    materials = [
        {
            name: _exported_layer(layer, source.mesh, matrix)
            for name, layer in one.items()
            if name in SLOTS
        }
        for one in source.materials
    ]
    source = relisted(replace(source, materials=materials), 3 * order[:, None] + np.arange(3))
    source = replace(source, mesh=mesh, up="Y")
    for entry, faces in zip(entries, face_ranges(primitives), strict=True):
        _set_alpha_mode(source, faces, document.entry("materials", entry["material"]))
    may_serve = part.request.get("keeps_kernels")
    return MeshOverride(
        primitives, source, None, (texture, order) if texture and may_serve else None
    )


def _drop_our_properties(document: Document) -> None:
    """Leave the add-on's own records out of the custom properties."""
    for holder in list(objects_in(document.json)):
        if isinstance(extras := holder.get("extras"), dict):
            holder["extras"] = {key: extras[key] for key in extras if not key.startswith("hktex")}
            if not holder["extras"]:
                del holder["extras"]


def plan_bake(job: Job, report: Reporter) -> Outcome:
    """Return the triangles and the atlas on which Cycles is to bake the light of the job's GLB."""
    report("Laying out the light", 0)
    document = Document(Path(job.request["name"]), job.payload())
    plan = plan_light(document, camera=job.arrays["camera"], **job.request["options"])
    return Outcome({}, plan._asdict())


def export(job: Job, report: Reporter) -> Outcome:
    """Convert the job's GLB. Each part is the look of the mesh that it names."""
    options = dict(job.request["options"])
    cache = FitCache(Path(options.pop("cache")))
    formats = {
        name: options.pop(name)
        for name in ("images", "geometry", "view", "plain", "simplify", "keep_uvs")
    }
    request = ConvertOptions(FitOptions(**options), **formats)
    document = Document(Path(job.request["name"]), job.payload())
    meshes = {mesh.get("name"): index for index, mesh in enumerate(document.json.get("meshes", []))}
    for kind, names in job.request["names"].items():
        for entry in document.json.get(kind, ()):
            if entry.get("name") in names:
                entry["name"] = names[entry["name"]]
    _drop_our_properties(document)
    parts = map(job.part, range(len(job.request["parts"])))
    overrides = {
        index: _override(document, index, part, request.fit.view_pixels)
        for part in parts
        if (index := meshes.get(part.request["name"])) is not None
    }
    if "light" in job.request:
        plan = LightPlan(*(job.arrays[name] for name in LightPlan._fields))
        bake = LightBake(plan, job.arrays["light"], job.request["light"])
        result = convert_with_light(document, request, report, overrides, cache, bake)
    else:
        result = convert_document(document, request, report, overrides, cache)
    kernels = sum(texture.kernels for texture in result.textures.values())
    return Outcome(
        {"kernels": kernels, "verdict": result.verdict, "notes": result.notes, "tour": result.tour},
        {},
        result.data,
    )
