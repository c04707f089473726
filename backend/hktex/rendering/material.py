"""A material's channels as the plugins of a Mitsuba shape."""

from collections.abc import Callable
from typing import Any

from hktex.channels import CHANNELS
from hktex.rendering.texture import Lookup, as_texture

# Functions, or fixed linear values, by channel.
Input = Lookup | list[float]
Inputs = dict[str, Input]


def mapped(formula: Callable[..., Any], *operands: Input) -> Input:
    """Apply a formula column by column; a single column serves for all."""

    def apply(*lists: list[Any]) -> list[Any]:
        width = max(map(len, lists))
        return [
            formula(*(values[column % len(values)] for values in lists)) for column in range(width)
        ]

    fixed = [operand for operand in operands if not callable(operand)]
    if len(fixed) == len(operands):
        return apply(*fixed)
    return lambda *point: apply(*(one(*point) if callable(one) else one for one in operands))


def _plugin(given: Input) -> Any:
    if callable(given):
        return as_texture(given)
    return given[0] if len(given) == 1 else {"type": "rgb", "value": given}


def shape_plugins(given: Inputs) -> dict[str, Any]:
    """Return a Principled BSDF, with a normal map, cut-outs and glow if it has them."""
    inputs: Inputs = {name: [channel.default] * channel.width for name, channel in CHANNELS.items()}
    defaults = dict(inputs)
    inputs |= given
    has = {name for name in CHANNELS if inputs[name] != defaults[name]}
    if "unlit" in has:
        lighting = inputs["colour"], inputs["unlit"]
        inputs["emission"] = mapped(
            lambda glow, colour, unlit: glow + colour * unlit, inputs["emission"], *lighting
        )
        inputs["colour"] = mapped(lambda colour, unlit: colour * (1 - unlit), *lighting)
        inputs["specular"] = [0.0] if inputs["unlit"] == [1.0] else inputs["specular"]
    inputs["coat_roughness"] = mapped(lambda roughness: 1 - roughness, inputs["coat_roughness"])
    # Mitsuba's specular level cannot vary over a surface.
    inputs["specular"] = [0.5] if callable(inputs["specular"]) else inputs["specular"]
    sockets = {
        channel.socket: _plugin(inputs[name])
        for name, channel in CHANNELS.items()
        if channel.socket and channel.encoding != "vector"
    }
    opacity = sockets.pop("opacity")
    radiance = sockets.pop("radiance")
    if "transmission" not in has:
        del sockets["spec_trans"]
    bsdf = {"type": "principled", **sockets}
    if inputs["specular"] == [0.0] and "metallic" not in has:
        bsdf = {"type": "diffuse", "reflectance": sockets["base_color"]}
    if "spec_trans" not in bsdf:
        bsdf = {"type": "twosided", "bsdf": bsdf}
    if callable(inputs["normal"]):
        bsdf = {
            "type": "normalmap",
            "normalmap": as_texture(inputs["normal"], is_normal=True),
            "bsdf": bsdf,
        }
    plugins = {
        "bsdf": {"type": "mask", "opacity": opacity, "bsdf": bsdf} if "alpha" in has else bsdf
    }
    if has & {"emission", "unlit"}:
        # Light sampling does not know the face that it lands on, so glow is found by hits alone.
        plugins["emitter"] = {"type": "area", "radiance": radiance, "sampling_weight": 0.0}
    return plugins
