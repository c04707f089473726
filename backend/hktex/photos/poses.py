"""Move all cameras at once, so that their pictures agree on the surface.

This is Gauss-Newton on the poses and the points' values, with the latter eliminated by their
Schur complement. Moving one
camera at a time against the mean would take hundreds of rounds to undo a slow drift.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from hktex.photos.detail import Detail, Samples
from hktex.photos.photo import Photo
from hktex.utils.arrays import Array

# How far a camera is expected to be off: in radians, and in shares of its distance.
EXPECTED = np.repeat([0.012, 0.008], 3)
POINTS_AT_ONCE = 8192  # that are eliminated together, which bounds the memory
ROUNDS = 8  # the most Gauss-Newton steps at one level of blur
# In blurs: a step that ends a level.
SETTLED = 0.03


def motion_of(photo: Photo) -> Array:
    """Return the (6,) rotation vector and shift, in shares of its distance, from the given camera
    to the present.
    """
    given, present = photo.given.to_world, photo.camera.to_world
    turn = Rotation.from_matrix(present[:3, :3] @ np.linalg.inv(given[:3, :3])).as_rotvec()
    return np.r_[turn, (present[:3, 3] - given[:3, 3]) / photo.distance]


def _move(photo: Photo, step: Array) -> None:
    to_world = photo.camera.to_world.copy()
    to_world[:3, :3] = Rotation.from_rotvec(step[:3]).as_matrix() @ to_world[:3, :3]
    to_world[:3, 3] += step[3:] * photo.distance
    photo.camera = replace(photo.camera, to_world=to_world)


def _jacobian(photo: Photo, points: Array, samples: Samples) -> Array:
    """Return the (n, 6) derivatives of the sampled values by the camera's motion."""
    camera = photo.camera
    offsets = points - camera.position
    to_camera = np.linalg.inv(camera.to_world[:3, :3])
    x, y, z = to_camera @ offsets.T
    # A pinhole's slopes serve for any lens: they steer the steps, but not where those end.
    by_x, by_y = (samples.slopes * camera.focal).T / z
    by_point = np.stack([by_x, by_y, -(by_x * x + by_y * y) / z], 1) @ to_camera
    return np.hstack([np.cross(by_point, offsets), -photo.distance * by_point])


def _steps(
    detail: Detail, stride: int, independent: float, movable: Array
) -> tuple[Array, list[Samples]]:
    """Return each camera's (N, 6) Gauss-Newton step, and the samples that it rests on."""
    photos = detail.photos
    found = detail.compare(stride)
    points = detail.points[::stride]
    count = 6 * len(photos)
    matrix = np.zeros((count, count))
    gradient = np.zeros(count)
    couplings = []
    for index, (photo, samples) in enumerate(zip(photos, found.samples, strict=True)):
        jacobian = _jacobian(photo, points[samples.rows], samples)
        own = slice(6 * index, 6 * index + 6)
        weighted = jacobian * found.weights[index][:, None]
        matrix[own, own] = weighted.T @ jacobian
        gradient[own] = found.residuals[index] @ weighted
        couplings.append(weighted / np.sqrt(found.totals[samples.rows, None] + 1e-12))
    own_part = matrix.copy()
    # Subtract the couplings through the points, which leaves the Schur complement.
    for first in range(0, len(points), POINTS_AT_ONCE):
        block = np.zeros((POINTS_AT_ONCE, len(photos), 6), np.float32)
        for index, samples in enumerate(found.samples):
            start, stop = np.searchsorted(samples.rows, [first, first + POINTS_AT_ONCE])
            block[samples.rows[start:stop] - first, index] = couplings[index][start:stop]
        flat = block.reshape(POINTS_AT_ONCE, count)
        matrix -= flat.T @ flat
    prior = np.tile(found.spread**2 / independent / EXPECTED**2, len(photos))
    motions = np.concatenate([motion_of(photo) for photo in photos])
    # A little damping covers the rounding of the eliminated part.
    system = matrix + 1e-4 * own_part + np.diag(prior)
    free = movable.repeat(6)
    steps = np.zeros((len(photos), 6))
    steps[movable] = -np.linalg.solve(
        system[free][:, free], (gradient + prior * motions)[free]
    ).reshape(-1, 6)
    return steps, found.samples


def _apply(detail: Detail, stride: int, samples: list[Samples], steps: Array) -> float:
    """Move the cameras, and return about the most that a picture moved, in blurs."""
    moved = []
    for index in np.flatnonzero(steps.any(1)).tolist():
        photo, rows = detail.photos[index], samples[index].rows
        probes = detail.points[::stride][rows[:: len(rows) // 50 + 1]]
        before = photo.camera.project(probes)
        _move(photo, steps[index])
        shifts = np.nan_to_num(np.linalg.norm(photo.camera.project(probes) - before, axis=1))
        moved.append(shifts.max(initial=0) * photo.pixel_size / detail.blur)
    return float(np.quantile(moved, 0.9)) if moved else 0.0


def refine_poses(detail: Detail, stride: int, independent: float, movable: Array) -> None:
    """Move the marked cameras until they settle. A point counts as `independent` of a measurement."""
    pace = 1.0
    last = np.zeros((len(movable), 6))
    for _ in range(ROUNDS):
        steps, samples = _steps(detail, stride, independent, movable)
        # A step that takes back the one before has overshot.
        if (steps * last).sum() < -0.3 * np.linalg.norm(steps) * np.linalg.norm(last):
            pace /= 2
        last = steps
        if _apply(detail, stride, samples, pace * steps) < SETTLED:
            break
