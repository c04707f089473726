"""Remember fits between exports, so that a changed constant or name fits nothing anew."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hktex import __version__
from hktex.assets.choice import SMALLER, Choice, make_choice
from hktex.assets.fitting import Fits
from hktex.errors import HKTexError
from hktex.fitting.scene_fit import Finished
from hktex.texture import decode
from hktex.utils import atomic

MOST_FILES = 4000


class FitCache:
    """A folder of textures, and of the materials that kept images, by what those depend on."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # By address: an image's hash, and the image, so that no other can come to lie there.
        self._hashes: dict[object, tuple[bytes, object]] = {}

    def _hash(self, values: np.ndarray) -> bytes:
        key = values.ctypes.data, values.shape, values.strides
        if key not in self._hashes:
            self._hashes[key] = hashlib.sha256(np.ascontiguousarray(values).data).digest(), values
        return self._hashes[key][0]

    def _path(self, choice: Choice, mesh: int, suffix: str) -> Path:
        """Return a name that changes with a mesh's triangles, its images, and what is asked."""
        source, options = choice.sources[mesh], choice.analysis.options
        viewing = choice.analysis.viewing(mesh)
        asked = (
            replace(options, fit=replace(options.fit, device="")),
            f"{viewing.diagonal or 0:.2g}",
        )
        digest = hashlib.sha256(repr((__version__, asked)).encode())
        digest.update(source.mesh.vertices[source.mesh.faces].tobytes())
        digest.update(source.face_materials.tobytes())
        for material in source.materials:
            for name, layer in sorted(material.items()):
                if layer.image is not None:
                    arrays = [
                        one for one in (layer.image, layer.uvs, layer.tint) if one is not None
                    ]
                    digest.update(b"".join(map(self._hash, arrays)))
                    digest.update(
                        repr((name, layer.factor, layer.offset, layer.cutoff, layer.wrap)).encode()
                    )
        override = choice.analysis.overrides.get(mesh)
        digest.update(override.kernels[0].to_bytes() if override and override.kernels else b"")
        return self._folder / (digest.hexdigest()[:32] + suffix)

    def recall(self, first: Choice) -> tuple[Choice, Fits]:
        """Return the choice of an earlier conversion, and those of its fits that still hold."""
        kept = dict(first.kept)
        finer: dict[int, float] = {}
        for mesh in first.sources:
            with suppress(OSError, ValueError):
                numbers, factor = json.loads(self._path(first, mesh, ".json").read_bytes())
                materials = (first.prepared[mesh].materials[number] for number in numbers)
                kept |= {material: SMALLER for material in materials if material is not None}
                finer |= {mesh: factor} if factor else {}
        choice = make_choice(first.analysis, kept, finer, first)
        fits = {}
        for mesh, source in choice.sources.items():
            with suppress(HKTexError):
                data = atomic.read_bytes(self._path(choice, mesh, ".hktex"))
                fits[mesh] = Finished(decode(data, source.mesh, "A cached fit"))
        return choice, fits

    def remember(self, first: Choice, choice: Choice, fits: Fits) -> None:
        """Store a conversion's outcome. Where that fails, the next export is only slower."""
        with suppress(OSError, HKTexError):
            self._folder.mkdir(exist_ok=True)
            for mesh in first.sources:
                numbers = [
                    one.number
                    for one in first.prepared[mesh].spans()
                    if one.material in choice.kept
                ]
                outcome = json.dumps([numbers, choice.finer.get(mesh)]).encode()
                atomic.write_bytes(self._path(first, mesh, ".json"), outcome)
            for mesh, one in fits.items():
                atomic.write_bytes(self._path(choice, mesh, ".hktex"), one.texture.to_bytes())
            files = sorted(self._folder.iterdir(), key=lambda path: path.stat().st_mtime)
            for path in files[:-MOST_FILES]:
                path.unlink()
