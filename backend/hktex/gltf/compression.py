"""Draco and meshopt data, through their own libraries."""

from typing import Any

import numpy as np

from hktex.utils.arrays import Array
from hktex.utils.malformed import Malformed

DRACO = "KHR_draco_mesh_compression"
MESHOPT = "EXT_meshopt_compression", "KHR_meshopt_compression"
MAX_VIEW_BYTES = 1 << 30
# Neither makes data smaller than this, and a few bytes must not claim gigabytes.
MOST_RATIO = 2000


def draco_arrays(data: bytes) -> tuple[Array, dict[int, Array]]:
    """Return the (n, 1) indices, and each attribute by its id."""
    import DracoPy

    try:
        mesh = DracoPy.decode(data)
        indices = np.asarray(mesh.faces, np.uint32).reshape(-1, 1)
    except Exception as error:
        raise Malformed("its Draco data is damaged") from error
    return indices, {attribute["unique_id"]: attribute["data"] for attribute in mesh.attributes}


def meshopt_bytes(data: bytes, view: dict[str, Any]) -> bytes:
    import meshopt

    count, stride = view["count"], view["byteStride"]
    if not (
        0 < stride <= 256 and 0 <= count * stride <= min(MAX_VIEW_BYTES, MOST_RATIO * len(data))
    ):
        raise Malformed("a meshopt buffer view has an impossible size")
    try:
        return meshopt.decode_gltf_buffer(
            data, count, stride, view["mode"], view.get("filter")
        ).tobytes()
    except (RuntimeError, ValueError, TypeError) as error:
        raise Malformed("its meshopt data is damaged") from error
