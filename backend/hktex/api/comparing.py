"""Compare any result with any source, in lit pictures."""

from pathlib import Path
from typing import Any

import numpy as np

from hktex.fitting.checking import with_textures
from hktex.fitting.surface_fit import appearance_of
from hktex.look.check import Reference
from hktex.look.documents import document_scene
from hktex.look.scene import Scene, scene_of
from hktex.look.sheet import draw_sheet, tour, worst_places
from hktex.look.verdict import region_name, shortfalls, verdict
from hktex.look.views import Views
from hktex.models import open_document
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr


def file_scene(path: Path) -> Scene:
    return document_scene(open_document(path), Pyramids())


def texture_scenes(texture: Texture, source: SourceModel) -> tuple[Scene, Scene]:
    """Return the scenes of a texture, and of the model whose triangles it was fitted to."""
    scene = scene_of({0: appearance_of(source, Pyramids())}, source.up)
    return with_textures(scene, {0: texture}), scene


class Comparer:
    """Draw a result and its source, and give the outcome as figures or as pictures."""

    def __init__(self, result: Scene, source: Scene, pixels: int, view: str) -> None:
        self._result = result
        self._reference = Reference(Views(source, pixels, view))
        self._comparison = self._reference.compare(result)
        self._places = worst_places(self._reference, self._comparison)

    def tour(self) -> dict[str, Any]:
        return tour(self._reference.views, self._places)

    def sheet(self) -> Array:
        return draw_sheet(self._reference, self._result, self._places)

    def figures(self) -> dict[str, Any]:
        """Return the verdict and the figures, ready for JSON. The worst object comes first."""
        views, comparison = self._reference.views, self._comparison
        measures = comparison.regions
        objects = [
            {
                "name": region_name(views, region),
                "psnr": psnr(measures.errors[region]),
                "look": measures.targets[region],
                "kept_grain": measures.kept_grain[region] if measures.grain[region] else None,
            }
            for region in np.flatnonzero(measures.pixels).tolist()
        ]
        return {
            "verdict": verdict(views, comparison),
            "same": bool(objects) and not shortfalls(comparison),
            "look_psnr": comparison.psnr,
            "look": comparison.target,
            "view": "inside" if views.is_inside else "outside",
            "objects": sorted(objects, key=lambda one: one["psnr"] - one["look"]),
            "places": self.tour()["places"],
        }
