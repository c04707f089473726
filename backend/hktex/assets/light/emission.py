"""Show baked light in plain glTF, which has no light maps: as the emission of a black surface.

That keeps the light's colour and its highlights above white, and needs no light in a viewer.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from hktex.assets.mesh_baking import Baking, drop_unused_materials, use_baked
from hktex.channels import Layout
from hktex.export import baking
from hktex.export.raster import new_layout
from hktex.gltf.document import Document, at
from hktex.gltf.light import decode_light
from hktex.gltf.material_writer import STRENGTH
from hktex.gltf.primitives import read_primitive
from hktex.gltf.rewriting import Rewriter
from hktex.gltf.scene import scene_matrices, surfaces_of
from hktex.gltf.writer import put
from hktex.look.appearances import Appearance
from hktex.look.documents import document_scene
from hktex.sources.mipmaps import Pyramids
from hktex.sources.overlaid import Field
from hktex.utils.arrays import Array
from hktex.utils.colour import to_srgb

BRIGHTEST = 4.0  # an image of bytes that went further would band in the shade
LEAST_SIDE = 32
MARGIN = 4
COLOUR = "pbrMetallicRoughness.baseColor"


class _Lit:
    """The radiance of a mesh under its light, as a field."""

    def __init__(self, appearance: Appearance, light: Field, knee: float, texel: float) -> None:
        self.mesh = appearance.mesh
        self._appearance, self._light, self._knee, self._texel = appearance, light, knee, texel
        seen = self._radiance(*self.mesh.random_points(4000, np.random.default_rng(0)))
        peak = float(to_srgb(np.clip(seen.max(), 1, BRIGHTEST)))
        self.layout = Layout((("emission", 3),), 0, {"emission": [0, peak]})

    def _radiance(self, faces: Array, barycentrics: Array) -> Array:
        values = self._appearance.values(faces, barycentrics, np.full(len(faces), self._texel))
        light = decode_light(self._light.sample_all(faces, barycentrics)[:, :3], self._knee)
        return values.get("colour", 1) * light + values.get("emission", 0)

    def sample_all(self, faces: Array, barycentrics: Array) -> Array:
        return to_srgb(self._radiance(faces, barycentrics))


def _takes_light(material: dict[str, Any]) -> bool:
    is_clear = at(material, "extensions.KHR_materials_transmission.transmissionFactor", 0) > 0
    return not is_clear and at(material, "extensions.KHR_materials_unlit") is None


def _blacken(material: dict[str, Any]) -> None:
    put(material, f"{COLOUR}Factor", [0, 0, 0, at(material, f"{COLOUR}Factor", [1] * 4)[3]])
    material["pbrMetallicRoughness"]["metallicFactor"] = 0
    if material.get("alphaMode", "OPAQUE") == "OPAQUE":
        material["pbrMetallicRoughness"].pop("baseColorTexture", None)


def _glow_evenly(material: dict[str, Any], light: Array) -> None:
    """Let a material emit its colour under one (3,) light, unless it emits already."""
    if any(material.get("emissiveFactor", ())):
        return
    radiance = light * at(material, f"{COLOUR}Factor", [1] * 4)[:3]
    put(material, STRENGTH, max(float(radiance.max()), 1))
    material["emissiveFactor"] = (radiance / at(material, STRENGTH)).tolist()
    if picture := at(material, f"{COLOUR}Texture"):
        material["emissiveTexture"] = copy.deepcopy(picture)
    _blacken(material)


def _with_own_meshes(document: Document, nodes: list[int]) -> Document:
    """Return a document in which each of these nodes has a mesh, and materials, of its own."""
    root = copy.deepcopy(document.json)
    materials = root.setdefault("materials", [])
    chosen = set(nodes)
    taken = {node.get("mesh") for index, node in enumerate(root["nodes"]) if index not in chosen}
    for node in (root["nodes"][index] for index in nodes):
        if node["mesh"] in taken:
            root["meshes"].append(copy.deepcopy(document.entry("meshes", node["mesh"])))
            node["mesh"] = len(root["meshes"]) - 1
        taken.add(node["mesh"])
        for entry in root["meshes"][node["mesh"]]["primitives"]:
            materials.append(
                copy.deepcopy(materials[entry["material"]]) if "material" in entry else {}
            )
            entry["material"] = len(materials) - 1
    return document.with_json(root)


def with_emitted_light(
    document: Document,
    lights: Mapping[int, Field],
    probes: dict[int, Array],
    knee: float,
    side: int,
) -> bytes:
    """Return a GLB that shows the encoded `lights` and the `probes` of some nodes.

    The document has no kernels. All its new images together have about `side` squared texels.
    """
    document = _with_own_meshes(document, [*lights, *probes])
    scene, matrices = document_scene(document, Pyramids()), scene_matrices(document)
    for node, packed in probes.items():
        for entry in surfaces_of(document, document.entry("nodes", node)["mesh"]):
            if _takes_light(material := document.entry("materials", entry["material"])):
                _glow_evenly(material, decode_light(packed[:, :3] / 255, knee).mean(0))
    rewriter = Rewriter(document)
    areas = {
        node: light.mesh.scale**2 * abs(np.linalg.det(matrices[node])) ** (2 / 3) + 1e-30
        for node, light in lights.items()
    }
    for node, light in lights.items():
        index = document.entry("nodes", node)["mesh"]
        entries = surfaces_of(document, index)
        own_side = max(round(side * (areas[node] / sum(areas.values())) ** 0.5), LEAST_SIDE)
        field = _Lit(scene.meshes[index].appearance, light, knee, light.mesh.scale / own_side)
        layout = new_layout(field.mesh, own_side // 2)
        are_lit = [_takes_light(document.entry("materials", one["material"])) for one in entries]
        given = Baking(
            field,
            [read_primitive(document, entry) for entry in entries],
            [{"emission": 1.0} if is_lit else {} for is_lit in are_lit],
            np.arange(len(layout)),
            layout,
        )
        use_baked(rewriter, index, given, baking.bake(field, layout, own_side, MARGIN, False))
        for (_, entry), is_lit in zip(rewriter.surfaces(index), are_lit, strict=True):
            if is_lit:
                _blacken(rewriter.json["materials"][entry["material"]])
    drop_unused_materials(rewriter)
    return rewriter.to_bytes(core_images=True)
