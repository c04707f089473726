"""Wavefront MTL materials, read as Blender reads them: a map replaces its constant."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hktex.channels import CHANNELS
from hktex.errors import HKTexError
from hktex.sources.lookup import full_scale
from hktex.sources.model import Layer
from hktex.sources.normal_maps import from_heights
from hktex.sources.readers import text
from hktex.sources.readers.images import decode_image, has_alpha_channel
from hktex.utils import atomic
from hktex.utils.arrays import Array

GREY_SPREAD = 0.02
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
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


def _numbers(
    owner: Path, keyword: str, statements: dict[str, str], width: int
) -> tuple[float, ...]:
    try:
        numbers = [float(word) for word in statements[keyword].partition("#")[0].split()]
        return tuple(np.broadcast_to(numbers[:width], width).tolist())
    except ValueError as error:
        raise HKTexError(
            f'"{owner.name}": cannot read "{keyword} {statements[keyword][:60]}".'
        ) from error


def _normal_map(layer: Layer, pixels: Array, strength: float) -> Layer:
    """Make a normal map's layer from a normal or a bump map.

    Exporters put normal maps under the keywords for bump maps too. Those are grey.
    """
    if np.ptp(pixels[::4, ::4], axis=2).max() <= GREY_SPREAD * full_scale(pixels):
        image = from_heights(pixels[..., 0], strength, layer.wrap[0] == "repeat")
        return replace(layer, image=image, space="tangent")
    upright = min(max(strength, 0), 1)
    return replace(layer, factor=(strength, strength, upright), offset=1 - upright, space="tangent")


class MaterialLibrary:
    """A library holds the materials that the `mtllib` lines of an OBJ file name."""

    def __init__(self, model: Path, lines: list[str], optional: bool) -> None:
        """Read the files.

        With `optional`, the model can do without them, and what is missing is only noted.
        """
        self._model = model
        self._optional = optional
        self._materials: dict[str, tuple[Path, dict[str, str]]] = {}
        self._images: dict[Path, tuple[Array, bool]] = {}
        self.image_bytes = 0
        self.notes: list[str] = []
        for line in dict.fromkeys(lines):
            # One name with spaces, or several names.
            several = [text.locate_file(model.parent, name) for name in line.split()]
            if whole := text.locate_file(model.parent, line):
                several = [whole]
            elif optional and not all(several):
                self._do_without(f'file "{text.readings(line)[0]}"')
            elif not all(several):
                text.find_file(model, line, "material file")
            for path in filter(None, several):
                self._read(path)

    def _do_without(self, what: str) -> None:
        self.notes.append(f"The material {what} is missing, so the vertex colours were used.")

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
        if self._optional:
            self._do_without(f'"{text.readings(name)[0]}"')
            return None
        raise HKTexError(
            f'"{self._model.name}" uses the material "{text.readings(name)[0]}", which no material '
            "file defines. Check its mtllib line and the .mtl file."
        )

    def _map(self, owner: Path, statement: str, group: str, uvs: Array, is_colour: bool) -> Layer:
        options, name = _split_options(statement)
        path = text.locate_file(owner.parent, name) or text.locate_file(self._model.parent, name)
        path = path or text.find_file(owner, name.partition(" #")[0], "texture")
        if path not in self._images:
            data = atomic.read_bytes(path)
            self._images[path] = decode_image(data, str(path))[::-1], has_alpha_channel(data)
            self.image_bytes += len(data)
        image, has_alpha = self._images[path]
        is_vector = CHANNELS[group].encoding == "vector"
        width = 3 if is_vector else CHANNELS[group].width
        # Only a grey picture of its own, without any transparency, is read as a mask.
        is_grey = group == "alpha" and (image[..., 0] == image[..., 1]).all()
        is_mask = is_grey and image[..., 3].min() == image[..., 3].max() and not is_colour
        has_alpha = group == "alpha" and not is_mask and (has_alpha or is_colour)
        if options.keys() & {"s", "o"}:
            scale, offset = (
                [*map(float, options.get(key, [])), rest, rest][:2]
                for key, rest in (("s", 1), ("o", 0))
            )
            uvs = (uvs * scale + offset).astype(np.float32)
        wrap = "clamp" if options.get("clamp") == ["on"] else "repeat"
        pixels = image[..., 3:] if has_alpha else image[..., :width]
        srgb = CHANNELS[group].encoding == "srgb" and image.dtype.kind != "f"
        layer = Layer((1.0,) * width, pixels, uvs, srgb, (wrap, wrap))
        return (
            _normal_map(layer, pixels, float(options.get("bm", ["1"])[0])) if is_vector else layer
        )

    def layers(self, name: str | None, uvs: Array) -> dict[str, Layer]:
        found = self._find(name)
        if found is None:
            return {}
        owner, statements = found
        layers = {"colour": Layer((0.8,) * 3)}
        if statements.get("ns"):
            exponent = _numbers(owner, "ns", statements, 1)[0]
            layers["roughness"] = Layer((1 - min(max(exponent / 1000, 0), 1) ** 0.5,))
        colour_file = _split_options(statements.get("map_kd", ""))[1]
        for group, channel in CHANNELS.items():
            constant, *keywords = channel.mtl or ("",)
            if statement := next(filter(None, map(statements.get, keywords)), None):
                is_colour = _split_options(statement)[1] == colour_file
                layers[group] = self._map(owner, statement, group, uvs, is_colour)
            elif constant and statements.get(constant):
                layers[group] = Layer(_numbers(owner, constant, statements, channel.width))
        return layers
