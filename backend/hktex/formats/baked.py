"""Baked maps as image files, or as a GLB with an ordinary material."""

from pathlib import Path

import numpy as np
from PIL import Image

from hktex import atomic
from hktex.arrays import Array
from hktex.colour import to_linear
from hktex.formats.container import Header
from hktex.rendering.cameras import up_rotation
from hktex.surface.mesh import Mesh


def _images(maps: dict[str, Array]) -> dict[str, Image.Image]:
    """Alpha joins the colour, and roughness and metallic share an image as glTF has them."""
    first = next(iter(maps.values()))
    colour = first[..., np.arange(3) % first.shape[2]]
    pixels = {"colour": np.dstack([colour, maps["alpha"]]) if "alpha" in maps else colour}
    if "roughness" in maps or "metallic" in maps:
        white = np.full_like(first[..., :1], 255)
        pixels["roughness_metallic"] = np.dstack(
            [white, maps.get("roughness", white), maps.get("metallic", white)]
        )
    if "emission" in maps:
        pixels["emission"] = maps["emission"]
    return {name: Image.fromarray(np.ascontiguousarray(own)) for name, own in pixels.items()}


def _glb(
    mesh: Mesh, uvs: Array, images: dict[str, Image.Image], maps: dict[str, Array], header: Header
) -> bytes:
    import trimesh

    def factor(name: str, default: list[float]) -> list[float]:
        return [1.0] * len(default) if name in maps else header.constants.get(name, default)

    alpha = factor("alpha", [1.0])[0]
    material = trimesh.visual.material.PBRMaterial(
        baseColorTexture=images["colour"],
        baseColorFactor=[1.0, 1.0, 1.0, alpha],
        metallicRoughnessTexture=images.get("roughness_metallic"),
        roughnessFactor=factor("roughness", [0.5])[0],
        metallicFactor=factor("metallic", [0.0])[0],
        emissiveTexture=images.get("emission"),
        emissiveFactor=to_linear(np.array(factor("emission", [0.0] * 3))).clip(0, 1),
        alphaMode="BLEND" if "alpha" in maps or alpha < 1 else "OPAQUE",
        doubleSided=True,
    )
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
    images, files = _images(maps), []
    if path.suffix.lower() == ".png":
        for name, image in images.items():
            files.append(path if name == "colour" else path.with_stem(f"{path.stem}_{name}"))
            with atomic.replacing(files[-1]) as stream:
                image.save(stream, "PNG")
    if not files or new_layout:
        files.append(path.with_name(f"{path.stem}_layout.glb") if files else path)
        atomic.write_bytes(files[-1], _glb(mesh, uvs, images, maps, header))
    return files
