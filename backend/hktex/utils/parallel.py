"""Compilation and threading of the Numba kernels.

Kernels release the GIL and run on plain threads. Numba's own `prange` would load an OpenMP
runtime beside those of torch and faiss, and takes several times as long to compile.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np

from hktex.errors import HKTexError
from hktex.utils.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

# A step is a millisecond of work: more threads than this only wait for each other.
MAX_THREADS = 8
# Fewer rows of light work than this are not worth waking a thread.
ROWS_A_THREAD = 4096
# A task may cost this many times a thread's share and still get a thread to itself.
IDLE_SLACK = 1.25
# Kernels never allocate, so reference counting, which costs more than their loops, is left out.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_sharing = threading.local()
# The names of the kernels whose machine code cannot be kept between runs.
uncached: set[str] = set()
# Casts for use in kernels. An unsigned index skips Numba's test for a negative one.
uint32, uint64, float32, float64 = cast(
    tuple[Any, ...], (np.uint32, np.uint64, np.float32, np.float64)
)


def _jit(function: Function, **options: Any) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        # Numba found no folder that it may write. A shared temporary one would let other users
        # plant code, so each run compiles anew.
        uncached.add(function.__name__)
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def compiled(function: Function) -> Function:
    """Compile a kernel that Python calls. Arithmetic stays strict IEEE."""
    return _jit(function)


def inlined(function: Function) -> Function:
    """Compile a helper that is folded into the kernels that call it."""
    return _jit(function, forceinline=True)


def thread_count() -> int:
    """Return the threads to use: HKTEX_THREADS, or the cores that this process may run on."""
    chosen = os.environ.get("HKTEX_THREADS")
    if chosen:
        if not chosen.isdecimal() or int(chosen) < 1:
            raise HKTexError(f'HKTEX_THREADS is "{chosen}". Set it to a whole number from 1 up.')
        return int(chosen)
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, MAX_THREADS)


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(workers, "hktex")


def _busy_with(work: Callable[[int, int], Result], start: int, stop: int) -> Result:
    """Run one share, which does not share its work out again, as the other threads are busy too."""
    _sharing.is_busy = True
    try:
        return work(start, stop)
    finally:
        _sharing.is_busy = False


def in_chunks(
    work: Callable[[int, int], Result], count: int, grain: int = 256, costs: Array | None = None
) -> list[Result]:
    """Call `work(start, stop)` on even shares of `range(count)`, about `grain` items or more each.

    With `costs`, the running total of what the items cost, the shares are even in that.
    """
    threads = 1 if getattr(_sharing, "is_busy", False) else thread_count()
    shares = max(1, min(threads, count // grain))
    edges = [count * share // shares for share in range(shares + 1)]
    if costs is not None and shares > 1:
        edges[1:-1] = costs.searchsorted(
            [costs[-1] * edge // count for edge in edges[1:-1]]
        ).tolist()
    if shares == 1:
        return [work(0, count)]
    others = [
        _pool(os.getpid(), threads - 1).submit(_busy_with, work, edges[share], edges[share + 1])
        for share in range(1, shares)
    ]
    try:
        first = _busy_with(work, edges[0], edges[1])
    finally:
        # Even after an error, no share may go on writing behind the caller's back.
        wait(others)
    return [first, *(other.result() for other in others)]


def each(work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """Return the result for each item, on all threads."""
    shares = in_chunks(lambda start, stop: list(map(work, items[start:stop])), len(items), 1)
    return [result for share in shares for result in share]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of tasks that do not depend on each other."""
    return each(lambda task: task(), tasks)


def side_by_side(
    work: Callable[[Any], Result], items: Sequence[Any], costs: Sequence[float] | Array
) -> list[Result]:
    """Return the result for each of some long tasks, which can share their own work out too.

    Whole tasks on threads of their own wait least. But one that costs more than a thread's share
    would leave the others idle, so it runs first, with all threads. Which way a task runs depends
    on the costs alone, so results repeat. If one fails, no further task is started.
    """
    threads = 1 if getattr(_sharing, "is_busy", False) else thread_count()
    waiting = deque(np.argsort(np.negative(costs), kind="stable").tolist())
    results: dict[int, Result] = {}
    while waiting and costs[waiting[0]] * threads > IDLE_SLACK * sum(costs[i] for i in waiting):
        index = waiting.popleft()
        results[index] = work(items[index])

    def drain(start: int, stop: int) -> None:
        try:
            while (index := _next_of(waiting)) is not None:
                results[index] = work(items[index])
        finally:
            waiting.clear()

    in_chunks(drain, min(threads, len(waiting)), 1)
    return [results[index] for index in range(len(items))]


def _next_of(waiting: deque[int]) -> int | None:
    # Asking for the length first would race with the other threads.
    try:
        return waiting.popleft()
    except IndexError:
        return None
