"""Build what Blender's preview needs of a texture, within an allowance of bytes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hktex.export.preview.compaction import Compactor, Effort
from hktex.export.preview.nodes import IMAGE_WIDTH, find_roots, skewed_faces
from hktex.export.preview.panel_table import PanelTable
from hktex.export.preview.panels import Panels, flattened, grown_panels
from hktex.export.preview.texels import TEXEL_BYTES, Image, packed_values
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.protocol import ShaderLayout

BYTES_A_KERNEL = 300
BYTES_A_TRIANGLE = 50
LEAST_ROWS = 4  # an image of so many rows is not worth making smaller
# Float32 holds an address exactly up to this.
MAX_TEXELS = 1 << 24
# The first of these whose image is within the allowance is taken. Past the last the look would
# suffer, so there the allowance gives way.
EFFORTS = (
    Effort(cell_size=0.6, record_price=1e-5, face_price=1e-6),
    Effort(cell_size=0.7, record_price=5e-5, face_price=5e-6),
    Effort(cell_size=0.75, record_price=2e-4, face_price=2e-5),
    Effort(cell_size=0.9, record_price=5e-4, face_price=8e-5),
)
LEAST_AGREEMENT = 45.0  # dB under which the allowance gives way too
# A panel has failed if more than this share of its faces, and so many more, are misfits.
FAILING_SHARE = 0.3
LEAST_FAILURES = 32
PARTS_OF_A_FAILURE = 8
GROWINGS = 3
# A face that is a panel of its own takes about so many records' bytes more, for its node and list.
ALONE_RECORDS = 3


def _corner_colours(texture: Texture, corners: Array) -> Array:
    """Return (L, 3) sRGB colours for Solid view, from a little inside each triangle."""
    faces = np.arange(len(corners))
    colours = np.zeros((corners.max() + 1, 3), np.float32)
    for index, weights in enumerate(0.85 * np.eye(3) + 0.05):
        values = texture.sample_all(faces, np.broadcast_to(weights, (len(faces), 3)))
        colours[corners[:, index]] = packed_values(texture, values)[:, 0, :3].clip(0, 1)
    return colours


class Kept(NamedTuple):
    """These are the nodes and the attributes that a linked file has, and that its image must suit.

    Without `labels` every polygon has a tree, as in the files of release 0.2.
    """

    shader: ShaderLayout
    labels: Array | None


class _Choice(NamedTuple):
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


def _choices(
    texture: Texture, compactor: Compactor, polygons: Array, labels: Array | None
) -> Iterator[_Choice]:
    """Yield ever smaller tables. With `labels`, those are their panels."""
    mesh = texture.instancing.prototype_mesh
    if texture.kernel_model.blend_limit is not None or texture.table.has_gains:
        # Which kernels blend was decided cell by cell, so the cells must stay.
        panels = Panels.of_faces(mesh)
        yield _Choice(panels, compactor.exact(panels), ~np.arange(len(mesh.faces)))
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
        yield _Choice(panels, table, np.where(is_alone[: len(grown)], ~grown, grown))


def build_preview(
    texture: Texture, corners: Array, polygons: Array, kept: Kept | None = None
) -> tuple[ShaderLayout, dict[str, Array]]:
    """Return the shader's description and its arrays.

    `corners` (F, 3) and `polygons` (F,) say which corners and polygon each triangle belongs to.
    Past MAX_TEXELS there are only corner colours.
    """
    wanted, labels = kept or ({}, None)
    allowance = BYTES_A_KERNEL * texture.kernels + BYTES_A_TRIANGLE * len(corners)
    rows = wanted.get("height", max(allowance // (TEXEL_BYTES * IMAGE_WIDTH), LEAST_ROWS))
    compactor = Compactor(texture)
    taken = None
    for panels, table, own_labels in _choices(texture, compactor, polygons, labels):
        table, slots, agreement = compactor.shortened(panels, table, wanted.get("slots"))
        if taken and agreement < LEAST_AGREEMENT and kept is None:
            break
        is_barred = np.full(len(corners), kept is not None and labels is None)
        if texture.layout.vectors:
            is_barred |= skewed_faces(texture.instancing, panels)
        roots = find_roots(texture.instancing, panels, corners, polygons, is_barred)
        image = Image.of(texture, panels, table, roots, wanted.get("first_cell", 0))
        taken = image, own_labels, slots, agreement
        if image.height <= rows:
            break
    assert taken is not None
    image, own_labels, slots, agreement = taken
    arrays = {"colours": _corner_colours(texture, corners)}
    height = max(image.height, wanted.get("height", 0))
    if height * IMAGE_WIDTH > MAX_TEXELS:
        return {}, arrays
    shader = image.description()
    shader["slots"], shader["height"] = slots, height
    shader["agreement"] = agreement
    return shader, arrays | {
        "points": image.roots.points.astype(np.float32),
        "nodes": image.roots.nodes,
        "panels": own_labels,
        "texels": image.texels(corners, height),
    }
