"""Bring the photographs into agreement, from coarse detail to fine, and leave out those that won't."""

import numpy as np

from hktex.fitting.losses import ViewSettings
from hktex.photos.detail import LARGEST, NOISE, Comparison, Detail
from hktex.photos.exposure import match_exposures
from hktex.photos.photo import Photo
from hktex.photos.poses import refine_poses
from hktex.photos.subject import Subject
from hktex.photos.warps import refine_warps
from hktex.progress import Reporter
from hktex.utils.arrays import Array
from hktex.utils.parallel import each

FIRST_BLUR = 0.02  # in shares of a picture's diagonal
LAST_BLUR = 0.0006  # in shares of a picture's diagonal
LAST_BLUR_PIXELS = 0.8  # the least that the last blur may be
MOST_POINTS = 160_000  # on the surface, at which pictures are compared
MOST_SAMPLES = 16e6  # points times pictures, which bounds the memory
POSE_POINTS = 25_000  # about as many suffice for the poses
WARP_ROUNDS = 3  # Gauss-Newton steps at each level
WARP_LEVELS = 3  # the finest levels of blur, at which pictures are warped
LEAST_POSE_GAIN = 0.06  # the part of the disagreement that new poses must remove to be believed
LEAST_WARP_GAIN = 0.1  # the part that warps must then remove
COMMON_GAIN = 0.04  # the gain in correlation that is believed if most pictures show it
FULL_AGREEMENT = 0.9  # the correlation above which only noise is left to fit
# The part of its disagreement that moving one camera alone must remove.
LONE_SHARE = 0.35
LEAST_AGREEMENT = 0.45  # a stray has under this part of the typical picture's correlation
LEAST_TYPICAL_AGREEMENT = 0.5  # with less, the typical picture is no measure of strays
# Of a picture's overlap with the others. With fewer, some pose or warp agrees by chance.
LEAST_MEASUREMENTS = 80
MOST_RAYS_IN_ALL = 10e6  # for the depth maps of all pictures
MOST_RAYS = 160_000  # for the depth map of one picture
DISAGREES = "does not agree with the others: its pose is far off, or it shows something else"


def face_densities(photos: list[Photo], subject: Subject) -> Array:
    """Estimate the most pixels that any photograph has for a unit of each face's area, as (F,)."""
    densities = np.zeros(len(subject.areas))
    centre_and_corners = np.r_[[[1 / 3] * 3], np.eye(3) * 0.7 + 0.1]
    for weights in centre_and_corners:
        places = subject.places(np.arange(len(densities)), np.tile(weights, (len(densities), 1)))
        for photo in photos:
            densities = np.maximum(densities, photo.observe(*places).density)
        if len(densities) > 50_000:
            break
    # A large face may show between those points.
    typical = np.median([photo.pixel_size**-2 for photo in photos])
    largeness = np.minimum(subject.areas / subject.areas.sum() * 300, 1)
    return np.where(densities > 0, densities, typical * largeness)


def detail_blurs(photos: list[Photo]) -> Array:
    """Return the blurs at which pictures are compared, from coarse to fine, in the world's units."""
    pixel = np.median([photo.pixel_size for photo in photos])
    diagonal = np.median([np.hypot(*photo.camera.size) * photo.pixel_size for photo in photos])
    last = max(LAST_BLUR * diagonal, LAST_BLUR_PIXELS * pixel)
    first = max(FIRST_BLUR * diagonal, last)
    return np.geomspace(first, last, 1 + round(np.log2(first / last)))


def _judge(photos: list[Photo], found: Comparison, independent: float) -> None:
    """Set each photograph's agreement with the others, and its sharpness against theirs.

    Agreement is the weighted correlation of its detail with the others' mean. Sharpness is the
    slope of the regression of the one on the other.
    """
    noise = (NOISE / 2) ** 2
    for index, photo in enumerate(photos):
        samples = found.samples[index]
        theirs, their_weights = found.others(index)
        own = samples.values.clip(-LARGEST, LARGEST)
        theirs = theirs.clip(-LARGEST, LARGEST)
        weights = samples.weights * their_weights / (their_weights + samples.weights + 1e-12)
        covariance = weights @ (own * theirs + noise) + 1e-12
        own_variance = weights @ (own * own + noise) + 1e-12
        their_variance = weights @ (theirs * theirs + noise) + 1e-12
        # This is Kish's effective sample size.
        measurements = independent * weights.sum() ** 2 / (weights @ weights + 1e-30)
        if measurements > LEAST_MEASUREMENTS:
            photo.agreement = float(covariance / np.sqrt(own_variance * their_variance))
            photo.sharpness = float(np.clip(covariance / their_variance, 0.1, 2))
        else:
            photo.agreement = photo.sharpness = np.nan
    known = [photo.sharpness for photo in photos if np.isfinite(photo.sharpness)]
    good = float(np.quantile(known, 0.7)) if known else 1.0
    for photo in photos:
        photo.sharpness = min(photo.sharpness / good, 1) if np.isfinite(photo.sharpness) else 1.0


def typical_agreement(photos: list[Photo]) -> float:
    """Return the median correlation of a picture's detail with the others', or NaN."""
    known = [photo.agreement for photo in photos if np.isfinite(photo.agreement)]
    return float(np.median(known)) if known else np.nan


def is_corrected(photos: list[Photo]) -> bool:
    """Return whether any camera has been moved, or any picture warped."""
    return any(photo.camera is not photo.given or photo.warp.any() for photo in photos)


class Alignment:
    """An alignment corrects the photographs' poses, warps and exposures in place."""

    def __init__(
        self,
        photos: list[Photo],
        subject: Subject,
        settings: ViewSettings,
        rng: np.random.Generator,
    ) -> None:
        self.photos = photos
        self._subject = subject
        self._settings = settings
        self.left_out: dict[int, str] = {}
        densities = face_densities(photos, subject)
        # Points gather where the pictures have their pixels, but not all in one close-up.
        weights = np.sqrt(densities) + 1e-30
        count = int(
            min(MOST_POINTS, MOST_SAMPLES / len(photos), max(subject.areas @ densities, 1000))
        )
        self._places = subject.random_places(count, weights, rng)
        self._area_a_point = float(subject.areas @ (densities > 0.01 * densities.max())) / count
        self._blurs = detail_blurs(photos)
        self._sparse = max(count // POSE_POINTS, 1)

    def _detail(self, blur: float) -> Detail:
        return Detail.at(self.photos, self._subject, blur, self._places)

    def _independent(self, blur: float, stride: int = 1) -> float:
        """Return the part of a measurement that one point is worth.

        Points within a blur of each other repeat one.
        """
        return min(self._area_a_point * stride / (4 * np.pi * blur**2), 1)

    def _stride(self, blur: float) -> int:
        """Return the step between the points in use, since four points to a measurement are plenty."""
        return max(int(0.25 / self._independent(blur)), 1)

    def _judged(self, detail: Detail) -> tuple[float, Array]:
        """Return the mismatch of all, and each one's agreement."""
        found = detail.compare(2)
        _judge(self.photos, found, self._independent(self._blurs[-1], 2))
        return found.mismatch, np.array([photo.agreement for photo in self.photos])

    def _descend(self, movable: Array, report: Reporter) -> Detail:
        """Refine the movable cameras from their given poses, from the coarsest blur to the finest."""
        self._reset_poses()
        for level, blur in enumerate(self._blurs):
            report("Aligning the cameras", level / len(self._blurs))
            detail = self._detail(blur)
            stride = max(self._stride(blur), self._sparse)
            refine_poses(detail, stride, self._independent(blur, stride), movable)
        return detail

    def _reset_poses(self) -> None:
        for photo in self.photos:
            photo.camera = photo.given

    def _poses(self, report: Reporter) -> None:
        """Move all cameras, the few that were off, or none: whichever the pictures bear out."""
        self._reset_poses()
        mismatch, before = self._judged(self._detail(self._blurs[-1]))
        if not (before <= FULL_AGREEMENT).any():
            return
        left, after = self._judged(self._descend(np.ones(len(before), bool), report.part(0, 0.7)))
        gains = (after - before)[np.isfinite(after - before)]
        is_common = len(gains) > len(before) / 3 and np.median(gains) > COMMON_GAIN
        if is_common and left < (1 - LEAST_POSE_GAIN) * mismatch:
            return
        self._reset_poses()
        needed = before + np.maximum(LONE_SHARE * (1 - before), COMMON_GAIN)
        if (after > needed).any():
            _, after = self._judged(self._descend(after > needed, report.part(0.7, 1)))
            for photo, was_off in zip(self.photos, after > needed, strict=True):
                photo.camera = photo.camera if was_off else photo.given

    def _leave_out_strays(self) -> bool:
        """Leave out the pictures that agree with no others, and return whether there were any.

        Fine detail may still want a warp, and coarse detail show gloss. A stray fails in both.
        """
        is_stray = np.full(len(self.photos), len(self.photos) > 2)
        for blur in self._blurs[::-1][:2]:
            _, agreements = self._judged(self._detail(blur))
            typical = typical_agreement(self.photos)
            is_stray &= agreements < LEAST_AGREEMENT * typical
            if not is_stray.any():
                return False
        if not typical > LEAST_TYPICAL_AGREEMENT:
            return False
        self.left_out = {self.photos[index].number: DISAGREES for index in np.flatnonzero(is_stray)}
        self.photos = [photo for photo in self.photos if photo.number not in self.left_out]
        return True

    def _warps(self, mismatch: float, report: Reporter) -> None:
        blurs = self._blurs[-WARP_LEVELS:]
        for level, blur in enumerate(blurs):
            report("Warping the pictures", level / len(blurs))
            detail = self._detail(blur)
            stride = self._stride(blur)
            for _ in range(WARP_ROUNDS):
                refine_warps(detail, stride, self._independent(blur, stride))
        if not self._judged(detail)[0] < (1 - LEAST_WARP_GAIN) * mismatch:
            for photo in self.photos:
                photo.warp = np.zeros((2, 2, 2), np.float32)

    def run(self, report: Reporter) -> None:
        settings = self._settings
        if len(self.photos) > 1 and settings.refine_cameras:
            self._poses(report.part(0, 0.4))
            if self._leave_out_strays():
                # They have pulled at the others.
                self._poses(report.part(0.4, 0.5))
        if len(self.photos) > 1:
            mismatch, _ = self._judged(self._detail(self._blurs[-1]))
            is_exact = not (
                is_corrected(self.photos) or typical_agreement(self.photos) <= FULL_AGREEMENT
            )
            if settings.warp_pictures and not is_exact:
                self._warps(mismatch, report.part(0.5, 0.9))
        rays = min(MOST_RAYS_IN_ALL / len(self.photos), MOST_RAYS)
        each(lambda photo: photo.trace_outline(self._subject, rays), self.photos)
        if is_corrected(self.photos):
            for photo in self.photos:
                photo.doubt_outline(photo.camera.size[0] / photo.outline.shape[1])
        if len(self.photos) > 1 and settings.match_exposure:
            match_exposures(self.photos, *(part[:: self._sparse] for part in self._places))
