"""Baked maps as image files, or as a GLB with an ordinary material."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hktex.channels import CHANNELS, is_srgb
from hktex.codec.container import Header
from hktex.export.baking import Baked
from hktex.export.glb import GlbWriter, put
from hktex.sources.cameras import up_rotation
from hktex.surface.mesh import Mesh
from hktex.surface.tangents import mikk_tangents
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear

_SLOTS = {name: channel.gltf for name, channel in CHANNELS.items() if channel.gltf}
_STRENGTH = "extensions.KHR_materials_emissive_strength.emissiveStrength"


def _image_name(name: str) -> str:
    """Channels that glTF keeps in one image share one here, named after all but alpha."""
    if name not in _SLOTS or not _SLOTS[name].texture:
        return re.sub(r"\W", "_", name)[:40]
    texture = _SLOTS[name].texture
    return "_".join(
        other for other, slot in _SLOTS.items() if slot.texture == texture and other != "alpha"
    )


def _pngs(maps: dict[str, Array]) -> dict[str, bytes]:
    pixels: dict[str, Array] = {}
    for name, values in maps.items():
        slot = _SLOTS.get(name)
        start = slot.first_column if slot else 0
        if slot and slot.unit != 1:
            values = np.minimum(values / slot.unit, 255).astype(np.uint8)
        if start == 0:
            values = values[..., np.arange(3) % values.shape[2]]
        image = pixels.get(_image_name(name), np.full((*values.shape[:2], 3), 255, np.uint8))
        pixels[_image_name(name)] = np.dstack(
            [image[..., :start], values, image[..., start + values.shape[2] :]]
        )
    files = {name: io.BytesIO() for name in pixels}
    for name, file in files.items():
        Image.fromarray(pixels[name][::-1]).save(file, "PNG")
    return {name: file.getvalue() for name, file in files.items()}


def _factors(name: str, baked: Baked, header: Header) -> Array | None:
    """What glTF multiplies a channel's image by, or has in its place; None to say nothing."""
    channel = CHANNELS[name]
    if name in baked.maps:
        return np.full(channel.width, baked.ranges.get(name, (0, 1))[1], float)
    if header.constants.get(name):
        values = np.resize(np.array(header.constants[name], float), channel.width)
        return (to_linear(values) if is_srgb(name) else values) / _SLOTS[name].unit
    return (
        np.full(channel.width, channel.default) if _SLOTS[name].factor.startswith("pbr") else None
    )


def _material(
    writer: GlbWriter, pngs: dict[str, bytes], baked: Baked, header: Header
) -> dict[str, Any]:
    material: dict[str, Any] = {"doubleSided": True}
    factors: dict[str, list[float]] = {}
    textures: dict[str, int] = {}
    for name, slot in _SLOTS.items():
        values, image = _factors(name, baked, header), _image_name(name)
        if values is None or not slot.texture:
            if values is not None and name not in baked.maps and values[0] > 0:
                put(material, slot.factor, {})
            continue
        if name in baked.maps and image not in textures:
            source = writer.add(
                "images", {"bufferView": writer.view(pngs[image]), "mimeType": "image/png"}
            )
            textures[image] = writer.add("textures", {"source": source})
            put(material, slot.texture + ".index", textures[image])
        if name == "emission" and values.max() > 1:
            put(material, _STRENGTH, values.max())
            values = values / values.max()
        if not slot.factor.startswith(slot.texture):
            factors.setdefault(slot.factor, []).extend(
                values.clip(0, 1 if name == "colour" else None).tolist()
            )
    for path, numbers in factors.items():
        put(material, path, numbers if len(numbers) > 1 else numbers[0])
    if "alpha" in baked.maps or (header.constants.get("alpha") or [1])[0] < 1:
        material["alphaMode"] = "BLEND"
    return material


def _glb(mesh: Mesh, uvs: Array, pngs: dict[str, bytes], baked: Baked, header: Header) -> bytes:
    writer, upright = GlbWriter(), (up_rotation("Y") @ up_rotation(header.up).T).T
    positions = mesh.vertices[mesh.faces] @ upright
    # Single precision holds a georeferenced mesh only around an origin of its own.
    origin = np.round(positions.min((0, 1)) / (10 * mesh.scale)) * (10 * mesh.scale)
    normals = np.where(mesh.corner_normals.any(2, keepdims=True), mesh.corner_normals, [0, 0, 1])
    corners = {
        "POSITION": positions - origin,
        "NORMAL": normals @ upright,
        "TEXCOORD_0": uvs * [1, -1] + [0, 1],
    }
    if header.vectors:
        tangents = mikk_tangents(mesh, uvs)
        directions = np.where(tangents[..., :3].any(2, keepdims=True), tangents[..., :3], [1, 0, 0])
        corners["TANGENT"] = np.dstack([directions @ upright, tangents[..., 3]])
    rows = np.dstack(list(corners.values())).reshape(mesh.faces.size, -1)
    _, firsts, indices = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    attributes = {
        name: writer.accessor(values.reshape(len(rows), -1)[firsts], with_bounds=name == "POSITION")
        for name, values in corners.items()
    }
    material = _material(writer, pngs, baked, header)
    primitive = {
        "attributes": attributes,
        "indices": writer.accessor(indices.ravel()),
        "material": writer.add("materials", material),
    }
    node = {
        "mesh": writer.add("meshes", {"primitives": [primitive]}),
        "translation": origin.tolist(),
    }
    writer.json["scene"] = writer.add("scenes", {"nodes": [writer.add("nodes", node)]})
    if "extensions" in material:
        writer.json["extensionsUsed"] = list(material["extensions"])
    return writer.to_bytes()


def write_baked(
    path: Path, mesh: Mesh, uvs: Array, baked: Baked, header: Header, new_layout: bool
) -> tuple[list[Path], list[str]]:
    """Returns the files and notes. Images on a new layout come with the model that has it."""
    first = next(iter(baked.maps))
    baked = baked._replace(
        maps={"colour" if name == first else name: image for name, image in baked.maps.items()}
    )
    pngs, files, notes = _pngs(baked.maps), [], []
    if path.suffix.lower() == ".png":
        for name, data in pngs.items():
            files.append(path if name == "colour" else path.with_stem(f"{path.stem}_{name}"))
            atomic.write_bytes(files[-1], data)
        notes += [
            f"In the {name} image, black means {low:.4g} and white {high:.4g}."
            for name, (low, high) in baked.ranges.items()
        ]
    elif lost := [name for name in baked.maps if name not in _SLOTS or not _SLOTS[name].texture]:
        notes.append(f"glTF has no image for {', '.join(lost)}. Bake to .png for that.")
    if not files or new_layout:
        files.append(path.with_name(f"{path.stem}_layout.glb") if files else path)
        atomic.write_bytes(files[-1], _glb(mesh, uvs, pngs, baked, header))
    return files, notes
