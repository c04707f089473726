"""Tell a room or a level from an object, and find places in it from which it is seen."""

import numpy as np

from hktex.look.scene import Scene
from hktex.surface.casting import EITHER_SIDE
from hktex.utils.arrays import Array, unit

EYE_HEIGHT = 1.6  # in metres, which are the units of glTF
LEAST_WIDTH = 2.0  # of a room, in metres
CANDIDATES = 400  # places that are tried
LOOKS = 24  # level rays from each
LEAST_WALLED = 0.6  # of those rays must meet a wall, so that a room may lack one of four
LEAST_FLOOR_SHARE = 0.15  # of its bounding box's footprint, that a room's floor takes
MOST_EYES = 24


def _is_walled(scene: Scene, places: Array, axis: int, are_free: bool = False) -> Array:
    """Return whether each of (n, 3) places has walls around it, and is in free space."""
    turns = 2 * np.pi * np.arange(LOOKS) / LOOKS
    level = np.insert(np.column_stack([np.cos(turns), np.sin(turns)]), axis, -0.1, 1)
    directions = np.tile(unit(level), (len(places), 1))
    hits = scene.casters[0].hits(places.repeat(LOOKS, 0), directions, side=EITHER_SIDE)
    normals = scene.front_normals(0, hits.faces)
    is_wall = (hits.faces >= 0) & (np.abs(normals[:, axis]) < 0.7)
    is_front = np.einsum("nd,nd->n", normals, directions) < 0
    is_seen = is_wall & (is_front | scene.is_double_sided[hits.faces])
    is_near = hits.distances < LEAST_WIDTH / 8
    walled, fronts, near = (
        marks.reshape(-1, LOOKS).mean(1) for marks in (is_seen, is_wall & is_front, is_near)
    )
    # The inside of a closed solid has only back faces.
    return (walled >= LEAST_WALLED) & (are_free | (fronts > 0) & (near == 0))


def _farthest_points(places: Array, spacing: float) -> Array:
    """Return some of (n, 3) places, the most central first, no two of them within the spacing."""
    chosen = [int(np.linalg.norm(places - np.median(places, 0), axis=1).argmin())]
    distances = np.linalg.norm(places - places[chosen[0]], axis=1)
    while len(chosen) < MOST_EYES and distances.max() > spacing:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return places[chosen]


def find_eyes(scene: Scene, view: str) -> Array:
    """Return the (n, 3) places from which a scene is seen, or none if it is seen from outside.

    They are the scene's cameras that stand inside, or else places at eye height above its floors.
    With `view` "auto", a scene is seen from inside if such floors are a fair part of its footprint.
    """
    mesh, axis = scene.poses[0], "XYZ".index(scene.up)
    extents = np.ptp(mesh.vertices, axis=0)
    footprint = np.delete(extents, axis)
    is_roomy = footprint.min() >= LEAST_WIDTH and extents[axis] > EYE_HEIGHT
    if view == "outside" or view == "auto" and not is_roomy:
        return np.zeros((0, 3))
    cameras = scene.cameras[_is_walled(scene, scene.cameras, axis, are_free=True)]
    if len(cameras):
        return cameras
    upwards = scene.front_normals(0, np.arange(len(mesh.faces)))[:, axis]
    is_floor = np.where(scene.is_double_sided, np.abs(upwards), upwards) > 0.8
    places = np.zeros((0, 3))
    if mesh.areas @ is_floor > 0:
        places = mesh.positions(
            *mesh.weighted_points(CANDIDATES, is_floor, np.random.default_rng(0))
        )
        rise = np.eye(3)[axis] * min(EYE_HEIGHT, 0.6 * extents[axis])
        headroom = scene.casters[0].hits(places + 0.01 * rise, np.tile(rise, (CANDIDATES, 1)), 1.05)
        places = (places + rise)[headroom.faces < 0]
        places = places[_is_walled(scene, places, axis)]
    floor_area = (mesh.areas @ is_floor) * mesh.scale**2 * len(places) / CANDIDATES
    if view == "auto" and floor_area < LEAST_FLOOR_SHARE * footprint.prod():
        return np.zeros((0, 3))
    if len(places):
        return _farthest_points(places, EYE_HEIGHT)
    middle = (mesh.vertices.min(0) + mesh.vertices.max(0)) / 2
    return scene.cameras if len(scene.cameras) else middle[None]
