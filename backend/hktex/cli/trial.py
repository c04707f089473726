"""The process that times two short fits on the CPU and on a GPU, and prints the verdict."""

import json
import sys

import numpy as np
from scipy import ndimage

from hktex.api.fitting import fit_model
from hktex.fitting.devices.trial import KERNELS, Verdict
from hktex.sources.model import Layer, SourceModel
from hktex.surface.mesh import Mesh
from hktex.texture import Report

SIDE = 40  # vertices along each side of the trial's mesh
STEPS = 100  # Adam steps of each trial fit
# In dB under the CPU's result.
MOST_LOSS = 1.5


def _hills() -> SourceModel:
    x, y = np.mgrid[0 : 1 : SIDE * 1j, 0 : 1 : SIDE * 1j].reshape(2, -1)
    first = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)[:-1, :-1].reshape(-1, 1)
    faces = np.r_[first + [0, SIDE, SIDE + 1], first + [0, SIDE + 1, 1]]
    vertices = np.column_stack([x, y, 0.1 * np.sin(9 * x) * np.cos(7 * y)])
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(512, 512, 3)), (2, 2, 0))
    image = (128 + 300 * noise).clip(0, 255).astype(np.uint8)
    layer = Layer((1.0,) * 3, image, vertices[faces, :2], srgb=True)
    return SourceModel(Mesh(vertices, faces), np.zeros(len(faces), int), [{"colour": layer}])


def verdict_on(backend: str) -> Verdict:
    source = _hills()

    def fitted(device: str, kernels: int, steps: int) -> Report:
        settings = {"steps": steps, "rounding_steps": 3, "share_repeats": False}
        return fit_model(source, kernels=kernels, device=device, settings=settings).report

    reports = {}
    for device in ("cpu", backend):
        # The first fit compiles.
        fitted(device, KERNELS[0] // 4, 30)
        reports[device] = [fitted(device, kernels, STEPS) for kernels in KERNELS]
    for wanted, got in zip(reports["cpu"], reports[backend], strict=True):
        if got.device != backend:
            return Verdict([], [], "a trial fit failed on it")
        if (got.psnr or 0) < (wanted.psnr or 0) - MOST_LOSS:
            return Verdict([], [], "a trial fit came out wrong on it")
    cpu, gpu = ([report.seconds for report in pair] for pair in reports.values())
    return Verdict(cpu, gpu)


if __name__ == "__main__":
    print(json.dumps(verdict_on(sys.argv[1])))
