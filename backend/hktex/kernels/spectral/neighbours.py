"""Nearest sources in the biharmonic embedding."""

import sys
from functools import cache
from typing import Any

import numpy as np

from hktex.utils.arrays import Array, DeviceArray, to_host


def exact_search(sources: Array, queries: Array, count: int) -> Array:
    """Return the (n, count) nearest sources, with numpy alone."""
    norms = (sources * sources).sum(1)
    blocks = np.array_split(queries, len(queries) * len(sources) // 4_000_000 + 1)
    return np.concatenate(
        [np.argpartition(norms - 2 * block @ sources.T, count - 1)[:, :count] for block in blocks]
    )


@cache
def _gpu_resources() -> Any:
    import faiss

    return faiss.StandardGpuResources()


def nearest_sources(sources: Array, queries: Array, count: int, values: DeviceArray) -> Array:
    """Return the (n, count) nearest sources, in any order, searched on the device that `values` is
    on.
    """
    if count >= len(sources):
        return np.tile(np.arange(len(sources)), (len(queries), 1))
    # On macOS, faiss and torch each bring an OpenMP runtime, and the second to load aborts.
    if sys.platform == "darwin":
        return exact_search(sources, queries, count)
    try:
        import faiss
    except ImportError:
        return exact_search(sources, queries, count)
    if getattr(values, "is_cuda", False) and faiss.get_num_gpus():
        import faiss.contrib.torch_utils

        return to_host(
            faiss.knn_gpu(
                _gpu_resources(), values.new_tensor(queries), values.new_tensor(sources), count
            )[1]
        )
    return faiss.knn(queries, sources, count)[1]
