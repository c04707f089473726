"""Start Mitsuba safely. Modules here call `mitsuba()` in place of importing it."""

from importlib import import_module
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.utils.accelerators import require_llvm
from hktex.utils.arrays import Array

VARIANTS = ("llvm_ad_rgb", "cuda_ad_rgb")


def mitsuba(variant: str | None = None) -> Any:
    """The module, set to `variant`; by default to the caller's own choice, or else to LLVM."""
    import mitsuba as mi

    wanted = variant or mi.variant() or VARIANTS[0]
    if wanted not in VARIANTS:
        raise HKTexError(f'Mitsuba is set to "{wanted}". Kernels need {" or ".join(VARIANTS)}.')
    if wanted == VARIANTS[0]:
        require_llvm()
    if wanted != mi.variant():
        mi.set_variant(wanted)
    return mi


def jit_backend() -> Any:
    return import_module(f"drjit.{mitsuba().variant().partition('_')[0]}.ad")


def vectors(kind: Any, rows: Array) -> Any:
    """(n, d) rows as a Mitsuba vector type."""
    return kind(np.ascontiguousarray(rows.T, np.float32))


def floats(array: Array) -> Any:
    """Any array, flattened."""
    return mitsuba().Float(np.ascontiguousarray(array, np.float32).ravel())
