"""glTF materials as layers over the corners of a scene's triangles."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import BASIC, CHANNELS, Channel, GltfSlot
from hktex.gltf.document import Document, at
from hktex.gltf.scene import Part, placed_tangents
from hktex.sources.model import Layer
from hktex.sources.specular_glossiness import to_metallic_roughness
from hktex.surface.mesh import Mesh
from hktex.surface.tangents import mikk_tangents
from hktex.utils.arrays import Array
from hktex.utils.malformed import Malformed

NEAREST = 9728  # glTF's number for a sampler that does not filter
REPEAT = 10497  # glTF's number for a sampler that tiles
_WRAPS = {REPEAT: "repeat", 33071: "clamp", 33648: "mirror"}
_PBR = "pbrMetallicRoughness"
_GLOSSY = "extensions.KHR_materials_pbrSpecularGlossiness"
AVIF = "EXT_texture_avif"
_BASE_TEXTURE = _PBR + ".baseColorTexture"
_TRANSFORM = "extensions.KHR_texture_transform"


def uv_set(info: dict[str, Any]) -> str:
    return f"TEXCOORD_{at(info, _TRANSFORM + '.texCoord', info.get('texCoord', 0))}"


def transformed_uvs(uvs: Array, info: dict[str, Any]) -> Array:
    """Apply a texture's transform, if it has one, to (..., 2) UVs whose v runs upwards."""
    transform = at(info, _TRANSFORM)
    if not transform:
        return uvs
    angle = float(transform.get("rotation", 0))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    scaled = (uvs * [1, -1] + [0, 1]) * np.array(transform.get("scale", 1), float)
    moved = scaled @ turn + np.array(transform.get("offset", 0), float)
    return moved * [1, -1] + [0, 1]


class Sampling(NamedTuple):
    """This says which image a texture reads, and how."""

    image: int
    wrap: tuple[str, str]
    nearest: bool


def sampling_of(document: Document, index: int) -> Sampling:
    """Return how a texture is sampled."""
    texture = document.entry("textures", index)
    sampler = document.entry("samplers", texture["sampler"]) if "sampler" in texture else {}
    # An AVIF image is the true one where the core image is only its thumbnail.
    holders = (
        at(texture, f"extensions.{AVIF}", {}),
        texture,
        *texture.get("extensions", {}).values(),
    )
    source = next((holder["source"] for holder in holders if "source" in holder), None)
    if source is None:
        raise Malformed(f"texture {index} has no image")
    wrap_u, wrap_v = (
        _WRAPS.get(sampler.get(axis, REPEAT), "repeat") for axis in ("wrapS", "wrapT")
    )
    return Sampling(source, (wrap_u, wrap_v), sampler.get("magFilter") == NEAREST)


def _is_given(material: dict[str, Any], slot: GltfSlot) -> bool:
    """Return whether the material has the texture, or the extension, that a slot is in."""
    is_extension = slot.factor.startswith("extensions.") and not slot.factor.endswith(".scale")
    return (
        at(material, ".".join(slot.factor.split(".")[:2]) if is_extension else slot.texture)
        is not None
    )


def texture_paths(holder: Any, prefix: str = "") -> Iterator[str]:
    for key, member in holder.items():
        if key.endswith("Texture"):
            yield prefix + key
        elif isinstance(member, dict) and key != "extras":
            yield from texture_paths(member, f"{prefix}{key}.")


class MaterialReader:
    def __init__(self, document: Document, parts: list[Part], mesh: Mesh) -> None:
        self._document = document
        self._mesh = mesh
        self._spans: dict[int | None, list[tuple[Part, slice]]] = {}
        self._face_count = 0
        for part in parts:
            span = slice(self._face_count, self._face_count + part.face_count)
            self._spans.setdefault(part.material, []).append((part, span))
            self._face_count = span.stop
        self._corners: dict[str, Array] = {}
        self._read: set[int] = set()
        self.uv_bytes = 0
        self.notes: list[str] = []

    @property
    def used(self) -> list[int | None]:
        return list(self._spans)

    def _attribute(self, name: str, width: int) -> Array:
        """Return the (F, 3, width) values at the corners, which are 1 where a part lacks them."""
        if name not in self._corners:
            corners = self._corners[name] = np.ones((self._face_count, 3, width), np.float32)
            for part, span in (pair for pairs in self._spans.values() for pair in pairs):
                if (index := part.attributes.get(name)) is not None:
                    values = self._document.accessor(index, part.rows)
                    instances = corners[span].reshape(len(part.matrices), -1, 3, width)
                    instances[..., : values.shape[1]] = values[part.faces]
                    self.uv_bytes += values.nbytes * (index not in self._read)
                    self._read.add(index)
            if name.startswith("TEXCOORD"):
                corners[..., 1] = 1 - corners[..., 1]
        return self._corners[name]

    def _uvs(self, material: int | None, path: str, info: dict[str, Any]) -> Array:
        """Return (F, 3, 2) UVs with v upwards.

        Only the material's own faces are sure to be right.
        """
        name = uv_set(info)
        transform = at(info, _TRANSFORM)
        if any(name not in part.attributes for part, _ in self._spans[material]):
            raise Malformed(f"material {material} has a texture, but its mesh has no {name}")
        plain = self._attribute(name, 2)
        if not transform:
            return plain
        # One array serves a slot of every material, so that many materials take no more memory.
        if path not in self._corners:
            self._corners[path] = np.zeros_like(plain)
        for _, span in self._spans[material]:
            self._corners[path][span] = transformed_uvs(plain[span], info)
        return self._corners[path]

    def layout(self) -> Array | None:
        """Return the UVs on which each material's colour lies, or else the first set, if all have
        one.
        """
        uvs = np.empty((self._face_count, 3, 2), np.float32)
        for index, spans in self._spans.items():
            info = at(self._material(index), _BASE_TEXTURE, {})
            if any(uv_set(info) not in part.attributes for part, _ in spans):
                return None
            transformed = self._uvs(index, _BASE_TEXTURE, info)
            for _, span in spans:
                uvs[span] = transformed[span]
        return uvs

    def _material(self, index: int | None) -> dict[str, Any]:
        if index is None:
            return {_PBR: {"metallicFactor": 0}}
        return self._document.entry("materials", index)

    def _layer(
        self, index: int | None, path: str, first_column: int, factor: Any, width: int
    ) -> Layer:
        """Return the texture at `path` in a material, if it is there, times a factor."""
        factor = tuple(np.array(factor, float).reshape(width).tolist())
        info = at(self._material(index), path)
        if info is None:
            return Layer(factor)
        source, wrap, nearest = sampling_of(self._document, info["index"])
        image = self._document.image(source)[:, :, first_column : first_column + width]
        return Layer(
            factor,
            image,
            self._uvs(index, path, info),
            srgb=width == 3 and image.dtype.kind != "f",
            wrap=wrap,
            nearest=nearest,
        )

    def _tangents(self, info: dict[str, Any]) -> Array:
        """Return the (F, 3, 4) tangents for a normal texture.

        They are the file's where it has them. Otherwise they are MikkTSpace's, of the UVs after the
        texture's transform, so that the bumps turn with their picture as they do in three.js.
        """
        key = f"tangents of {uv_set(info)} under {at(info, _TRANSFORM)}"
        if key not in self._corners:
            parts = [pair for pairs in self._spans.values() for pair in pairs]
            given = [
                (part, span) for part, span in parts if {"TANGENT", "NORMAL"} <= {*part.attributes}
            ]
            tangents = np.empty((self._face_count, 3, 4), np.float32)
            if len(given) < len(parts):
                uvs = transformed_uvs(self._attribute(uv_set(info), 2), info)
                tangents = mikk_tangents(self._mesh, uvs)
            for part, span in given:
                tangents[span] = placed_tangents(self._document, part)
            self._corners[key] = np.nan_to_num(tangents, copy=False, posinf=0, neginf=0)
        return self._corners[key]

    def _channel(self, index: int | None, channel: Channel, slot: GltfSlot) -> Layer:
        given = at(self._material(index), slot.factor, [slot.default_factor] * 4)
        factors = slot.unit * np.ravel(1.0 if isinstance(given, dict) else given)
        if channel.encoding == "vector":
            layer = self._layer(index, slot.texture, 0, (factors[0], factors[0], 1), 3)
            tangents = self._tangents(at(self._material(index), slot.texture))
            return replace(layer, srgb=False, space="tangent", tangents=tangents)
        factor = factors[slot.first_factor :][: channel.width]
        layer = self._layer(index, slot.texture, slot.first_column, factor, channel.width)
        # A strength fades an image towards white.
        return replace(layer, offset=1 - factor[0]) if slot.factor.endswith(".strength") else layer

    def _from_glossiness(self, index: int | None) -> dict[str, Layer]:
        given = at(self._material(index), _GLOSSY)
        diffuse_path = _GLOSSY + ".diffuseTexture"
        gloss_path = _GLOSSY + ".specularGlossinessTexture"
        factor = given.get("diffuseFactor", [1] * 4)
        diffuse = self._layer(index, diffuse_path, 0, factor[:3], 3)
        specular = self._layer(index, gloss_path, 0, given.get("specularFactor", [1] * 3), 3)
        gloss = self._layer(index, gloss_path, 3, given.get("glossinessFactor", 1), 1)
        faces = np.concatenate([np.arange(span.start, span.stop) for _, span in self._spans[index]])
        converted = to_metallic_roughness(diffuse, specular, faces)
        if converted is None:
            self.notes.append(
                f"Material {index} has its diffuse and specular images on different UVs, so it was "
                "read as not metallic."
            )
        colour, metallic = converted or (diffuse, Layer((0.0,)))
        return {
            "colour": colour,
            "alpha": self._layer(index, diffuse_path, 3, factor[3], 1),
            "roughness": replace(gloss, factor=(-gloss.factor[0],), offset=1.0),
            "metallic": metallic,
        }

    def layers(self, index: int | None) -> dict[str, Layer]:
        material = self._material(index)
        glossy = at(material, _GLOSSY)
        # The author's own conversion is better than ours, if it is a whole one.
        has_fallback = bool(at(material, _PBR)) and (
            at(material, _BASE_TEXTURE) is not None
            or not any(key.endswith("Texture") for key in glossy or ())
        )
        layers = {} if glossy is None or has_fallback else self._from_glossiness(index)
        mode = material.get("alphaMode", "OPAQUE")
        for name, channel in CHANNELS.items():
            if (
                name not in layers
                and channel.gltf
                and (name in BASIC or _is_given(material, channel.gltf))
            ):
                layers[name] = self._channel(index, channel, channel.gltf)
        strength = float(
            at(material, "extensions.KHR_materials_emissive_strength.emissiveStrength", 1)
        )
        glow = tuple(strength * factor for factor in layers["emission"].factor)
        layers["emission"] = replace(layers["emission"], factor=glow)
        read = {channel.gltf.texture for channel in CHANNELS.values() if channel.gltf}
        self.notes += [
            f'The {path.rpartition(".")[2]} of material "{material.get("name", index)}" is not fitted.'
            for path in texture_paths(material)
            if path not in read and not path.startswith(_GLOSSY)
        ]
        if any("COLOR_0" in part.attributes for part, _ in self._spans[index]):
            tint = self._attribute("COLOR_0", 4)
            layers["colour"] = replace(layers["colour"], tint=tint[..., :3])
            layers["alpha"] = replace(layers["alpha"], tint=tint[..., 3:])
        if mode == "MASK":
            layers["alpha"] = replace(
                layers["alpha"], cutoff=float(material.get("alphaCutoff", 0.5))
            )
        elif mode == "OPAQUE":
            del layers["alpha"]
        if "unlit" in layers:
            layers = {name: layers[name] for name in ("colour", "alpha", "unlit") if name in layers}
        return layers
