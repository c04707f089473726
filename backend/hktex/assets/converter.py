"""Convert a whole asset: analyse, choose, fit and write, and then check what was written."""

from typing import NamedTuple

import numpy as np

from hktex.assets.analysis import Analysis
from hktex.assets.assembly import write_glb
from hktex.assets.cache import FitCache
from hktex.assets.choice import Choice, first_choice
from hktex.assets.fitting import Fits, fit_choice
from hktex.fitting.checking import (
    MOST_REPAIRS,
    REPAIR_NOISE,
    find_spots,
    is_worth_it,
    region_drops,
    repairs_of,
)
from hktex.fitting.scene_fit import repair
from hktex.gltf.document import Document
from hktex.look.check import Comparison
from hktex.look.documents import document_scene
from hktex.look.scene import Scene
from hktex.look.verdict import Loss, Shortfall, shortfalls
from hktex.progress import Reporter
from hktex.sources.mipmaps import Pyramids
from hktex.texture import Texture
from hktex.utils.arrays import Array

FITTING_SHARE = 0.8  # of the work; the rest is writing and checking
FINER_GEOMETRY = 4  # times, for a mesh whose shape falls short


class Checked(NamedTuple):
    """A written file, and how it compares with its source."""

    choice: Choice
    fits: Fits
    image_errors: Array | None  # (materials,) the most that each one's images were allowed
    data: bytes
    notes: list[str]
    scene: Scene  # as read back from `data`
    comparison: Comparison

    @property
    def textures(self) -> dict[int, Texture]:
        return {mesh: one.texture for mesh, one in self.fits.items()}

    @property
    def shortfalls(self) -> list[Shortfall]:
        return shortfalls(self.comparison, self.choice.analysis.options.fit.margin, REPAIR_NOISE)


def _write_and_check(choice: Choice, fits: Fits, image_errors: Array | None) -> Checked:
    analysis = choice.analysis
    textures = {mesh: one.texture for mesh, one in fits.items()}
    data, notes = write_glb(choice, textures, image_errors)
    originals = analysis.sharing.originals.items()
    known = {mesh: textures[first] for mesh, first in originals if first in textures}
    scene = document_scene(Document(analysis.document.path, data), Pyramids(), known=known)
    return Checked(
        choice, fits, image_errors, data, notes, scene, analysis.reference.compare(scene)
    )


def _misshapen_meshes(checked: Checked) -> set[int]:
    """Return the meshes whose shortfall their geometry may explain.

    Those are the ones with a fault in their outline, and any that fall short without kernels.
    """
    analysis = checked.choice.analysis
    views = analysis.reference.views
    owners = np.zeros(analysis.reference.region_count, int)
    owners[views.regions] = views.scene.owners
    meshes = set()
    for one in checked.shortfalls:
        if one.region == -1 or one.loss in (Loss.GRAIN, Loss.FLATNESS):
            continue
        for owner in (
            np.unique(owners).tolist() if one.region is None else [int(owners[one.region])]
        ):
            mesh = analysis.sharing.originals[owner]
            has_images = not checked.choice.kept.keys().isdisjoint(
                views.scene.meshes[owner].materials.tolist()
            )
            is_plain = mesh not in checked.fits and (not has_images or one.patch is not None)
            is_simplified = (
                mesh in analysis.overrides and analysis.overrides[mesh].viewing is not None
            )
            if not is_simplified and (is_plain or one.patch is not None and one.patch.is_outline):
                meshes.add(mesh)
    return meshes


def _face_drops(choice: Choice, by_region: Array) -> dict[int, Array]:
    """Return, for each mesh with kernels, the (F,) factors by which its errors must fall."""
    analysis = choice.analysis
    drops: dict[int, Array] = {}
    for mesh, viewing in analysis.reference.views.viewings.items():
        first = analysis.sharing.originals[mesh]
        if first in choice.sources:
            regions = (analysis.viewing(first) if first in analysis.overrides else viewing).regions
            assert regions is not None
            own = by_region[regions[choice.prepared[first].places[:, 0] // 3]]
            drops[first] = np.maximum(drops.get(first, 1), own)
    return drops


def _given_more(checked: Checked, report: Reporter) -> Checked:
    """Give more kernels, better images or finer geometry to what falls short, and check again."""
    analysis, found = checked.choice.analysis, checked.shortfalls
    count = analysis.reference.region_count
    choice = checked.choice.with_finer_geometry(_misshapen_meshes(checked), FINER_GEOMETRY)
    spots = {
        analysis.sharing.originals[mesh]: points
        for mesh, points in find_spots(found, checked.scene).items()
    }
    repairs = repairs_of(_face_drops(choice, region_drops(found, count)), spots)
    fits = repair(choice.still_valid(checked.choice, checked.fits), repairs)
    choice, fits = fit_choice(choice, fits, report)
    drops = region_drops(found, count, with_patches=True)
    image_errors = analysis.images.lowered(set(checked.choice.kept), checked.image_errors, drops)
    is_same = choice is checked.choice and all(fits[mesh] is checked.fits[mesh] for mesh in fits)
    if is_same and image_errors is checked.image_errors:
        return checked
    return _write_and_check(choice, fits, image_errors)


def convert_scene(analysis: Analysis, report: Reporter, cache: FitCache | None = None) -> Checked:
    """Return the file that passes the check, or the best that the request allows."""
    report("Preparing", 0)
    request = analysis.options.fit
    cache = cache if request.is_free else None
    first = first_choice(analysis)
    choice, fits = cache.recall(first) if cache else (first, {})
    choice, fits = fit_choice(choice, fits, report.part(0, FITTING_SHARE))
    report("Checking", FITTING_SHARE)
    checked = _write_and_check(choice, fits, None)
    for number in range(MOST_REPAIRS if request.is_free and not request.colour_only else 0):
        if not checked.shortfalls:
            break
        report(
            "Mending what falls short", FITTING_SHARE + (1 - FITTING_SHARE) * number / MOST_REPAIRS
        )
        following = _given_more(checked, Reporter())
        sizes = len(checked.data), len(following.data)
        if not is_worth_it(checked.shortfalls, following.shortfalls, *sizes):
            break
        checked = following
    if cache:
        cache.remember(first, checked.choice, checked.fits)
    return checked
