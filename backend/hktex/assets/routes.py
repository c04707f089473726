"""Take a scene by the routes that a request allows, and keep the best result."""

from hktex.assets.analysis import Analysis, simplified, with_images_only
from hktex.assets.cache import FitCache
from hktex.assets.converter import Checked, convert_scene
from hktex.progress import Reporter

PREPARING_SHARE = 0.3  # of the work, for simplifying or baking
PLAIN = "the file is a plain one"


def convert_by_best_route(analysis: Analysis, report: Reporter, cache: FitCache | None) -> Checked:
    options = analysis.options
    if options.simplify:
        analysis = simplified(analysis, report.part(0, PREPARING_SHARE / 2))
    if options.plain:
        analysis = with_images_only(
            analysis, PLAIN, report.part(PREPARING_SHARE / 2, PREPARING_SHARE)
        )
    start = PREPARING_SHARE if options.simplify or options.plain else 0
    return convert_scene(analysis, report.part(start, 1), cache)
