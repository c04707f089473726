"""Plan from where a scene is looked at, and what that means for each of its meshes."""

from functools import cached_property

import numpy as np

from hktex.errors import HKTexError
from hktex.look.interiors import EYE_HEIGHT, find_eyes
from hktex.look.objects import Objects, closer_views
from hktex.look.rendering import Pixels
from hktex.look.scene import Scene
from hktex.look.viewing import Viewing, diagonal_of
from hktex.surface.casting import FRONT
from hktex.surface.visibility import visibility
from hktex.utils.arrays import Array, groups_of, row_numbers, unit

VIEWS = "auto", "outside", "inside"
CAMERAS = 12  # around an object
# The sines of their least and greatest elevations. Things are seldom seen from below.
ELEVATIONS = -0.4, 0.9
FIELD_OF_VIEW = 1.0  # radians, that the view's pixels span inside a room
INSIDE_RAYS = 200_000  # by which a room's visibility is found
NEAR_SHARE = 0.25  # of an object's pixels may be seen from nearer than its fit is made for
STRETCH = 0.25, 16  # bounds a face's growth in a pose, as another may differ
MOST_TRIES = 40  # rays for each pixel that is to show a sparse model


def _camera_directions(up: str) -> Array:
    """Return the (CAMERAS, 3) directions in which the cameras look, on a Fibonacci spiral."""
    heights = np.linspace(*ELEVATIONS, CAMERAS)
    turns = np.arange(CAMERAS) * np.pi * (3 - np.sqrt(5))
    level = np.sqrt(1 - heights**2)[:, None] * np.column_stack([np.sin(turns), np.cos(turns)])
    return -np.insert(level, "XYZ".index(up), heights, 1)


class Views:
    """Orthographic cameras stand around an object, and perspective ones inside a room."""

    def __init__(self, scene: Scene, pixels: int, view: str = "auto", diagonal: float = 0) -> None:
        """Plan views of so many pixels across. `diagonal` is their width, if not the scene's own."""
        if view not in VIEWS:
            raise HKTexError(f'view must be one of {", ".join(VIEWS)}, not "{view}".')
        self.scene = scene
        self.pixels = pixels
        self.eyes = find_eyes(scene, view)
        self.directions = _camera_directions(scene.up)
        self.objects = Objects(scene)
        self.diagonal = diagonal or min(map(diagonal_of, scene.poses))
        # For each object, the length that spans its view, in the world's units.
        closer = closer_views(self.objects.sizes / self.diagonal, self.objects.counts)
        self.diagonals = self.diagonal * closer
        if self.is_inside:
            self.diagonals = np.minimum(self.diagonals, FIELD_OF_VIEW * self._distances())

    @property
    def is_inside(self) -> bool:
        return len(self.eyes) > 0

    @cached_property
    def regions(self) -> Array:
        """Number the (W,) triangles by their object and material."""
        materials = {key: mesh.materials for key, mesh in self.scene.meshes.items()}
        return row_numbers([self.objects.by_triangle, self.scene.per_triangle(materials)])

    def _from_eyes(self, count: int, rng: np.random.Generator) -> Pixels:
        """Return pixels in all directions, mostly near the horizon."""
        directions = rng.normal(size=(count, 3))
        directions[:, "XYZ".index(self.scene.up)] *= 0.6
        poses = np.arange(count) * len(self.scene.poses) // count
        spreads = np.full(count, FIELD_OF_VIEW / self.pixels)
        origins = self.eyes[rng.integers(len(self.eyes), size=count)]
        return Pixels(poses, origins, unit(directions), np.zeros(count), spreads)

    def _from_around(self, count: int, rng: np.random.Generator) -> Pixels:
        """Return pixels of the cameras around the scene, within the outline of its bounding box."""
        groups = []
        share = -(-count // CAMERAS)
        for camera, direction in enumerate(self.directions):
            pose = camera % len(self.scene.poses)
            vertices = self.scene.poses[pose].vertices
            right = unit(np.cross(direction, [0.01, 1, 0.02]))
            axes = np.array([right, np.cross(right, direction), direction])
            places = vertices @ axes.T
            low, extents = places.min(0), np.ptp(places, axis=0)
            # Each camera has as many rays to a unit of area, so a flat thing's edge counts little.
            rays = max(
                round(
                    share * 4 * extents[0] * extents[1] / diagonal_of(self.scene.poses[pose]) ** 2
                ),
                1,
            )
            starts = low + extents * rng.random((rays, 3)) * [1, 1, 0] - [0, 0, self.diagonal]
            sides = np.full(rays, self.diagonal / self.pixels)
            directions = np.tile(direction, (rays, 1))
            groups.append(Pixels(np.full(rays, pose), starts @ axes, directions, sides, 0 * sides))
        return Pixels.joined(groups)

    def _first_hits(self, pixels: Pixels) -> tuple[Array, Array]:
        triangles, distances = np.empty(len(pixels.sides), int), np.empty(len(pixels.sides))
        for pose, rows in groups_of(pixels.poses):
            rays = pixels.origins[rows], pixels.directions[rows]
            triangles[rows], _, distances[rows] = self.scene.casters[pose].hits(*rays, side=FRONT)
        return triangles, distances

    def random_pixels(self, count: int, rng: np.random.Generator) -> Pixels:
        """Return about so many of the views' pixels that show the scene."""
        draw = self._from_eyes if self.is_inside else self._from_around
        trial = max(count // 8, CAMERAS)
        found = int(np.sum(self._first_hits(draw(trial, rng))[0] >= 0))
        pixels = draw(round(count * min(trial / max(found, 1), MOST_TRIES)), rng)
        return pixels.take(self._first_hits(pixels)[0] >= 0)

    def pixels_of(self, other: Scene, count: int, rng: np.random.Generator) -> Pixels:
        """Return pixels that aim at points of another scene, whether this one has anything there."""
        mesh = other.poses[0]
        places = mesh.positions(*mesh.random_points(count, rng))
        sides = np.full(count, self.diagonal / self.pixels)
        if self.is_inside:
            origins = self.eyes[rng.integers(len(self.eyes), size=count)]
            spreads = np.full(count, FIELD_OF_VIEW / self.pixels)
            return Pixels(np.zeros(count, int), origins, unit(places - origins), 0 * sides, spreads)
        directions = self.directions[rng.integers(CAMERAS, size=count)]
        origins = places - 2 * max(self.diagonal, diagonal_of(mesh)) * directions
        return Pixels(np.zeros(count, int), origins, directions, sides, 0 * sides)

    def pixels_on(self, triangles: Array, rng: np.random.Generator) -> tuple[Pixels, Array]:
        """Return pixels that show points of some triangles, each in its object's own view.

        Also return the triangles that they show, as those that turn away or are hidden drop out.
        """
        count = len(triangles)
        poses = rng.integers(len(self.scene.poses), size=count)
        barycentrics = rng.dirichlet([1, 1, 1], count)
        places, normals = np.empty((2, count, 3))
        for pose, rows in groups_of(poses):
            places[rows] = self.scene.poses[pose].positions(triangles[rows], barycentrics[rows])
            normals[rows] = self.scene.front_normals(pose, triangles[rows])
        sides = self.diagonals[self.objects.by_triangle[triangles]] / self.pixels
        if self.is_inside:
            distances = np.linalg.norm(places[:, None] - self.eyes, axis=2)
            # Near eyes are likelier to see a point, but any may.
            eyes = (distances * rng.uniform(1, 3, distances.shape)).argmin(1)
            reach = distances[np.arange(count), eyes]
            directions = unit(places - self.eyes[eyes])
        else:
            reach = np.full(count, 2 * max(map(diagonal_of, self.scene.poses)))
            directions = self.directions[rng.integers(CAMERAS, size=count)]
        pixels = Pixels(poses, places - reach[:, None] * directions, directions, sides, 0 * sides)
        first = self._first_hits(pixels)[0]
        is_shown = (first == triangles) | (first >= 0) & ~self.scene.is_opaque[first]
        is_shown &= rng.random(count) < np.abs(np.einsum("nd,nd->n", normals, directions))
        return pixels.take(is_shown), triangles[is_shown]

    def _distances(self) -> Array:
        """Return the (M,) distances from which the objects of a room are seen."""
        triangles, distances = self._first_hits(
            self._from_eyes(INSIDE_RAYS // 4, np.random.default_rng(0))
        )
        is_hit = triangles >= 0
        usual = np.median(distances[is_hit]) if is_hit.any() else self.diagonal
        found = np.full(len(self.objects.sizes), usual)
        for number, rows in groups_of(self.objects.by_triangle[triangles[is_hit]]):
            found[number] = np.quantile(distances[is_hit][rows], NEAR_SHARE)
        # Nobody stands closer to a wall than this for long.
        return np.maximum(found, min(EYE_HEIGHT, usual))

    def _seen_from_eyes(self) -> Array:
        mesh = self.scene.poses[0]
        counts = 2 + (INSIDE_RAYS * mesh.areas).astype(int)
        shown = self.pixels_on(np.arange(len(counts)).repeat(counts), np.random.default_rng(0))[1]
        # A few rays say little of a small face, so it leans on its region.
        hits = np.bincount(shown, minlength=len(counts))
        usual = (np.bincount(self.regions, hits) / np.bincount(self.regions, counts))[self.regions]
        seen = (hits + 4 * usual) / (counts + 4)
        return seen / (seen @ mesh.areas + 1e-30)

    @cached_property
    def seen(self) -> Array:
        """Return each of the (W,) triangles' share of the pixels over its share of the area."""
        if self.is_inside:
            return self._seen_from_eyes()
        poses = self.scene.poses
        return np.mean([visibility(pose, self.scene.is_opaque, self.scene.up) for pose in poses], 0)

    @cached_property
    def viewings(self) -> dict[int, Viewing]:
        """Return how each mesh is seen, summed over its instances."""
        scene, objects = self.scene, self.objects
        areas = scene.poses[0].areas + 1e-30
        viewings = {}
        for key, rows in groups_of(scene.owners):
            faces = scene.faces[rows]
            seen = np.bincount(faces, (areas[rows] * self.seen[rows])) / np.bincount(
                faces, areas[rows]
            )
            # A pose or an uneven scale may stretch a face.
            placed = np.bincount(faces, areas[rows]) / areas[rows].sum()
            seen *= (placed / (scene.meshes[key].appearance.mesh.areas + 1e-30)).clip(*STRETCH)
            own = self.diagonals[objects.by_face[key]]
            body = self.diagonals[objects.bodies[key]]
            regions = np.empty(len(seen), np.int64)
            regions[faces] = self.regions[rows]
            viewings[key] = Viewing(
                diagonal=float(body / objects.scales[key]),
                area_share=float(areas[rows].sum()),
                face_weights=seen,
                zooms=None if (own == body).all() else body / own,
                regions=regions,
            )
        return viewings
