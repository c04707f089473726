"""What a fit from pictures tells its user about each of them, and about the whole."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hktex.photos.alignment import typical_agreement
from hktex.photos.loss import gamma_space
from hktex.photos.photo import Photo
from hktex.photos.pixels import TrainingPixels
from hktex.photos.poses import motion_of
from hktex.photos.sharpening import original_colours
from hktex.sources.cameras import View
from hktex.texture import Report
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr, to_linear

PIXELS_A_PICTURE = 1000  # by which each picture is scored
PIXELS_IN_ALL = 24_000  # about as many for all pictures together
# In dB.
POOR_VIEWS = 24.0
POOR_AGREEMENT = 0.6  # a typical correlation under this means that the detail does not line up
MANY_OUTVOTED = 0.12  # a larger part of outvoted pixels is worth a note
MUCH_UNSEEN = 0.005  # a larger part of unseen surface is worth a note
# Kernels that come this near to the pictures' own mean are not the cause of a poor result.
KERNELS_SUFFICE = 3.0


def _entry(photo: Photo, error: float | None) -> dict[str, Any]:
    motion = motion_of(photo)
    stops = np.log2(photo.gains.astype(float))
    return {
        "psnr": None if error is None else psnr(error),
        "turned_degrees": float(np.degrees(np.linalg.norm(motion[:3]))),
        "moved": float(np.linalg.norm(motion[3:]) * photo.distance),
        "moved_share": float(np.linalg.norm(motion[3:])),
        "warp_pixels": float(np.linalg.norm(photo.warp, axis=2).max() / photo.scale),
        "exposure_stops": float(stops.mean()),
        "white_balance": (2 ** (stops - stops.mean())).tolist(),
        "outvoted_share": photo.outvoted,
    }


def score_pictures(
    report: Report,
    views: list[View],
    photos: list[Photo],
    left_out: dict[int, str],
    pixels: TrainingPixels,
    radiance: Callable[[Array], Array],
) -> None:
    """Fill in `pictures` and `view_psnr`, from pixels that are clear of outlines and not outvoted."""
    hits = pixels.hits
    clipped = all(photo.clips for photo in photos)
    most = min(PIXELS_A_PICTURE, PIXELS_IN_ALL // len(photos) + 100)
    chosen = []
    colours = []
    for index, photo in enumerate(photos):
        rows = pixels.of_photo(index)
        rows = np.random.default_rng(0).permutation(rows[hits.weights[rows] > 0])
        is_known, own = original_colours(photo, hits.places[rows])
        chosen.append(rows[is_known][:most])
        colours.append(to_linear(photo.balanced(own[:most])))
    rows = np.concatenate(chosen)
    shown = radiance(rows) if len(rows) else np.zeros((0, 3))
    wanted = np.concatenate(colours)
    squares = ((gamma_space(shown, clipped) - gamma_space(wanted, clipped)) ** 2).mean(1)
    report.view_psnr = psnr(float(squares.mean())) if len(rows) else None
    report.pictures = [
        {"name": view.camera.name, "left_out": left_out.get(number)}
        for number, view in enumerate(views)
    ]
    parts = np.split(squares, np.cumsum([len(part) for part in chosen])[:-1])
    for photo, part in zip(photos, parts, strict=True):
        report.pictures[photo.number] |= _entry(photo, float(part.mean()) if len(part) else None)


def _causes(report: Report, photos: list[Photo], kernels_psnr: float, is_lit: bool) -> list[str]:
    """Return why the result is poor, if it is."""
    used = [entry for entry in report.pictures if not entry["left_out"]]
    is_far = report.view_psnr is not None and report.view_psnr < POOR_VIEWS
    causes = []
    if is_far and typical_agreement(photos) < POOR_AGREEMENT:
        causes.append(
            "the pictures' detail does not line up: the cameras or the mesh are too far off, or the "
            "subject moved"
        )
    if np.mean([entry["outvoted_share"] for entry in used]) > MANY_OUTVOTED:
        causes.append(
            "much of the pictures was outvoted: the surface is glossy, or the light changed"
        )
    if is_far and kernels_psnr < (report.view_psnr or 0) + KERNELS_SUFFICE:
        causes.append("the pictures have more detail than the kernels: choose a higher quality")
    if len(used) < len(report.pictures) / 2:
        causes.append("most pictures were left out")
    if is_far and not causes:
        light = (
            "the given light not theirs, in which case fit unlit" if is_lit else "the light uneven"
        )
        causes.append(f"the pictures differ: the surface may be glossy, the mesh wrong, or {light}")
    return causes


def add_notes(report: Report, photos: list[Photo], kernels_psnr: float, is_lit: bool) -> None:
    """Add what was left out, unseen or poor to the report's notes.

    `kernels_psnr` is that of the kernels against the pictures' mean.
    """
    report.notes += [
        f'The camera "{entry["name"]}" {entry["left_out"]}. It was left out.'
        for entry in report.pictures
        if entry["left_out"]
    ]
    if (report.unseen_share or 0) > MUCH_UNSEEN:
        report.notes.append(
            f"No camera sees {report.unseen_share:.1%} of the surface, which took its "
            "neighbours' colour."
        )
    report.notes += [
        f"The result is poor, because {cause}."
        for cause in _causes(report, photos, kernels_psnr, is_lit)
    ]
