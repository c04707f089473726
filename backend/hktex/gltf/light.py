"""Read and write baked light, in the extension HKTEX_light (docs/light.md)."""

from typing import Any, NamedTuple

import numpy as np

from hktex.gltf.document import LIGHT, Document, at
from hktex.gltf.kernel_meshes import joint_mesh, positions_hash
from hktex.gltf.primitives import read_primitive
from hktex.gltf.scene import surfaces_of
from hktex.gltf.writer import GlbWriter, put
from hktex.texture import Texture, decode
from hktex.utils.arrays import Array
from hktex.utils.malformed import Malformed

EXTENSION = f"extensions.{LIGHT}"
GAMMA = 2.2
MOST_SHARE = 0.99  # bounds x / (x + knee), so that light ends at 99 knees
PROBE_BYTES = 6


class Lighting(NamedTuple):
    """A file's light. `root` is the extension's object there, and the others are by node."""

    root: dict[str, Any]
    textures: dict[int, Texture]  # whose colour is the encoded light
    probes: dict[int, Array]  # (instances, PROBE_BYTES)


def encode_light(light: Array, knee: float) -> Array:
    """Return values in 0..1 for the radiances of a white diffuse surface."""
    light = np.maximum(light, 0)
    return np.minimum(light / (light + knee), MOST_SHARE) ** (1 / GAMMA)


def decode_light(values: Array, knee: float) -> Array:
    shares = np.minimum(np.maximum(values, 0) ** GAMMA, MOST_SHARE)
    return knee * shares / (1 - shares)


def pack_probes(cubes: Array, knee: float) -> Array:
    """Return (n, PROBE_BYTES) probes for the (n, 3, 2, 3) light that faces +x, -x, +y and so on."""
    means = cubes.mean((1, 2))
    slopes = (cubes[:, :, 0] - cubes[:, :, 1]).mean(2) / (2 * means.mean(1, keepdims=True) + 1e-9)
    numbers = np.hstack([255 * encode_light(means, knee), 128 + 64 * slopes])
    return np.round(numbers).clip(0, 255).astype(np.uint8)


def has_light(document: Document) -> bool:
    return at(document.json, EXTENSION) is not None


def read_lighting(document: Document) -> Lighting:
    lighting = Lighting(at(document.json, EXTENSION), {}, {})
    if not lighting.root["knee"] > 0:
        raise Malformed("the knee of its light is not above 0")
    for index, node in enumerate(document.json.get("nodes", ())):
        given = at(node, EXTENSION, {})
        if "probes" in given:
            data = np.frombuffer(document.view(given["probes"]["bufferView"]), np.uint8)
            lighting.probes[index] = data.reshape(-1, PROBE_BYTES)
        elif "probe" in given:
            lighting.probes[index] = np.array(given["probe"], np.uint8).reshape(1, PROBE_BYTES)
        elif given:
            entries = surfaces_of(document, node["mesh"])
            mesh = joint_mesh([read_primitive(document, entry) for entry in entries])
            name = f'The light of node "{node.get("name", index)}"'
            lighting.textures[index] = decode(bytes(document.view(given["bufferView"])), mesh, name)
    return lighting


def write_lighting(writer: GlbWriter, lighting: Lighting) -> None:
    put(writer.json, EXTENSION, lighting.root)
    members: dict[str, Any]
    for index, texture in lighting.textures.items():
        members = {
            "bufferView": writer.view(texture.to_bytes()),
            "positions": positions_hash(texture),
        }
        put(writer.json["nodes"][index], EXTENSION, members)
    for index, probes in lighting.probes.items():
        if len(probes) == 1:
            members = {"probe": probes[0].tolist()}
        else:
            members = {"probes": {"bufferView": writer.view(probes.tobytes())}}
        put(writer.json["nodes"][index], EXTENSION, members)
