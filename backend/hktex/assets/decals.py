"""Find faces that lie just above others, as a decal does, so that rounding keeps them apart."""

import numpy as np

from hktex.surface.casting import Caster
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array

# Rounding moves a vertex by up to 0.87 steps along any direction, and both layers are rounded.
STEPS_A_GAP = 1.75
# Layers are parallel if the cosine between their normals, and the ratio of the least to the
# greatest gap under a face, are at least these. Parts that merely cross each other are not.
PARALLEL_COSINE = 0.98
EVEN_GAP = 0.25
LEAST_GAP = 2e-7  # of the largest coordinate: single precision tells no thinner gap from none
_INSET_CORNERS = np.full((3, 3), 1 / 6) + np.eye(3) / 2


def layer_gaps(scene: Mesh, faces: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Find the parallel layer close under each of some faces, within their (n,) `reach`.

    Return the (m,) faces that have one, the faces under them, and the least gaps between the two.
    """
    corners = scene.vertices[scene.faces]
    caster = Caster(corners)
    normals = scene.axes[:, 2].astype(float)
    start = LEAST_GAP * np.abs(scene.vertices).max()
    gaps = np.zeros((len(faces), 0))
    below = faces
    for weights in _INSET_CORNERS:
        origins = weights @ corners[faces] - start * normals[faces]
        hits = caster.hits(origins, -normals[faces], reach)
        cosines = np.einsum("nd,nd->n", normals[faces], normals[hits.faces])
        is_layer = (hits.faces >= 0) & (cosines > PARALLEL_COSINE)
        gaps = np.column_stack([gaps, hits.distances + start])[is_layer]
        faces, reach, below = faces[is_layer], reach[is_layer], hits.faces[is_layer]
    is_even = gaps.min(1) >= EVEN_GAP * gaps.max(1)
    return faces[is_even], below[is_even], gaps.min(1)[is_even]


def coarsest_steps(
    scene: Mesh, owners: Array, seen: Array, pixel_sides: Array, usual_steps: Array
) -> Array:
    """Return, for M meshes, the coarsest steps at which no visible decal sinks into its ground.

    `owners` numbers each face's mesh, and `seen` is its share of the pixels over its share of the
    area; both are (F,). `pixel_sides` and `usual_steps` are (M,), in the scene's units.
    """
    visible = np.flatnonzero(seen > 0)
    reach = np.full(len(visible), STEPS_A_GAP * usual_steps.max())
    above, below, gaps = layer_gaps(scene, visible, reach)
    pixels = scene.areas[above] * (scene.scale / pixel_sides[owners[above]]) ** 2
    order = np.argsort(gaps)
    steps = np.full(len(pixel_sides), np.inf)
    for meshes in owners[above[order]], owners[below[order]]:
        for mesh in np.unique(meshes):
            rows = order[meshes == mesh]
            # What covers less than a pixel may sink.
            shown = rows[np.cumsum(pixels[rows] * seen[above[rows]].clip(0, 1)) >= 1]
            steps[mesh] = min(steps[mesh], gaps[shown].min(initial=np.inf) / STEPS_A_GAP)
    return steps
