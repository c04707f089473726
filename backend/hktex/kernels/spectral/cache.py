"""Solved bases on disk, named by their content. The cache only ever saves time."""

import hashlib
import os
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from hktex.errors import HKTexError
from hktex.kernels.spectral.basis import Basis, check_plan, plan_basis, solve_basis
from hktex.progress import Reporter
from hktex.surface.mesh import Mesh
from hktex.utils import atomic
from hktex.utils.folders import cache_folder

DEFAULT_MEGABYTES = 4000


def _limit() -> int:
    text = os.environ.get("HKTEX_CACHE_MB") or str(DEFAULT_MEGABYTES)
    if not text.isdecimal():
        raise HKTexError(f'HKTEX_CACHE_MB is "{text}". Set it to a whole number of megabytes.')
    return int(text) * 1_000_000


def entries() -> list[Path]:
    """Return the cached bases, least recently used first."""
    return sorted(cache_folder().glob("basis-*.npz"), key=lambda path: path.stat().st_mtime)


def trim(limit: int) -> None:
    paths = entries()
    while paths and sum(path.stat().st_size for path in paths) > limit:
        paths.pop(0).unlink(missing_ok=True)


def _path(mesh: Mesh, modes: int, frame_kind: str) -> Path:
    digest = hashlib.sha256(f"1 {modes} {frame_kind}".encode())
    digest.update(mesh.vertices[mesh.faces].tobytes())
    return cache_folder() / f"basis-{digest.hexdigest()[:24]}.npz"


def get_basis(mesh: Mesh, modes: int, frame_kind: str, report: Reporter) -> Basis:
    plan = plan_basis(mesh, modes)
    path = _path(mesh, modes, frame_kind)
    limit = _limit()
    check_plan(plan, solving=not path.exists())
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        np.load(path) as stored,
    ):
        basis = Basis(*(stored[name] for name in Basis._fields))
        with suppress(OSError):
            path.touch()
        return basis
    basis = solve_basis(mesh, plan, frame_kind, report)
    size = sum(part.nbytes for part in basis) + 4096
    if size <= limit:
        with suppress(OSError, HKTexError):
            cache_folder().mkdir(parents=True, exist_ok=True)
            trim(limit - size)
            with atomic.replacing(path) as stream:
                np.savez(stream, **basis._asdict())
    return basis
