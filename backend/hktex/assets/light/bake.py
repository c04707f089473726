"""A finished bake of light, without the texels that would leak."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from hktex.assets.light.planning import PROBE_TEXELS, LightPlan, probe_cells
from hktex.export.raster import rasterise, texel_points, uv_areas
from hktex.gltf.light import encode_light, pack_probes
from hktex.sources.layers import Layer
from hktex.sources.lookup import look_up
from hktex.sources.model import SourceModel
from hktex.surface.casting import Caster
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, groups_of, unit

# In texels: one whose centre is nearer than this to another surface has samples on both its sides,
# and one that is nearer than this to another's back would be blended into what is seen.
STRADDLING = 1.2
BEHIND = 6
BLACK = 0.01  # of the knee. A texel that is darker, and sees a back face, is buried
GROWTH_STEPS = 6
_NEAR_CORNERS = np.eye(3) / 2 + 1 / 6


def _spoiled(plan: LightPlan, is_baked: Array, is_black: Array) -> tuple[Array, Array]:
    """Mark the (side, side) texels that lie at or just behind another surface, and the buried ones."""
    count, side = len(plan.nodes), int(plan.side)
    corners, uvs = plan.corners[:count], plan.uvs[:count]
    raster = rasterise(uvs, side, 0)
    texels = np.flatnonzero(is_baked & (raster.faces >= 0))
    faces, weights = texel_points(raster, texels)
    points = np.einsum("nc,ncd->nd", weights, corners[faces])
    crosses = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = (np.sqrt(np.linalg.norm(crosses, axis=1) / (2 * uv_areas(uvs) + 1e-20)) / side)[faces]
    normals, along = unit(crosses)[faces], unit(corners[:, 1] - corners[:, 0])[faces]
    across = np.cross(normals, along)

    caster = Caster(corners)
    is_spoiled, is_buried = np.zeros((2, side * side), bool)
    starts = points + 0.1 * lengths[:, None] * normals
    for direction in (along, -along, across, -across):
        hits = caster.hits(starts, direction, BEHIND * lengths)
        is_back = np.einsum("nd,nd->n", crosses[hits.faces], direction) > 0
        is_spoiled[texels] |= (hits.faces >= 0) & (
            is_back | (hits.distances < STRADDLING * lengths)
        )
    dark = np.flatnonzero(is_black.ravel()[texels])
    for tilt in (0 * along, along, -along, across, -across):
        direction = normals[dark] + 2 * tilt[dark]
        over = caster.hits(starts[dark], direction).faces
        is_buried[texels[dark]] |= (over >= 0) & (
            np.einsum("nd,nd->n", crosses[over], direction) > 0
        )
    return is_spoiled.reshape(side, side), is_buried.reshape(side, side)


def _filled(image: Array, is_known: Array, is_baked: Array, is_buried: Array) -> Array:
    """Carry the known texels on: first within their islands, and then to the nearest of all."""
    for _ in range(GROWTH_STEPS):
        counts = ndimage.uniform_filter(is_known.astype(np.float32), 3)
        is_new = is_baked & ~is_known & (counts > 0.05)
        sums = ndimage.uniform_filter(image * is_known[..., None], (3, 3, 1))
        image[is_new] = sums[is_new] / counts[is_new, None]
        is_known = is_known | is_new
    is_known = is_known | is_baked & ~is_buried
    nearest = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


class LightBake:
    def __init__(self, plan: LightPlan, image: Array, root: dict[str, Any]) -> None:
        """Take (side, side, 3) radiances, negative where nothing was baked. `root` is the file's."""
        self.plan = plan
        self.root = root
        self._image = np.nan_to_num(image, nan=-1)

    @cached_property
    def encoded(self) -> Array:
        """Return the (side, side, 3) encoded light in 16 bits, with every texel filled."""
        is_baked = self._image.min(2) >= 0
        is_black = self._image.max(2) < BLACK * self.root["knee"]
        is_spoiled, is_buried = _spoiled(self.plan, is_baked, is_black)
        encoded = encode_light(self._image, self.root["knee"]).astype(np.float32)
        filled = _filled(encoded, is_baked & ~is_spoiled & ~is_buried, is_baked, is_buried)
        return np.round(filled.clip(0, 1) * 65535).astype(np.uint16)

    @cached_property
    def uvs(self) -> dict[int, Array]:
        """Return the (F, 3, 2) UVs of each node that gets kernels, in its mesh's order of corners."""
        given = self.plan.uvs[: len(self.plan.nodes)]
        given = np.where(self.plan.is_reversed[:, None, None], given[:, ::-1], given)
        return {node: given[rows] for node, rows in groups_of(self.plan.nodes)}

    def model(self, node: int, mesh: Mesh, places: Array) -> SourceModel:
        """Return a node's encoded light as the colour of an unlit mesh.

        `places` gives each corner of that mesh, (F, 3), as 3 x face + corner of the baked one.
        """
        uvs = self.uvs[node].reshape(-1, 2)[places]
        light = Layer((1, 1, 1), self.encoded, uvs, True, ("clamp", "clamp"), is_filtered=True)
        layers = {"colour": light, "unlit": Layer((1,))}
        return SourceModel(mesh, np.zeros(len(uvs), int), [layers], up="Y")

    def near_corners(self, node: int) -> Array:
        """Return the (F, 3, 3) encoded light near each corner of a node's triangles."""
        uvs = np.ascontiguousarray(self.uvs[node], np.float32)
        weights = np.tile(_NEAR_CORNERS, (len(uvs), 1)).astype(np.float32)
        faces = np.arange(len(uvs)).repeat(3)
        return look_up(self.encoded, uvs, ("clamp", "clamp"), False, faces, weights).reshape(
            -1, 3, 3
        )

    def probes(self) -> dict[int, Array]:
        cells = probe_cells(len(self.plan.probe_nodes), int(self.plan.side))
        rows, columns = np.mgrid[:PROBE_TEXELS, :PROBE_TEXELS].reshape(2, -1)
        light = self._image[cells[:, 1:] + rows, cells[:, :1] + columns]
        means = light.clip(0).sum(1) / np.maximum((light >= 0).sum(1), 1)
        packed = pack_probes(means.reshape(-1, 3, 2, 3), self.root["knee"])
        return {node: packed[own] for node, own in groups_of(self.plan.probe_nodes)}
