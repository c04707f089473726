"""Render chosen pixels of a scene by casting a few rays through each."""

from typing import NamedTuple

import numpy as np

from hktex.look.appearances import Values, put_values
from hktex.look.lighting import shade
from hktex.look.scene import Scene
from hktex.surface.casting import FRONT, Hits
from hktex.surface.normals import normals_of, shading_normals
from hktex.utils.arrays import Array, groups_of, unit
from hktex.utils.colour import to_srgb
from hktex.utils.parallel import each

# Where in a pixel its rays lie: one at its centre, four on a rotated grid, or sixteen.
CENTRE = np.zeros((1, 2))
FOUR = np.array([[-1, -3], [3, -1], [1, 3], [-3, 1]]) / 8
SIXTEEN = (np.column_stack([np.arange(16), np.arange(16) * 5 % 16]) - 7.5) / 16
MOST_LAYERS = 12  # of transparent surfaces
LEAST_COSINE = 0.15  # bounds the footprint of a sample at a slant
COINCIDENT = 2e-7  # of the largest coordinate: single precision tells no thinner gap from none
RAYS_AT_ONCE = 1 << 15


class Pixels(NamedTuple):
    """Each of n pixels is a narrow beam, and they need not form a picture."""

    poses: Array  # (n,) which of the scene's
    origins: Array  # (n, 3)
    directions: Array  # (n, 3) of length 1
    sides: Array  # (n,) at the origin
    spreads: Array  # (n,) how much the side grows with each unit of distance

    def take(self, rows: Array | slice) -> "Pixels":
        return Pixels(*(part[rows] for part in self))

    @staticmethod
    def joined(groups: "list[Pixels]") -> "Pixels":
        return Pixels(*map(np.concatenate, zip(*groups, strict=True)))

    def moved(self, offsets: Array, up: str) -> "Pixels":
        """Return n x k pixels, which lie (k, 2) or (n, k, 2) pixels to the right of and above ours."""
        upright = np.eye(3)["XYZ".index(up)] + [1e-4, 2e-4, 3e-4]
        rights = unit(np.cross(self.directions, upright))
        steps = offsets @ np.stack([rights, np.cross(rights, self.directions)], 1)
        origins = self.origins[:, None] + self.sides[:, None, None] * steps
        directions = unit(self.directions[:, None] + self.spreads[:, None, None] * steps)
        poses, sides, spreads = (
            part.repeat(offsets.shape[-2]) for part in (self.poses, self.sides, self.spreads)
        )
        return Pixels(poses, origins.reshape(-1, 3), directions.reshape(-1, 3), sides, spreads)


class Picture(NamedTuple):
    """What n pixels show. Colours are sRGB in 0..1, over black."""

    lit: Array  # (n, 3) in the studio
    soft: Array  # (n, 4) under a white surround, which no glint disturbs; and the coverage
    albedo: Array  # (n, 3)
    triangles: Array  # (n,) what the pixel's first ray shows, or -1
    barycentrics: Array  # (n, 3) there
    is_inner: Array  # (n,) whether all its rays show that triangle

    def take(self, rows: Array | slice) -> "Picture":
        return Picture(*(part[rows] for part in self))

    @staticmethod
    def joined(groups: "list[Picture]") -> "Picture":
        return Picture(*map(np.concatenate, zip(*groups, strict=True)))


def _values(scene: Scene, hits: Hits, footprints: Array) -> Values:
    values: Values = {}
    for owner, rows in groups_of(scene.owners[hits.faces]):
        triangles = hits.faces[rows]
        points = scene.faces[triangles], hits.barycentrics[rows]
        own = scene.meshes[owner].appearance.values(
            *points, footprints[rows] / scene.scales[triangles]
        )
        for name, given in own.items():
            put_values(values, name, rows, given, len(footprints))
    return values


def _upright(vectors: Array, up: str) -> Array:
    """Return (n, 3) vectors in the studio's axes, where y is up."""
    return (vectors if up == "Y" else vectors[:, [0, 2, 1]] * [1, 1, -1]).astype(np.float32)


def _shaded(scene: Scene, pose: int, rays: Pixels, hits: Hits, width: float) -> tuple[Array, ...]:
    """Return the hits' (n, 9) lit, soft and plain colours, their alphas, and what shines through."""
    mesh = scene.poses[pose]
    cosines = np.einsum("nd,nd->n", scene.front_normals(pose, hits.faces), rays.directions)
    sides = width * (rays.sides + rays.spreads * hits.distances)
    values = _values(scene, hits, sides / np.maximum(np.abs(cosines), LEAST_COSINE))

    def normals(channel: str) -> Array:
        points = mesh, hits.faces, hits.barycentrics
        found = (
            normals_of(*points, values[channel]) if channel in values else shading_normals(*points)
        )
        return _upright(np.where(cosines[:, None] > 0, -found, found), scene.up)

    main = normals("normal")
    coat = normals("coat_normal") if "coat" in values else main
    lit, soft, through = shade(values, main, coat, _upright(-rays.directions, scene.up))
    colours = np.hstack([lit, soft, np.broadcast_to(values.get("colour", 0.8), lit.shape)])
    return colours, values.get("alpha", np.ones((len(lit), 1))).clip(0, 1), through


def _trace(scene: Scene, pose: int, rays: Pixels, width: float) -> tuple[Array, Array, Array]:
    """Return the rays' (n, 10) linear colours and coverage, and the first points that they show."""
    count = len(rays.sides)
    sums = np.zeros((count, 10), np.float32)
    triangles, barycentrics = np.full(count, -1), np.zeros((count, 3), np.float32)
    rows, clear = np.arange(count), np.ones((count, 3), np.float32)
    for _ in range(MOST_LAYERS):
        hits = scene.casters[pose].hits(rays.origins, rays.directions, side=FRONT)
        is_hit = hits.faces >= 0
        if not is_hit.any():
            break
        rows, clear, rays = rows[is_hit], clear[is_hit], rays.take(is_hit)
        hits = Hits(*(part[is_hit] for part in hits))
        colours, alphas, through = _shaded(scene, pose, rays, hits, width)
        sums[rows, :9] += np.tile(clear * alphas, 3) * colours.clip(0, 1)
        sums[rows, 9:] += (1 - sums[rows, 9:]) * alphas
        is_first = (triangles[rows] < 0) & (alphas[:, 0] > 0)
        triangles[rows[is_first]] = hits.faces[is_first]
        barycentrics[rows[is_first]] = hits.barycentrics[is_first]

        clear = clear * (1 - alphas + alphas * through)
        goes_on = clear.max(1) > 0.004
        rows, clear, rays = rows[goes_on], clear[goes_on], rays.take(goes_on)
        distances = hits.distances[goes_on] + 1e-7 * scene.poses[pose].scale
        origins = rays.origins + distances[:, None] * rays.directions
        rays = rays._replace(origins=origins, sides=rays.sides + rays.spreads * distances)
    return sums, triangles, barycentrics


def render(scene: Scene, pixels: Pixels, pattern: Array = FOUR, width: float = 0.5) -> Picture:
    """Return the mean, in linear light, of the rays at each pixel's (k, 2) `pattern`.

    Images are filtered for `width` pixels: by default as in a picture of twice the size.
    """
    count = len(pixels.sides)
    means = np.zeros((count, 10), np.float32)
    triangles, barycentrics = np.full(count, -1), np.zeros((count, 3), np.float32)
    is_inner = np.zeros(count, bool)
    # Each mesh costs a fixed time in each batch, so a scene of many takes larger ones.
    step = RAYS_AT_ONCE * (1 + len(scene.meshes) // 200) // len(pattern)
    batches = [
        (min(pose, len(scene.poses) - 1), rows[start : start + step])
        for pose, rows in groups_of(pixels.poses)
        for start in range(0, len(rows), step)
    ]
    scene.casters  # noqa: B018 (built once, before the threads ask for them)

    def fill(batch: tuple[int, Array]) -> None:
        pose, rows = batch
        sums, hit, weights = _trace(scene, pose, pixels.take(rows).moved(pattern, scene.up), width)
        means[rows] = sums.reshape(len(rows), len(pattern), -1).mean(1)
        triangles[rows], barycentrics[rows] = hit[:: len(pattern)], weights[:: len(pattern)]
        is_inner[rows] = np.ptp(hit.reshape(len(rows), -1), axis=1) == 0

    each(fill, batches)
    colours = to_srgb(means[:, :9].clip(0, 1))
    soft = np.hstack([colours[:, 3:6], means[:, 9:]])
    return Picture(colours[:, :3], soft, colours[:, 6:], triangles, barycentrics, is_inner)


def is_ambiguous(scene: Scene, pixels: Pixels) -> Array:
    """Return whether two faces lie on each other at each of n pixels, so that no picture is right."""
    marks = np.zeros(len(pixels.sides), bool)
    for pose, rows in groups_of(pixels.poses):
        caster, rays = scene.casters[pose], pixels.take(rows)
        hits = caster.hits(rays.origins, rays.directions, side=FRONT)
        slack = COINCIDENT * np.abs(scene.poses[pose].vertices).max()
        reach = np.where(hits.faces < 0, 0, hits.distances + slack)
        marks[rows] = (
            caster.hits(rays.origins, rays.directions, reach, FRONT, hits.faces).faces >= 0
        )
    return marks
