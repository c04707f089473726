"""What a viewer without the extension shows: each input's mean, and the colour at the vertices."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hktex.channels import CHANNELS, channel_slices, is_srgb
from hktex.gltf.document import at
from hktex.gltf.material_reader import texture_paths
from hktex.gltf.material_writer import SLOTS, STRENGTH
from hktex.gltf.primitives import Primitive
from hktex.gltf.writer import put
from hktex.sources.overlaid import Field
from hktex.sources.sampler import Sampler
from hktex.utils.arrays import Array, row_numbers
from hktex.utils.colour import to_linear

GLOSSY = "KHR_materials_pbrSpecularGlossiness"
COLOUR_LEVELS = 24  # steps of each sRGB channel
LIGHT_LEVELS = 8  # likewise of baked light
PALETTE = 8  # colours of a dense mesh
# A face between two colours costs a byte or two. There may be so many, or this part of all.
CHEAP_BORDERS = 200
BORDER_SHARE = 0.03
SMOOTHING_DOUBLINGS = 8
SHARPENING_STEPS = 3
_WEIGHTS = (
    np.array([[4, 1, 1], [1, 4, 1], [1, 1, 4], [10, 1, 1], [1, 10, 1], [1, 1, 10]])
    / np.repeat([6, 12], 3)[:, None]
)
_NEAR_CORNERS = _WEIGHTS.reshape(2, 3, 3).mean(0)


def _around_corners(sampler: Field, faces: Array) -> Array:
    """Return the (n, 3, C) values near each corner of these faces."""
    values = sampler.sample_all(faces.repeat(len(_WEIGHTS)), np.tile(_WEIGHTS, (len(faces), 1)))
    return values.reshape(len(faces), 2, 3, -1).mean(1)


def _neighbour_means(corners: Array, count: int) -> sparse.csr_array:
    """Return the matrix that averages values over each vertex and its neighbours."""
    rows = corners.repeat(3, 1).ravel()
    columns = np.tile(corners, 3).ravel()
    shares = 1 / np.bincount(rows, minlength=count)[rows]
    return sparse.csr_array((shares.astype(np.float32), (rows, columns)), (count, count))


def _palette_labels(colours: Array) -> Array:
    """Split (V, 3) colours into a few groups, each time the widest along its principal axis."""
    labels = np.zeros(len(colours), np.int64)
    for label in range(1, PALETTE):
        spreads = [
            colours[labels == one].var(0).sum() * (labels == one).sum() for one in range(label)
        ]
        rows = np.flatnonzero(labels == np.argmax(spreads))
        offsets = colours[rows] - colours[rows].mean(0)
        is_beyond = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1] > 0
        if is_beyond.all() or not is_beyond.any():
            break
        labels[rows[is_beyond]] = label
    return labels


def _patches(colours: Array, corners: Array) -> Array:
    """Return (V,) labels of a few colours, in patches so large that few faces lie between two."""
    labels = _palette_labels(colours)
    most_borders = max(CHEAP_BORDERS, BORDER_SHARE * len(corners))
    smoothing = _neighbour_means(corners, len(colours))
    votes = np.eye(PALETTE, dtype=np.float32)[labels]
    for doubling in range(SMOOTHING_DOUBLINGS):
        if np.count_nonzero(np.ptp(labels[corners], axis=1)) <= most_borders:
            break
        for _ in range(2**doubling):
            votes = smoothing @ votes
        labels = votes.argmax(1)
    return labels


def vertex_colours(primitive: Primitive, sampler: Field, faces: Array) -> Array:
    """Return (V, 3) linear colours as bytes.

    Vertices at one place get one colour, so none is split. Draco spends next to nothing on a
    vertex that has its neighbours' colour, so a dense mesh gets patches of a few colours.
    """
    numbers = row_numbers(list(primitive.positions.T))
    corners = numbers[primitive.faces]
    areas = (sampler.mesh.areas[faces] + 1e-20).repeat(3)
    around = _around_corners(sampler, faces)[..., :3].reshape(-1, 3)

    def means(groups: Array, values: Array = around) -> Array:
        sums = [np.bincount(groups, areas * channel) for channel in values.T]
        return np.stack(sums, 1) / (np.bincount(groups, areas)[:, None] + 1e-300)

    colours = means(corners.ravel())
    if len(corners) > CHEAP_BORDERS:
        labels = _patches(colours, corners)
        colours = means(labels[corners].ravel())[labels]
    else:
        # A mean over the faces around a vertex is blurred again when it is interpolated. These
        # steps towards the least-squares colours undo that.
        for _ in range(SHARPENING_STEPS):
            shown = _NEAR_CORNERS @ colours[corners]
            colours = (colours + means(corners.ravel(), around - shown.reshape(-1, 3))).clip(0, 1)
    levels = np.round(colours.clip(0, 1) * COLOUR_LEVELS) / COLOUR_LEVELS
    return np.round(to_linear(levels) * 255).astype(np.uint8)[numbers]


def with_light(primitive: Primitive, light: Array) -> Primitive:
    """Return a primitive whose vertex colours are multiplied by (F, 3, 3) light, as encoded."""
    corners = primitive.positions[primitive.faces]
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    weights, vertices = (areas + 1e-20).repeat(3), primitive.faces.ravel()
    sums = [np.bincount(vertices, weights * channel) for channel in light.reshape(-1, 3).T]
    means = np.stack(sums, 1) / np.bincount(vertices, weights)[:, None]
    # The encoding is a tone curve, which keeps the brightest light under white.
    shades = to_linear(np.round(means * LIGHT_LEVELS) / LIGHT_LEVELS)
    colours = np.round(primitive.attributes.get("COLOR_0", 255) * shades).astype(np.uint8)
    return replace(primitive, attributes=primitive.attributes | {"COLOR_0": colours})


def channel_totals(sampler: Sampler, faces: Array) -> dict[str, Array]:
    """Return, by channel, the linear values summed by area, and last the area."""
    areas = sampler.mesh.areas[faces] * sampler.mesh.scale**2 + 1e-30
    values = _around_corners(sampler, faces).mean(1)
    return {
        name: np.r_[
            areas @ (to_linear(values[:, columns]) if is_srgb(name) else values[:, columns]),
            areas.sum(),
        ]
        for name, columns in channel_slices(sampler.channels).items()
    }


def remove_textures(material: dict[str, Any]) -> None:
    for path in list(texture_paths(material)):
        parent, _, key = path.rpartition(".")
        del (at(material, parent) if parent else material)[key]


def set_factors(material: dict[str, Any], values: dict[str, Array]) -> None:
    """Set a material's factors from each channel's linear value."""
    for name, value in values.items():
        slot = SLOTS.get(name)
        if slot is None or not slot.texture or slot.factor.startswith(slot.texture):
            continue
        value = value / slot.unit
        if name == "emission" and (value.max() > 1 or at(material, STRENGTH) is not None):
            put(material, STRENGTH, float(max(value.max(), 1)))
            value = value / max(value.max(), 1)
        is_bounded = CHANNELS[name].bounded or name in ("colour", "emission")
        # A viewer switches a feature off where its factor is 0.
        numbers = [float(f"{number:.4g}") for number in value.clip(1e-4, 1 if is_bounded else None)]
        if name in ("colour", "alpha"):
            whole = list(at(material, slot.factor, [1] * 4))
            whole[slot.first_factor : slot.first_factor + len(numbers)] = numbers
            numbers = whole
        put(material, slot.factor, numbers if len(numbers) > 1 else numbers[0])
