"""Give a simplified mesh its normals, and check that it still moves as its source does."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hktex.gltf.primitives import Primitive
from hktex.surface.mesh import Mesh
from hktex.surface.normals import shading_normals
from hktex.surface.projection import Projection, Surface, ray_directions
from hktex.surface.tangents import corner_fans
from hktex.utils.arrays import Array, unit

CREASE_COSINE = 0.5  # faces that meet more sharply than this keep their normals apart
# A face's own normal counts this much beside the source's, and decides where no source is near.
OWN_WEIGHT = 0.02
_POINTS = (
    np.array([[4, 1, 1], [1, 4, 1], [1, 1, 4], [0.6, 2.7, 2.7], [2.7, 0.6, 2.7], [2.7, 2.7, 0.6]])
    / 6
)


def _motions(primitives: list[Primitive]) -> Array:
    """Return (F, 3, 2, 3) stand-ins for how the corners move: by the skin, and by the morphs.

    Each joint moves along a random unit vector, and each morph target has a random weight.
    """
    by_joint = unit(np.random.default_rng(0).normal(size=(1 << 16, 3)))
    found = []
    for primitive in primitives:
        motions = np.zeros((len(primitive.positions), 2, 3), np.float32)
        for name, joints in primitive.attributes.items():
            weights = primitive.attributes.get("WEIGHTS" + name[6:])
            if name.startswith("JOINTS") and weights is not None:
                motions[:, 0] += np.einsum(
                    "vj,vjd->vd", weights, by_joint[joints.astype(np.uint16)]
                )
        for target, weight in zip(primitive.targets, by_joint[:, 0], strict=False):
            motions[:, 1] += weight * target.get("POSITION", 0)
        found.append(motions[primitive.faces])
    return np.concatenate(found)


class Pairs:
    """These are a few points in each face of a light mesh, and the source's points under them."""

    def __init__(self, source: Mesh, light: Mesh) -> None:
        self._source = source
        self._light = light
        faces = np.arange(len(light.faces)).repeat(len(_POINTS))
        weights = np.tile(_POINTS, (len(light.faces), 1))
        ways = unit(np.einsum("nc,ncd->nd", weights, ray_directions(light)[faces]))
        hits = Projection(Surface.of(source), light).hits(light.positions(faces, weights), ways)
        is_found = hits.faces >= 0
        self._ours = faces[is_found], weights[is_found]
        self._theirs = hits.faces[is_found], hits.barycentrics[is_found]

    def normals(self) -> Array:
        """Return the (F, 3, 3) normals that come closest to the source's, by least squares.

        They leave the least to the kernels.
        """
        light = self._light
        flat = light.axes[:, 2]
        cosines = (flat.repeat(3, 0) * flat[light.radial // 3]).sum(1)
        fans = corner_fans(light, cosines > CREASE_COSINE).reshape(-1, 3)
        faces, weights = self._ours
        places = np.arange(len(faces)).repeat(3), fans[faces].ravel()
        blend = sparse.csr_array((weights.ravel(), places), (len(faces), fans.max() + 1))
        areas = light.areas + 1e-9 / len(light.areas)
        weighted = blend.T * areas[faces]
        own_weights = OWN_WEIGHT * areas.repeat(3)
        own = light.corner_normals.reshape(-1, 3) * own_weights[:, None]
        left = weighted @ blend + sparse.diags_array(np.bincount(fans.ravel(), own_weights))
        right = weighted @ shading_normals(self._source, *self._theirs)
        right += np.stack([np.bincount(fans.ravel(), column) for column in own.T], 1)
        normals = unit(splu(left.tocsc()).solve(right))
        normals[~normals.any(1), 2] = 1
        return normals[fans].astype(np.float32)

    def motion_error(self, source: list[Primitive], light: list[Primitive]) -> float:
        """Return by what part of its own size the skin's or the morphs' motion is off, at worst."""
        if not any(one.targets or "JOINTS_0" in one.attributes for one in source):
            return 0.0
        wanted, got = (
            np.einsum("nc,nckd->nkd", weights, _motions(primitives)[faces])
            for primitives, (faces, weights) in ((source, self._theirs), (light, self._ours))
        )
        areas = self._light.areas[self._ours[0]]
        errors, sizes = (areas @ (values**2).sum(2) for values in (got - wanted, wanted))
        return float(np.sqrt(errors / (sizes + 1e-30)).max())
