"""Find where a picture shows each image, and how much an error in each of its channels matters.

Each primitive gets probes, as in `look/estimate.py`, but they are carried into the UVs of
each texture. So any texture can be judged, also one that no channel of ours holds.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hktex.assets.obstacles import is_animated
from hktex.channels import CHANNELS, Layout, channel_slices
from hktex.gltf.document import Document, at
from hktex.gltf.material_reader import (
    Sampling,
    sampling_of,
    texture_paths,
    transformed_uvs,
    uv_set,
)
from hktex.gltf.material_writer import SLOTS, STRENGTH
from hktex.gltf.scene import materials_of, rows_and_faces, surfaces_of
from hktex.look.sensitivity import OTHER_WEIGHT, Sensitivity
from hktex.look.settings import LOOK
from hktex.look.viewing import Viewing
from hktex.sources.lookup import look_up
from hktex.sources.mipmaps import Mips, Pyramids, nearest_levels, texel_densities, uv_slopes
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb
from hktex.utils.malformed import Malformed

PROBES = 30_000  # of a whole scene
LEAST_PROBES = 300  # of one primitive, in a scene of few
# The points of a probe, in deviations of its Gaussian.
TAPS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]], float)
# A material that is on no triangle of the scene counts as this part of the picture, at full size.
UNPLACED_SHARE = 0.01
# The weight of each channel of a texture whose effect on the picture is not modelled.
UNKNOWN_WEIGHT = 0.25
# The z of a normal map matters this much against its x and y, as it is normalised away.
NORMAL_Z_SHARE = 0.05
_COLOUR_TEXTURES = "ColorTexture", "emissiveTexture", "diffuseTexture", "GlossinessTexture"
_MODELLED = "colour", "alpha", "roughness", "metallic", "emission", "occlusion", "normal"
_LIT = Layout(tuple((name, CHANNELS[name].width) for name in _MODELLED), 1)
Json = dict[str, Any]


class Use(NamedTuple):
    """A use is one texture of one material, at n probes."""

    material: int
    sampling: Sampling
    srgb: bool
    uvs: Array  # (n, taps, 2)
    texels: Array  # (n,) of the source image, along a pixel
    weights: Array  # (n, 4) of the squared errors; a probe's share of the picture is in them

    def at_centres(self) -> "Use":
        """Return the use with all the taps of each probe at its centre."""
        return self._replace(uvs=self.uvs.mean(1, keepdims=True).repeat(len(TAPS), 1))

    def shown(
        self, image: Array, pyramids: Pyramids, scale: float, pixels: float = LOOK.texel_pixels
    ) -> Array:
        """Return the (n, taps, 4) values of an image that has `scale` times the source's side.

        It is read at the mip level whose texels are so many pixels long.
        """
        levels = nearest_levels(pixels * scale * self.texels, (image.shape[1], image.shape[0]))
        mips = Mips(*pyramids.of(image, self.srgb), levels.repeat(len(TAPS)))
        # Each point is given as a face of its own.
        points = np.ascontiguousarray(self.uvs.reshape(-1, 1, 2).repeat(3, 1), np.float32)
        corners = np.zeros((len(points), 3), np.float32)
        _, wrap, nearest = self.sampling
        values = look_up(image, points, wrap, nearest, np.arange(len(points)), corners, mips)
        return values.reshape(len(self.uvs), len(TAPS), 4)


class _Probes(NamedTuple):
    """The n probes of one primitive, or of all that have one material."""

    uv_sets: dict[str, Array]  # (n, 3, 2) at the corners of each one's face
    frames: Array  # (n, 3) of those faces, in pixels
    barycentrics: Array
    shares: Array  # (n,) of the picture

    @staticmethod
    def joined(groups: "list[_Probes]") -> "_Probes":
        names = set.intersection(*(set(one.uv_sets) for one in groups))
        uv_sets = {name: np.concatenate([one.uv_sets[name] for one in groups]) for name in names}
        return _Probes(uv_sets, *map(np.concatenate, list(zip(*groups, strict=True))[1:]))


def _frames(corners: Array) -> Array:
    """Return the base, and the apex's x and y, of (F, 3, 3) triangles, as (F, 3)."""
    first = corners[:, 1] - corners[:, 0]
    second = corners[:, 2] - corners[:, 0]
    base = np.linalg.norm(first, axis=1) + 1e-30
    along = np.einsum("fd,fd->f", first, second) / base
    return np.column_stack([base, along, np.linalg.norm(np.cross(first, second), axis=1) / base])


def _mesh_probes(
    document: Document, mesh: int, viewing: Viewing, pixels: int, materials: set[int], least: int
) -> Iterator[tuple[Json, _Probes]]:
    assert viewing.diagonal is not None and viewing.face_weights is not None
    entries = surfaces_of(document, mesh)
    arrays = [rows_and_faces(document, entry) for entry in entries]
    frames = []
    for entry, (rows, faces) in zip(entries, arrays, strict=True):
        positions = document.accessor(entry["attributes"]["POSITION"], rows).astype(float)
        frames.append(_frames(positions[faces] * (pixels / viewing.diagonal)))
    if viewing.zooms is not None:
        zooms = np.split(viewing.zooms, np.cumsum([len(own) for own in frames])[:-1])
        frames = [own * zoom[:, None] for own, zoom in zip(frames, zooms, strict=True)]
    areas = np.concatenate([own[:, 0] * own[:, 2] for own in frames]) + 1e-30
    shares = (
        viewing.area_share
        * areas
        / areas.sum()
        * np.maximum(viewing.face_weights, LOOK.least_visibility)
    )
    by_entry = np.split(shares, np.cumsum([len(own) for own in frames])[:-1])
    rng = np.random.default_rng(mesh)
    for entry, (rows, faces), own, chances in zip(entries, arrays, frames, by_entry, strict=True):
        if materials.isdisjoint(materials_of(entry)) or not chances.sum() > 0:
            continue
        count = int(np.clip(PROBES * chances.sum(), least, PROBES))
        chosen = np.sort(rng.choice(len(faces), count, p=chances / chances.sum()))
        uv_sets = {
            name: document.accessor(index, rows)[faces[chosen]] * [1, -1] + [0, 1]
            for name, index in entry["attributes"].items()
            if name.startswith("TEXCOORD")
        }
        barycentrics = rng.dirichlet([1, 1, 1], count)
        yield (
            entry,
            _Probes(uv_sets, own[chosen], barycentrics, np.full(count, chances.sum() / count)),
        )


def _placed_use(document: Document, material: int, path: str, probes: _Probes) -> Use:
    info = at(document.entry("materials", material), path)
    if uv_set(info) not in probes.uv_sets:
        raise Malformed(f"material {material} has a texture, but its mesh has no {uv_set(info)}")
    sampling = sampling_of(document, info["index"])
    height, width, _ = document.image(sampling.image).shape
    corners = transformed_uvs(probes.uv_sets[uv_set(info)], info)
    by_x, by_y = uv_slopes(probes.frames, corners)
    centres = np.einsum("nc,ncd->nd", probes.barycentrics, corners)
    offsets = LOOK.filter_width * np.einsum("ta,and->ntd", TAPS, [by_x, by_y])
    uvs = np.nan_to_num(centres[:, None] + offsets).clip(-1e6, 1e6)
    texels = texel_densities(probes.frames, corners, (width, height))
    weights = probes.shares[:, None].repeat(4, 1)
    return Use(material, sampling, path.endswith(_COLOUR_TEXTURES), uvs, texels, weights)


def _whole_image(use: Use) -> Use:
    """Return the use spread over all of its image, for when it is not known where it is read."""
    centres = np.random.default_rng(0).random((len(use.uvs), 1, 2))
    return use._replace(uvs=use.uvs - use.at_centres().uvs + centres)


def _unplaced_use(document: Document, material: int, path: str) -> Use:
    sampling = sampling_of(document, at(document.entry("materials", material), path)["index"])
    count = 10 * LEAST_PROBES
    weights = np.full((count, 4), UNKNOWN_WEIGHT * UNPLACED_SHARE / count)
    uvs = np.zeros((count, len(TAPS), 2))
    srgb = path.endswith(_COLOUR_TEXTURES)
    return _whole_image(Use(material, sampling, srgb, uvs, np.ones(count), weights))


def _factor(material: Json, name: str) -> Array:
    """Return the (width,) factor on a channel, in linear light."""
    slot = SLOTS[name]
    given = np.resize(np.array(at(material, slot.factor, slot.default_factor), float), 4)
    strength = at(material, STRENGTH, 1) if name == "emission" else 1
    return strength * given[slot.first_factor :][: CHANNELS[name].width]


def _channel_weights(material: Json, texels: dict[str, Array], count: int) -> dict[str, Array]:
    """Return the (n, 4) weights of a material's textures, given their (n, 4) values by path."""
    columns = channel_slices(_LIT.channels)
    values = np.zeros((count, _LIT.width), np.float32)
    for name in _MODELLED[:-1]:
        first = SLOTS[name].first_column
        own = texels.get(SLOTS[name].texture, np.ones((1, 4)))[
            :, first : first + CHANNELS[name].width
        ]
        is_colour = CHANNELS[name].encoding == "srgb"
        scaled = (to_linear(own) if is_colour else own) * _factor(material, name)
        values[:, columns[name]] = to_srgb(scaled.clip(0, 1)) if is_colour else scaled.clip(0, 1)
    is_unlit = at(material, "extensions.KHR_materials_unlit") is not None
    lit = Sensitivity(_LIT, {"unlit": [float(is_unlit)]})(values.T).T
    weights = {path: np.zeros((count, 4)) for path in texels}
    for name, slot in SLOTS.items():
        if (
            slot.texture not in texels
            or name == "alpha"
            and material.get("alphaMode", "OPAQUE") == "OPAQUE"
        ):
            continue
        own = weights[slot.texture][:, slot.first_column :]
        if CHANNELS[name].encoding == "vector":
            leaning = lit[:, -1:] * _factor(material, name)[0] ** 2
            own[:, :3] = leaning * [1, 1, NORMAL_Z_SHARE]
        elif name in _MODELLED:
            factor = np.abs(_factor(material, name))
            gain = to_srgb(factor) if CHANNELS[name].encoding == "srgb" else factor
            own[:, : len(gain)] += lit[:, columns[name]] * gain**2
        else:
            own[:, : CHANNELS[name].width] += OTHER_WEIGHT
    known = {slot.texture for slot in SLOTS.values()}
    for path in texels.keys() - known:
        weights[path] += UNKNOWN_WEIGHT
    return weights


def _material_uses(
    document: Document, index: int, probes: _Probes, pyramids: Pyramids
) -> list[Use]:
    material = document.entry("materials", index)
    uses = {path: _placed_use(document, index, path, probes) for path in texture_paths(material)}
    if is_animated(document, index):
        # Its factors and its transforms may take any value.
        return [
            _whole_image(use)._replace(weights=UNKNOWN_WEIGHT * use.weights)
            for use in uses.values()
        ]
    texels = {
        path: use.shown(document.image(use.sampling.image), pyramids, 1).mean(1)
        for path, use in uses.items()
    }
    weights = _channel_weights(material, texels, len(probes.frames))
    return [use._replace(weights=use.weights * weights[path]) for path, use in uses.items()]


def find_uses(
    document: Document,
    materials: set[int],
    viewings: dict[int, Viewing],
    pixels: int,
    pyramids: Pyramids,
) -> tuple[list[Use], dict[int, float]]:
    """Return the uses of these materials' textures, and each material's share of the picture."""
    uses = []
    shares: dict[int, float] = defaultdict(float)
    found: dict[int, list[_Probes]] = defaultdict(list)
    least = int(np.clip(PROBES / max(len(viewings), 1), 16, LEAST_PROBES))
    for mesh, viewing in viewings.items():
        for entry, probes in _mesh_probes(document, mesh, viewing, pixels, materials, least):
            for material in materials.intersection(materials_of(entry)):
                found[material].append(probes)
    for material in sorted(found):
        probes = _Probes.joined(found[material])
        uses += _material_uses(document, material, probes, pyramids)
        shares[material] = float(probes.shares.sum())
    elsewhere = materials - shares.keys()
    for number, mesh in enumerate(document.json.get("meshes", [])):
        surfaces = surfaces_of(document, number) if number in viewings else []
        for entry in mesh["primitives"]:
            if not any(entry is surface for surface in surfaces):
                elsewhere |= materials.intersection(materials_of(entry))
    for material in sorted(elsewhere):
        paths = texture_paths(document.entry("materials", material))
        uses += [_unplaced_use(document, material, path) for path in paths]
        shares[material] += UNPLACED_SHARE
    return uses, shares
