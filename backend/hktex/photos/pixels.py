"""The pixels that a fit follows, each with its corrected ray and colour."""

from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from hktex.photos import sight
from hktex.photos.alignment import is_corrected
from hktex.photos.fusion import Fused, view_weights_of
from hktex.photos.photo import Photo, size_within
from hktex.photos.subject import Subject
from hktex.sources.pixel_rays import PixelRays
from hktex.utils.arrays import Array, Rows
from hktex.utils.colour import to_linear
from hktex.utils.parallel import each

MOST_PIXELS = 2_000_000
PATCH_PIXELS = 9  # in a patch of a picture
# A patch with more of its pixels outvoted shows something that is not the surface.
PATCH_SHARE = 0.7
INNER_TRUST = 0.2  # from which a pixel counts as clear of outlines
SHUNNED_TRUST = 1e-12  # the factor on the trust of an outvoted patch
_AROUND = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])


@dataclass(frozen=True)
class PixelHits(Rows):
    """These are n pixels, each with the surface point that its ray hits."""

    faces: Array  # (n,)
    barycentrics: Array  # (n, 3)
    places: Array  # (n, 2) in the picture, in shares of its size
    colours: Array  # (n, 3) linear radiance
    view_weights: Array  # against the best view of the same place
    weights: Array  # in the fit; 0 where it was outvoted
    photos: Array  # the index of each one's photograph
    inner: Array  # whether it is clear of all outlines


@dataclass(frozen=True)
class TrainingPixels:
    rays: PixelRays
    hits: PixelHits

    def of_photo(self, index: int) -> Array:
        """Return the rows of one photograph's pixels that are clear of outlines, or else all of
        its.
        """
        rows = np.arange(*np.searchsorted(self.hits.photos, [index, index + 1]))
        return rows[self.hits.inner[rows]] if self.hits.inner[rows].any() else rows


def _photo_pixels(
    index: int, photo: Photo, subject: Subject, fused: Fused, room: int, seed: int, is_exact: bool
) -> TrainingPixels:
    rng = np.random.default_rng([seed, index])
    width, height = photo.camera.size
    covered = max(float(np.mean(photo.outline[..., sight.TRUST] > 0)), 0.1)
    chosen = np.flatnonzero(
        rng.random(width * height, np.float32) < room / covered / (width * height)
    )
    centres = np.stack([chosen % width, chosen // width], 1) + 0.5
    positions = photo.unwarped(centres)
    faces, barycentrics, _ = subject.caster.hits(
        photo.camera.position, photo.camera.directions(positions)
    )
    seen = photo.observe(*subject.places(faces, barycentrics))
    rows = np.flatnonzero((faces >= 0) & (seen.trust > 0))
    point = (faces[rows], barycentrics[rows])
    centres = centres[rows]
    own = sight.sample(photo.image, centres)
    colours = photo.balanced(own)
    view_weights = view_weights_of(photo, sight.Seen(*(part[rows] for part in seen)), own)
    # At an edge, a sharp picture differs from a mean by a part of its own contrast.
    contrast = np.max(
        [np.abs(sight.sample(photo.image, centres + step) - own) for step in _AROUND],
        (0, 2),
        initial=0,
    )
    mean, best, tolerance = (
        fused.lattice.interpolate(nodes, *point)
        for nodes in (fused.colours, fused.view_weights, fused.tolerances)
    )
    agrees = np.abs(colours - mean).max(1, initial=0) < tolerance[:, 0] + contrast / 2
    view_weights = np.minimum(view_weights / (best[:, 0] + 1e-30), 1).astype(np.float32)
    if is_exact:
        # Then a slanted view, which the fit blurs as the camera did, is as true as any.
        weights = photo.sharpness**6 * seen.trust[rows] ** 0.1 * agrees
    else:
        # Pixels crowd where a view is dense, so their own number already favours it.
        weights = view_weights**0.3 * seen.trust[rows] ** 0.7 * agrees
    hits = PixelHits(
        point[0].astype(np.int32),
        point[1],
        (centres / photo.camera.size).astype(np.float32),
        to_linear(colours),
        view_weights,
        weights.astype(np.float32),
        np.full(len(rows), index, np.int32),
        seen.trust[rows] > INNER_TRUST,
    )
    return TrainingPixels(PixelRays.through(photo.camera, positions[rows]), hits)


def gather_pixels(photos: list[Photo], subject: Subject, fused: Fused, seed: int) -> TrainingPixels:
    room = MOST_PIXELS // len(photos)
    is_exact = not is_corrected(photos) and all((photo.gains == 1).all() for photo in photos)
    parts = each(
        lambda index: _photo_pixels(index, photos[index], subject, fused, room, seed, is_exact),
        range(len(photos)),
    )
    return TrainingPixels(
        PixelRays.joined([part.rays for part in parts]),
        PixelHits.joined([part.hits for part in parts]),
    )


def shun_outvoted(photos: list[Photo], pixels: TrainingPixels) -> bool:
    """Distrust outvoted patches, and their fringes, which are too faint to lose a vote.

    Returns whether there were any.
    """
    found = False
    for index, photo in enumerate(photos):
        hits = pixels.hits[pixels.of_photo(index)]
        trust = photo.outline[..., sight.TRUST]
        if len(hits) < PATCH_PIXELS:
            continue
        # Slanted views of any gloss lose their votes, which says little.
        photo.outvoted = float(
            np.average(hits.weights == 0, weights=np.sqrt(hits.view_weights) + 1e-9)
        )
        patches = len(hits) / PATCH_PIXELS / max(float(np.mean(trust > INNER_TRUST)), 1e-3)
        columns, rows = size_within(photo.camera.size, patches)
        places = (hits.places * [columns, rows]).astype(int).clip(0, [columns - 1, rows - 1])
        cells = places[:, 1] * columns + places[:, 0]
        lost = np.bincount(cells, hits.weights == 0, rows * columns)
        cast = np.bincount(cells, minlength=rows * columns)
        shunned = (lost > PATCH_SHARE * np.maximum(cast, PATCH_PIXELS / 2)).reshape(rows, columns)
        # One patch alone is more often a flaw of the mesh.
        shunned &= ndimage.uniform_filter(shunned.astype(float), 3) > 2.5 / 9
        if shunned.any():
            grown = Image.fromarray(ndimage.maximum_filter(shunned, 3))
            trust[np.asarray(grown.resize(trust.shape[::-1], Image.Resampling.NEAREST))] *= (
                SHUNNED_TRUST
            )
            found = True
    return found
