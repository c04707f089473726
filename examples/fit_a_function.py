"""Paint a torus that has no UVs with a function, save the texture, and read it back.

python examples/fit_a_function.py torus.hktex
hktex view torus.hktex
"""

import sys

import numpy as np

import hktex


def make_torus(around: int = 64, across: int = 32) -> hktex.Mesh:
    """Return a torus whose ring has a radius of 1."""
    i, j = np.indices((around, across)).reshape(2, -1)
    u = 2 * np.pi * i / around
    v = 2 * np.pi * j / across
    radii = 1 + 0.4 * np.cos(v)
    vertices = np.column_stack([radii * np.cos(u), radii * np.sin(u), 0.4 * np.sin(v)])
    steps = (0, 0), (1, 0), (1, 1), (0, 1)
    quads = np.column_stack([(i + di) % around * across + (j + dj) % across for di, dj in steps])
    return hktex.Mesh(vertices, np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]]))


def main() -> None:
    path = sys.argv[1] if len(sys.argv) > 1 else "torus.hktex"
    mesh = make_torus()

    def marble(faces: np.ndarray, barycentrics: np.ndarray) -> np.ndarray:
        """Return (n, 3) sRGB colours in 0..1 for (n,) faces and (n, 3) barycentrics."""
        x, y, z = mesh.positions(faces, barycentrics).T
        veins = np.sin(6 * x + 2 * np.sin(4 * y) + 5 * z)[:, None] ** 2
        return veins * [0.95, 0.9, 0.8] + (1 - veins) * [0.1, 0.35, 0.4]

    texture = hktex.fit(mesh, marble, kernels=1000, preset="draft")
    texture.save(path, with_mesh=True)
    print(f"{path}: {texture.kernels} kernels, {texture.report.psnr:.1f} dB")

    middle_of_first_face = [0], [[1 / 3, 1 / 3, 1 / 3]]
    print("The first face is", hktex.load(path).sample(*middle_of_first_face)[0].round(2))


if __name__ == "__main__":
    main()
