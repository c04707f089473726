"""Take a tree of shaders apart into weighted lobes, each described by Principled inputs."""

from typing import NamedTuple

import numpy as np

from .arithmetic import Arithmetic, Operand, is_number
from .liveness import title
from .plan import constant_of
from .rewiring import brought_out
from .search import Place, is_fed, origin

# The Principled inputs that a lobe may have.
PRINCIPLED = (
    *("Base Color", "Metallic", "Roughness", "Normal", "IOR", "Specular IOR Level"),
    *("Specular Tint", "Transmission Weight", "Coat Weight", "Coat Roughness", "Coat Normal"),
    *("Sheen Weight", "Sheen Tint", "Sheen Roughness", "Emission Color", "Emission Strength"),
)
_METALS = "BSDF_GLOSSY", "BSDF_ANISOTROPIC", "BSDF_METALLIC"
_GLASSES = "BSDF_GLASS", "BSDF_REFRACTION"


class Lobe(NamedTuple):
    kind: str  # "principled", "diffuse", "glossy", "glass", "sheen", "emission" or "clear"
    weight: Operand
    inputs: dict[str, Operand]
    place: Place | None = None  # the output of its shader


def operand_of(place: Place) -> Operand:
    """Return an input's constant, or an output of the outermost tree that has its value."""
    source = origin(place)
    width = 1 if place.socket.type == "VALUE" else 3
    if source.socket.is_output and source.node.type not in ("VALUE", "RGB"):
        return brought_out(source)
    values = constant_of(source.socket, width)
    return values[0] if width == 1 else np.array(values)


class LobeReader:
    """Read the lobes of a material's editable copy. `notes` collects what is only approximated."""

    def __init__(self, arithmetic: Arithmetic) -> None:
        self._math = arithmetic
        self.notes: list[str] = []

    def _inputs(self, source: Place, names: dict[str, str]) -> dict[str, Operand]:
        """Return a shader's inputs under the Principled names, but for normals that nothing feeds."""
        places = {
            new: source.sibling(old) for old, new in names.items() if old in source.node.inputs
        }
        return {
            name: operand_of(place)
            for name, place in places.items()
            if is_fed(place) or not name.endswith("Normal")
        }

    def _principled(self, source: Place, weight: Operand) -> list[Lobe]:
        alpha = self._math.clamp(operand_of(source.sibling("Alpha")))
        inputs = self._inputs(source, {name: name for name in PRINCIPLED})
        return [
            Lobe("principled", self._math.multiply(weight, alpha), inputs, source),
            Lobe("clear", self._math.multiply(weight, self._math.complement(alpha)), {}),
        ]

    def _simple(self, source: Place, weight: Operand) -> Lobe:
        kind = source.node.type
        colour = operand_of(source.inputs()[0]) if source.node.inputs else np.zeros(3)
        if kind in ("EMISSION", "BACKGROUND"):
            strength = operand_of(source.sibling("Strength"))
            return Lobe(
                "emission", weight, {"Emission Color": colour, "Emission Strength": strength}
            )
        if kind in ("BSDF_TRANSPARENT", "HOLDOUT"):
            clear = 1.0 if kind == "HOLDOUT" else self._math.clamp(colour)
            return Lobe("clear", self._math.multiply(weight, clear), {})
        if kind in ("BSDF_SHEEN", "BSDF_VELVET"):
            inputs = self._inputs(source, {"Roughness": "Sheen Roughness"})
            return Lobe("sheen", weight, inputs | {"Sheen Weight": 1.0, "Sheen Tint": colour})
        inputs = self._inputs(source, {name: name for name in ("Roughness", "Normal", "IOR")})
        if kind in _METALS:
            return Lobe("glossy", weight, inputs | {"Base Color": colour, "Metallic": 1.0})
        if kind in _GLASSES:
            # Principled's colour is that of both sides of a wall together, and theirs that of each.
            colour = self._math.multiply(colour, colour)
            return Lobe(
                "glass", weight, inputs | {"Base Color": colour, "Transmission Weight": 1.0}
            )
        if kind != "BSDF_DIFFUSE":
            self.notes.append(f"its {title(source.node)} node became a diffuse surface")
        normal = {name: inputs[name] for name in inputs.keys() & {"Normal"}}
        return Lobe("diffuse", weight, normal | {"Base Color": colour, "Specular IOR Level": 0.0})

    def _walk(self, place: Place, weight: Operand) -> list[Lobe]:
        source = origin(place)
        if not source.socket.is_output or is_number(weight, 0):
            return []
        if source.socket.type != "SHADER":
            glow = {"Emission Color": operand_of(place), "Emission Strength": 1.0}
            return [Lobe("emission", weight, glow)]
        if source.node.type == "ADD_SHADER":
            return [lobe for branch in source.inputs() for lobe in self._walk(branch, weight)]
        if source.node.type == "MIX_SHADER":
            factor, first, second = source.inputs()
            share = self._math.clamp(operand_of(factor))
            return [
                *self._walk(first, self._math.multiply(weight, self._math.complement(share))),
                *self._walk(second, self._math.multiply(weight, share)),
            ]
        if source.node.type == "BSDF_PRINCIPLED":
            return self._principled(source, weight)
        return [self._simple(source, weight)]

    def read(self, surface: Place) -> list[Lobe]:
        return [lobe for lobe in self._walk(surface, 1.0) if not is_number(lobe.weight, 0)]
