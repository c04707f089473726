"""Wavefront MTL materials, read as Blender reads them: a map replaces its constant."""

import re
from pathlib import Path

import numpy as np

from hktex.channels import CHANNELS
from hktex.errors import HKTexError
from hktex.sources.model import Layer
from hktex.sources.readers import text
from hktex.sources.readers.images import read_image
from hktex.utils.arrays import Array

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OPTION = re.compile(
    rf"-(o|s|t|mm)((?:\s+{_NUMBER}(?=\s)){{1,3}})\s+"
    r"|-(blendu|blendv|bm|boost|cc|clamp|imfchan|texres|type|colorspace)\s+(\S+)\s+"
)


def _split_options(statement: str) -> tuple[dict[str, list[str]], str]:
    options = {}
    while match := _OPTION.match(statement):
        options[match[1] or match[3]] = (match[2] or match[4]).split()
        statement = statement[match.end() :]
    return options, statement


class MaterialLibrary:
    """The materials that the `mtllib` lines of an OBJ file name."""

    def __init__(self, model: Path, lines: list[str]) -> None:
        self._model, self.image_bytes = model, 0
        self._materials: dict[str, tuple[Path, dict[str, str]]] = {}
        self._images: dict[Path, Array] = {}
        for line in lines:
            # One name with spaces, or several names.
            several = [text.locate_file(model.parent, name) for name in line.split()]
            if text.locate_file(model.parent, line) or not all(several):
                several = [text.find_file(model, line, "material file")]
            for path in filter(None, several):
                self._read(path)

    def _read(self, path: Path) -> None:
        statements: dict[str, str] = {}
        for line in text.read_text(path).split("\n"):
            keyword, rest, *_ = [*line.strip().split(None, 1), "", ""]
            if keyword.lower() == "newmtl":
                statements = {}
                self._materials[rest] = path, statements
            else:
                statements[keyword.lower()] = rest

    def _find(self, name: str | None) -> tuple[Path, dict[str, str]] | None:
        if (
            name is None
            or not self._materials
            and name.lower() in ("", "none", "(null)", "default")
        ):
            only = list(self._materials.values())
            return only[0] if len(only) == 1 else None
        if name in self._materials:
            return self._materials[name]
        meanings = {reading.casefold() for reading in text.readings(name)}
        for known, material in self._materials.items():
            if meanings & {reading.casefold() for reading in text.readings(known)}:
                return material
        if name.lower() in ("", "none", "(null)", "default"):
            return None
        raise HKTexError(
            f'"{self._model.name}" uses the material "{text.readings(name)[0]}", which no material '
            "file defines. Check its mtllib line and the .mtl file."
        )

    def _map(self, owner: Path, statement: str, group: str, uvs: Array) -> Layer:
        options, name = _split_options(statement)
        path = text.locate_file(owner.parent, name) or text.locate_file(self._model.parent, name)
        path = path or text.find_file(owner, name.partition(" #")[0], "texture")
        if path not in self._images:
            self._images[path] = read_image(path)[::-1]
            self.image_bytes += path.stat().st_size
        image, width = self._images[path], CHANNELS[group].width
        has_alpha = group == "alpha" and image[..., 3].min() < image[..., 3].max()
        if options.keys() & {"s", "o"}:
            scale, offset = (
                [*map(float, options.get(key, [])), rest, rest][:2]
                for key, rest in (("s", 1), ("o", 0))
            )
            uvs = (uvs * scale + offset).astype(np.float32)
        wrap = "clamp" if options.get("clamp") == ["on"] else "repeat"
        pixels = image[..., 3:] if has_alpha else image[..., :width]
        return Layer(
            (1.0,) * width, pixels, uvs, width == 3 and image.dtype.kind != "f", (wrap, wrap)
        )

    def layers(self, name: str | None, uvs: Array) -> dict[str, Layer]:
        found = self._find(name)
        if found is None:
            return {}
        (owner, statements) = found
        layers = {"colour": Layer((0.8,) * 3)}
        for group, channel in CHANNELS.items():
            keyword, width = channel.mtl, channel.width
            if statement := statements.get("map_" + keyword):
                layers[group] = self._map(owner, statement, group, uvs)
            elif statement := statements.get(keyword):
                try:
                    numbers = [float(word) for word in statement.partition("#")[0].split()]
                    layers[group] = Layer(tuple(np.broadcast_to(numbers[:width], width).tolist()))
                except ValueError as error:
                    raise HKTexError(
                        f'"{owner.name}": cannot read "{keyword} {statement}".'
                    ) from error
        return layers
