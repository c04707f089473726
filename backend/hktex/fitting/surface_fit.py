"""Carry out a request on a surface: make the source field, run the pipeline, and report."""

import sys
import time
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hktex.channels import BASIC, CHANNELS, Channels, Layout
from hktex.codec.container import Header
from hktex.codec.fingerprint import fingerprint
from hktex.errors import HKTexError
from hktex.fitting.carrying import Earlier, can_be_carried, carried, relisted_texture
from hktex.fitting.devices.choice import choose_device, with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.options import EMPTY_FILE_BYTES, USUAL_KERNELS, FitOptions
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.quality.advice import advice
from hktex.fitting.quality.search import reach_psnr
from hktex.look.appearances import Appearance, FieldAppearance, ImageAppearance
from hktex.look.estimate import PixelProbes
from hktex.look.settings import LOOK
from hktex.look.source_field import ColourFunction, SourceField, checked_values
from hktex.look.targets import USUAL_PIXELS
from hktex.look.viewing import Viewing, as_seen, diagonal_of
from hktex.progress import Reporter
from hktex.sources.mipmaps import MipFilter, Pyramids
from hktex.sources.model import SourceModel
from hktex.sources.overlaid import SubdividedModel
from hktex.sources.sampler import Sampler
from hktex.surface.mesh import Mesh
from hktex.texture import Report, Texture
from hktex.utils.accelerators import FAISS_ADVICE
from hktex.utils.arrays import Array
from hktex.utils.memory import memory_errors

# Each mending after an edit costs bits and dB. From these on, the mesh is fitted afresh.
MOST_GROWTH = 1.8  # times the usual bytes of a kernel
MOST_MENDING_LOSS = 3.0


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


def with_report(
    texture: Texture, field: SourceField, device: Device, started: float, share: float = 1
) -> Texture:
    """Measure a texture against its field. `started` is a time of `time.perf_counter`."""
    figures = field.measure(texture.sample_all, share=share)
    texture.report = Report(
        psnr=figures.psnr[field.channels[0][0]],
        channel_psnr=figures.psnr,
        seconds=time.perf_counter() - started,
        device=device.name,
        notes=[*device.notes],
        normal_degrees=figures.normal_degrees,
    )
    return texture


class SurfaceFit:
    """A surface fit takes one mesh from its request to its report."""

    def __init__(
        self,
        mesh: Mesh,
        colour: ColourFunction,
        constants: dict[str, list[float]],
        up: str,
        options: FitOptions,
        coarse: ColourFunction | None = None,
    ) -> None:
        """Plan a fit. `coarse` is the colour as one sample a pixel shows it, if that is known."""
        self._started = time.perf_counter()
        self._options = options
        self.source: SourceModel | None = None
        field = make_field(mesh, colour, options.channels, options.importance)
        self.face_count = len(mesh.faces)
        self.plan = options.resolve(field.width)
        field = replace(field, material_weight=self.plan.settings.points.material_weight)
        header = Header(options.model, 0, field.channels, fingerprint(mesh))
        self._header = replace(
            header, constants=constants, up=up, vectors=field.vectors, ranges=field.ranges
        )
        self.probes = None
        if options.has_view:
            viewing = options.viewing or Viewing()
            if options.pixels is not None and viewing.diagonal is None:
                viewing = replace(viewing, diagonal=diagonal_of(mesh))
            field = as_seen(field, constants, up, viewing)
            self.probes = PixelProbes(field, viewing, options.view_pixels)
            if coarse is not None:
                self.probes.measure_aliasing(coarse)
            if options.quality is not None:
                self.plan = self.plan.by_look(options.quality, self.probes, viewing, field.width)
        self._field = field

    @staticmethod
    def of_source(
        source: SourceModel, options: FitOptions, pyramids: Pyramids | None = None
    ) -> "SurfaceFit":
        """Plan a fit of a model's colour, and of the other inputs that vary."""
        groups, constants = source.survey((options.viewing or Viewing()).area_share)
        groups = groups[:1] if options.colour_only else groups
        coarse = None
        if options.has_view:
            viewing = options.viewing or Viewing()
            viewing = replace(viewing, source_bytes=viewing.source_bytes or source.source_bytes)
            options = replace(options, viewing=viewing)
            colour, coarse = _as_pixels_show(source, groups, options, pyramids or Pyramids())
        else:
            colour = source.sampler(groups)
        options = options.beside_mesh(source.mesh, with_normals=colour.layout.vectors > 0)
        fit = SurfaceFit(source.mesh, colour, constants, source.up, options, coarse)
        fit.source = source
        return fit

    def choose_device(self) -> Device:
        return choose_device(self._options.device, self._options.model, self.plan.settings)

    def pipeline(self, device: Device) -> Pipeline:
        """Return the fit's pipeline, with the faces that share kernels chosen."""
        rng = self._options.random_numbers()
        return Pipeline.planned(self._field, self._header, self.plan, device, rng).with_instancing()

    def add_report(self, texture: Texture, device: Device) -> None:
        """Measure a texture on its surface, and note what the user should know."""
        share = (self._options.viewing or Viewing()).area_share
        with_report(texture, self._field, device, self._started, share)
        self._add_notes(texture)

    def _add_notes(self, texture: Texture) -> None:
        if texture.model == "spectral" and sys.platform != "darwin" and not find_spec("faiss"):
            texture.report.notes.append(FAISS_ADVICE)
        if self.source is not None:
            texture.report.notes += [
                *self.source.notes,
                *advice(self.source, texture, self._options.has_view),
            ]

    def adopt(self, earlier: Texture, places: Array) -> Texture | None:
        """Return kernels of the same triangles in another order, if they can be carried over.

        `places` holds each corner, (F, 3), as 3 x face + corner of their own mesh.
        """
        if not can_be_carried(earlier, self._field):
            return None
        texture = relisted_texture(earlier, self._field.mesh, places)
        texture.header = replace(texture.header, up=self._header.up)
        self.add_report(texture, Device())
        return texture

    def refit_after_edit(self, earlier: Earlier, report: Reporter) -> Texture | None:
        """Fit only what an edit has changed. Return None where a fresh fit would serve better."""
        report("Carrying the kernels over", 0)
        start = carried(earlier, self._field, self.plan.settings)
        if start is None or start.texture.kernels > self.plan.most_kernels:
            return None
        old = start.texture
        low, high = old.layout.limits()
        least, most = self._field.layout.limits()
        if (least < low).any() or (most > high).any():
            return None
        field = replace(self._field, ranges=old.layout.ranges)
        settings = replace(self.plan.settings, by_look=False).sized(old.kernels)
        header = replace(old.header, constants=self._header.constants)

        def fit_on(device: Device) -> Texture:
            rng = self._options.random_numbers()
            pipeline = Pipeline(field, old.instancing, header, settings, device, rng)
            texture = pipeline.retouched(old, *start.changed, report, self.plan.most_kernels)
            return with_report(texture, field, device, self._started)

        with memory_errors():
            texture = with_fallback(self.choose_device(), fit_on)
        self._add_notes(texture)
        most_bytes = MOST_GROWTH * texture.kernels * settings.kernel_bytes(field.width)
        is_large = len(texture.to_bytes()) > (self.plan.max_bytes or most_bytes + EMPTY_FILE_BYTES)
        wanted = (
            self._options.target_psnr or min(earlier.psnr or 0, LOOK.same_psnr) - MOST_MENDING_LOSS
        )
        is_short = texture.report.target_reached is False or (texture.report.psnr or 0) < wanted
        return None if is_large or is_short else texture

    def run(self, report: Reporter) -> Texture:
        """Fit this mesh alone."""
        target_psnr = self._options.target_psnr
        settings = self.plan.settings

        def fit_on(device: Device) -> Texture:
            pipeline = self.pipeline(device)

            def attempt(count: int, part: Reporter) -> tuple[Texture, float]:
                texture = replace(pipeline, settings=settings.sized(count)).fresh(part)
                self.add_report(texture, device)
                return texture, texture.report.psnr or 0.0

            if target_psnr is None:
                return attempt(settings.kernels, report)[0]
            texture = reach_psnr(attempt, target_psnr, self.plan.most_kernels, report)
            texture.report.note_target(target_psnr)
            return texture

        with memory_errors():
            texture = with_fallback(self.choose_device(), fit_on)
        texture.report.seconds = time.perf_counter() - self._started
        report("Done", 1, texture.report.psnr, texture.kernels)
        return texture


def _as_pixels_show(
    source: SourceModel, groups: tuple[str, ...], options: FitOptions, pyramids: Pyramids
) -> tuple[Sampler, Sampler]:
    """Return the source as a supersampled view shows it, and as one sample a pixel does."""
    viewing = options.viewing or Viewing()
    side = viewing.pixel_side(source.mesh, options.view_pixels)
    fine = MipFilter(LOOK.texel_pixels * side, pyramids, viewing.decodes_first, viewing.zooms)
    coarse = replace(fine, length=LOOK.one_sample_texels * side)
    return source.sampler(groups, fine), source.sampler(groups, coarse)


def detail(source: SourceModel, options: FitOptions, pyramids: Pyramids | None = None) -> float:
    """Estimate the squared error that a usual count of kernels would leave on a part of a scene."""
    viewing = options.viewing or Viewing()
    fit = SurfaceFit.of_source(source, FitOptions(viewing=viewing, pixels=options.pixels), pyramids)
    assert fit.probes is not None
    return fit.probes.detail(max(round(USUAL_KERNELS * viewing.area_share), 1))


def appearance_of(source: SourceModel, pyramids: Pyramids) -> Appearance:
    """Return what a model shows in Cycles."""
    if not isinstance(source, SubdividedModel):
        return ImageAppearance(source, pyramids, decodes_first=False)
    groups, constants = source.survey()
    side = diagonal_of(source.mesh) / USUAL_PIXELS
    sampler = source.sampler(groups, MipFilter(side / 2, pyramids))
    return FieldAppearance(source.mesh, sampler, sampler.channels, constants)
