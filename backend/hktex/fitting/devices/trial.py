"""Whether this machine's GPU fits faster than its CPU. `hktex.cli.trial` finds out, once."""

import json
import platform
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from hktex import __version__
from hktex.errors import HKTexError
from hktex.utils import accelerators, atomic
from hktex.utils.folders import cache_folder
from hktex.utils.parallel import thread_count

KERNELS = 2000, 20_000
DAYS = 30  # for which a verdict holds
DAYS_AFTER_FAILURE = 1  # fewer, as the GPU may only have been busy
# The GPU must win by this much, as the trial's times are noisy.
MARGIN = 0.9


class Verdict(NamedTuple):
    """A verdict holds the seconds that a small fit and a large one took."""

    cpu: list[float]
    gpu: list[float]
    problem: str | None = None

    def is_faster(self, kernels: int) -> bool:
        if self.problem:
            return False
        way = max((kernels - KERNELS[0]) / (KERNELS[1] - KERNELS[0]), 0)
        cpu, gpu = (small + way * max(large - small, 0) for small, large in (self.cpu, self.gpu))
        return gpu < MARGIN * cpu


def _file(backend: str) -> Path:
    return cache_folder() / f"trial-{backend}.json"


def _machine(backend: str) -> list[object]:
    driver = accelerators.gpu_drivers().get(backend)
    return [platform.node(), driver, thread_count(), __version__, metadata.version("drjit")]


def _read(backend: str) -> dict[str, list[Any]]:
    try:
        stored = json.loads(_file(backend).read_bytes())
    except (OSError, ValueError):
        return {}
    return stored if isinstance(stored, dict) else {}


def run(backend: str) -> Verdict:
    """Run the trial, and remember it."""
    problem = accelerators.problem(backend)
    if problem is None:
        printed, problem = accelerators.in_child("hktex.cli.trial", backend)
    verdict = (
        Verdict([], [], problem) if problem else Verdict(*json.loads(printed.splitlines()[-1]))
    )
    ends = time.time() + 86400 * (DAYS_AFTER_FAILURE if verdict.problem else DAYS)
    stored = _read(backend) | {json.dumps(_machine(backend)): [ends, *verdict]}
    # Without a cache, the trial is run again the next time.
    with suppress(OSError, HKTexError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        atomic.write_bytes(_file(backend), json.dumps(stored).encode())
    return verdict


def remembered(backend: str) -> Verdict:
    with suppress(LookupError, TypeError, ValueError):
        ends, *members = _read(backend)[json.dumps(_machine(backend))]
        verdict = Verdict(*members)
        # A damaged entry fails here.
        verdict.is_faster(KERNELS[1])
        if time.time() < ends:
            return verdict
    return run(backend)
