"""The sRGB transfer curve, the material channels and PSNR."""

import math

import numpy as np

from hktex.arrays import Array

# Width of each named group of channels, in the order in which a texture stores them.
CHANNEL_GROUPS = {"colour": 3, "alpha": 1, "roughness": 1, "metallic": 1, "emission": 3}
SRGB_GROUPS = ("colour", "emission")
PERFECT_PSNR = 100.0

Channels = tuple[tuple[str, int], ...]


def channel_slices(channels: Channels) -> dict[str, slice]:
    """Map each group's name to its columns."""
    slices, start = {}, 0
    for name, width in channels:
        slices[name] = slice(start, start + width)
        start += width
    return slices


def to_linear(encoded: Array) -> Array:
    """Decode sRGB values to linear light."""
    curve = ((np.maximum(encoded, 0.04045) + 0.055) / 1.055) ** 2.4
    return np.where(encoded <= 0.04045, encoded / 12.92, curve)


def to_srgb(linear: Array) -> Array:
    """Encode linear light as sRGB."""
    curve = 1.055 * np.maximum(linear, 0.0031308) ** (1 / 2.4) - 0.055
    return np.where(linear <= 0.0031308, linear * 12.92, curve)


def psnr(mean_squared_error: float) -> float:
    """Decibels for values in 0..1. An exact match gives PERFECT_PSNR, so that JSON can hold it."""
    return -10 * math.log10(max(mean_squared_error, 10 ** (-PERFECT_PSNR / 10)))
