"""Progress reports from long jobs."""

import threading
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """A `progress` callback receives one of these. An exception raised there ends the job."""

    stage: str
    fraction: float
    psnr: float | None = None
    kernels: int | None = None


Callback = Callable[[Progress], object] | None


class Reporter:
    """A reporter maps the progress of one part of a job onto the whole."""

    def __init__(self, callback: Callback = None, start: float = 0, end: float = 1) -> None:
        self._callback = callback
        self._start = start
        self._end = end

    def _overall(self, fraction: float) -> float:
        return self._start + (self._end - self._start) * fraction

    def __call__(
        self, stage: str, fraction: float, psnr: float | None = None, kernels: int | None = None
    ) -> None:
        if self._callback is not None:
            self._callback(Progress(stage, self._overall(fraction), psnr, kernels))

    def forward(self, progress: Progress) -> None:
        """Serve as the `progress` callback of a nested job."""
        self(progress.stage, progress.fraction, progress.psnr, progress.kernels)

    def part(self, start: float, end: float) -> "Reporter":
        return Reporter(self._callback, self._overall(start), self._overall(end))

    def shared(self, weights: list[float]) -> list["Reporter"]:
        """Return reporters for tasks that may run at once, each worth its weight in the whole."""
        fractions = [0.0] * len(weights)
        counts = [0] * len(weights)
        lock = threading.Lock()

        def reporter(task: int) -> Reporter:
            def callback(progress: Progress) -> None:
                with lock:
                    fractions[task] = progress.fraction * weights[task] / sum(weights)
                    counts[task] = progress.kernels or counts[task]
                    self(progress.stage, sum(fractions), progress.psnr, sum(counts))

            return Reporter(callback)

        return [reporter(task) for task in range(len(weights))]
