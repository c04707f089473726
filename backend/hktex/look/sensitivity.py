"""How much an error in each channel changes a lit picture, without rendering one.

A point's radiance is about L = A (1 - m) + F + E, for albedo A, metalness m, reflectance F and
emission E. A change dL shows as dL times the slope of the sRGB curve at L. The constants say how
much the light differs from one direction to the next. They were matched to Cycles' pictures of four
models, each with one channel disturbed, and their balance to Chromium's of the five tuning models.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hktex.channels import CHANNELS, Layout, channel_named, channel_slices
from hktex.utils.arrays import Array

EXPOSURE = 0.95  # the radiance of a white surface
DIELECTRIC_REFLECTANCE = 0.05  # of a surface that is no metal
DIFFUSE_CONTRAST = 1.3  # the relative change of diffuse light for a radian of the normal
GLOSS_CONTRAST = 1.3  # that of gloss, over the squared roughness
LIGHT_SIZE = 0.15  # added to the squared roughness, since no light is a point
LEAST_COLOUR_SHARE = 0.25  # of the radiance, since another light may show what this one hides
LEAST_WEIGHT = 0.004  # of any channel, for the same reason
OTHER_WEIGHT = 0.05  # of a channel that the model of the light leaves out
ALPHA_WEIGHT = 0.3  # about the squared contrast of a surface with what is behind it
# A (C, n) array, or a list of C Dr.Jit arrays.
Rows = Any


@dataclass(frozen=True)
class Sensitivity:
    layout: Layout
    constants: dict[str, list[float]]

    def _input(self, name: str, values: Rows) -> list[Any]:
        """Return a channel's rows of values, or its constants, as they are encoded."""
        if (name, CHANNELS[name].width) in self.layout.channels:
            low, high = self.layout.ranges.get(name, (0, 1))
            rows = values[channel_slices(self.layout.channels)[name]]
            return [row * (high - low) + low for row in rows]
        return [float(value) for value in self.constants.get(name) or [CHANNELS[name].default]]

    def _mean_square(self, name: str, values: Rows) -> Any:
        rows = self._input(name, values)
        return sum(row * row for row in rows) / len(rows)

    def rows(self, values: Rows, maximum: Callable[[Any, Any], Any]) -> list[Any]:
        """Return each channel's weights, in numpy or Dr.Jit, whichever `maximum` is from."""
        albedo, glow = (self._mean_square(name, values) for name in ("colour", "emission"))
        metallic, roughness, unlit = (
            self._input(name, values)[0] for name in ("metallic", "roughness", "unlit")
        )
        diffuse = albedo * (1 - metallic)
        gloss = DIELECTRIC_REFLECTANCE * (1 - metallic) + albedo * metallic
        per_radiance = 1 / (diffuse + gloss + glow + 0.01)
        slope = per_radiance * (1 - unlit) / 2.2**2
        glint = (gloss * GLOSS_CONTRAST / (roughness**2 + LIGHT_SIZE)) ** 2
        lit_colour = EXPOSURE * maximum(albedo * per_radiance, LEAST_COLOUR_SHARE)
        # A lean is half its angle, and its two columns share the effect.
        leaning = 2 * slope * ((DIFFUSE_CONTRAST * diffuse) ** 2 + glint)
        known = {
            "colour": maximum(lit_colour, unlit) / 3,
            "alpha": ALPHA_WEIGHT,
            "roughness": 0.8 * slope * glint,
            "metallic": slope * (0.3 * albedo + 0.03) ** 2,
            "emission": maximum(glow * per_radiance, 0.1) / 3,
            "occlusion": 0.1 * albedo,
            "normal": leaning,
            "extra_normal": leaning,
            "extra_colour": EXPOSURE / 3,
            "extra_value": ALPHA_WEIGHT,
        }
        weights = []
        for name, width in self.layout.channels:
            channel = channel_named(name)
            (low, high) = self.layout.ranges.get(name, (0, 1))
            weight = known.get(channel.name, OTHER_WEIGHT) if channel else 1 / width
            weights += [maximum(weight, LEAST_WEIGHT) * (high - low) ** 2] * width
        return weights

    def __call__(self, values: Array) -> Array:
        """Return the (C, n) weights of the squared errors at (C, n) fitted values."""
        weights = np.empty(values.shape, np.float32)
        for row, weight in zip(weights, self.rows(values, np.maximum), strict=True):
            row[:] = weight
        return weights
