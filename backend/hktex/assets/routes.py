"""Take a scene by the routes that a request allows, and keep the best result."""

from dataclasses import replace

from hktex.assets.analysis import Analysis, simplified, with_images_only
from hktex.assets.cache import FitCache
from hktex.assets.converter import Checked, convert_scene
from hktex.look.settings import LOOK
from hktex.progress import Reporter

PREPARING_SHARE = 0.25  # of a route's work, for simplifying or baking
FIRST_SHARE = 0.6  # of the work, for the first of several routes
# Draco hardly ever needs less for a triangle, so a heavy mesh need not be converted to lose.
LEAST_TRIANGLE_BYTES = 1.0
# New images and their UVs cannot win against kernels that take fewer bytes than this.
LEAST_IMAGE_BYTES = 30_000
PLAIN = "the file is a plain one"
NEW_IMAGES = "new ones are smaller than its kernels"


def _with_images(analysis: Analysis, reason: str, report: Reporter) -> Checked:
    baked = with_images_only(analysis, reason, report.part(0, PREPARING_SHARE))
    return convert_scene(baked, report.part(PREPARING_SHARE, 1))


def _convert(analysis: Analysis, report: Reporter, cache: FitCache | None) -> Checked:
    if analysis.options.plain:
        return _with_images(analysis, PLAIN, report)
    return convert_scene(analysis, report, cache)


def _missing(checked: Checked) -> float:
    """Return by how many dB the whole picture is under its target."""
    comparison, margin = checked.comparison, checked.choice.analysis.options.fit.margin
    return max(comparison.target + margin - comparison.psnr, 0)


def _better(best: Checked, other: Checked) -> Checked:
    """Return the smaller of two results that look alike, and else the one that looks better."""
    lead = _missing(best) - _missing(other)
    is_smaller = len(other.data) < len(best.data)
    return other if lead > LOOK.noise or is_smaller and lead > -LOOK.noise else best


def _simplified_or_not(source: Analysis, report: Reporter, cache: FitCache | None) -> Checked:
    options, first = source.options, report.part(0, FIRST_SHARE)
    light = simplified(source, first.part(0, PREPARING_SHARE))
    best = _convert(light, first.part(PREPARING_SHARE, 1), cache)
    was_simplified = any(one.viewing is not None for one in light.overrides.values())
    if not was_simplified or not options.fit.is_free:
        return best
    middle = (1 + FIRST_SHARE) / 2
    kernel_bytes = sum(len(texture.to_bytes()) for texture in best.textures.values())
    if options.images != "never" and kernel_bytes > LEAST_IMAGE_BYTES:
        best = _better(best, _with_images(light, NEW_IMAGES, report.part(FIRST_SHARE, middle)))
    triangles = sum(len(one.materials) for one in source.reference.views.scene.meshes.values())
    may_lose = LEAST_TRIANGLE_BYTES * triangles < len(best.data) or _missing(best) > LOOK.noise
    # A count is a wish for a light mesh, whatever its file takes.
    if options.simplify is not True or not may_lose:
        return best
    note = "It was not simplified, as that would give a larger file or a worse look."
    return _better(best, _convert(replace(source, notes=[note]), report.part(middle, 1), cache))


def convert_by_best_route(analysis: Analysis, report: Reporter, cache: FitCache | None) -> Checked:
    route = _simplified_or_not if analysis.options.simplify else _convert
    return route(analysis, report, cache)
