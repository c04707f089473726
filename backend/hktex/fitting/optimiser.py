"""Adam, with optional Riemannian SGD for the sources, on numpy or torch."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hktex.kernels.model import GEOMETRY, OFFSET
from hktex.surface.normals import turned
from hktex.utils.arrays import Array, DeviceArray, like, namespace, rotate, to_host
from hktex.utils.parallel import compiled, float32
from hktex.utils.settings import setting

EPSILON = 1e-15
HALVING_STEPS = 1000
# The paper's meshes have about this area, and its SGD rate is in their units.
PAPER_AREA = 8.0


@dataclass(frozen=True)
class OptimiserSettings:
    """Optimiser"""

    steps: int = setting(700, "steps of descent")
    position_rate: float = setting(0.05, "learning rate of the sources")
    angle_rate: float = setting(0.048, "learning rate of the angles")
    scale_rate: float = setting(0.074, "that of the first scale, or of spectral anisotropy")
    size_rate: float = setting(0.074, "that of the second scale, or of the spectral threshold")
    sharpness_rate: float = setting(0.024, "learning rate of the sharpness")
    colour_rate: float = setting(0.018, "learning rate of the kernels' values")
    base_rate: float = setting(0.001, "learning rate of the base colours")
    momentum: float = setting(0.68, "Adam's first beta", share=True)
    variance_decay: float = setting(0.87, "Adam's second beta", share=True)
    relative_steps: bool = setting(True, "measure steps in each kernel's own size")
    position_optimiser: str = setting(
        "adam", "for the sources; SGD is the paper's, and Riemannian", "adam", "sgd"
    )
    position_momentum: float = setting(0.9, "the momentum of that SGD", share=True)
    schedule: str = setting(
        "cosine", "how the rates fall; a step halves them every 1,000", "cosine", "step"
    )
    position_schedule: str = setting("cosine", "the same for the sources", "cosine", "step")
    decay_share: float = setting(
        0.36, "the last part of the run, over which the cosine falls", share=True
    )
    bounds: str = setting(
        "projection", "how values are kept within their bounds", "projection", "activation"
    )
    max_scale: float = setting(1.75, "the largest kernel, in mean distances between kernels")
    colour_limit: float = setting(2.0, "the bound on a kernel's values")

    def _factor(self, schedule: str, step: int) -> float:
        if schedule == "step":
            return 0.5 ** (step // HALVING_STEPS)
        left = (1 - step / self.steps) / max(self.decay_share, 1e-9)
        return 0.02 + 0.98 * (0.5 - 0.5 * math.cos(math.pi * min(left, 1)))

    def rate_factors(self, step: int) -> tuple[float, float]:
        """What the schedules leave of the rates in general, and of the sources'."""
        return self._factor(self.schedule, step), self._factor(self.position_schedule, step)

    def slowed(self, factor: float) -> "OptimiserSettings":
        rates = {name: rate * factor for name, rate in vars(self).items() if name.endswith("_rate")}
        return replace(self, **rates)


@compiled
def _adam(
    gradient: Array,
    decays: tuple[float, float],
    unbias: Array,
    first: Array,
    second: Array,
    step: Array,
) -> None:
    """All arrays are flat."""
    take, take_square = float32(1 - decays[0]), float32(1 - decays[1])
    for index in range(len(gradient)):
        slope = gradient[index]
        first[index] += take * (slope - first[index])
        second[index] += take_square * (slope * slope - second[index])
        step[index] = first[index] * unbias[index] / (np.sqrt(second[index]) + float32(EPSILON))


class Moments:
    """Running gradient statistics, a row to a kernel."""

    def __init__(
        self, values: DeviceArray, settings: OptimiserSettings, has_sources: bool = True
    ) -> None:
        xp = namespace(values)
        self._settings = settings
        self.first, self.second = (
            like(np.zeros(values.shape, np.float32), values) for _ in range(2)
        )
        self.age = xp.zeros_like(values[:, :1])
        self.sgd_sources = has_sources and settings.position_optimiser == "sgd"

    def direction(self, gradient: DeviceArray) -> DeviceArray:
        """Take in a gradient, and return the descent step for a rate of 1."""
        settings = self._settings
        xp = namespace(gradient)
        if self.sgd_sources:
            # The evaluator's loss is half the squared error.
            velocity = settings.position_momentum * self.first[:, OFFSET] + 2 * gradient[:, OFFSET]
        self.age += 1
        decays = settings.momentum, settings.variance_decay
        # Cut off before the powers go subnormal, which is slow.
        left = [xp.exp((self.age * math.log(max(decay, 1e-9))).clip(-30, None)) for decay in decays]
        unbias = xp.sqrt(1 - left[1]) / (1 - left[0])
        if xp is np:
            step = np.empty_like(self.first)
            flat = (array.reshape(-1) for array in (self.first, self.second, step))
            _adam(gradient.ravel(), decays, unbias.repeat(step.shape[1]), *flat)
        else:
            self.first += (1 - decays[0]) * (gradient - self.first)
            self.second += (1 - decays[1]) * (gradient * gradient - self.second)
            step = self.first * unbias / (xp.sqrt(self.second) + EPSILON)
        if self.sgd_sources:
            self.first[:, OFFSET] = velocity
            step[:, OFFSET] = velocity / PAPER_AREA
        return step

    def transport(self, turns: Array, mirrored: Array) -> None:
        """Re-express the sources' momentum after their step axes were mirrored, then turned."""
        momentum = to_host(self.first[:, OFFSET]).copy()
        momentum[mirrored, 1] *= -1
        self.first[:, OFFSET] = like(rotate(momentum, turns).astype(np.float32), self.first)

    def turn_vectors(self, count: int, turns: Array) -> None:
        """Carry the momentum of the kernels' vectors into their new faces."""
        if count:
            momentum = turned(to_host(self.first[:, -2 * count :]), turns).astype(np.float32)
            self.first[:, -2 * count :] = like(momentum, self.first)

    def halt(self, rows: Array) -> None:
        """Take the momentum out of these kernels' places and shapes."""
        self.first[like(rows, self.first), GEOMETRY] = 0

    def select(self, rows: Array) -> None:
        """Keep these rows, in this order; a row past the end starts afresh."""
        xp = namespace(self.first)
        index = like(np.minimum(rows, len(self.first)), self.first)
        for name in ("first", "second", "age"):
            state = getattr(self, name)
            blank = like(np.zeros((1, state.shape[1]), np.float32), state)
            setattr(self, name, xp.concatenate([state, blank])[index])


def projected_step(
    values: DeviceArray, step: DeviceArray, low: DeviceArray, high: DeviceArray
) -> DeviceArray:
    xp = namespace(values)
    return xp.minimum(xp.maximum(values - step, low), high)


def activation_slope(values: DeviceArray, low: DeviceArray, high: DeviceArray) -> DeviceArray:
    """d value / d latent, where a bounded value is a sigmoid of an unbounded latent."""
    xp = namespace(values)
    bounded = xp.isfinite(high - low)
    low, high = xp.where(bounded, low, 0), xp.where(bounded, high, 1)
    share = ((values - low) / (high - low)).clip(1e-6, 1 - 1e-6)
    return xp.where(bounded, (high - low) * share * (1 - share), 1)


def activated_step(
    values: DeviceArray, step: DeviceArray, low: DeviceArray, high: DeviceArray
) -> DeviceArray:
    """Step the latents of `activation_slope`."""
    xp = namespace(values)
    bounded = xp.isfinite(high - low)
    low, high = xp.where(bounded, low, 0), xp.where(bounded, high, 1)
    share = ((values - low) / (high - low)).clip(1e-6, 1 - 1e-6)
    moved = share / (share + (1 - share) * xp.exp(step))
    return xp.where(bounded, low + (high - low) * moved, values - step)
