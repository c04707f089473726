"""Share kernels among the meshes of a scene, by rate-distortion optimisation."""

from typing import NamedTuple

import numpy as np

from hktex.utils.arrays import Array

# A mesh's error falls as its count of kernels to this power: twice the kernels gain 2.8 dB.
ERROR_EXPONENT = 0.93
BISECTIONS = 50
# The Lagrange multiplier is searched within this many natural logarithms of the present one.
LAMBDA_RANGE = 30.0


class RateDistortion(NamedTuple):
    """These (M,) arrays give the rate-distortion curves of M meshes' fits."""

    counts: Array  # of kernels
    errors: Array  # the mean squared errors with which those would end
    weights: Array  # each mesh's share of the picture
    kernel_bytes: Array  # what one kernel takes
    worst_errors: Array  # the most that each may have, whatever the others do
    least_counts: Array
    most_counts: Array

    def errors_at(self, counts: Array) -> Array:
        return self.errors * (counts / self.counts) ** -ERROR_EXPONENT


def allocate(curves: RateDistortion, allowed_error: float) -> Array:
    """Return the (M,) counts that bring the picture to `allowed_error` in the fewest bytes.

    At the optimum every mesh gains the same from its last byte. That gain is a Lagrange multiplier,
    which is found by bisection.
    """
    counts, errors, weights, kernel_bytes, worst_errors, least_counts, most_counts = curves
    needed = counts * (errors / worst_errors) ** (1 / ERROR_EXPONENT)
    fewest = np.maximum(needed, least_counts)
    gains = weights * errors / (counts * kernel_bytes) + 1e-300

    def counts_at(log_lambda: float) -> Array:
        free = counts * (gains / gains.max() / np.exp(log_lambda)) ** (1 / (1 + ERROR_EXPONENT))
        return np.minimum(np.maximum(free, fewest), most_counts)

    cheap, dear = -LAMBDA_RANGE, LAMBDA_RANGE
    for _ in range(BISECTIONS):
        middle = (cheap + dear) / 2
        if weights @ curves.errors_at(counts_at(middle)) > allowed_error:
            dear = middle
        else:
            cheap = middle
    return counts_at(cheap)
