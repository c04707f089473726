"""Start Mitsuba safely. Modules here call `mitsuba()` in place of importing it."""

import sys
from importlib import import_module
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.utils import accelerators, supervision
from hktex.utils.arrays import Array

VARIANTS = ("llvm_ad_rgb", "cuda_ad_rgb", "metal_ad_rgb")


def _present_variant() -> str | None:
    module = sys.modules.get("mitsuba")
    return module.variant() if module else None


def mitsuba(variant: str | None = None) -> Any:
    """Return the module, set to `variant`; by default to the caller's own choice, or else to the
    best.
    """
    wanted = variant or _present_variant() or f"{accelerators.renderer()}_ad_rgb"
    if wanted not in VARIANTS:
        raise HKTexError(f'Mitsuba is set to "{wanted}". Kernels need {" or ".join(VARIANTS)}.')
    if wanted == VARIANTS[0] and (cause := accelerators.problem("llvm", "render")):
        raise HKTexError(accelerators.llvm_advice(cause))
    import mitsuba as mi

    if wanted != mi.variant():
        supervision.note_use(wanted.partition("_")[0])
        mi.set_variant(wanted)
    return mi


def mitsuba_on(device: str) -> Any:
    """Return the module, set to a device.

    For "auto", a variant of the caller's that suits kernels stays.
    """
    if device == "auto" or device in accelerators.crashed:
        return mitsuba(
            None if _present_variant() in VARIANTS else f"{accelerators.renderer()}_ad_rgb"
        )
    if device in ("cuda", "metal") and (cause := accelerators.problem(device, "render")):
        raise HKTexError(
            f"{accelerators.TITLES[device]} cannot be used: {cause}. Use the CPU device."
        )
    return mitsuba(VARIANTS[0] if device == "cpu" else f"{device}_ad_rgb")


def backend_name() -> str:
    return f"{mitsuba().variant().partition('_')[0]}.ad"


def jit_backend() -> Any:
    return import_module(f"drjit.{backend_name()}")


def vectors(kind: Any, rows: Array) -> Any:
    """Turn (n, d) rows into a Mitsuba vector type."""
    return kind(np.ascontiguousarray(rows.T, np.float32))


def floats(array: Array) -> Any:
    """Flatten any array into Mitsuba's floats."""
    return mitsuba().Float(np.ascontiguousarray(array, np.float32).ravel())
