"""Bake to Image: from the stored kernels, or from the preview once the faces have changed."""

from typing import TypeAlias

import bpy
import numpy as np

from ..channels import channel_named, channel_of_output, listed
from ..common import Array, Caution, Refusal, about, scratch_data
from ..export import geometry, images
from ..export.geometry import Triangles
from ..export.materials import Source, SourceReader
from ..export.subdivision import cage_points, shown_mesh
from ..nodes.liveness import FUNCTIONS
from ..nodes.plan import Cut, Plan
from ..nodes.search import Place, is_kernel_node, rendered_inputs, upstream
from ..preview import apply, display, families, store
from ..preview.materials import bare_copy
from ..protocol import RequestFields
from ..runner.jobs import Request
from ..runner.process import Task
from .flat_materials import FlatMaterials
from .sources import choose_sources
from .watch import Watched

Object: TypeAlias = bpy.types.Object
BAKE_UV_MAP = "HKTex Bake"
OVERSAMPLING = 1.5  # the preview is read this many times as finely as the image
READING_SIDES = (512, 4096)  # the least and the most pixels a side at which it is read


def _baked_images(name: str, arrays: dict[str, Array]) -> dict[str, bpy.types.Image]:
    first = next(iter(arrays.values()))
    arrays = {**arrays, "colour": first[..., np.arange(3) % first.shape[2]]}
    pixels: dict[str, Array] = {}
    in_colour = set()
    for channel in filter(None, map(channel_named, arrays)):
        values = arrays[channel.name]
        image = pixels.get(channel.image, np.full((*first.shape[:2], 3), 255, np.uint8))
        after = image[..., channel.column + values.shape[2] :]
        pixels[channel.image] = np.dstack([image[..., : channel.column], values, after])
        in_colour |= {channel.image} if channel.encoding == "srgb" else set()
    made = {
        key: images.new_image(f"{name} {key}", pixels[key], key not in in_colour) for key in pixels
    }
    for image in made.values():
        image.alpha_mode = "CHANNEL_PACKED"
    return made


def _kernel_source(preview: bpy.types.Material) -> Source:
    """Return a source of all the channels of a preview's kernels, as they are before any nodes that
    follow.
    """
    used = upstream(*rendered_inputs(preview.node_tree))
    kernels = next((place for place in used if is_kernel_node(place.node)), None)
    if not kernels:
        return Source(preview, Plan({}))
    cuts = {}
    for socket in kernels.node.outputs:
        if channel := channel_of_output(socket.name):
            cuts[channel.name] = Cut(Place(socket, kernels.groups).address)
    return Source(preview, Plan(cuts))


def _has_live_nodes(preview: bpy.types.Material, made: list[bpy.types.ID]) -> bool:
    """Return whether images in the kernels' place would leave more than one shader and its maps."""
    made.append(bare := bare_copy(preview, "HKTex bake"))
    sources = list(upstream(*rendered_inputs(bare.node_tree)))
    others = [one.node for one in sources if not is_kernel_node(one.node)]
    shaders = [one for one in sources if one.socket.type == "SHADER"]
    known = ("BSDF_PRINCIPLED", "EMISSION", "BACKGROUND")
    is_whole = all(one.node.type in known for one in shaders)
    return not is_whole or any(
        one.type not in known and one.bl_idname not in FUNCTIONS for one in others
    )


def _flat_sources(
    obj: Object, flat: FlatMaterials, made: list[bpy.types.ID]
) -> list[Source | None]:
    """Return each slot's flattened preview, or nothing if the kernels alone make all their images."""
    previews = [family and family[families.PREVIEW] for family in families.of_slots(obj)]
    if not any(preview and _has_live_nodes(preview, made) for preview in previews):
        return []
    materials = [flat.of(obj, preview) for preview in previews]
    return choose_sources(obj, materials, colour_only=False, freezes=True).sources


def _request(
    obj: Object,
    triangles: Triangles,
    points: Array | None,
    uvs: Array,
    fields: RequestFields,
    flattened: list[Source | None],
) -> Request:
    with scratch_data() as made:
        mesh, name = obj.data, ""
        if points is not None:
            # Subdivision will smooth the layout too.
            mesh = mesh.copy()
            made.append(mesh)
            name = geometry.add_uv_layer(mesh, BAKE_UV_MAP, uvs)
        shown = shown_mesh(obj, mesh, triangles, points, made)
        uvs = geometry.corner_uvs(shown.mesh.uv_layers[name]) if name else uvs
        layout = {"uvs": uvs[shown.triangles.corners]}
        if store.is_intact(obj.data) and not flattened:
            return Request(fields, shown.arrays | layout, store.payload(obj.data))
        sources = flattened or [
            family and _kernel_source(family[families.PREVIEW]) for family in families.of_slots(obj)
        ]
        side = int(np.clip(OVERSAMPLING * fields["options"]["resolution"], *READING_SIDES))
        layers, arrays = SourceReader(obj, shown, sources).read(side)
    names = dict.fromkeys(["colour", *(name for one in sources if one for name in one.plan.cuts)])
    groups = sorted(names, key=lambda name: listed(name).encoding == "vector")
    return Request(
        fields | RequestFields(materials=layers, groups=groups, source_bytes=0), arrays | layout
    )


def bake(obj: Object, uv_map: str, new_layout: bool, options: dict[str, int]) -> Task[list[str]]:
    """Bake an object's kernels to images.

    `options` are the backend's: resolution, margin and antialias.
    """
    watched = Watched(obj)
    notes = []
    with about(obj.name):
        if reason := display.view_obstacle(obj, families.PREVIEW):
            raise Refusal(reason + ".")
        layer = None if new_layout else geometry.uv_layer(obj.data, uv_map)
        if layer is None and uv_map and not new_layout:
            raise Refusal(f'there is no UV map "{uv_map}".')
        uv_map = layer.name if layer else ""
        triangles = (
            store.fitted_triangles(obj.data)
            if store.is_intact(obj.data)
            else geometry.triangles(obj.data)
        )
        points = yield from cage_points(obj, triangles)
        while True:
            obj = watched.unchanged()
            mesh = obj.data
            uvs = (
                geometry.corner_uvs(mesh.uv_layers[uv_map])
                if uv_map
                else geometry.unwrapped(mesh, options["resolution"])
            )
            fields: RequestFields = {"options": options, "check_layout": bool(uv_map)}
            with scratch_data() as made:
                sources = _flat_sources(obj, flat := FlatMaterials(made), made)
                request = _request(obj, triangles, points, uvs, fields, sources)
            answer = yield from watched.run("bake", request)
            if "layout_obstacle" not in answer.fields:
                break
            notes.append(
                f'The UVs of "{uv_map}" {answer.fields["layout_obstacle"]}. A new layout was made.'
            )
            uv_map = ""
        obj = watched.unchanged()
        uv_map = uv_map or geometry.add_uv_layer(obj.data, BAKE_UV_MAP, uvs)
        baked = _baked_images(obj.name, answer.arrays)
        apply.attach_baked(obj, baked, answer.fields["ranges"], uv_map, flattens=bool(sources))
    notes += [*flat.notes, *filter(None, [Caution(flat.verdict(""))])]
    return [f'"{obj.name}" now shows images baked to the UV map "{uv_map}"', *notes]
