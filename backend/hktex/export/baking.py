"""Write a texture into images over any UV layout."""

import numpy as np

from hktex.channels import Baked, channel_slices, is_srgb
from hktex.errors import HKTexError
from hktex.export.raster import can_hold_a_bake, rasterise, texel_points
from hktex.sources.overlaid import Field
from hktex.surface.normals import normals_of
from hktex.surface.tangents import mikk_tangents
from hktex.utils.arrays import Array, unit
from hktex.utils.colour import to_linear, to_srgb

TEXELS_AT_ONCE = 1 << 20
# A rotated grid, in texels from the centre. It is narrow because filtering blurs once more.
SUBSAMPLES = ((0.09, 0.27), (0.27, -0.09), (-0.09, -0.27), (-0.27, 0.09))
CLASHING_SHARE = 0.003  # a layout will not do if more of the surface than this clashes
CLASH = 0.08  # the difference, in 0..1, from which overlapping faces clash
CLASH_RESOLUTION = 1024


class _Encoder:
    """An encoder gives a field's values as images hold them, in 0..1."""

    def __init__(self, field: Field, uvs: Array) -> None:
        if np.shape(uvs) != (len(field.mesh.faces), 3, 2):
            raise HKTexError(
                f"The UVs must have shape ({len(field.mesh.faces)}, 3, 2), not {np.shape(uvs)}."
            )
        self._field, layout = field, field.layout
        self._tangents = mikk_tangents(field.mesh, uvs) if layout.vectors else np.zeros(0)
        self.channels = tuple(
            (name, 3 if name in layout.vector_names else width) for name, width in layout.channels
        )
        self.ranges = {
            name: to_linear(np.array(ends)).tolist() if is_srgb(name) else ends
            for name, ends in layout.ranges.items()
        }

    def _in_tangent_space(self, faces: Array, barycentrics: Array, leans: Array) -> Array:
        mesh = self._field.mesh
        wanted = normals_of(mesh, faces, barycentrics, leans)
        normal = np.einsum("nc,ncd->nd", barycentrics, mesh.corner_normals[faces])
        tangent = np.einsum("nc,ncd->nd", barycentrics, self._tangents[faces, :, :3])
        signs = self._tangents[faces, 0, 3:]
        bitangent = np.cross(normal, tangent) * signs
        # The frame is not orthonormal between the corners, so this takes its inverse.
        rows = np.cross(bitangent, normal), np.cross(normal, tangent), np.cross(tangent, bitangent)
        return unit(np.stack([(row * wanted).sum(1) for row in rows], 1) * signs + [0, 0, 1e-12])

    def __call__(self, faces: Array, barycentrics: Array) -> Array:
        layout = self._field.layout
        values = self._field.sample_all(faces, barycentrics)
        parts = []
        for name, columns in channel_slices(layout.channels).items():
            part = values[:, columns]
            if name in layout.vector_names:
                part = self._in_tangent_space(faces, barycentrics, part) / 2 + 0.5
            elif name in self.ranges:
                low, high = self.ranges[name]
                part = ((to_linear(part) if is_srgb(name) else part) - low) / (high - low)
                part = to_srgb(part) if is_srgb(name) else part
            parts.append(part)
        return np.hstack(parts).clip(0, 1)


def layout_obstacle(field: Field, uvs: Array) -> str | None:
    """Return a clause on why these (F, 3, 2) UVs cannot hold the field.

    Faces may overlap if they agree.
    """
    if not can_hold_a_bake(uvs):
        return "are tiled many times over, or invalid"
    encode = _Encoder(field, uvs)
    raster = rasterise(uvs, CLASH_RESOLUTION, 0)
    faces, barycentrics = field.mesh.random_points(50_000, np.random.default_rng(0))
    places = np.einsum("nc,ncd->dn", barycentrics, uvs[faces]) * CLASH_RESOLUTION
    columns, rows = np.floor(places).astype(np.int64) % CLASH_RESOLUTION
    texels = rows * CLASH_RESOLUTION + columns
    covered = raster.faces.ravel()[texels] >= 0
    shown = encode(*texel_points(raster, texels[covered], (places % 1)[:, covered] - 0.5))
    clashes = np.abs(shown - encode(faces[covered], barycentrics[covered])).max(1) > CLASH
    share = (np.count_nonzero(clashes) + np.count_nonzero(~covered)) / len(faces)
    return (
        f"overlap, so that {share:.1%} of the surface would show another part"
        if share > CLASHING_SHARE
        else None
    )


def bake(
    field: Field, uvs: Array, resolution: int = 2048, margin: int = 8, antialias: bool = True
) -> Baked:
    """Sample every channel over (F, 3, 2) UVs. Texels up to `margin` outside a face extend it."""
    encode = _Encoder(field, np.asarray(uvs))
    raster = rasterise(np.asarray(uvs), resolution, margin)
    shifts = SUBSAMPLES if antialias else ((0, 0),)
    fill = encode(*field.mesh.random_points(1000, np.random.default_rng(0))).mean(0)
    values = np.tile(np.round(fill * 255).astype(np.uint8), (resolution**2, 1))
    for start in range(0, len(values), TEXELS_AT_ONCE):
        texels = start + np.flatnonzero(raster.faces.ravel()[start : start + TEXELS_AT_ONCE] >= 0)
        total = sum(encode(*texel_points(raster, texels, shift)) for shift in shifts)
        values[texels] = np.round(total * (255 / len(shifts)))
    image = values.reshape(resolution, resolution, -1)
    return Baked(
        {name: image[..., columns] for name, columns in channel_slices(encode.channels).items()},
        encode.ranges,
    )
