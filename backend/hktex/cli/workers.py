"""Run a batch's commands here or on a Dask cluster. Each has a process, so a crash costs one file."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from hktex.errors import HKTexError
from hktex.utils.exits import crash_cause

Entry = dict[str, Any]
Work = dict[str, list[str]]
# An exit code, the output and the errors.
Ending = tuple[int, bytes, bytes]
CONNECT_SECONDS = 15  # to wait for the scheduler
WORKER_SECONDS = 60  # to wait while the cluster has no workers
POLL_SECONDS = 0.5  # between two looks at the running fits


def _runner() -> Callable[[list[str], int, str | None], Ending]:
    """Return the function that runs one fit.

    Dask sends a nested function whole, so its scheduler needs no hktex.
    """

    def run(words: list[str], sharing: int, threads: str | None) -> tuple[int, bytes, bytes]:
        """Run one fit in a process of its own.

        `sharing` fits run on this machine at once. A limit on the threads holds for each.
        """
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = threads or os.environ.get("HKTEX_THREADS") or str(max((cores or 1) // sharing, 1))
        limits = dict.fromkeys(
            ("HKTEX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads
        )
        done = subprocess.run(
            [sys.executable, "-P", "-m", "hktex", *words],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, **limits},
        )
        return done.returncode, done.stdout, done.stderr

    return run


def _entry(ending: Ending) -> Entry:
    code, output, errors = ending
    try:
        return json.loads(output.splitlines()[-1])
    except (ValueError, IndexError):
        last = errors.decode(errors="replace").strip().rpartition("\n")[2]
        cause = f"stopped with code {code}: {last or 'it left no message'}"
        return {"error": f"The fit {crash_cause(code) or cause}."}


def locally(work: Work, jobs: int | None) -> Iterator[tuple[str, Entry]]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jobs = max(min(jobs or (cores or 1) // 2, len(work)), 1)
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = {pool.submit(_runner(), words, jobs, None): name for name, words in work.items()}
        yield from ((futures[future], _entry(future.result())) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _slots(client: Any, address: str) -> Counter[str]:
    """Return how many fits each of the cluster's machines takes at once, when there is one."""
    deadline = time.monotonic() + WORKER_SECONDS
    while not (threads := client.nthreads()):
        if time.monotonic() > deadline:
            raise HKTexError(
                f'The Dask scheduler "{address}" has had no workers for {WORKER_SECONDS} s. Start '
                "some, and run the batch again."
            )
        time.sleep(POLL_SECONDS)
    slots = Counter[str]()
    for worker, count in threads.items():
        slots[worker.rpartition(":")[0]] += count
    return slots


def on_cluster(work: Work, address: str, jobs: int | None) -> Iterator[tuple[str, Entry]]:
    try:
        import distributed
    except ImportError as error:
        raise HKTexError("--scheduler needs Dask. Install hktex with its [dask] extra.") from error
    waiting = list(reversed(work))
    running = dict[Any, str]()
    try:
        with distributed.Client(address, timeout=CONNECT_SECONDS) as client:
            while waiting or running:
                slots = _slots(client, address)
                sharing = min(max(slots.values()), jobs or len(work))
                while waiting and len(running) < (jobs or len(work)):
                    name = waiting.pop()
                    threads = os.environ.get("HKTEX_THREADS")
                    running[client.submit(_runner(), work[name], sharing, threads, pure=False)] = (
                        name
                    )
                with suppress(TimeoutError, distributed.CancelledError):
                    distributed.wait(list(running), POLL_SECONDS, "FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    try:
                        entry = _entry(future.result())
                    except Exception as error:
                        entry = {"error": f"The cluster lost this fit: {error}"}
                    yield running.pop(future), entry
    except (OSError, ValueError) as error:
        raise HKTexError(f'Cannot reach the Dask scheduler "{address}": {error}') from error
