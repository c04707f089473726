"""Build what Blender's preview needs of a texture, within an allowance of bytes."""

from typing import NamedTuple

import numpy as np

from hktex.export.preview.choices import Choice, choices
from hktex.export.preview.compaction import Compactor
from hktex.export.preview.nodes import IMAGE_WIDTH, find_roots, skewed_faces
from hktex.export.preview.texels import TEXEL_BYTES, Image, packed_values
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.protocol import ShaderLayout

BYTES_A_KERNEL = 300
BYTES_A_TRIANGLE = 50
LEAST_ROWS = 4  # an image of so many rows is not worth making smaller
LEAST_AGREEMENT = 45.0  # dB under which the allowance gives way
# Float32 holds an address exactly up to this.
MAX_TEXELS = 1 << 24


class Kept(NamedTuple):
    """These are the nodes and the attributes that a linked file has, and that its image must suit.

    Without `labels` every polygon has a tree, as in the files of release 0.2.
    """

    shader: ShaderLayout
    labels: Array | None


class _Candidate(NamedTuple):
    image: Image
    labels: Array
    slots: int
    agreement: float


def _corner_colours(texture: Texture, corners: Array) -> Array:
    """Return (L, 3) sRGB colours for Solid view, from a little inside each triangle."""
    faces = np.arange(len(corners))
    colours = np.zeros((corners.max() + 1, 3), np.float32)
    for index, weights in enumerate(0.85 * np.eye(3) + 0.05):
        values = texture.sample_all(faces, np.broadcast_to(weights, (len(faces), 3)))
        colours[corners[:, index]] = packed_values(texture, values)[:, 0, :3].clip(0, 1)
    return colours


def _first_that_fits(
    texture: Texture, corners: Array, polygons: Array, kept: Kept | None
) -> _Candidate:
    """Return the finest image within the allowance, or else the smallest that keeps the look."""
    wanted, labels = kept or ({}, None)
    compactor = Compactor(texture)

    def candidate(choice: Choice) -> _Candidate:
        panels = choice.panels
        table, slots, agreement = compactor.shortened(panels, choice.table, wanted.get("slots"))
        is_barred = np.full(len(corners), kept is not None and labels is None)
        if texture.layout.vectors:
            is_barred |= skewed_faces(texture.instancing, panels)
        roots = find_roots(texture.instancing, panels, corners, polygons, is_barred)
        image = Image.of(texture, panels, table, roots, wanted.get("first_cell", 0))
        return _Candidate(image, choice.labels, slots, agreement)

    allowance = BYTES_A_KERNEL * texture.kernels + BYTES_A_TRIANGLE * len(corners)
    rows = wanted.get("height", max(allowance // (TEXEL_BYTES * IMAGE_WIDTH), LEAST_ROWS))
    candidates = map(candidate, choices(texture, compactor, polygons, labels))
    taken = next(candidates)
    while taken.image.height > rows:
        smaller = next(candidates, None)
        if smaller is None or smaller.agreement < LEAST_AGREEMENT and kept is None:
            break
        taken = smaller
    return taken


def build_preview(
    texture: Texture, corners: Array, polygons: Array, kept: Kept | None = None
) -> tuple[ShaderLayout, dict[str, Array]]:
    """Return the shader's description and its arrays.

    `corners` (F, 3) and `polygons` (F,) say which corners and polygon each triangle belongs to.
    Past MAX_TEXELS there are only corner colours.
    """
    arrays = {"colours": _corner_colours(texture, corners)}
    image, labels, slots, agreement = _first_that_fits(texture, corners, polygons, kept)
    height = max(image.height, kept.shader["height"] if kept else 0)
    if height * IMAGE_WIDTH > MAX_TEXELS:
        return {}, arrays
    shader = image.description()
    shader.update({"slots": slots, "height": height, "agreement": agreement})
    return shader, arrays | {
        "points": image.roots.points.astype(np.float32),
        "nodes": image.roots.nodes,
        "panels": labels,
        "texels": image.texels(corners, height),
    }
