"""Choose the basis along which kernels' values are quantised.

It is orthonormal in the fit's weighted error, so every choice loses the same. The one with the
smallest codes takes the fewest bits: a channel that repeats others leaves a code that is always 0.
"""

from itertools import combinations

import numpy as np

from hktex.codec.codes import BASIS_STEPS, ColourCoding
from hktex.utils.arrays import Array

LEAST_KERNELS = 200  # with fewer, the basis would take more bytes than it saves
MOST_SAMPLES = 3000  # kernels by which a basis is judged
MOST_CHANNELS = 24
SWEEPS = 2
ANGLES = np.radians(np.arange(-40, 46, 10))


def _cost(codes: Array) -> Array:
    """Estimate the bits of the codes along the last axis."""
    return np.log1p(2 * codes * codes).sum(-1)


def choose_basis(values: Array, weights: Array) -> list[list[int]]:
    """Return the header's rows, from (K, S) values in units of their steps and the channels' (S,)
    weights.
    """
    if len(values) < LEAST_KERNELS or len(weights) > MOST_CHANNELS:
        return []
    roots = np.sqrt(weights)
    basis = ColourCoding.stored(len(weights), []).basis
    codes = (basis @ (values[:: len(values) // MOST_SAMPLES + 1] * roots).T).astype(np.float32)
    for first, second in list(combinations(range(len(weights)), 2)) * SWEEPS:
        pair = codes[first] + 1j * codes[second]
        principal = np.angle((pair * pair / (1 + np.abs(pair))).sum()) / 2
        turns = np.exp(-1j * np.r_[0, (principal + np.pi / 4) % (np.pi / 2) - np.pi / 4, ANGLES])
        tried = turns.astype(np.complex64)[:, None] * pair
        best = np.argmin(_cost(tried.real) + _cost(tried.imag))
        rows = (basis[first] + 1j * basis[second]) * turns[best]
        codes[first], codes[second] = tried[best].real, tried[best].imag
        basis[first], basis[second] = rows.real, rows.imag
    return np.round(basis / roots * BASIS_STEPS).astype(int).tolist()
