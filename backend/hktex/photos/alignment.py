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

# The first blur, in shares of a picture's diagonal; and the last, in that and in pixels.
FIRST_BLUR, LAST_BLUR, LAST_BLUR_PIXELS = 0.02, 0.0006, 0.8
MOST_POINTS, MOST_SAMPLES, POSE_POINTS = 160_000, 16e6, 25_000
WARP_ROUNDS, WARP_LEVELS = 3, 3
# The part of the disagreement that poses, and then warps, must remove to be believed.
LEAST_POSE_GAIN, LEAST_WARP_GAIN = 0.06, 0.1
# Of agreement: the gain that is believed of most pictures, and what leaves only noise to fit.
COMMON_GAIN, FULL_AGREEMENT = 0.04, 0.9
# The part of its disagreement that moving one camera alone must remove.
LONE_SHARE = 0.35
# Against the typical picture's correlation with the others, and what that must be to judge by.
LEAST_AGREEMENT, LEAST_TYPICAL_AGREEMENT = 0.45, 0.5
# Of a picture's overlap with the others. With fewer, some pose or warp agrees by chance.
LEAST_MEASUREMENTS = 80
MOST_RAYS_IN_ALL, MOST_RAYS = 10e6, 160_000
DISAGREES = "does not agree with the others: its pose is far off, or it shows something else"


def face_densities(photos: list[Photo], subject: Subject) -> Array:
    """(F,) about the most pixels that any photograph has for a unit of each face's area."""
    densities = np.zeros(len(subject.areas))
    for weights in np.r_[[[1 / 3] * 3], np.eye(3) * 0.7 + 0.1]:
        places = subject.places(np.arange(len(densities)), np.tile(weights, (len(densities), 1)))
        for photo in photos:
            densities = np.maximum(densities, photo.observe(*places).density)
        if len(densities) > 50_000:
            break
    # A large face may show between those points.
    typical = np.median([photo.pixel_size**-2 for photo in photos])
    return np.where(
        densities > 0, densities, typical * np.minimum(subject.areas / subject.areas.sum() * 300, 1)
    )


def detail_blurs(photos: list[Photo]) -> Array:
    pixel = np.median([photo.pixel_size for photo in photos])
    diagonal = np.median([np.hypot(*photo.camera.size) * photo.pixel_size for photo in photos])
    last = max(LAST_BLUR * diagonal, LAST_BLUR_PIXELS * pixel)
    first = max(FIRST_BLUR * diagonal, last)
    return np.geomspace(first, last, 1 + round(np.log2(first / last)))


def _judge(photos: list[Photo], found: Comparison, independent: float) -> None:
    """Set each one's agreement with the others, and its sharpness against theirs."""
    for index, photo in enumerate(photos):
        (theirs, rest), (_, _, own, _, weights) = found.others(index), found.samples[index]
        own, theirs = own.clip(-LARGEST, LARGEST), theirs.clip(-LARGEST, LARGEST)
        weights = weights * rest / (rest + weights + 1e-12)
        both, ours, others = (
            weights @ (product + (NOISE / 2) ** 2) + 1e-12
            for product in (own * theirs, own * own, theirs * theirs)
        )
        measurements = independent * weights.sum() ** 2 / (weights @ weights + 1e-30)
        is_known = measurements > LEAST_MEASUREMENTS
        photo.agreement = float(both / np.sqrt(ours * others)) if is_known else np.nan
        photo.sharpness = float(np.clip(both / others, 0.1, 2)) if is_known else np.nan
    known = [photo.sharpness for photo in photos if np.isfinite(photo.sharpness)]
    good = float(np.quantile(known, 0.7)) if known else 1.0
    for photo in photos:
        photo.sharpness = min(photo.sharpness / good, 1) if np.isfinite(photo.sharpness) else 1.0


def typical_agreement(photos: list[Photo]) -> float:
    known = [photo.agreement for photo in photos if np.isfinite(photo.agreement)]
    return float(np.median(known)) if known else np.nan


def is_corrected(photos: list[Photo]) -> bool:
    return any(photo.camera is not photo.given or photo.warp.any() for photo in photos)


class Alignment:
    def __init__(
        self,
        photos: list[Photo],
        subject: Subject,
        settings: ViewSettings,
        rng: np.random.Generator,
    ) -> None:
        self.photos, self._subject, self._settings = photos, subject, settings
        self.left_out: dict[int, str] = {}
        densities = face_densities(photos, subject)
        # Points gather where the pictures have their pixels, but not all in one close-up.
        weights = np.sqrt(densities) + 1e-30
        count = int(
            min(MOST_POINTS, MOST_SAMPLES / len(photos), max(subject.areas @ densities, 1000))
        )
        self._places = subject.random_places(count, weights, rng)
        self._area_a_point = float(subject.areas @ (densities > 0.01 * densities.max())) / count
        self._blurs, self._sparse = detail_blurs(photos), max(count // POSE_POINTS, 1)

    def _detail(self, blur: float) -> Detail:
        return Detail.at(self.photos, self._subject, blur, self._places)

    def _independent(self, blur: float, stride: int = 1) -> float:
        """Points that lie within a blur of each other repeat one measurement."""
        return min(self._area_a_point * stride / (4 * np.pi * blur**2), 1)

    def _stride(self, blur: float) -> int:
        """Four points to a measurement are plenty."""
        return max(int(0.25 / self._independent(blur)), 1)

    def _judged(self, detail: Detail) -> tuple[float, Array]:
        """The mismatch of all, and each one's agreement."""
        found = detail.compare(2)
        _judge(self.photos, found, self._independent(self._blurs[-1], 2))
        return found.mismatch, np.array([photo.agreement for photo in self.photos])

    def _descend(self, movable: Array, report: Reporter) -> Detail:
        """From the given poses."""
        self._reset_poses()
        for level, blur in enumerate(self._blurs):
            report("Aligning the cameras", level / len(self._blurs))
            detail, stride = self._detail(blur), max(self._stride(blur), self._sparse)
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
        """Fine detail may still want a warp, and coarse detail show gloss. A stray fails in both."""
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
            detail, stride = self._detail(blur), self._stride(blur)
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
        for photo in self.photos if is_corrected(self.photos) else ():
            photo.doubt_outline(photo.camera.size[0] / photo.outline.shape[1])
        if len(self.photos) > 1 and settings.match_exposure:
            match_exposures(self.photos, *(part[:: self._sparse] for part in self._places))
