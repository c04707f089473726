"""Put baked images, and the layout that they lie on, into a glTF mesh."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import CHANNELS, Baked
from hktex.gltf.document import at
from hktex.gltf.kernel_meshes import face_ranges, joint_mesh
from hktex.gltf.material_reader import texture_paths, uv_set
from hktex.gltf.material_writer import SLOTS, STRENGTH, plain_material, png_files
from hktex.gltf.primitives import Primitive
from hktex.gltf.rewriting import Rewriter
from hktex.gltf.writer import put
from hktex.sources.overlaid import Field
from hktex.surface.tangents import mikk_tangents
from hktex.utils.arrays import Array


def _use_images(
    material: dict[str, Any], baked: dict[str, Any], channels: dict[str, float], uvs: int
) -> None:
    """Take these channels' textures and factors from the `baked` material."""
    for name, scale in channels.items():
        slot = SLOTS.get(name)
        if slot is None or not slot.texture:
            continue
        put(material, slot.texture, at(baked, slot.texture) | ({"texCoord": uvs} if uvs else {}))
        if name == "emission":
            put(material, STRENGTH, scale * at(baked, STRENGTH, 1))
        if name in ("colour", "alpha"):
            factors = list(at(material, slot.factor, [1] * 4))
            factors[slot.first_factor : slot.first_factor + CHANNELS[name].width] = [1] * CHANNELS[
                name
            ].width
            put(material, slot.factor, factors)
        elif (factor := at(baked, slot.factor)) is not None:
            put(material, slot.factor, factor)
    if "alpha" in channels and material.get("alphaMode") == "MASK":
        material["alphaCutoff"] = 0.5


class Baking(NamedTuple):
    """What is to be baked of one mesh."""

    field: Field
    primitives: list[Primitive]
    channels: list[dict[str, float]]  # for each primitive, those that it shows, and their scales
    faces: Array  # for each triangle of the primitives, the field's face
    layout: Array  # (F, 3, 2) UVs of the field's faces


def use_baked(
    rewriter: Rewriter, index: int, given: Baking, baked: Baked, keeps_uvs: bool = False
) -> None:
    """Give a mesh's primitives their layout, and copies of their materials with the baked images."""
    layout, in_order = given.layout, np.argsort(given.faces)
    tangents = mikk_tangents(joint_mesh(given.primitives, in_order), layout)[given.faces]
    tangents[~tangents[..., :3].any(2), 0] = 1
    made: dict[tuple[str, ...], dict[str, Any]] = {}
    spans = face_ranges(given.primitives)
    for (_, entry), primitive, channels, span in zip(
        rewriter.surfaces(index), given.primitives, given.channels, spans, strict=True
    ):
        if not channels or "material" not in entry:
            rewriter.replace(entry, primitive)
            continue
        if (names := tuple(channels)) not in made:
            maps = {
                name: baked.maps[name] for name in baked.maps if name in channels and name in SLOTS
            }
            made[names] = plain_material(
                rewriter.writer, png_files(maps), baked._replace(maps=maps), {}
            )
        material = rewriter.json["materials"][entry["material"]]
        replaced = {SLOTS[name].texture for name in channels if name in SLOTS}
        others = {
            uv_set(at(material, path)) for path in texture_paths(material) if path not in replaced
        }
        uv_sets = sum(name.startswith("TEXCOORD") for name in primitive.attributes)
        number = uv_sets if others or keeps_uvs else 0
        entry["material"] = rewriter.copy_of_material(entry["material"])
        _use_images(rewriter.json["materials"][-1], made[names], channels, number)
        corners = {f"TEXCOORD_{number}": layout[given.faces[span]] * [1, -1] + [0, 1]}
        if any(name.endswith("normal") for name in channels):
            corners["TANGENT"] = tangents[span]
            # glTF ignores tangents that come without normals.
            corners["NORMAL"] = primitive.corner_normals()
            corners["NORMAL"][~corners["NORMAL"].any(2), 2] = 1
        loose = primitive.without({"COLOR_0"} if "colour" in channels else set())
        loose = loose.taken(loose.faces.ravel(), np.arange(loose.faces.size).reshape(-1, 3))
        added = {
            name: values.reshape(loose.faces.size, -1).astype(np.float32)
            for name, values in corners.items()
        }
        rewriter.replace(entry, replace(loose, attributes=loose.attributes | added).weld())


def drop_unused_materials(rewriter: Rewriter) -> None:
    """Drop the materials that nothing uses, unless variants or animations know them by their
    numbers.
    """
    entries = [entry for mesh in rewriter.json["meshes"] for entry in mesh["primitives"]]
    if "KHR_materials_variants" in rewriter.json.get(
        "extensions", {}
    ) or "KHR_animation_pointer" in rewriter.document.json.get("extensionsUsed", ()):
        return
    used = sorted({entry["material"] for entry in entries if "material" in entry})
    rewriter.json["materials"] = [rewriter.json["materials"][index] for index in used]
    for entry in (entry for entry in entries if "material" in entry):
        entry["material"] = used.index(entry["material"])
