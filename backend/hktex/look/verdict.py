"""Find what a comparison falls short in, and say so in words."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from hktex.look.check import Comparison, Patch
from hktex.look.settings import LOOK
from hktex.look.views import Views
from hktex.utils.colour import psnr
from hktex.utils.protocol import SAME

LEAST_PIXELS = 8  # with fewer, a region is hardly seen, and is left to the patches
MOST_NAMED = 3


class Loss(Enum):
    """Each value completes a sentence about an object."""

    SHARPNESS = "has lost fine detail"
    GRAIN = "has lost its grain"
    FLATNESS = "shows marks on a flat colour"
    PATCH = "has a spot that differs, such as a crack, a speck or a missing piece"


class Shortfall(NamedTuple):
    loss: Loss
    region: int | None  # None for the whole picture, and -1 for something that the source lacks
    decibels: float  # by which its error must fall
    patch: Patch | None = None


def shortfalls(
    comparison: Comparison, margin: float = 0, noise: float | None = None
) -> list[Shortfall]:
    """Return where a result is not `margin` dB above its targets, the worst first.

    The whole picture may be `noise` dB under, by default as much as the check's own noise.
    """
    found = []
    missing = comparison.target + margin - comparison.psnr
    if missing > (LOOK.noise if noise is None else noise):
        found.append(Shortfall(Loss.SHARPNESS, None, missing))
    measures = comparison.regions
    # A lower quality gives up faint grain and small spots, and a higher one asks no more of them.
    lenience = 10 ** (-min(margin, 0) / 20)
    for region in np.flatnonzero(measures.pixels >= LEAST_PIXELS).tolist():
        error = measures.errors[region] - measures.doubts[region]
        missing = measures.targets[region] + margin - psnr(error)
        if missing > LOOK.object_slack:
            found.append(Shortfall(Loss.SHARPNESS, region, missing - LOOK.estimate_slack))
        grain, kept = measures.grain[region], measures.kept_grain[region]
        if grain > lenience**2 * LOOK.least_grain and kept < LOOK.kept_grain:
            # Twice the kernels gain 3 dB, and keep about a fifth more.
            found.append(Shortfall(Loss.GRAIN, region, 3 + 15 * (LOOK.kept_grain - max(kept, 0))))
        if (ratio := measures.flat_errors[region] / (lenience * LOOK.flat_error)) > 1:
            found.append(Shortfall(Loss.FLATNESS, region, 1.5 + 20 * np.log10(ratio)))
    for patch in comparison.patches:
        if patch.severity > lenience:
            found.append(Shortfall(Loss.PATCH, patch.region, 20 * np.log10(patch.severity), patch))
    return sorted(found, key=lambda one: -one.decibels)


def region_name(views: Views, region: int) -> str:
    """Return words such as `"Chair" (material "Oak")`."""
    if region < 0:
        return "something that its source lacks"
    scene = views.scene
    triangle = int(np.argmax(views.regions == region))
    mesh = scene.meshes[scene.owners[triangle]]
    material = scene.material_names[mesh.materials[scene.faces[triangle]]]
    name = f'"{mesh.name}"' if mesh.name else "the surface"
    return f'{name} (material "{material}")' if material else name


def _losses(views: Views, found: list[Shortfall]) -> str:
    worst: dict[int, Shortfall] = {}
    for one in found:
        if one.region is not None:
            worst.setdefault(one.region, one)
    clauses = [
        f"{region_name(views, region)} {one.loss.value}"
        if region >= 0
        else "it shows " + region_name(views, region)
        for region, one in list(worst.items())[:MOST_NAMED]
    ]
    if len(worst) > MOST_NAMED:
        clauses.append(f"{len(worst) - MOST_NAMED} more fall short too")
    return "; ".join(clauses) or "its finest detail is softer"


def verdict(views: Views, comparison: Comparison, pixels: int | None = None) -> str:
    """Return one or two sentences. `pixels` is the width to state, if not that of the views."""
    view = f"{pixels or views.pixels:,} pixels across" + (" from inside" * views.is_inside)
    if not comparison.regions.pixels.any():
        return "No picture shows anything of it, so it was not compared with its source."
    found = shortfalls(comparison)
    if not found:
        text = f"{SAME} as its source, up to {view}."
    elif found[0].decibels <= LOOK.close_within:
        text = f"At {view} it is close to its source, but {_losses(views, found)}."
    else:
        text = f"At {view} it differs from its source: {_losses(views, found)}."
    if unseen := views.scene.unseen:
        names = ", ".join(f'"{name}"' for name in unseen[:MOST_NAMED])
        text += f" Materials that its scene does not show, such as {names}, were not looked at."
    return text
