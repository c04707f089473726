"""Fit some meshes as they are, without a file around them: plan the views, fit, and check."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hktex.errors import HKTexError
from hktex.fitting.carrying import Earlier
from hktex.fitting.checking import check_and_repair
from hktex.fitting.options import FitOptions
from hktex.fitting.scene_fit import Finished, fit_in_turns, fit_to_look
from hktex.fitting.surface_fit import SurfaceFit, appearance_of
from hktex.look.appearances import Appearance
from hktex.look.check import Reference
from hktex.look.scene import scene_of
from hktex.look.viewing import Viewing
from hktex.look.views import Views
from hktex.progress import Reporter
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.arrays import Array

FITTING_SHARE = 0.85  # of the work; the rest is the check


class PlacedModel(NamedTuple):
    """One object of a scene, and what is asked of it."""

    source: SourceModel
    options: FitOptions
    name: str = ""
    matrix: Array = np.eye(4)
    posed: Array | None = None  # (V, 3) its vertices as they are shown
    earlier: Earlier | None = None  # its kernels from before an edit


def _as_viewed(options: FitOptions, planned: Viewing) -> FitOptions:
    """Return a request with the planned viewing, under whatever the caller has stated of it."""
    given = options.viewing or Viewing()
    has_diagonal = given.diagonal is not None or options.pixels is not None
    viewing = replace(
        given,
        diagonal=planned.diagonal if has_diagonal else None,
        face_weights=planned.face_weights if given.face_weights is None else given.face_weights,
        zooms=planned.zooms,
        regions=planned.regions,
    )
    return replace(options, viewing=viewing)


def fit_alone(
    appearance: Appearance,
    up: str,
    options: FitOptions,
    plan: Callable[[FitOptions], SurfaceFit],
    report: Reporter,
) -> Texture:
    """Fit one mesh that shows `appearance`. A fit for a view is checked against that."""
    diagonal = (options.viewing and options.viewing.diagonal) or 0
    report("Preparing", 0)
    reference = Reference(
        Views(scene_of({0: appearance}, up), options.view_pixels, "outside", diagonal)
    )
    fit = plan(_as_viewed(options, reference.views.viewings[0]))
    if options.is_free:
        finished = fit_to_look({0: fit}, report.part(0, FITTING_SHARE))
    else:
        finished = {0: Finished(fit.run(report.part(0, FITTING_SHARE)))}
    texture = check_and_repair(finished, reference, options, report.part(FITTING_SHARE, 1))[0]
    report("Done", 1, texture.report.psnr, texture.kernels)
    return texture


def fit_source(source: SourceModel, options: FitOptions, report: Reporter) -> Texture:
    """Fit one model's materials."""
    if not options.has_view:
        return SurfaceFit.of_source(source, options).run(report)
    pyramids = Pyramids()
    appearance = appearance_of(source, pyramids)
    return fit_alone(
        appearance,
        source.up,
        options,
        lambda one: SurfaceFit.of_source(source, one, pyramids),
        report,
    )


def _reference(models: dict[int, PlacedModel], view: str, pyramids: Pyramids) -> Reference:
    first = next(iter(models.values()))
    scene = scene_of(
        {key: appearance_of(one.source, pyramids) for key, one in models.items()},
        first.source.up,
        {key: one.name for key, one in models.items()},
        {key: one.matrix for key, one in models.items()},
        {key: one.posed for key, one in models.items() if one.posed is not None},
    )
    corners = scene.poses[0].vertices.reshape(-1, 3, 3)
    extents = [np.ptp(corners[scene.owners == key], axis=(0, 1)) for key in models]
    # Objects that lie far apart are not looked at together.
    diagonal = min(np.linalg.norm(np.ptp(corners, axis=(0, 1))), np.linalg.norm(extents))
    return Reference(Views(scene, first.options.view_pixels, view, float(diagonal)))


def fit_together(
    models: dict[int, PlacedModel], view: str, shares_size: bool, report: Reporter
) -> dict[int, Texture | HKTexError]:
    """Fit the objects of a scene to one look, or with `shares_size` within one size.

    An object that cannot be fitted gets its error, and costs only itself.
    """
    pyramids = Pyramids()
    report("Preparing", 0)
    reference = _reference(models, view, pyramids)
    options = next(iter(models.values())).options
    requests = {}
    for key, viewing in reference.views.viewings.items():
        request = models[key].options
        viewing = replace(viewing, most_kernels=(request.viewing or Viewing()).most_kernels)
        # A lone object with a quality alone may be seen from any distance.
        if len(models) == 1 and request.pixels is None:
            viewing = replace(viewing, diagonal=None)
        requests[key] = (
            replace(request, viewing=viewing) if request.has_view or shares_size else request
        )

    fitting = report.part(0, FITTING_SHARE)
    finished: dict[int, Finished] = {}
    errors: dict[int, HKTexError] = {}
    growing = {}
    if shares_size:
        sources = {key: model.source for key, model in models.items()}
        finished = fit_in_turns(
            sources, requests, replace(options, kernels=None), pyramids, fitting
        )
    for number, (key, model) in enumerate({} if shares_size else models.items()):
        part = fitting.part(number / len(models), (number + 1) / len(models))
        try:
            fit = SurfaceFit.of_source(model.source, requests[key], pyramids)
            texture = None if model.earlier is None else fit.refit_after_edit(model.earlier, part)
            if texture is None and options.is_free:
                growing[key] = fit
            else:
                finished[key] = Finished(texture or fit.run(part))
        except HKTexError as error:
            errors[key] = error
    finished |= fit_to_look(growing, fitting)
    return {
        **check_and_repair(finished, reference, options, report.part(FITTING_SHARE, 1)),
        **errors,
    }
