"""Find faces that lie just above others, as a decal does, so that rounding keeps them apart."""

import numpy as np

from hktex.assets.precision import COARSEST_STEP
from hktex.look.rendering import COINCIDENT
from hktex.look.scene import Scene
from hktex.look.views import Views
from hktex.utils.arrays import Array, groups_of

# Rounding moves a vertex by up to 0.87 steps along any direction, and both layers are rounded.
STEPS_A_GAP = 1.75
# Layers are parallel if the cosine between their normals, and the ratio of the least to the
# greatest gap under a face, are at least these. Parts that merely cross each other are not.
PARALLEL_COSINE = 0.98
EVEN_GAP = 0.25
_INSET_CORNERS = np.full((3, 3), 1 / 6) + np.eye(3) / 2


def layer_gaps(scene: Scene, faces: Array, reach: float) -> tuple[Array, Array, Array]:
    """Find the parallel layer close under each of some faces, within `reach`.

    Return the (m,) faces that have one, the faces under them, and the least gaps between the two.
    """
    pose, caster = scene.poses[0], scene.casters[0]
    corners = pose.vertices[pose.faces]
    normals = scene.front_normals(0, np.arange(len(corners))).astype(float)
    start = COINCIDENT * np.abs(pose.vertices).max()
    gaps = np.zeros((len(faces), 0))
    below = faces
    for weights in _INSET_CORNERS:
        origins = weights @ corners[faces] - start * normals[faces]
        hits = caster.hits(origins, -normals[faces], reach)
        cosines = np.einsum("nd,nd->n", normals[faces], normals[hits.faces])
        is_layer = (hits.faces >= 0) & (cosines > PARALLEL_COSINE)
        gaps = np.column_stack([gaps, hits.distances + start])[is_layer]
        faces, below = faces[is_layer], hits.faces[is_layer]
    is_even = gaps.min(1) >= EVEN_GAP * gaps.max(1)
    return faces[is_even], below[is_even], gaps.min(1)[is_even]


def coarsest_steps(views: Views) -> dict[int, float]:
    """Return each mesh's coarsest step, in its own units, at which no visible decal sinks in."""
    scene, pose = views.scene, views.scene.poses[0]
    sides = views.diagonals[views.objects.by_triangle] / views.pixels
    reach = STEPS_A_GAP * COARSEST_STEP * sides.max()
    above, below, gaps = layer_gaps(scene, np.flatnonzero(views.seen > 0), reach)
    pixels = pose.areas[above] * (pose.scale / sides[above]) ** 2 * views.seen[above].clip(0, 1)
    order = np.argsort(gaps)
    steps = dict.fromkeys(scene.meshes, np.inf)
    for triangles in above[order], below[order]:
        for mesh, rows in groups_of(scene.owners[triangles]):
            # What covers less than a pixel may sink.
            shown = order[rows][np.cumsum(pixels[order[rows]]) >= 1]
            step = gaps[shown].min(initial=np.inf) / STEPS_A_GAP / views.objects.scales[mesh]
            steps[mesh] = min(steps[mesh], float(step))
    return steps
