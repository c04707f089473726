"""A subprocess whose JSON progress lines are polled, so that Blender needs no thread."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from ..common import Refusal
from ..protocol import (
    ProgressLine,
)
from .exits import crash_cause

Result = TypeVar("Result")
# Long work is a generator that yields the process it waits for. Closing it cancels the work.
Task = Generator["Process | Step", None, Result]


class Step:
    """A task yields this before work that runs in Blender itself, on scratch data.

    The interface redraws and takes Esc. It takes nothing else, which could free that data.
    """

    def __init__(self, label: str, stage: str, fraction: float) -> None:
        self.label = label
        self.progress = ProgressLine(stage=stage, fraction=fraction)


@contextmanager
def job_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(
            prefix=f"hktex-job-{os.getpid()}-", ignore_cleanup_errors=True
        ) as name:
            yield Path(name)
    except OSError as error:
        raise Refusal(
            f"cannot use the temporary folder: {error.strerror}. Free some disk space."
        ) from error


class Process:
    def __init__(self, command: list[str], folder: Path, label: str) -> None:
        self.label = label
        # When the work proper began, and how far it was then.
        self._began: tuple[float, float] | None = None
        self.progress = ProgressLine(stage="Starting", fraction=0.0)
        self._output = folder / "progress.jsonl"
        self._log = folder / "log.txt"
        self._read = 0
        self._error = ""
        hidden: dict[str, Any] = {"creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0)}
        # Files, not pipes: reading them never blocks, on any system.
        with self._output.open("wb") as output, self._log.open("wb") as log:
            try:
                self.popen = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=log,
                    start_new_session=True,
                    **hidden,
                )
            except OSError as error:
                raise Refusal(
                    f'cannot start "{command[0]}": {error.strerror}. Check the HKTex preferences.'
                ) from error

    def seconds_left(self) -> float | None:
        fraction = self.progress["fraction"]
        now = time.monotonic()
        if "psnr" not in self.progress:
            return None
        began, first = self._began = self._began or (now, fraction)
        return (
            (now - began) * (1 - fraction) / (fraction - first) if fraction > first + 0.02 else None
        )

    def running(self) -> bool:
        """Take in new progress, and say whether there is more to come."""
        alive = self.popen.poll() is None
        with suppress(OSError), self._output.open("rb") as output:
            output.seek(self._read)
            for line in output.read().splitlines(keepends=True):
                if line.endswith(b"\n"):
                    self._read += len(line)
                    self._take(line)
        return alive

    def _take(self, line: bytes) -> None:
        with suppress(ValueError, AttributeError):
            message = json.loads(line)
            self._error = message.get("error", self._error)
            known: Any = {key: value for key, value in message.items() if value is not None}
            self.progress.update(known)

    def kill(self) -> None:
        """End the process and all that it started."""
        if sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                if self.popen.poll() is None:
                    os.killpg(self.popen.pid, signal.SIGKILL)
        elif self.popen.poll() is None:
            command = ["taskkill", "/F", "/T", "/PID", str(self.popen.pid)]
            subprocess.run(command, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW)
        self.popen.wait()

    def failure(self) -> str | None:
        """Return why the finished process failed, if it did."""
        code = self.popen.returncode
        if code == 0 or self._error:
            return self._error or None
        log = self._log.read_text("utf-8", "replace").strip() if self._log.exists() else ""
        print(log, file=sys.stderr)
        if re.search(
            "out of memory|(cannot|unable to) allocate|bad_alloc|MemoryError", log, re.IGNORECASE
        ):
            return "the backend ran out of memory. Close other programs or use fewer kernels."
        if cause := crash_cause(code):
            return f"the backend {cause}."
        if "No module named" in log:
            return (
                f"the backend is incomplete ({log.splitlines()[-1]}). Install or repair it in "
                "the HKTex preferences."
            )
        is_full = self._log.exists() and shutil.disk_usage(self._log).free < 1 << 20
        cause = (
            log.splitlines()[-1] if log else "the disk is full" if is_full else "it left no message"
        )
        return f"the backend stopped with code {code}: {cause}"


def run(command: list[str], folder: Path, label: str) -> Task[None]:
    process = Process(command, folder, label)
    try:
        while process.running():
            yield process
    finally:
        process.kill()
    if reason := process.failure():
        raise Refusal(reason)
