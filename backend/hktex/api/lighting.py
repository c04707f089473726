"""Convert a scene together with its baked light."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from hktex.api.converting import ANALYSIS_SHARE, Conversion, convert_document, describe
from hktex.assets.analysis import Analysis, analyse
from hktex.assets.assembly import write_glb
from hktex.assets.cache import FitCache
from hktex.assets.converter import Checked
from hktex.assets.light.bake import LightBake
from hktex.assets.light.emission import with_emitted_light
from hktex.assets.light.fitting import fit_light, light_models, with_light_verdict
from hktex.assets.options import ConvertOptions
from hktex.assets.overrides import MeshOverride
from hktex.assets.routes import convert_by_best_route
from hktex.gltf.document import Document
from hktex.progress import Reporter
from hktex.utils.protocol import SAME

LIGHT_SHARE = 0.5  # of the work
PLAIN_TEXELS = 3  # times the view's pixels: the side of all a plain file's lit images together


def _with_fallback_light(analysis: Analysis, bake: LightBake) -> Analysis:
    """Return an analysis that knows the mean light of each mesh's copies."""
    by_mesh = defaultdict(list)
    for node in bake.uvs:
        mesh = analysis.document.entry("nodes", node)["mesh"]
        by_mesh[analysis.sharing.originals[mesh]].append(bake.near_corners(node))
    return replace(analysis, fallback_light={mesh: np.mean(by_mesh[mesh], 0) for mesh in by_mesh})


def _with_light_kernels(checked: Checked, bake: LightBake, report: Reporter) -> Conversion:
    lighting = fit_light(checked.choice, bake, report)
    data, _ = write_glb(checked.choice, checked.textures, checked.image_errors, lighting)
    result = describe(checked._replace(data=data))
    result.verdict = with_light_verdict(result.verdict, lighting, checked.choice)
    kernels = sum(texture.kernels for texture in lighting.textures.values())
    result.notes.append(
        f"Its light takes {(len(data) - len(checked.data)) / 1000:.1f} KB, in {kernels:,} kernels."
    )
    return result


def _with_light_in_images(checked: Checked, bake: LightBake, report: Reporter) -> Conversion:
    analysis = checked.choice.analysis
    lights = {node: one.sampler() for node, one in light_models(checked.choice, bake).items()}
    unlit = Document(analysis.document.path, checked.data)
    side = PLAIN_TEXELS * analysis.options.fit.view_pixels
    data = with_emitted_light(unlit, lights, bake.probes(), bake.root["knee"], side)
    result = convert_document(Document(unlit.path, data), analysis.options, report)
    if not (first := describe(checked).verdict).startswith(SAME):
        result.verdict = first
    return result


def convert_with_light(
    document: Document,
    request: ConvertOptions,
    report: Reporter,
    overrides: dict[int, MeshOverride],
    cache: FitCache,
    bake: LightBake,
) -> Conversion:
    """Convert the document for which a bake was planned."""
    request = replace(request, view="inside" if bake.plan.is_inside else "outside")
    analysis = analyse(document, request, overrides, report.part(0, ANALYSIS_SHARE))
    if not request.plain:
        analysis = _with_fallback_light(analysis, bake)
    checked = convert_by_best_route(analysis, report.part(ANALYSIS_SHARE, 1 - LIGHT_SHARE), cache)
    add_light = _with_light_in_images if request.plain else _with_light_kernels
    return add_light(checked, bake, report.part(1 - LIGHT_SHARE, 1))
