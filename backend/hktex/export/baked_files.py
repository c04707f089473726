"""Baked maps as image files, or as a GLB with an ordinary material."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hktex.channels import CHANNELS, Channel, is_srgb
from hktex.codec.container import Header
from hktex.sources.cameras import up_rotation
from hktex.surface.mesh import Mesh
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear


def _image_name(channel: Channel) -> str:
    """Channels that glTF keeps in one image share one here, named after all but alpha."""
    sharers = (other for other in CHANNELS.values() if other.gltf.texture == channel.gltf.texture)
    return "_".join(other.name for other in sharers if other.name != "alpha")


def _images(maps: dict[str, Array]) -> dict[str, Image.Image]:
    first = next(iter(maps.values()))
    maps = {**maps, "colour": first[..., np.arange(3) % first.shape[2]]}
    pixels: dict[str, Array] = {}
    for channel in (CHANNELS[name] for name in CHANNELS if name in maps):
        name, start = _image_name(channel), channel.gltf.first_column
        image = pixels.get(name, np.full((*first.shape[:2], 3), 255, np.uint8))
        parts = image[..., :start], maps[channel.name], image[..., start + channel.width :]
        pixels[name] = np.dstack(parts)
    return {name: Image.fromarray(array) for name, array in pixels.items()}


def _gltf_material(
    images: dict[str, Image.Image], maps: dict[str, Array], header: Header
) -> dict[str, Any]:
    """The material's members by their last keys, which is how trimesh takes them."""
    members: dict[str, Any] = {}
    factors: dict[str, list[float]] = {}
    for name, channel in CHANNELS.items():
        members[channel.gltf.texture.rpartition(".")[2]] = images.get(_image_name(channel))
        values = np.full(channel.width, 1.0 if name in (*maps, "colour") else channel.default)
        if name in header.constants and name not in maps:
            values = np.array(header.constants[name])
            values = to_linear(values).clip(0, 1) if is_srgb(name) else values
        factors.setdefault(channel.gltf.factor.rpartition(".")[2], []).extend(values.tolist())
    members |= {key: values if len(values) > 1 else values[0] for key, values in factors.items()}
    blends = "alpha" in maps or header.constants.get("alpha", [1])[0] < 1
    return members | {"alphaMode": "BLEND" if blends else "OPAQUE", "doubleSided": True}


def _glb(
    mesh: Mesh, uvs: Array, images: dict[str, Image.Image], maps: dict[str, Array], header: Header
) -> bytes:
    import trimesh

    material = trimesh.visual.material.PBRMaterial(**_gltf_material(images, maps, header))
    corners, faces = np.unique(
        np.column_stack([mesh.faces.ravel(), uvs.reshape(-1, 2)]), axis=0, return_inverse=True
    )
    vertices = (
        mesh.vertices[corners[:, 0].astype(int)] @ (up_rotation("Y") @ up_rotation(header.up).T).T
    )
    visual = trimesh.visual.TextureVisuals(corners[:, 1:], material)
    return trimesh.exchange.gltf.export_glb(
        trimesh.Scene(trimesh.Trimesh(vertices, faces.reshape(-1, 3), visual=visual, process=False))
    )


def write_baked(
    path: Path, mesh: Mesh, uvs: Array, maps: dict[str, Array], header: Header, new_layout: bool
) -> list[Path]:
    """`maps` are 8-bit, top row first. Images on a new layout come with the model that has it."""
    images = _images(maps)
    files = []
    if path.suffix.lower() == ".png":
        for name, image in images.items():
            files.append(path if name == "colour" else path.with_stem(f"{path.stem}_{name}"))
            with atomic.replacing(files[-1]) as stream:
                image.save(stream, "PNG")
    if not files or new_layout:
        files.append(path.with_name(f"{path.stem}_layout.glb") if files else path)
        atomic.write_bytes(files[-1], _glb(mesh, uvs, images, maps, header))
    return files
