"""A smooth warp of each picture, which takes up what the mesh and the lens model get wrong."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hktex.photos.detail import Comparison, Detail
from hktex.photos.photo import Photo
from hktex.utils.parallel import each

CELLS_ALONG = 32  # of a warp's grid, along a picture's longer side
LEAST_CELL = 16  # pixels along a cell
EXPECTED_SHIFT = 0.2  # the deviation of a node's shift, in cells' widths
EXPECTED_BEND = 0.1  # the deviation of its change from node to node, in the same unit


def _differences(count: int) -> sparse.sparray:
    return sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)


@lru_cache(256)
def _prior(rows: int, columns: int) -> sparse.sparray:
    """Return the cost of shifts of a cell's width, and of their changes from node to node."""
    down = sparse.kron(_differences(rows), sparse.eye_array(2 * columns))
    across = sparse.kron(
        sparse.eye_array(rows), sparse.kron(_differences(columns), sparse.eye_array(2))
    )
    bends = (down.T @ down + across.T @ across) / EXPECTED_BEND**2
    return (bends + sparse.eye_array(2 * rows * columns) / EXPECTED_SHIFT**2).tocsr()


def _refine(photo: Photo, found: Comparison, index: int, independent: float) -> None:
    size = np.array(photo.camera.size)
    samples = found.samples[index]
    cell = max(size.max() / CELLS_ALONG, LEAST_CELL)
    columns, rows = np.ceil(size / cell).astype(int) + 1
    if photo.warp.shape[:2] != (rows, columns):
        photo.warp = np.zeros((rows, columns, 2), np.float32)
    places = photo.unwarped(samples.positions) / size * [columns - 1, rows - 1]
    left, top = places.astype(int).clip(0, [columns - 2, rows - 2]).T
    across, down = (places - np.stack([left, top], 1)).T
    nodes = (top * columns + left)[:, None] + [0, 1, columns, columns + 1]
    shares = np.stack(
        [(1 - across) * (1 - down), across * (1 - down), (1 - across) * down, across * down], 1
    )
    roots = np.sqrt(found.weights[index] * independent) / found.spread
    entries = shares[..., None] * (samples.slopes * roots[:, None])[:, None]
    # Each sample depends on the two shifts of each of its cell's four nodes.
    unknowns = (2 * nodes[..., None] + [0, 1]).ravel()
    layout = entries.ravel(), unknowns, 8 * np.arange(len(nodes) + 1)
    jacobian = sparse.csr_array(layout, shape=(len(nodes), photo.warp.size))
    prior = _prior(rows, columns) / cell**2
    gradient = jacobian.T @ (found.residuals[index] * roots) + prior @ photo.warp.ravel()
    step = spsolve((jacobian.T @ jacobian + prior).tocsc(), gradient)
    photo.warp = (photo.warp - step.reshape(photo.warp.shape)).astype(np.float32)


def refine_warps(detail: Detail, stride: int, independent: float) -> None:
    """Move each warp one step towards the mean of all pictures.

    A point counts as `independent` of a measurement.
    """
    found = detail.compare(stride)
    each(
        lambda index: _refine(detail.photos[index], found, index, independent),
        range(len(detail.photos)),
    )
