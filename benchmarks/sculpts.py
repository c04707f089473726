"""Generated dense models for the transfer benchmark. This needs numpy alone, so Blender can use it."""

from typing import NamedTuple

import numpy as np

ATLAS_SIDE = 4096
ISLAND_QUADS = 8  # along the side of one island of the scan's atlas


class Dense(NamedTuple):
    vertices: np.ndarray
    quads: np.ndarray
    colours: np.ndarray | None  # (V, 3) linear
    uvs: np.ndarray | None  # (Q, 4, 2)
    image: np.ndarray | None  # sRGB, bottom row first


def _waves(directions: np.ndarray, frequency: float, seed: int) -> np.ndarray:
    """Return smooth noise of about unit size."""
    rng = np.random.default_rng(seed)
    ways = rng.normal(size=(3, 9))
    ways *= frequency * rng.uniform(0.7, 1.3, 9) / np.linalg.norm(ways, axis=0)
    phases = rng.uniform(0, 7, 9)
    return np.sin((directions @ ways + phases).astype(np.float32)).sum(-1) / 2.1


def _radii(directions: np.ndarray) -> np.ndarray:
    """Return a lumpy body with horns, folds and a band of scales."""
    horns = np.maximum(_waves(directions, 5, 1) - 0.9, 0) ** 2
    folds = np.exp(-((_waves(directions, 9, 2) * 5) ** 2))
    scales = np.abs(_waves(directions, 45, 3)) * (1 + np.tanh(4 * _waves(directions, 2.5, 4))) / 2
    return 1 + 0.09 * _waves(directions, 3, 0) + 0.1 * horns - 0.012 * folds + 0.007 * scales


def _paint(directions: np.ndarray) -> np.ndarray:
    """Return sRGB colours: a skin with stripes, spots and dark folds."""

    def over(colours: np.ndarray, colour: tuple[float, ...], inside: np.ndarray) -> np.ndarray:
        return colours + (np.array(colour) - colours) * np.clip(inside, 0, 1)[..., None]

    skin = np.array([0.55, 0.62, 0.4]) + _waves(directions, 4, 5)[..., None] * [0.08, 0.04, 0.03]
    colours = over(skin, (0.8, 0.45, 0.2), 3 * (_waves(directions, 7, 6) - 0.6))
    colours = over(colours, (0.2, 0.25, 0.35), 4 * (_waves(directions, 22, 7) - 1.5))
    return over(colours, (0.25, 0.2, 0.12), 0.7 * np.exp(-((_waves(directions, 9, 2) * 6) ** 2)))


def _on_cube(side: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the directions of points in 0..1 on the six sides of a cube."""
    sign = 1 - 2 * (side % 2)
    x, y = np.tan((2 * x - 1) * np.pi / 4), np.tan((2 * y - 1) * np.pi / 4)
    points = np.stack(np.broadcast_arrays(x * sign, y, sign), -1)
    columns = np.broadcast_to((np.arange(3) + side[..., None] // 2) % 3, points.shape)
    points = np.take_along_axis(points, columns, -1)
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def _body(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the directions of the vertices, the quads, and each quad's side, column and row."""
    places = np.indices((6, count, count)).reshape(3, -1)
    side, column, row = places[..., None]
    corners = _on_cube(side, (column + [0, 1, 1, 0]) / count, (row + [0, 0, 1, 1]) / count)
    keys = np.round(corners.reshape(-1, 3) * 5e5).astype(np.int64) @ [1 << 42, 1 << 21, 1]
    _, firsts, quads = np.unique(keys, return_index=True, return_inverse=True)
    return corners.reshape(-1, 3)[firsts], quads.reshape(-1, 4), places


def sculpt(count: int = 290) -> Dense:
    """Return a million triangles, painted on their vertices."""
    directions, quads, _ = _body(count)
    colours = ((_paint(directions) + 0.055) / 1.055) ** 2.4
    return Dense(directions * _radii(directions)[:, None], quads, colours, None, None)


def scan(count: int = 160) -> Dense:
    """Return 300,000 rough triangles, whose image is shattered into 2,400 shuffled islands."""
    directions, quads, (side, column, row) = _body(count)
    rng = np.random.default_rng(0)
    radii = _radii(directions) + rng.normal(0, 1.5e-4, len(directions))
    along = count // ISLAND_QUADS
    slots = int(np.ceil((6 * along**2) ** 0.5))
    pitch = ATLAS_SIDE // slots
    inner = pitch - 8
    places = rng.permutation(slots**2)
    islands = (side * along + column // ISLAND_QUADS) * along + row // ISLAND_QUADS
    origins = np.stack(np.divmod(places[islands], slots), 1) * pitch + 4
    within = np.stack([column, row], 1)[:, None] % ISLAND_QUADS + [[0, 0], [1, 0], [1, 1], [0, 1]]
    uvs = (origins[:, None] + within * inner / ISLAND_QUADS) / ATLAS_SIDE
    image = np.zeros((ATLAS_SIDE, ATLAS_SIDE, 3), np.float32)
    steps = (np.arange(pitch) + 0.5 - 4) / inner
    for island, (side, column, row) in enumerate(np.ndindex(6, along, along)):
        left, bottom = np.multiply(divmod(places[island], slots), pitch)
        seen = _on_cube(np.array(side), (column + steps) / along, (row + steps[:, None]) / along)
        grain = 0.015 * _waves(seen, 160, 8)[..., None]
        image[bottom : bottom + pitch, left : left + pitch] = _paint(seen) + grain
    return Dense(directions * radii[:, None], quads, None, uvs, image)
