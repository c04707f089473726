"""Any readable model as a glTF document."""

from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from hktex.channels import CHANNELS, Baked, is_srgb
from hktex.gltf.document import at
from hktex.gltf.material_writer import SLOTS, plain_material, png_files
from hktex.gltf.primitive_writer import write_primitive
from hktex.gltf.primitives import Primitive
from hktex.gltf.writer import GlbWriter, put
from hktex.sources.cameras import up_rotation
from hktex.sources.layers import Layer
from hktex.sources.lookup import full_scale
from hktex.sources.model import SourceModel
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, in_bands, unit
from hktex.utils.colour import to_linear, to_srgb

_WRAPS = {"repeat": 10497, "clamp": 33071, "mirror": 33648}


def _as_bytes(name: str, layer: Layer, image: Array) -> Array:
    """Return (H, W, C) texels of a layer as glTF stores them, with its factor applied."""
    values = image / np.float32(full_scale(image))
    values = to_linear(values) if layer.srgb else values
    if layer.space:
        values = unit((2 * values - 1) * layer.factor + [0, 0, layer.offset]) / 2 + 0.5
    else:
        values = values * np.array(layer.factor, np.float32) + layer.offset
    values = values.clip(0, 1)
    encoded = to_srgb(values) if is_srgb(name) else values
    return np.round(encoded * 255).astype(np.uint8)


def _pixels(name: str, layer: Layer, image: Array, size: tuple[int, int]) -> Array:
    planes = in_bands(partial(_as_bytes, name, layer), image)
    return np.dstack(
        [
            np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BILINEAR))
            for plane in np.moveaxis(planes, 2, 0)
        ]
    )


def _material(
    writer: GlbWriter, layers: dict[str, Layer], uvs: Array | None, faces: Array
) -> dict[str, Any]:
    """Return the glTF material of some layers.

    `uvs` are the primitive's. A layer's own may differ from them by a scale and a shift.
    """
    layers = {name: layer for name, layer in layers.items() if name in SLOTS}
    images = {name: layer.image for name, layer in layers.items() if layer.image is not None}
    height, width = np.max([image.shape[:2] for image in images.values()] or [(1, 1)], 0).tolist()
    maps = {
        name: _pixels(name, layers[name], image, (width, height)) for name, image in images.items()
    }
    linear = {
        name: np.array(layer.factor) + layer.offset
        for name, layer in layers.items()
        if name not in maps
    }
    constants = {
        name: (to_srgb(values) if is_srgb(name) else values).tolist()
        for name, values in linear.items()
        if CHANNELS[name].encoding != "vector"
    }
    material = {"doubleSided": True} | plain_material(
        writer, png_files(maps), Baked(maps, {}), constants
    )
    for name in images:
        layer = layers[name]
        info = at(material, SLOTS[name].texture)
        if info is None or uvs is None or layer.uvs is None:
            continue
        wraps = dict(zip(("wrapS", "wrapT"), map(_WRAPS.get, layer.wrap), strict=True))
        writer.json["textures"][info["index"]]["sampler"] = writer.add("samplers", wraps)
        ours, theirs = ((one * [1, -1] + [0, 1]).reshape(-1, 2) for one in (uvs, layer.uvs[faces]))
        if not np.array_equal(ours, theirs):
            lines = np.array([np.polyfit(ours[:, axis], theirs[:, axis], 1) for axis in range(2)])
            put(
                info,
                "extensions.KHR_texture_transform",
                {"scale": lines[:, 0].tolist(), "offset": lines[:, 1].tolist()},
            )
    return material


def placed_upright(
    writer: GlbWriter, up: str, primitives: list[dict[str, Any]], origin: Array, name: str
) -> int:
    """Add a scene of one node. Returns its mesh's index."""
    index = writer.add("meshes", {"name": name, "primitives": primitives})
    node = {
        "name": name,
        "mesh": index,
        "translation": (origin @ (up_rotation("Y") @ up_rotation(up).T).T).tolist(),
    }
    if up == "Z":
        node["rotation"] = [-(0.5**0.5), 0, 0, 0.5**0.5]
    writer.json["scene"] = writer.add("scenes", {"nodes": [writer.add("nodes", node)]})
    return index


def local_origin(mesh: Mesh) -> Array:
    """Return a round (3,) point near the mesh.

    Single precision holds a georeferenced mesh only around an origin of its own.
    """
    return np.round(mesh.vertices.min(0) / (100 * mesh.scale)) * (100 * mesh.scale)


def glb_of(model: SourceModel, name: str) -> bytes:
    writer = GlbWriter()
    mesh = model.mesh
    entries = []
    origin = local_origin(model.mesh)
    normals = np.where(mesh.corner_normals.any(2, keepdims=True), mesh.corner_normals, [0, 0, 1])
    for number in np.unique(model.face_materials):
        faces = np.flatnonzero(model.face_materials == number)
        layers = model.materials[number]
        corners = {"POSITION": mesh.vertices[mesh.faces[faces]] - origin, "NORMAL": normals[faces]}
        uvs = next(
            (
                layer.uvs[faces]
                for layer in layers.values()
                if layer.image is not None and layer.uvs is not None
            ),
            None,
        )
        if uvs is not None:
            corners["TEXCOORD_0"] = uvs * [1, -1] + [0, 1]
        if "colour" in layers and (tint := layers["colour"].tint) is not None:
            corners["COLOR_0"] = tint[faces].clip(0, 1)
        arrays = {
            key: values.reshape(3 * len(faces), -1).astype(np.float32)
            for key, values in corners.items()
        }
        entries.append({"material": writer.add("materials", _material(writer, layers, uvs, faces))})
        write_primitive(
            writer,
            Primitive(np.arange(3 * len(faces)).reshape(-1, 3), arrays).weld(),
            entries[-1],
        )
    placed_upright(writer, model.up, entries, origin, name)
    return writer.to_bytes()
