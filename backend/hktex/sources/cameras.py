"""Pinhole cameras with lens distortion. Camera space has x right, y down and z forward."""

from dataclasses import dataclass, replace

import numpy as np

from hktex.sources.lookup import full_scale
from hktex.utils.arrays import Array

# Turns a camera that looks down -z with y up, as in Blender and NeRF, into ours.
FROM_OPENGL = np.diag([1.0, -1.0, -1.0, 1.0])
FIELD_OF_VIEW = np.radians(40)


@dataclass(frozen=True)
class Camera:
    name: str
    to_world: Array  # (4, 4)
    size: tuple[int, int]  # width, height
    focal: tuple[float, float]
    centre: tuple[float, float]  # in pixels from the image's top left corner
    # OpenCV's k1, k2, p1, p2, k3, k4, k5, k6; for a fisheye, k1 to k4.
    distortion: tuple[float, ...] = ()
    fisheye: bool = False

    @property
    def position(self) -> Array:
        return self.to_world[:3, 3]

    def _distorted(self, points: Array) -> Array:
        """Return complex points of the plane z = 1, as the lens moves them."""
        if not (self.fisheye or any(self.distortion)):
            return points
        squared = np.abs(points) ** 2
        k = (*self.distortion, *[0.0] * 8)
        if self.fisheye:
            angle = np.arctan(np.abs(points))
            return (
                np.exp(1j * np.angle(points))
                * angle
                * np.polyval([k[3], k[2], k[1], k[0], 1], angle**2)
            )
        radial = np.polyval([k[4], k[1], k[0], 1], squared) / np.polyval(
            [k[7], k[6], k[5], 1], squared
        )
        x, y = points.real, points.imag
        tangential = (
            2 * k[2] * x * y
            + k[3] * (squared + 2 * x * x)
            + 1j * (k[2] * (squared + 2 * y * y) + 2 * k[3] * x * y)
        )
        return points * radial + tangential

    def _undistorted(self, seen: Array) -> Array:
        """Undo the lens by Newton's method.

        The result is NaN where the lens model has no inverse.
        """
        points = seen.copy()
        step = 1e-6
        with np.errstate(all="ignore"):
            for _ in range(12):
                here = self._distorted(points)
                by_x, by_y = (
                    (self._distorted(points + step * way) - here) / step for way in (1, 1j)
                )
                gap = seen - here
                points += ((gap.conj() * by_y).imag + 1j * (by_x.conj() * gap).imag) / (
                    by_x.conj() * by_y
                ).imag
                if not np.abs(gap).max(initial=0) > 1e-9:
                    break
            return np.where(np.abs(self._distorted(points) - seen) < 1e-5, points, np.nan)

    def directions(self, pixels: Array) -> Array:
        """Return the (n, 3) unit vectors in the world through (n, 2) image positions."""
        flat = (pixels - self.centre) / self.focal @ [1, 1j]
        flat = self._undistorted(flat) if self.fisheye or any(self.distortion) else flat
        rays = np.stack([flat.real, flat.imag, np.ones(len(flat))], 1) @ self.to_world[:3, :3].T
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def project(self, points: Array) -> Array:
        """Return the (n, 2) image positions of points in the world; NaN behind the camera."""
        local = np.linalg.solve(self.to_world[:3, :3], (points - self.position).T)
        with np.errstate(invalid="ignore"):
            flat = self._distorted(
                (local[0] + 1j * local[1]) / np.where(local[2] > 0, local[2], np.nan)
            )
        return np.stack([flat.real, flat.imag], 1) * self.focal + self.centre

    def window(self, box: tuple[float, float, float, float], size: tuple[int, int]) -> "Camera":
        """Return the camera of a picture of `size` that shows this one's left, top, right and
        bottom.
        """
        left, top, right, bottom = box
        across = size[0] / (right - left)
        down = size[1] / (bottom - top)
        return replace(
            self,
            size=size,
            focal=(self.focal[0] * across, self.focal[1] * down),
            centre=((self.centre[0] - left) * across, (self.centre[1] - top) * down),
        )

    def resized(self, size: tuple[int, int]) -> "Camera":
        return self.window((0, 0, *self.size), size)

    def pixel_centres(self, stride: int = 1) -> Array:
        columns, rows = np.meshgrid(
            np.arange(0, self.size[0], stride), np.arange(0, self.size[1], stride)
        )
        return np.stack([columns.ravel(), rows.ravel()], 1) + 0.5


@dataclass(frozen=True)
class View:
    """A view is a camera and its (H, W, 3 or 4) picture, top row first.

    Synthetic views have no picture.
    """

    camera: Camera
    image: Array | None = None
    srgb: bool = True
    mask: Array | None = None  # (H, W), true where the object is

    @property
    def has_picture(self) -> bool:
        return self.image is not None

    def loaded(self, scale: float = 1.0) -> "View":
        """Return the view with its picture in memory, at no less than `scale` times its size."""
        return self

    def usable(self) -> Array:
        width, height = self.camera.size
        usable = np.ones((height, width), bool) if self.mask is None else self.mask
        has_alpha = self.image is not None and self.image.shape[2] == 4
        return (
            usable & (self.image[..., 3] >= 0.99 * full_scale(self.image))
            if has_alpha and self.image is not None
            else usable
        )


def up_rotation(up: str) -> Array:
    """Return the matrix that turns a direction given with Z up into the model's own axes."""
    return np.eye(3) if up == "Z" else np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def orbit(
    vertices: Array, up: str, azimuth: float, elevation: float, size: int, zoom: float = 1.0
) -> Camera:
    """Return a square view of the whole mesh. Angles are in degrees, and 0, 0 faces its front."""
    centre = (vertices.min(0) + vertices.max(0)) / 2
    distance = np.linalg.norm(vertices - centre, axis=1).max() / np.sin(FIELD_OF_VIEW / 2) / zoom
    turn, tilt = np.radians([azimuth, elevation])
    forward = -np.array([np.sin(turn) * np.cos(tilt), -np.cos(turn) * np.cos(tilt), np.sin(tilt)])
    right = np.array([np.cos(turn), np.sin(turn), 0])
    to_world = np.eye(4)
    to_world[:3, :3] = up_rotation(up) @ np.stack([right, np.cross(forward, right), forward], 1)
    to_world[:3, 3] = centre - distance * to_world[:3, 2]
    focal = size / 2 / np.tan(FIELD_OF_VIEW / 2)
    return Camera(
        f"{azimuth:.0f}°, {elevation:.0f}°",
        to_world,
        (size, size),
        (focal, focal),
        (size / 2, size / 2),
    )


def five_views(vertices: Array, up: str, size: int) -> list[Camera]:
    angles = zip((20, 92, 164, 236, 308), (25, -15, 40, 5, -35), strict=True)
    return [orbit(vertices, up, azimuth, elevation, size) for azimuth, elevation in angles]


def all_around(
    vertices: Array, up: str, count: int, size: int, rng: np.random.Generator
) -> list[Camera]:
    """Return views spread evenly over the sphere, at random distances and a random turn."""
    elevations = np.degrees(np.arcsin((2 * np.arange(count) + 1) / count - 1))
    azimuths = (137.508 * np.arange(count) + rng.uniform(0, 360)) % 360
    zooms = rng.uniform(1.0, 1.3, count)
    return [
        orbit(vertices, up, turn, tilt, size, zoom)
        for turn, tilt, zoom in zip(azimuths, elevations, zooms, strict=True)
    ]
