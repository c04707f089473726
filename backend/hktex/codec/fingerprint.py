"""Tie a file to its mesh, whatever the mesh's position, rotation, scale or split vertices."""

import hashlib
from contextlib import suppress
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import index_hashes

# Stored format.
SHAPE_SUMS = 4
# About the relative change of the side lengths, as a root mean square, that is let through.
SHAPE_TOLERANCE = 2e-3


def fingerprint(mesh: Mesh) -> dict[str, Any]:
    lengths = mesh.edge_lengths.ravel()
    mixed = index_hashes(len(lengths), 1)
    signed = [
        np.where(mixed >> np.uint32(31 - bit) & np.uint32(1), lengths, -lengths)
        for bit in range(SHAPE_SUMS)
    ]
    norm = np.sqrt((lengths * lengths).sum())
    return {
        "faces": len(mesh.faces),
        "topology": hashlib.sha256(mesh.welded.astype("<u4").tobytes()).hexdigest()[:12],
        "shape": [round(float(column.sum() / norm), 4) for column in signed],
    }


def _difference(stored: dict[str, Any], mesh: Mesh) -> str | None:
    if stored["faces"] != len(mesh.faces):
        return f"that has {stored['faces']:,} triangles, and this one {len(mesh.faces):,}"
    if stored["topology"] != (found := fingerprint(mesh))["topology"]:
        return "the triangles are joined or ordered differently"
    if not np.abs(np.subtract(stored["shape"], found["shape"])).max() <= SHAPE_TOLERANCE:
        return "the triangles are the same, but vertices have moved"
    return None


def matching_mesh(stored: dict[str, Any], mesh: Mesh, name: str) -> Mesh:
    """Return the mesh, or what an earlier release read in its place.

    If neither matches, raise and say how it differs.
    """
    difference = _difference(stored, mesh)
    if mesh.former is not None and (difference or "sketch" not in stored):
        with suppress(HKTexError):
            former = mesh.former()
            if _difference(stored, former) is None:
                return former
    if difference:
        raise HKTexError(f"{name} was fitted to a different mesh: {difference}.")
    return mesh
