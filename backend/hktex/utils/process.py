"""Savings that suit a process of our own, and that a library must not impose on its caller."""

import atexit
import gc
import sys

# Just under the most that glibc's moving threshold can reach.
KEPT_BLOCK = 31 << 20


def _skip_last_collection() -> None:
    # Taking Numba's modules apart costs a third of a second. Dr.Jit would report what stays.
    if "drjit" not in sys.modules:
        gc.freeze()


def tune_process() -> None:
    atexit.register(_skip_last_collection)
    # Once glibc has freed a block this large, it reuses smaller ones instead of mapping new pages.
    bytes(KEPT_BLOCK)
