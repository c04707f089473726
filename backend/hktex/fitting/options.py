"""What a user asks of a fit, and the one place in which that becomes a plan."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from hktex.channels import Channels
from hktex.codec.container import pack_mesh
from hktex.errors import HKTexError
from hktex.fitting.quality.growth import LookCriterion
from hktex.fitting.settings import Settings, make_settings
from hktex.kernels.registry import model_class
from hktex.look.estimate import PixelProbes
from hktex.look.targets import USUAL_PIXELS, level_named
from hktex.look.viewing import Viewing
from hktex.surface.mesh import Mesh
from hktex.utils.colour import psnr

# Where no count is given, these bound the kernels of each kind of fit.
MOST_KERNELS_BY_PSNR = 50_000
MOST_KERNELS_BY_LOOK = 500_000
MOST_KERNELS_BY_SIZE = 1_000_000
# The container and header of a file without kernels.
EMPTY_FILE_BYTES = 250
LEAST_PIXELS = 16
MOST_PIXELS = 65_536
# What a fit by look decides before its first step, such as its seams, is decided for a guessed count
# of kernels. The guess can be far too high, and stops at this.
USUAL_KERNELS = 20_000


class FitKeywords(TypedDict, total=False):
    """These members of `FitOptions` may be given as keywords to any function that fits."""

    kernels: int | None
    max_bytes: int | None
    target_psnr: float | None
    quality: str | None
    pixels: int | None
    model: str
    preset: str
    seed: int
    device: str
    settings: Mapping[str, Any] | None
    channels: Channels | None
    importance: ArrayLike | None
    viewing: Viewing | None


def _check_positive(name: str, value: Any) -> None:
    is_number = isinstance(value, int | float | np.number)
    if value is not None and not (is_number and 0 < value < math.inf):
        raise HKTexError(f"{name} must be a number above 0, not {value!r}.")


@dataclass(frozen=True)
class FitOptions:
    """A request for a fit. docs/python.md describes each member.

    The first four say when to stop. With none of them, a fit uses up to 5,000 kernels:

        FitOptions(quality="medium", max_bytes=100_000)  # that look, but never over 100 KB
    """

    kernels: int | None = None
    max_bytes: int | None = None
    target_psnr: float | None = None
    quality: str | None = None
    pixels: int | None = None  # that the diagonal spans at the closest view

    model: str = "local"
    preset: str = "standard"
    seed: int = 0
    device: str = "auto"
    settings: Mapping[str, Any] | None = None

    channels: Channels | None = None
    importance: ArrayLike | None = None  # (F,) the weight of each face's error
    viewing: Viewing | None = None
    colour_only: bool = False
    with_mesh: bool = False  # whether `max_bytes` must also hold the mesh

    def __post_init__(self) -> None:
        _check_positive("The size", self.max_bytes)
        _check_positive("The target PSNR", self.target_psnr)
        if self.pixels is not None and not (
            isinstance(self.pixels, int | np.integer) and LEAST_PIXELS <= self.pixels <= MOST_PIXELS
        ):
            raise HKTexError(
                f"pixels must be a whole number from {LEAST_PIXELS} to {MOST_PIXELS:,}, "
                f"not {self.pixels!r}."
            )
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise HKTexError(f"The seed must be a whole number from 0 up, not {self.seed!r}.")
        if self.quality is not None:
            level_named(self.quality)
            if self.target_psnr is not None or model_class(self.model).has_basis:
                raise HKTexError("A quality works with the local model, and without a target PSNR.")

    @property
    def view_pixels(self) -> int:
        return self.pixels or USUAL_PIXELS

    @property
    def has_view(self) -> bool:
        """Return whether the fit is for a view, and not for every texel alike."""
        return not (self.quality is None and self.pixels is None and self.viewing is None)

    @property
    def margin(self) -> float:
        """Return by how many dB the quality is above that of the same look."""
        return 0.0 if self.quality is None else level_named(self.quality).margin

    @property
    def is_free(self) -> bool:
        """Return whether a quality alone says when to stop, so that a shortfall can be made up."""
        return self.quality is not None and self.max_bytes is None and self.kernels is None

    def random_numbers(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def beside_mesh(self, mesh: Mesh, with_normals: bool = False) -> "FitOptions":
        """Return the request for the kernels alone, with any embedded mesh taken off the size."""
        if self.max_bytes is None or not self.with_mesh:
            return self
        mesh_bytes = len(pack_mesh(mesh, with_normals))
        if mesh_bytes + EMPTY_FILE_BYTES > self.max_bytes:
            raise HKTexError(
                f"The mesh alone takes {mesh_bytes / 1000:.1f} KB. Allow a larger size, or leave "
                "it out."
            )
        return replace(self, max_bytes=self.max_bytes - mesh_bytes, with_mesh=False)

    def resolve(self, width: int) -> "Plan":
        """Return the plan for kernels that carry `width` values each."""
        overrides = dict(self.settings or {})
        if self.kernels is not None:
            overrides["kernels"] = self.kernels
        settings = make_settings(self.model, self.preset, overrides)
        if self.max_bytes is not None:
            affordable = _affordable_kernels(self.max_bytes, settings.kernel_bytes(width))
            settings = settings.sized(min(affordable, self.kernels or MOST_KERNELS_BY_SIZE))
        most_kernels = settings.kernels
        if self.kernels is None and self.max_bytes is None:
            most_kernels = MOST_KERNELS_BY_LOOK if self.quality else MOST_KERNELS_BY_PSNR
        size_alone = self.kernels is None and self.target_psnr is None and self.quality is None
        return Plan(settings, most_kernels, self.max_bytes, spends_bytes=size_alone)


def _affordable_kernels(max_bytes: int, kernel_bytes: float) -> int:
    least_bytes = EMPTY_FILE_BYTES + 50
    if max_bytes < least_bytes:
        raise HKTexError(f"No texture fits in {max_bytes} bytes. Allow {least_bytes} or more.")
    # A kernel's address on the surface takes more bits when there are few.
    address_bytes = 2000 / max_bytes**0.9
    return max(int((max_bytes - EMPTY_FILE_BYTES) / (kernel_bytes + address_bytes)), 1)


@dataclass(frozen=True)
class Plan:
    """A resolved request: the settings with which a fit starts, and the rule by which it stops."""

    settings: Settings
    most_kernels: int  # up to which a search or a fit by look may go
    max_bytes: int | None = None
    spends_bytes: bool = False  # whether room that is left under `max_bytes` buys precision
    criterion: LookCriterion | None = None

    def by_look(self, quality: str, probes: PixelProbes, viewing: Viewing, width: int) -> "Plan":
        """Return this plan for a fit that grows until it has the look of `quality`."""
        criterion = LookCriterion.at(
            level_named(quality),
            probes,
            viewing,
            min(self.most_kernels, viewing.most_kernels or self.most_kernels),
            self.settings.kernel_bytes(width),
        )
        likely = criterion.least_kernels
        most_likely = min(criterion.most_kernels, USUAL_KERNELS)
        while likely < most_likely and psnr(probes.detail(likely)) < criterion.psnr:
            likely = min(2 * likely, most_likely)
        # A simple model that may be seen from any distance ends far above the look, where the
        # usual, smaller steps still gain.
        ends_near_look = viewing.diagonal is not None or likely > criterion.least_kernels
        settings = replace(self.settings, by_look=ends_near_look).sized(likely)
        return replace(self, settings=settings, criterion=criterion)
