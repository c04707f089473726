"""Flatten any tree of shaders into the one Principled BSDF that glTF's material stands for.

The inputs of the shaders are mixed by the factors that mix the shaders. That is exact where a mask
is 0 or 1, and keeps the amount of reflected light in between.
"""

import math
from typing import NamedTuple

import bpy
import numpy as np

from .arithmetic import Arithmetic, Operand, is_number, is_socket
from .fixed_view import depends_on_view, fix_view, why_frozen
from .graph import Graph
from .lobes import Lobe, LobeReader, operand_of
from .plan import constant_of
from .rewiring import editable_copy, set_constant
from .search import Place, Socket, find_surface, is_fed, origin, upstream

# A Glossy BSDF with a constant weight under this, over other shaders, is their finish and no metal.
MOST_FINISH = 0.3
COAT_REFLECTANCE = 0.05  # of a full coat, at the mean angle
DARKEST = 0.04  # what even a black surface reflects
_COPIED = "Coat IOR", "Anisotropic", "Anisotropic Rotation"  # constants that glTF has too


class Flattened(NamedTuple):
    material: bpy.types.Material
    notes: list[str]  # clauses on what could only be approximated


class _Mixer:
    """Work out the Principled inputs that stand for some lobes."""

    def __init__(self, graph: Graph, lobes: list[Lobe]) -> None:
        self._graph = graph
        self._math = Arithmetic(graph)
        clear = self._math.add(*(lobe.weight for lobe in lobes if lobe.kind == "clear"))
        self.alpha = self._math.complement(self._math.clamp(clear))
        solid = [lobe for lobe in lobes if lobe.kind != "clear"]
        if len(solid) == 1 and len(lobes) > 1 and not is_number(solid[0].weight, 1):
            # A lone shader under a mask keeps its own inputs, also where it is clear.
            self.lobes = [solid[0]._replace(weight=1.0)]
            self.alpha = solid[0].weight
        else:
            self.lobes = [
                lobe._replace(weight=self._math.divide(lobe.weight, self.alpha)) for lobe in solid
            ]
        self._take_finishes()

    def _take_finishes(self) -> None:
        """Turn a thin Glossy lobe into the specular layer of diffuse ones, or the coat of others."""
        finishes = [
            lobe
            for lobe in self.lobes
            if lobe.kind == "glossy" and not is_socket(lobe.weight) and lobe.weight < MOST_FINISH
        ]
        grounds = [lobe for lobe in self.lobes if lobe.kind in ("diffuse", "principled")]
        if len(finishes) != 1 or not grounds or is_socket(finishes[0].inputs["Base Color"]):
            return
        (finish,) = finishes
        reflectance = finish.weight * float(np.mean(finish.inputs["Base Color"]))
        roughness = finish.inputs["Roughness"]
        for lobe in grounds:
            if lobe.kind == "diffuse":
                root = math.sqrt(min(reflectance, MOST_FINISH))
                ior = (1 + root) / (1 - root)
                lobe.inputs.update({"Roughness": roughness, "IOR": ior, "Specular IOR Level": 0.5})
            else:
                coat = min(reflectance / COAT_REFLECTANCE, 1)
                lobe.inputs.update({"Coat Weight": coat, "Coat Roughness": roughness})
        # Principled takes its layers' share from what lies beneath them.
        gain = 1 / (1 - finish.weight)
        self.lobes = [
            lobe._replace(weight=self._math.multiply(lobe.weight, gain))
            for lobe in self.lobes
            if lobe is not finish
        ]

    def _having(self, name: str, switch: str = "") -> list[Lobe]:
        """Return the lobes that have an input, and on which its `switch` is not off."""
        return [
            lobe
            for lobe in self.lobes
            if name in lobe.inputs and not is_number(lobe.inputs.get(switch, 1), 0)
        ]

    def _mean(self, name: str, lobes: list[Lobe], default: Operand = None) -> dict[str, Operand]:
        if not any(name in lobe.inputs for lobe in lobes):
            return {}
        values = [lobe.inputs.get(name, default) for lobe in lobes]
        return {name: self._math.weighted_mean([lobe.weight for lobe in lobes], values)}

    def _sum(self, colour: str, factor: str = "") -> Operand:
        lobes = self._having(colour, factor)
        weights = [self._math.multiply(one.weight, one.inputs.get(factor, 1.0)) for one in lobes]
        return self._math.weighted_sum(weights, [lobe.inputs[colour] for lobe in lobes])

    def glow(self) -> dict[str, Operand]:
        lobes = self._having("Emission Color", "Emission Strength")
        if len(lobes) == 1 and is_number(lobes[0].weight, 1):
            given = {
                name: lobes[0].inputs[name] for name in ("Emission Color", "Emission Strength")
            }
            if not is_socket(given["Emission Strength"]):
                return given
        glow = self._sum("Emission Color", "Emission Strength")
        peak = 1.0 if is_socket(glow) else float(np.max(glow))
        return {"Emission Color": self._math.divide(glow, peak), "Emission Strength": peak}

    def _ior(self, surfaces: list[Lobe]) -> dict[str, Operand]:
        """Return one index, that of a glass if there is any. glTF has no map of it."""
        lobes = self._having("Transmission Weight", "Transmission Weight") + surfaces
        known = [
            lobe.inputs["IOR"] for lobe in lobes if lobe.kind != "glossy" and "IOR" in lobe.inputs
        ]
        return next(({"IOR": ior} for ior in known if not is_socket(ior)), {})

    def _by_light(self, name: str, lobes: list[Lobe], is_specular: bool) -> dict[str, Operand]:
        """Return an input's mean by the light that each lobe reflects, or reflects specularly.

        By their weights alone, a little rust would blur the far brighter reflection of its metal.
        """
        if all(is_number(lobe.inputs.get("Metallic", 0), 0) for lobe in lobes) or len(lobes) == 1:
            return self._mean(name, lobes, 0.0)
        weighted = []
        for lobe in lobes:
            light = self._math.clamp(lobe.inputs["Base Color"])
            if is_specular:
                light = self._math.multiply(light, lobe.inputs.get("Metallic", 0.0))
            weight = self._math.multiply(lobe.weight, self._math.add(light, DARKEST))
            weighted.append(lobe._replace(weight=weight))
        return self._mean(name, weighted, 0.0)

    def inputs(self) -> dict[str, Operand]:
        surfaces = self._having("Base Color")
        inputs = {"Base Color": self._sum("Base Color"), "Alpha": self.alpha} | self.glow()
        if not surfaces:
            inputs["Specular IOR Level"] = 0.0
        inputs |= self._ior(surfaces)
        inputs |= self._by_light("Metallic", surfaces, False)
        inputs |= self._by_light("Roughness", self._having("Roughness"), True) or {"Roughness": 1.0}
        dielectrics = [
            lobe for lobe in surfaces if not is_number(lobe.inputs.get("Metallic", 0), 1)
        ]
        inputs |= self._mean("Transmission Weight", dielectrics, 0.0)
        inputs |= self._mean("Specular IOR Level", dielectrics, 0.5)
        inputs |= self._mean("Specular Tint", self._having("Specular Tint"))
        inputs |= self._mean("Coat Weight", surfaces, 0.0)
        coated = self._having("Coat Weight", "Coat Weight")
        inputs |= self._mean("Coat Roughness", coated)
        for name, lobes in (("Normal", surfaces), ("Coat Normal", coated)):
            if any(name in lobe.inputs for lobe in lobes):
                inputs |= self._mean(name, lobes, self._graph.node("NewGeometry").outputs["Normal"])
        if sheens := self._having("Sheen Weight", "Sheen Weight"):
            # glTF's sheen has a colour, and no weight.
            inputs |= {"Sheen Weight": 1.0, "Sheen Tint": self._sum("Sheen Tint", "Sheen Weight")}
            inputs |= self._mean("Sheen Roughness", sheens)
        return inputs


def _put(graph: Graph, operand: Operand, target: Socket) -> None:
    if is_socket(operand):
        graph.put(operand, target)
    else:
        set_constant(target, np.ravel(operand).tolist())


def _relief(graph: Graph, displacement: Operand, normal: Operand) -> Socket:
    """Return the normal that Cycles makes of a displacement, where it does not move the surface."""
    outwards = graph.node("NewGeometry").outputs["Normal"]
    bump = graph.node("Bump", 1.0, 1.0)
    graph.put(graph.vector("DOT_PRODUCT", displacement, outwards), bump.inputs["Height"])
    graph.put(normal, bump.inputs["Normal"])
    return bump.outputs[0]


def _shader(graph: Graph, lobes: list[Lobe], displacement: Operand) -> Socket:
    mixer = _Mixer(graph, lobes)
    is_unlit = [lobe.kind for lobe in lobes] == ["emission"] and is_number(lobes[0].weight, 1)
    # glTF's unlit colours end at white.
    if is_unlit and is_number(lobes[0].inputs["Emission Strength"], 1):
        unlit = graph.node("Emission")
        _put(graph, lobes[0].inputs["Emission Color"], unlit.inputs["Color"])
        return unlit.outputs[0]
    inputs = mixer.inputs()
    if is_socket(displacement):
        inputs["Normal"] = _relief(graph, displacement, inputs.get("Normal"))
    shader = graph.node("BsdfPrincipled")
    for name, operand in inputs.items():
        _put(graph, operand, shader.inputs[name])
    for place in [lobe.place for lobe in lobes if lobe.place is not None][:1]:
        for name in _COPIED:
            set_constant(shader.inputs[name], constant_of(origin(place.sibling(name)).socket, 1))
    return shader.outputs[0]


def flatten(material: bpy.types.Material, made: list[bpy.types.ID]) -> Flattened:
    """Return a copy with one shader. What still depends on the view is fixed by a bake."""
    output = find_surface(material).output
    ends = [Place(output.inputs[name]) for name in ("Surface", "Displacement")]
    sources = list(upstream(*ends))
    notes = [note for note in map(why_frozen, sources) if note]
    if is_fed(Place(output.inputs["Volume"])):
        notes.append("its volume was left out")
    rewired = [one.address for one in sources if one.groups or depends_on_view(one)]
    copy = editable_copy(material, made, rewired)
    tree = copy.node_tree
    for source in [address.resolve(tree) for address in rewired]:
        if depends_on_view(source):
            fix_view(source)

    graph = Graph(tree)
    surface, displacement = (end.address.resolve(tree) for end in ends)
    reader = LobeReader(Arithmetic(graph))
    shader = _shader(graph, reader.read(surface), operand_of(displacement))
    for node in [node for node in tree.nodes if node.type == "OUTPUT_MATERIAL"]:
        tree.nodes.remove(node)
    graph.node("OutputMaterial", shader)
    return Flattened(copy, list(dict.fromkeys(notes + reader.notes)))
