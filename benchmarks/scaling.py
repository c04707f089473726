"""Time and memory as the triangles and the kernels grow, on a generated torus."""

import json
import sys

import numpy as np
import suite

import hktex
from hktex.sources.model import Layer, SourceModel


def torus(triangles: int) -> SourceModel:
    side = round((triangles / 2) ** 0.5)
    u, v = np.mgrid[0 : side + 1, 0 : side + 1].reshape(2, -1) / side
    ring = (2 + np.cos(2 * np.pi * v)) * np.exp(2j * np.pi * u)
    first = (np.arange(side)[:, None] * (side + 1) + np.arange(side)).ravel()
    faces = (first[:, None, None] + np.array([[0, side + 1, side + 2], [0, side + 2, 1]])).reshape(
        -1, 3
    )
    mesh = hktex.Mesh(np.stack([ring.real, ring.imag, np.sin(2 * np.pi * v)], 1), faces)
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(1024)] * 2)) + 0.005
    clouds = np.fft.ifft2(
        np.fft.fft2(np.random.default_rng(0).normal(size=(3, 1024, 1024))) / frequency**2
    ).real
    image = (128 + 40 * clouds / clouds.std()).clip(0, 255).astype(np.uint8).transpose(1, 2, 0)
    layer = Layer((1.0,) * 3, image, np.stack([u, v], 1).astype(np.float32)[faces], srgb=True)
    return SourceModel(mesh, np.zeros(len(faces), int), [{"colour": layer}])


def main() -> None:
    if len(sys.argv) == 3:
        print(
            json.dumps(hktex.fit_model(torus(int(sys.argv[1])), kernels=int(sys.argv[2])).summary())
        )
        return
    suite.heading("Triangles", "Kernels", "Whole process, s", "Peak, MB", "dB")
    for triangles, kernels in (
        (100_000, 5000),
        (100_000, 50_000),
        (100_000, 500_000),
        (1_000_000, 5000),
    ):
        report, seconds, megabytes = suite.measured_process(__file__, triangles, kernels)
        suite.row(f"{triangles:,}", f"{kernels:,}", seconds, round(megabytes), report["psnr"])


if __name__ == "__main__":
    main()
