"""The sRGB transfer curve and PSNR."""

import math

import numpy as np

from hktex.utils.arrays import Array

PERFECT_PSNR = 100.0


def to_linear(encoded: Array) -> Array:
    """Decode sRGB values to linear light."""
    curve = ((np.maximum(encoded, 0.04045) + 0.055) / 1.055) ** 2.4
    return np.where(encoded <= 0.04045, encoded / 12.92, curve)


def to_srgb(linear: Array) -> Array:
    """Encode linear light as sRGB."""
    curve = 1.055 * np.maximum(linear, 0.0031308) ** (1 / 2.4) - 0.055
    return np.where(linear <= 0.0031308, linear * 12.92, curve)


def psnr(mean_squared_error: float) -> float:
    """Return the PSNR in decibels, for values in 0..1.

    An exact match gives PERFECT_PSNR, so that JSON can hold it.
    """
    return -10 * math.log10(max(mean_squared_error, 10 ** (-PERFECT_PSNR / 10)))
