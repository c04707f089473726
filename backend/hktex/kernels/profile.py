"""The soft step that turns a kernel's heat into its opacity, for numpy and torch alike."""

from hktex.utils.arrays import DeviceArray, namespace

# Subtracted from every alpha, so that a kernel ends somewhere. Stored format.
CUTOFF = 0.03


def sigmoid(x: DeviceArray) -> DeviceArray:
    return 0.5 + 0.5 * namespace(x).tanh(0.5 * x)


def step_terms(sharpness: DeviceArray, threshold: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
    """Return (gain, bias) with alpha = max(gain * sigmoid(sharpness * (h - threshold)) + bias, 0)."""
    low = sigmoid(-sharpness * threshold)
    high = sigmoid(sharpness * (1 - threshold))
    gain = 1 / (high - low)
    return gain, -low * gain - CUTOFF


def soft_step(heat: DeviceArray, sharpness: DeviceArray, threshold: DeviceArray) -> DeviceArray:
    """Return the paper's rescaled sigmoid, less the cutoff."""
    gain, bias = step_terms(sharpness, threshold)
    return (gain * sigmoid(sharpness * (heat - threshold)) + bias).clip(0, None)


def least_heat(sharpness: DeviceArray, threshold: DeviceArray) -> DeviceArray:
    """Return the heat below which alpha is zero."""
    gain, bias = step_terms(sharpness, threshold)
    level = -bias / gain
    return threshold + namespace(level).log(level / (1 - level)) / sharpness
