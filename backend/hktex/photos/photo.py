"""The working copy of one photograph, and what has been learnt about it."""

from dataclasses import dataclass, field

import numpy as np
from PIL import Image
from scipy import ndimage

from hktex.errors import HKTexError
from hktex.photos import sight
from hktex.photos.sight import Lens, Seen, Sight
from hktex.photos.subject import Subject
from hktex.progress import Reporter
from hktex.sources.cameras import Camera, View
from hktex.sources.lookup import full_scale
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb
from hktex.utils.parallel import each

MOST_PIXELS = 3e6  # of one working copy, which shows the mesh and a margin
MOST_BYTES_IN_ALL = 900e6  # of all working copies
READ_AT_ONCE = 2
MARGIN = 0.06  # around the mesh, in shares of its size in the picture
SURVEY_SIDE = 96  # pixels a side of the depth map that finds the mesh
EDGE_WIDTH = 4.0  # pixels of the outline map inside an outline, from which trust is whole
LEAST_TRUST = 0.003  # of a pixel that shows the mesh
# A step in depth of this many pixels' widths is an outline.
STEP = 8.0


@dataclass
class Photo:
    number: int  # among the caller's views
    given: Camera  # of the working copy
    image: Array  # (H, W, 3) sRGB, as bytes or floats
    usable: Array | None  # (H, W) the pixels that its mask leaves, if it has one
    clips: bool  # whether its values stop at white
    distance: float  # to what it shows, typically
    scale: float  # its pixels for each of the original's
    camera: Camera = field(init=False)
    warp: Array = field(default_factory=lambda: np.zeros((2, 2, 2), np.float32))
    outline: Array = field(default_factory=lambda: np.zeros((1, 1, 2), np.float32))
    outlined: Camera | None = None  # for which that was traced in full
    # Its light against that of the typical picture, and likewise its finest detail.
    gains: Array = field(default_factory=lambda: np.ones(3, np.float32))
    sharpness: float = 1.0
    outvoted: float = 0.0  # the part of its pixels
    agreement: float = 1.0  # the correlation of its detail with the others'
    unsharpened: Array | None = None  # a sample of the image, if that has been sharpened

    def __post_init__(self) -> None:
        self.camera = self.given

    @property
    def pixel_size(self) -> float:
        return self.distance / float(np.sqrt(np.prod(self.camera.focal)))

    def shifts(self, positions: Array) -> Array:
        """Return the warp's (n, 2) shifts at (n, 2) positions, both in pixels."""
        nodes = np.array(self.warp.shape[1::-1]) - 1
        return sight.sample(self.warp, positions / self.camera.size * nodes + 0.5)

    def unwarped(self, positions: Array) -> Array:
        """Return where the camera projects what the picture shows at these positions."""
        return positions - self.shifts(positions - self.shifts(positions))

    def trace_outline(self, subject: Subject, pixels: float) -> None:
        """Map depth and trust in about so many pixels."""
        small = self.camera.resized(size_within(self.camera.size, pixels))
        centres = small.pixel_centres()
        shape = small.size[::-1]
        depths = subject.caster.hits(small.position, small.directions(centres)).distances
        if self.usable is not None:
            at_full = centres * np.divide(self.camera.size, small.size)
            shares = sight.sample(
                self.usable.view(np.uint8)[..., None], at_full + self.shifts(at_full)
            )
            depths[shares[:, 0] * 255 < 0.99] = np.inf
        depths = np.minimum(depths, 1e30).reshape(shape).astype(np.float32)
        spans = ndimage.maximum_filter(depths, 3) - ndimage.minimum_filter(depths, 3)
        inner = (depths < 1e30) & (spans < 2 * STEP * depths / small.focal[0])
        inside = (
            ndimage.distance_transform_edt(inner) if not inner.all() else np.full(shape, np.inf)
        )
        self.outlined = self.camera
        self._inside = inside.astype(np.float32)
        self.outline = np.dstack([depths, depths])
        self.doubt_outline(0)

    def doubt_outline(self, pixels: float) -> None:
        """Set the trust for an outline that may be off by so many of the picture's pixels."""
        doubt = pixels * self.outline.shape[1] / self.camera.size[0]
        trust = ((self._inside - doubt) / EDGE_WIDTH).clip(0, 1) ** 2
        self.outline[..., sight.TRUST] = np.maximum(
            trust, LEAST_TRUST * (self.outline[..., sight.DEPTH] < 1e30)
        )

    def observe(self, points: Array, normals: Array) -> Seen:
        return sight.observe(Sight(Lens.of(self.camera), self.warp, self.outline), points, normals)

    def balanced(self, colours: Array) -> Array:
        """Return its (n, 3) sRGB colours as the typical picture would show them."""
        return colours if (self.gains == 1).all() else to_srgb(to_linear(colours) / self.gains)


def size_within(size: tuple[int, int], pixels: float) -> tuple[int, int]:
    scale = min(np.sqrt(pixels / (size[0] * size[1])), 1)
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def _framing(camera: Camera, subject: Subject) -> tuple[Array, float] | None:
    """Return the box around the mesh in shares of the picture, and the mesh's typical distance."""
    small = camera.resized(size_within(camera.size, SURVEY_SIDE**2))
    centres = small.pixel_centres()
    distances = subject.caster.hits(camera.position, small.directions(centres)).distances
    # Corners find what is too thin for those rays, and rays what is too large for the corners.
    corners = subject.corners[:: len(subject.corners) // 3000 + 1].reshape(-1, 3)
    places = np.r_[centres[distances < np.inf], small.project(corners)] / small.size
    distances = np.r_[
        distances[distances < np.inf], np.linalg.norm(corners - camera.position, axis=1)
    ]
    inside = ((places >= 0) & (places < 1)).all(1)
    if not inside.any():
        return None
    low = places[inside].min(0)
    high = places[inside].max(0)
    margin = MARGIN * (high - low).max() + 1 / np.array(small.size)
    return np.r_[low - margin, high + margin].clip(0, 1), float(np.median(distances[inside]))


def _reduced(planes: Array, size: tuple[int, int]) -> Array:
    if planes.shape[1::-1] == size:
        return np.array(planes)
    resized = (
        Image.fromarray(np.ascontiguousarray(plane)).resize(size, Image.Resampling.HAMMING)
        for plane in np.moveaxis(planes, 2, 0)
    )
    return np.dstack(list(map(np.asarray, resized)))


def _working_copy(number: int, view: View, subject: Subject, most_bytes: float) -> Photo | str:
    """Crop and reduce a view to what shows the mesh.

    Return that, or a clause on why there is none.
    """
    framing = _framing(subject.local(view.camera), subject)
    if framing is None:
        return "sees nothing of the mesh: check its position and the mesh's axes and units"
    shares, distance = framing
    original = view.camera
    pixels = min(most_bytes / 4, MOST_PIXELS)
    view = view.loaded(np.sqrt(pixels / np.prod((shares[2:] - shares[:2]) * original.size)))
    image = view.image
    camera = subject.local(view.camera)
    if (
        image is None
        or image.ndim != 3
        or image.shape[1::-1] != tuple(camera.size)
        or image.shape[2] < 3
    ):
        raise HKTexError(
            f'The picture of camera "{camera.name}" must be an array of its height, its width, and '
            "3 or 4 channels."
        )
    if view.mask is not None and view.mask.shape != image.shape[:2]:
        raise HKTexError(f'The mask of camera "{camera.name}" has another size than its picture.')
    edges = shares * np.tile(camera.size, 2)
    left, top, right, bottom = np.r_[np.floor(edges[:2]), np.ceil(edges[2:])].astype(int).tolist()
    crop = image[top:bottom, left:right, :3]
    usable = view.usable()[top:bottom, left:right]
    is_bytes = crop.dtype == np.uint8 and view.srgb
    size = size_within(
        (right - left, bottom - top), pixels if is_bytes else min(most_bytes / 13, pixels)
    )
    if is_bytes:
        crop = _reduced(crop, size)
    else:
        crop = _reduced(np.nan_to_num(crop.astype(np.float32)) / np.float32(full_scale(crop)), size)
        crop = (crop if view.srgb else to_srgb(crop.clip(0, None))).astype(np.float32)
    kept = None
    if not usable.all():
        mask = (usable > 0).astype(np.uint8)[..., None] * 255
        kept = _reduced(mask, size)[..., 0] > 250
    camera = camera.window((left, top, right, bottom), size)
    photo = Photo(
        number=number,
        given=camera,
        image=crop,
        usable=kept,
        clips=image.dtype.kind != "f",
        distance=distance,
        scale=camera.focal[0] / original.focal[0],
    )
    photo.trace_outline(subject, 2 * SURVEY_SIDE**2)
    photo.outlined = None
    if not photo.outline[..., sight.TRUST].any():
        cause = "it is too small there" if kept is None else "its mask hides all of the mesh"
        return f"sees nothing of the mesh: {cause}"
    return photo


def working_copies(
    views: list[View], subject: Subject, report: Reporter
) -> tuple[list[Photo], dict[int, str]]:
    """Return the photographs that show the mesh, and by number why the others are left out."""

    def copy(number: int) -> Photo | str:
        return _working_copy(number, views[number], subject, MOST_BYTES_IN_ALL / len(views))

    found: list[Photo | str] = []
    for first in range(0, len(views), READ_AT_ONCE):
        report("Reading the pictures", first / len(views))
        found += each(copy, range(len(views))[first : first + READ_AT_ONCE])
    photos = [one for one in found if isinstance(one, Photo)]
    if not photos:
        others = " Nor does any other." if len(views) > 1 else ""
        raise HKTexError(f'The camera "{views[0].camera.name}" {found[0]}.{others}')
    return photos, {number: one for number, one in enumerate(found) if isinstance(one, str)}
