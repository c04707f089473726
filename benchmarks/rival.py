"""The rival: glTF-Transform's geometry, with AVIF at the best size and quality for each image.

glTF-Transform's own AVIF blurs packed channels, so its images are encoded here, by the very search
that `hktex convert` uses for its own.
"""

import gzip
import json
import struct
import subprocess
from pathlib import Path

import numpy as np

from hktex.assets.analysis import analyse
from hktex.assets.images.choice import ImageChoice
from hktex.assets.obstacles import textured_materials
from hktex.assets.options import ConvertOptions
from hktex.assets.preparation import prepare
from hktex.fitting.options import FitOptions
from hktex.gltf.document import Document
from hktex.gltf.rewriting import Rewriter
from hktex.look.documents import document_scene
from hktex.look.views import Views
from hktex.models import open_document, read_model
from hktex.progress import Reporter
from hktex.sources.mipmaps import Pyramids
from hktex.sources.readers.images import mime_type

GLTF_TRANSFORM = ["npx", "--yes", "@gltf-transform/cli@4"]
NOT_LOSSY = "--simplify", "false", "--texture-compress", "false"


def gzipped(path: Path) -> int:
    return len(gzip.compress(path.read_bytes()))


def without_tangents(source: Path, path: Path) -> Path:
    """Write a model as a GLB without its tangents, which three.js can do without."""
    document = Document(source, Rewriter(open_document(source)).to_bytes())
    for mesh in document.json["meshes"]:
        for entry in mesh["primitives"]:
            for holder in (entry["attributes"], *entry.get("targets", ())):
                holder.pop("TANGENT", None)
    path.write_bytes(Rewriter(document).to_bytes())
    return path


def our_bits(source: Path, pixels: int) -> tuple[int, int]:
    """Return the bits of positions across the scene, and of normals, as our densest mesh has them."""
    document = open_document(source)
    analysis = analyse(document, ConvertOptions(FitOptions(pixels=pixels)), {}, Reporter())
    placed = analysis.sharing.viewings
    mesh = max(placed, key=lambda index: len(placed[index].face_weights))
    precisions = prepare(mesh, analysis.textured - analysis.obstacles.keys(), analysis).precisions
    grid = precisions[0].grid
    extents = np.ptp(read_model(source, False).mesh.vertices, axis=0)
    side = placed[mesh].diagonal * extents.max() / np.linalg.norm(extents)
    bits = grid.bits + round(np.log2(side / grid.side))
    return bits, round(np.median([one.normal_bits for one in precisions]))


def optimised(program: list[str], source: Path, path: Path, geometry: str, pixels: int) -> Path:
    """Run glTF-Transform with "draco" or "meshopt", at our precision, and leave the images."""
    positions, normals = our_bits(source, pixels)
    precision = f"--quantize-position={min(positions, 16)}", f"--quantize-normal={max(normals, 8)}"
    effort = ["--encode-speed=0", "--decode-speed=0"] if geometry == "draco" else ["--level=high"]
    for words in (
        ["optimize", source, path, "--compress", "false", *NOT_LOSSY],
        [geometry, path, path, *precision, *effort],
    ):
        subprocess.run([*program, *words], check=True, capture_output=True)
    return path


class Rival:
    """What glTF-Transform has made of a model, with its images open to change."""

    def __init__(self, path: Path, pixels: int = 1024, kind: str = "avif") -> None:
        self._document = document = Document(path)
        self._materials = textured_materials(document)
        pyramids = Pyramids()
        viewings = Views(document_scene(document, pyramids), pixels).viewings
        self._choice = ImageChoice(document, self._materials, viewings, pixels, kind, pyramids)

    def write(self, path: Path, lead: float) -> tuple[Path, int]:
        """Write it with images that are estimated to be `lead` dB above the look.

        Return the path, and the bytes of those images.
        """
        chosen = self._choice.choose(self._materials, lead, True, self._choice.most_errors(lead))
        root = json.loads(json.dumps(self._document.json))
        old = self._document.path.read_bytes()
        binary = bytearray(old[28 + struct.unpack_from("<I", old, 12)[0] :])
        # Each new image takes the place of the old one, and all that lies behind it moves up.
        places = [
            holder
            for view in root["bufferViews"]
            for holder in (view, *view.get("extensions", {}).values())
            if holder["buffer"] == 0
        ]
        for index, candidate in chosen.items():
            view = root["bufferViews"][root["images"][index]["bufferView"]]
            start = view.get("byteOffset", 0)
            length = view["byteLength"] + -view["byteLength"] % 4
            padded = candidate.data + bytes(-len(candidate.data) % 4)
            binary[start : start + length] = padded
            for place in places:
                if place.get("byteOffset", 0) > start:
                    place["byteOffset"] += len(padded) - length
            view["byteLength"] = len(candidate.data)
            root["images"][index]["mimeType"] = mime_type(candidate.data)
        root["buffers"][0]["byteLength"] = len(binary)
        text = json.dumps(root, separators=(",", ":")).encode()
        chunks = (b"JSON", text + b" " * (-len(text) % 4)), (b"BIN\0", bytes(binary))
        body = b"".join(struct.pack("<I", len(data)) + name + data for name, data in chunks)
        path.write_bytes(b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body)
        return path, sum(len(candidate.data) for candidate in chosen.values())
