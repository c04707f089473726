"""Carry out a request on a surface: make the source field, run the pipeline, and report."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hktex.channels import BASIC, CHANNELS, Channels, Layout
from hktex.codec.container import Header
from hktex.codec.fingerprint import fingerprint
from hktex.errors import HKTexError
from hktex.fitting.devices.choice import choose_device, with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.options import FitOptions
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.quality.advice import advice
from hktex.fitting.quality.growth import LookCriterion
from hktex.fitting.quality.look import PixelProbes, Viewing, as_seen, verdict
from hktex.fitting.quality.search import reach_psnr
from hktex.fitting.quality.specks import find_specks
from hktex.fitting.source_field import ColourFunction, SourceField, checked_values
from hktex.progress import Reporter
from hktex.sources.model import SourceModel
from hktex.surface.mesh import Mesh
from hktex.texture import Report, Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.memory import memory_errors

# A fit that ends more than this many dB under its quality has not reached it.
SHORTFALL = 1.5
# The parts of a scene are compared by the error that this many kernels would leave on the whole.
USUAL_KERNELS = 20_000


def _checked_channels(given: Any) -> Channels:
    channels = tuple((str(name), int(width)) for name, width in given)
    has_wrong_width = any(
        width < 1 or name in BASIC and CHANNELS[name].width != width for name, width in channels
    )
    if has_wrong_width or len(dict(channels)) < len(channels):
        raise HKTexError(f"The channels {channels} repeat a name or have a wrong width.")
    return channels


def _checked_importance(importance: ArrayLike | None, mesh: Mesh) -> Array | None:
    if importance is None:
        return None
    weights = np.asarray(importance, float)
    if weights.shape != mesh.areas.shape or not ((weights > 0) & (weights < np.inf)).all():
        raise HKTexError(
            f"importance must hold {len(mesh.faces)} numbers above 0, one for each face."
        )
    return weights


def make_field(
    mesh: Mesh,
    colour: ColourFunction,
    channels: Channels | None = None,
    importance: ArrayLike | None = None,
) -> SourceField:
    """Check a caller's mesh and colour function, and return the field that they make."""
    if not isinstance(mesh, Mesh):
        raise HKTexError(f"The mesh must be a hktex.Mesh, not {type(mesh).__name__}.")
    if not callable(colour):
        raise HKTexError("colour must be a function of (faces, barycentrics).")
    width = checked_values(colour, *mesh.random_points(16, np.random.default_rng(0))).shape[1]
    unnamed = (("colour" if width == 3 else "values", width),)
    channels = _checked_channels(channels or getattr(colour, "channels", unnamed))
    layout = getattr(colour, "layout", None)
    if not isinstance(layout, Layout) or layout.channels != channels:
        layout = Layout(channels)
    field = SourceField.of(mesh, colour, layout)
    return replace(field, importance=_checked_importance(importance, mesh))


def with_report(texture: Texture, field: SourceField, device: Device, started: float) -> Texture:
    """Measure a texture against its field. `started` is a time of `time.perf_counter`."""
    figures = field.measure(texture.sample_all)
    texture.report = Report(
        psnr=figures.psnr[field.channels[0][0]],
        channel_psnr=figures.psnr,
        seconds=time.perf_counter() - started,
        device=device.name,
        notes=[*device.notes],
        normal_degrees=figures.normal_degrees,
    )
    return texture


def _report_look(
    texture: Texture, field: SourceField, probes: PixelProbes, criterion: LookCriterion | None
) -> None:
    def fitted(faces: Array, barycentrics: Array) -> Array:
        return field.layout.to_fitted(texture.sample_all(faces, barycentrics))

    report = texture.report
    report.look_psnr = psnr(probes.error_of(texture.sample_all))
    report.verdict = verdict(report.look_psnr)
    specks = find_specks(field, fitted, texture.kernels, probes.side, np.random.default_rng(2))
    report.worst_speck = specks.worst
    if criterion is not None:
        report.target_reached = report.look_psnr >= criterion.psnr - SHORTFALL
        if not report.target_reached:
            report.notes.append(
                f"That quality was not reached with {texture.kernels:,} kernels. Lift any limit on "
                "the size or the kernels, or keep the images."
            )


def detail(source: SourceModel, viewing: Viewing) -> float:
    """Estimate the squared error that a usual count of kernels would leave on a part of a scene."""
    groups, constants = source.survey()
    field = as_seen(make_field(source.mesh, source.sampler(groups)), constants, source.up, viewing)
    kernels = max(round(USUAL_KERNELS * viewing.area_share), 1)
    return PixelProbes(field, viewing).detail(kernels)


def assess(texture: Texture, source: SourceModel, viewing: Viewing) -> None:
    """Add to the report of any fit of `source` how close it looks."""
    field = make_field(source.mesh, source.sampler(tuple(dict(texture.channels))))
    field = as_seen(field, texture.header.constants, source.up, viewing)
    _report_look(texture, field, PixelProbes(field, viewing), None)


def fit_function(
    mesh: Mesh,
    colour: ColourFunction,
    constants: dict[str, list[float]],
    up: str,
    options: FitOptions,
    report: Reporter,
) -> Texture:
    """Fit kernels to a colour function. `constants` and `up` are stored for renderers."""
    started = time.perf_counter()
    field = make_field(mesh, colour, options.channels, options.importance)
    plan = options.resolve(field.width)
    field = replace(field, material_weight=plan.settings.points.material_weight)
    header = Header(options.model, 0, field.channels, fingerprint(mesh), constants=constants, up=up)
    header = replace(header, vectors=field.vectors, ranges=field.ranges)
    probes = None
    if options.quality is not None or options.viewing is not None:
        viewing = options.viewing or Viewing()
        field = as_seen(field, constants, up, viewing)
        probes = PixelProbes(field, viewing)
        if options.quality is not None:
            plan = plan.by_look(options.quality, probes, viewing, field.width)

    def fit_on(device: Device) -> Texture:
        pipeline = Pipeline.planned(field, header, plan, device, options.random_numbers())
        pipeline = pipeline.with_instancing()

        def attempt(count: int, part: Reporter) -> tuple[Texture, float]:
            texture = replace(pipeline, settings=plan.settings.sized(count)).fresh(part)
            return texture, with_report(texture, field, device, started).report.psnr or 0.0

        if options.target_psnr is None:
            return attempt(plan.settings.kernels, report)[0]
        texture = reach_psnr(attempt, options.target_psnr, plan.most_kernels, report)
        texture.report.note_target(options.target_psnr)
        return texture

    with memory_errors():
        texture = with_fallback(choose_device(options.device, options.model, plan.settings), fit_on)
    if probes is not None:
        _report_look(texture, field, probes, plan.criterion)
    texture.report.seconds = time.perf_counter() - started
    report("Done", 1, texture.report.psnr, texture.kernels)
    return texture


def fit_source(source: SourceModel, options: FitOptions, report: Reporter) -> Texture:
    """Fit a model's colour and the other inputs that vary."""
    groups, constants = source.survey()
    colour = source.sampler(groups[:1] if options.colour_only else groups)
    options = options.beside_mesh(source.mesh, with_normals=colour.layout.vectors > 0)
    if options.quality is not None:
        viewing = replace(options.viewing or Viewing(), source_bytes=source.source_bytes)
        options = replace(options, viewing=viewing)
    texture = fit_function(source.mesh, colour, constants, source.up, options, report)
    texture.report.notes += [*source.notes, *advice(source, texture)]
    return texture
