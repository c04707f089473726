"""Where to cut a material, so that kernels replace what is fixed on the surface and the rest stays."""

from dataclasses import dataclass, field
from typing import Any

import bpy

from ..channels import CHANNELS, EXTRAS, channel_of_output, listed
from .liveness import Circumstances, Liveness
from .search import (
    Address,
    Place,
    Surface,
    find_surface,
    gltf_inputs,
    is_fed,
    is_kernel_node,
    origin,
    rendered_inputs,
    route,
    upstream,
)

_NORMAL_INPUTS = ("Normal", "Coat Normal")


@dataclass
class Cut:
    source: Address  # an output, or an input that holds a constant
    targets: list[Address] = field(default_factory=list)  # the inputs that kernels will feed


@dataclass
class Plan:
    cuts: dict[str, Cut] = field(default_factory=dict)
    constants: dict[str, list[float]] = field(default_factory=dict)  # linear
    live: list[str] = field(default_factory=list)  # why parts stay as they are
    frozen: list[str] = field(default_factory=list)  # why parts that are baked might have stayed
    has_texture: bool = False  # whether any cut varies over the surface


def constant_of(socket: bpy.types.NodeSocket, width: int) -> list[float]:
    value: Any = getattr(socket, "default_value", 0.0)
    numbers = [*value][:3] if hasattr(value, "__len__") else [float(value)] * 3
    return numbers if width == 3 else [sum(numbers) / len(numbers)]


def _extra_kind(target: Place, source: Place) -> str | None:
    """Return the stem of the name of a channel that can carry this link."""
    colour, value, normal = (row.name for row in EXTRAS)
    if target.socket.type == "VECTOR" and target.socket.name in _NORMAL_INPUTS:
        return normal
    if "VALUE" in (target.socket.type, source.socket.type):
        return value
    return colour if source.socket.type == "RGBA" else None


class _Planner:
    def __init__(self, material: bpy.types.Material, circumstances: Circumstances) -> None:
        self.plan = Plan()
        self._tree = material.node_tree
        self._surface = find_surface(material)
        self._nature = Liveness(circumstances)
        self._claimed: dict[Address, str] = {}
        self._seen: set[Place] = set()

    def _add(self, name: str, place: Place, wired: bool = True) -> None:
        cut = self.plan.cuts.setdefault(name, Cut(origin(place).address))
        self.plan.has_texture |= self._nature(place).varies
        self._seen.add(place)
        if wired:
            # As far out of any groups as the value comes, so that those stay as they are.
            inputs = [step for step in route(place) if not step.socket.is_output]
            outermost = min(inputs, key=lambda step: len(step.groups)).address
            is_free = self._claimed.setdefault(outermost, name) == name
            cut.targets.append(outermost if is_free else place.address)

    def _same_source(self, place: Place, width: int) -> str | None:
        address = origin(place).address
        alike = (
            name
            for name, cut in self.plan.cuts.items()
            if cut.source == address and listed(name).width == width
        )
        return next(alike, None)

    def _add_named(self, name: str, place: Place, wired: bool) -> None:
        channel = CHANNELS[name]
        nature = self._nature(place)
        switch = place.node.inputs.get(channel.needs)
        is_off = switch is not None and not (switch.is_linked or switch.default_value)
        if not is_fed(place) and channel.encoding != "vector" and not is_off:
            self.plan.constants[name] = constant_of(origin(place).socket, channel.width)
        if nature.live or is_off and name == "emission":
            return
        if name == "colour" or is_fed(place) and (nature.varies or channel.encoding != "vector"):
            # A constant that nodes compute is read for the file, and stays the artist's to change.
            same = self._same_source(place, 2) if channel.encoding == "vector" else None
            self._add(same or name, place, wired and (nature.varies or name == "colour"))

    def _add_unnamed(self, place: Place, preferred: str = "") -> None:
        """Cut here if all behind is fixed, and look further behind otherwise."""
        source = origin(place)
        nature = self._nature(place)
        if place in self._seen or not source.socket.is_output:
            return
        self._seen.add(place)
        kind = _extra_kind(place, source)
        is_height = (place.node.type, place.socket.name) == ("DISPLACEMENT", "Height")
        preferred = "height" if is_height else preferred
        if nature.live or kind is None:
            if not nature.live and not nature.textured:
                return
            for needed in source.inputs():
                # A live node's settings are numbers. Coordinates cannot be fitted.
                if nature.live or source.socket.type != "VECTOR":
                    self._add_unnamed(needed, preferred if preferred == "colour" else "")
        elif nature.textured or nature.varies and preferred:
            width = listed(kind + "_1").width
            count = sum(name.startswith(kind) for name in self.plan.cuts)
            is_open = (
                preferred not in self.plan.cuts
                and preferred in CHANNELS
                and CHANNELS[preferred].width == width
            )
            if is_open or nature.textured:
                self._add(
                    preferred
                    if is_open
                    else self._same_source(place, width) or f"{kind}_{count + 1}",
                    place,
                )

    def _add_unused_kernels(self) -> None:
        """Add the channels that a preview's kernels hold but do not show."""
        for node in filter(is_kernel_node, self._tree.nodes):
            for socket in node.outputs:
                channel = channel_of_output(socket.name)
                if channel and channel.name not in self.plan.cuts and not socket.is_linked:
                    self.plan.cuts[channel.name] = Cut(Place(socket).address)

    def _note_live(self, roots: list[Place]) -> None:
        shaders = [source for source in upstream(*roots) if source.socket.type == "SHADER"]
        for place in (*(place for shader in shaders for place in shader.inputs()), *roots):
            source = origin(place)
            if source.socket.type != "SHADER" and source.node.type != "DISPLACEMENT":
                reason = self._nature(place).live if source.socket.is_output else ""
                if reason and reason not in self.plan.live:
                    self.plan.live.append(reason)

    def run(self, colour_only: bool) -> Plan:
        inputs = self._surface.inputs()
        roots = [place for place in rendered_inputs(self._tree) if place.socket.name != "Volume"]
        for name, place in (inputs | gltf_inputs(self._tree)).items():
            if name == "colour" or not (colour_only and is_fed(place)):
                self._add_named(name, place, wired=name in inputs)
        self._add_unnamed(inputs["colour"], "colour")
        if self._surface.is_unlit:
            self.plan.constants["unlit"] = [1.0]
        if not colour_only:
            for place in roots:
                self._add_unnamed(place)
            self._add_unused_kernels()
        self._note_live([inputs["colour"]] if colour_only else roots)
        return self.plan


def make_plan(
    material: bpy.types.Material, circumstances: Circumstances, colour_only: bool = False
) -> Plan:
    return _Planner(material, circumstances).run(colour_only)


def takeover_plan(surface: Surface, names: list[str]) -> Plan:
    """Plan for kernels that were not fitted to this material.

    They take each input that they have.
    """
    inputs = surface.inputs()
    return Plan(
        {
            name: Cut(inputs[name].address, [inputs[name].address])
            for name in names
            if name in inputs
        }
    )
