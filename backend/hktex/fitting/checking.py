"""Check fitted textures against their sources, and give more to those that fall short."""

from dataclasses import replace
from typing import Any

import numpy as np

from hktex.fitting.options import FitOptions
from hktex.fitting.scene_fit import Finished, Repair, repair
from hktex.look.appearances import FieldAppearance
from hktex.look.check import Comparison, Reference
from hktex.look.scene import Scene
from hktex.look.verdict import Shortfall, shortfalls, verdict
from hktex.look.viewing import diagonal_of
from hktex.look.views import Views
from hktex.progress import Reporter
from hktex.texture import Texture
from hktex.utils.arrays import Array, groups_of
from hktex.utils.colour import psnr

MOST_REPAIRS = 3
REPAIR_NOISE = 0.6  # dB under its target from which a whole picture is given more
MOST_DROP = 9.0  # dB that one repair asks for
LEAST_GAIN = 0.2  # dB by which a repair must lessen the shortfalls, or it is undone
# And so many more if it doubles the size, which is half of what twice the kernels usually gain.
DOUBLING_GAIN = 1.5
CHEAP_BYTES = 10_000  # so many more are worth any gain


def region_drops(found: list[Shortfall], count: int, with_patches: bool = False) -> Array:
    """Return the (R,) factors by which the regions' squared errors must fall."""
    decibels = np.zeros(count)
    for one in found:
        if one.region != -1 and (with_patches or one.patch is None):
            rows = slice(None) if one.region is None else one.region
            decibels[rows] = np.maximum(
                decibels[rows], max(one.decibels, 2 * (one.patch is not None))
            )
    return 10 ** (np.minimum(decibels, MOST_DROP) / 10)


def find_spots(found: list[Shortfall], result: Scene) -> dict[int, tuple[Array, Array]]:
    """Return, by mesh of the result, the points at which patches have found a fault."""
    pictures = [one.patch.points for one in found if one.patch is not None]
    triangles = np.concatenate([np.zeros(0, int), *(one.triangles for one in pictures)])
    barycentrics = np.concatenate([np.zeros((0, 3)), *(one.barycentrics for one in pictures)])
    return {
        key: (result.faces[triangles[rows]], barycentrics[rows])
        for key, rows in groups_of(result.owners[triangles])
    }


def repairs_of(drops: dict[Any, Array], spots: dict[Any, tuple[Array, Array]]) -> dict[Any, Repair]:
    """Return a repair for each mesh that has a spot, or (F,) drops above 1."""
    none = np.zeros(0, int), np.zeros((0, 3))
    return {
        key: Repair(own, spots.get(key, none))
        for key, own in drops.items()
        if own.max() > 1 or key in spots
    }


def total_shortfall(found: list[Shortfall]) -> float:
    """Return the sum, in dB, of the worst shortfall of each kind in each region."""
    worst = {(one.loss, one.region): one.decibels for one in reversed(found)}
    return sum(decibels + LEAST_GAIN for decibels in worst.values())


def is_worth_it(
    before: list[Shortfall], after: list[Shortfall], old_bytes: int, new_bytes: int
) -> bool:
    """Return whether a repair has gained enough for the bytes that it has added."""
    gain = total_shortfall(before) - total_shortfall(after)
    if new_bytes < old_bytes + CHEAP_BYTES:
        return gain > 0 or len(after) < len(before)
    return bool(gain >= LEAST_GAIN + DOUBLING_GAIN * np.log2(new_bytes / old_bytes))


def with_textures(scene: Scene, textures: dict[int, Texture]) -> Scene:
    """Return a scene in which these meshes show textures in place of their own appearance."""
    meshes = {
        key: mesh._replace(appearance=FieldAppearance.of(textures[key]))
        if key in textures
        else mesh
        for key, mesh in scene.meshes.items()
    }
    changed = replace(scene, meshes=meshes)
    # The triangles are the same, so their hierarchies serve again.
    vars(changed)["casters"] = scene.casters
    return changed


def report_look(
    texture: Texture,
    mesh: int | None,
    reference: Reference,
    comparison: Comparison,
    margin: float | None,
) -> None:
    """Put what the check has measured of one mesh, or of the whole, into its texture's report.

    `margin` is that of the quality which was asked for, if any.
    """
    views, measures = reference.views, comparison.regions
    report = texture.report
    report.pixels = views.pixels
    if mesh is not None and len(views.scene.meshes) > 1:
        viewing = views.viewings[mesh]
        assert viewing.regions is not None and viewing.diagonal is not None
        is_own = np.isin(np.arange(reference.region_count), viewing.regions)
        pixels = measures.pixels * is_own
        weights = pixels / max(pixels.sum(), 1)
        comparison = Comparison(
            psnr=psnr(float(weights @ measures.errors)),
            target=0,  # its regions are held to theirs
            regions=measures._replace(pixels=pixels),
            patches=[one for one in comparison.patches if one.region >= 0 and is_own[one.region]],
        )
        report.look = float(weights @ measures.targets) or None
        report.pixels = max(round(views.pixels * diagonal_of(texture.mesh) / viewing.diagonal), 1)
    else:
        report.look = comparison.target
    is_seen = bool(comparison.regions.pixels.any())
    report.look_psnr = comparison.psnr if is_seen else None
    report.verdict = verdict(views, comparison, report.pixels)
    report.worst_speck = max((patch.speck for patch in comparison.patches), default=0.0)
    if margin is not None:
        report.target_reached = not shortfalls(comparison, margin)


def _bytes_of(finished: dict[int, Finished]) -> int:
    return sum(len(one.texture.to_bytes()) for one in finished.values())


def check_and_repair(
    finished: dict[int, Finished],
    reference: Reference,
    options: FitOptions,
    report: Reporter,
) -> dict[int, Texture]:
    """Return the textures of a scene's meshes once they pass the check, or can gain no more."""

    def compare(fits: dict[int, Finished]) -> tuple[Comparison, list[Shortfall], Scene]:
        textures = {key: one.texture for key, one in fits.items()}
        scene = with_textures(reference.views.scene, textures)
        comparison = reference.compare(scene)
        return comparison, shortfalls(comparison, options.margin, REPAIR_NOISE), scene

    report("Checking", 0)
    comparison, found, scene = compare(finished)
    for number in range(MOST_REPAIRS if options.is_free and not options.colour_only else 0):
        by_region = region_drops(found, reference.region_count)
        drops = {key: by_region[reference.views.viewings[key].regions] for key in finished}
        if not (repairs := repairs_of(drops, find_spots(found, scene))):
            break
        report("Mending what falls short", number / MOST_REPAIRS)
        repaired = repair(finished, repairs)
        outcome = compare(repaired)
        if not is_worth_it(found, outcome[1], _bytes_of(finished), _bytes_of(repaired)):
            break
        finished, (comparison, found, scene) = repaired, outcome
    margin = None if options.quality is None else options.margin
    for key, one in finished.items():
        report_look(one.texture, key, reference, comparison, margin)
        if one.texture.report.target_reached is False and not options.is_free:
            one.texture.report.notes.insert(
                0,
                f"That quality was not reached with {one.texture.kernels:,} kernels. Lift any limit "
                "on the size or the kernels, or keep the images.",
            )
    return {key: one.texture for key, one in finished.items()}


def check_transfer(texture: Texture, sources: Scene, shown: Scene, options: FitOptions) -> None:
    """Judge a transfer against its dense sources, outlines and all.

    `shown` is the light mesh with the texture, where it lies on them.
    """
    reference = Reference(Views(sources, options.view_pixels, "outside"))
    report_look(texture, None, reference, reference.compare(shown), None)
