"""Choose a texture's panels, and offer ever smaller tables on them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hktex.export.preview.compaction import Compactor, Effort
from hktex.export.preview.panel_table import PanelTable
from hktex.export.preview.panels import Panels, flattened, grown_panels
from hktex.texture import Texture
from hktex.utils.arrays import Array

EFFORTS = (
    Effort(cell_size=0.6, record_price=1e-5, face_price=1e-6),
    Effort(cell_size=0.7, record_price=5e-5, face_price=5e-6),
    Effort(cell_size=0.75, record_price=2e-4, face_price=2e-5),
    Effort(cell_size=0.9, record_price=5e-4, face_price=8e-5),
    Effort(cell_size=1.5, record_price=5e-4, face_price=8e-5),
)
# A panel has failed if more than this share of its faces, and so many more, are misfits.
FAILING_SHARE = 0.3
LEAST_FAILURES = 32
PARTS_OF_A_FAILURE = 8  # into which it is grown anew
GROWINGS = 3  # tries at most
# A face that is a panel of its own takes about so many records' bytes more, for its node and list.
ALONE_RECORDS = 3


class Choice(NamedTuple):
    panels: Panels
    table: PanelTable
    # For each prototype off the sheets, its panel's number; or the complement, if it has left it.
    labels: Array


def _misfits(compactor: Compactor, panels: Panels, effort: Effort) -> Array:
    """Mark the (F,) faces that their panels show too badly, as where a kernel's chart is torn."""
    gains, records = compactor.gains_alone(panels, compactor.compact(panels, effort))
    return gains > effort.face_price * (records + ALONE_RECORDS)


def _grown(texture: Texture, compactor: Compactor, polygons: Array) -> tuple[Array, Panels, Array]:
    """Return the numbers of `grown_panels`, those panels, and their misfits at the first effort.

    A panel that lies over itself, as a screw's thread does, fails on most faces. It is grown anew
    in smaller parts.
    """
    instancing = texture.instancing
    limits = np.full(len(instancing.prototype_faces), len(polygons))
    for _ in range(GROWINGS):
        grown = grown_panels(instancing, texture.kernel_model.radial, polygons, limits)
        panels = flattened(instancing, grown)
        is_misfit = _misfits(compactor, panels, EFFORTS[0])
        sizes = np.bincount(grown)
        failures = np.bincount(grown, is_misfit[: len(grown)])
        has_failed = (failures > FAILING_SHARE * sizes + LEAST_FAILURES)[grown]
        if not has_failed.any():
            break
        limits[has_failed] = sizes[grown[has_failed]] // PARTS_OF_A_FAILURE
    return grown, panels, is_misfit


def choices(
    texture: Texture, compactor: Compactor, polygons: Array, labels: Array | None
) -> Iterator[Choice]:
    """Yield ever smaller tables. With `labels`, those are their panels."""
    mesh = texture.instancing.prototype_mesh
    if texture.kernel_model.blend_limit is not None or texture.table.has_gains:
        # Which kernels blend was decided cell by cell, so the cells must stay.
        panels = Panels.of_faces(mesh)
        yield Choice(panels, compactor.exact(panels), ~np.arange(len(mesh.faces)))
        return
    if labels is None:
        grown, whole, is_alone = _grown(texture, compactor, polygons)
    else:
        grown = np.maximum(labels, ~labels)
        whole = flattened(texture.instancing, grown)
        is_alone = np.pad(labels < 0, (0, len(mesh.faces) - len(labels)))
    for effort in EFFORTS:
        if labels is None and effort is not EFFORTS[0]:
            is_alone = _misfits(compactor, whole, effort)
        # A sheet is flat, and stays whole.
        is_alone[len(grown) :] = False
        panels = whole.without(mesh, is_alone)
        table = compactor.compact(panels, effort)
        yield Choice(panels, table, np.where(is_alone[: len(grown)], ~grown, grown))
