"""A sheet of pictures of a result's worst places, beside the same of its source."""

from typing import Any

import numpy as np

from hktex.look.check import Comparison, Patch, Reference
from hktex.look.rendering import Pixels
from hktex.look.scene import Scene
from hktex.look.verdict import region_name
from hktex.look.views import Views
from hktex.utils.arrays import Array

PLACES = 6
SIDE = 96  # of each picture, in the pixels of its view
ENLARGEMENT = 2
GAIN = 4  # on the differences


def worst_places(reference: Reference, comparison: Comparison) -> list[Patch]:
    """Return the worst patches that do not show each other."""
    views = reference.views
    spacing = SIDE / 2 * views.diagonals.min() / views.pixels
    chosen: list[Patch] = []
    for patch in comparison.patches:
        if all(np.linalg.norm(patch.place - other.place) > spacing for other in chosen):
            chosen.append(patch)
    return chosen[:PLACES]


def draw_sheet(reference: Reference, result: Scene, places: list[Patch]) -> Array:
    """Return (H, W, 3) sRGB values: a column for each place, with the source above the result, and
    their difference below.
    """
    centres = Pixels.joined([patch.centre for patch in places])
    wanted, got = (picture.lit for picture in reference.draw_patches(result, centres, SIDE))
    tiles = np.stack([wanted, got, (GAIN * np.abs(wanted - got)).clip(0, 1)])
    tiles = tiles.reshape(3, len(places), SIDE, SIDE, 3)
    tiles = np.pad(tiles, ((0, 0), (0, 0), (1, 1), (1, 1), (0, 0)), constant_values=1)
    sheet = tiles.transpose(0, 2, 1, 3, 4).reshape(3 * (SIDE + 2), -1, 3)
    return sheet.repeat(ENLARGEMENT, 0).repeat(ENLARGEMENT, 1)


def tour(views: Views, places: list[Patch]) -> dict[str, Any]:
    """Return, for JSON, where a viewer can stand inside, and from where it sees the worst places."""

    def stop(patch: Patch) -> dict[str, Any]:
        origin, direction = patch.centre.origins[0], patch.centre.directions[0]
        # A quarter of the view's width shows the place among its surroundings.
        distance = patch.centre.sides[0] * views.pixels / 2
        eye = origin if views.is_inside else patch.place - distance * direction
        name = region_name(views, patch.region)
        return {"name": name, "place": patch.place.tolist(), "eye": eye.tolist()}

    return {"eyes": views.eyes.tolist(), "places": list(map(stop, places))}


def stacked(sheets: list[Array]) -> Array:
    """Return (H, W, 3) pictures one above the other, on white."""
    width = max(sheet.shape[1] for sheet in sheets)
    margins = [((0, 0), (0, width - sheet.shape[1]), (0, 0)) for sheet in sheets]
    return np.vstack(
        [np.pad(*pair, constant_values=1) for pair in zip(sheets, margins, strict=True)]
    )
