"""The public ways to fit a texture to a surface."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hktex.channels import BASIC, CHANNELS, Channels, Layout
from hktex.codec.container import VERSION, Header, pack_mesh
from hktex.codec.fingerprint import fingerprint
from hktex.errors import HKTexError
from hktex.fitting.advice import advice
from hktex.fitting.deinstancing import deinstanced
from hktex.fitting.devices.choice import choose_device, with_fallback
from hktex.fitting.devices.cpu import Device
from hktex.fitting.goal import ColourFunction, Goal, checked_values
from hktex.fitting.growth import Aim
from hktex.fitting.instancing import still_holds
from hktex.fitting.look import Pixels, Viewing, as_seen, level_named, verdict
from hktex.fitting.pipeline import Pipeline
from hktex.fitting.search import reach_psnr
from hktex.fitting.settings import Settings, make_settings
from hktex.fitting.specks import find_specks
from hktex.kernels.registry import model_class
from hktex.progress import Progress, Reporter
from hktex.sources.model import SourceModel
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.texture import Report, Texture
from hktex.utils.colour import psnr
from hktex.utils.memory import memory_errors

Callback = Callable[[Progress], object] | None
# The search for a PSNR stops here, unless a kernel count says otherwise.
MOST_KERNELS_SEARCHED = 50_000
# A fit by size or by look stops at these.
MOST_KERNELS, MOST_KERNELS_GROWN = 1_000_000, 500_000
EMPTY_FILE_BYTES = 250
REFIT_STEP_SHARE = 0.5
# In dB under a quality's aim.
SHORTFALL = 1.5
USUAL_KERNELS = 20_000


def _positive(name: str, value: Any) -> None:
    if value is not None and not (
        isinstance(value, int | float | np.number) and 0 < value < math.inf
    ):
        raise HKTexError(f"{name} must be a number above 0, not {value!r}.")


def random_numbers(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise HKTexError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    return np.random.default_rng(seed)


def choose_settings(
    model: str,
    preset: str,
    kernels: int | None,
    max_bytes: int | None,
    width: int,
    overrides: Mapping[str, Any] | None,
) -> Settings:
    """A preset's settings, with as many kernels as were asked for and the size has room for."""
    _positive("The size", max_bytes)
    settings = make_settings(
        model, preset, {**(overrides or {}), **({} if kernels is None else {"kernels": kernels})}
    )
    if max_bytes is None:
        return settings
    if max_bytes < EMPTY_FILE_BYTES + 50:
        raise HKTexError(
            f"No texture fits in {max_bytes} bytes. Allow {EMPTY_FILE_BYTES + 50} or more."
        )
    each = settings.kernel_bytes(width)
    # A kernel's address on the surface takes more bits when there are few.
    room = max(int((max_bytes - EMPTY_FILE_BYTES) / (each + 2000 / max_bytes**0.9)), 1)
    return settings.sized(min(room, MOST_KERNELS if kernels is None else kernels))


def _make_goal(
    mesh: Mesh, colour: ColourFunction, channels: Channels | None, importance: ArrayLike | None
) -> Goal:
    if not isinstance(mesh, Mesh):
        raise HKTexError(f"The mesh must be a hktex.Mesh, not {type(mesh).__name__}.")
    if not callable(colour):
        raise HKTexError("colour must be a function of (faces, barycentrics).")
    width = checked_values(colour, *mesh.random_points(16, np.random.default_rng(0))).shape[1]
    given: Any = channels or getattr(
        colour, "channels", (("colour" if width == 3 else "values", width),)
    )
    channels = tuple((str(name), int(size)) for name, size in given)
    if len(dict(channels)) < len(channels) or any(
        size < 1 or name in BASIC and CHANNELS[name].width != size for name, size in channels
    ):
        raise HKTexError(f"The channels {channels} repeat a name or have a wrong width.")
    weights = None if importance is None else np.asarray(importance, float)
    if weights is not None and not (
        weights.shape == mesh.areas.shape and ((weights > 0) & (weights < np.inf)).all()
    ):
        raise HKTexError(
            f"importance must hold {len(mesh.faces)} numbers above 0, one for each face."
        )
    layout = getattr(colour, "layout", None)
    layout = (
        layout if isinstance(layout, Layout) and layout.channels == channels else Layout(channels)
    )
    return replace(Goal.of(mesh, colour, layout), importance=weights)


def _reported(texture: Texture, goal: Goal, device: Device, started: float) -> Texture:
    figures = goal.measure(texture.sample_all)
    seconds = time.perf_counter() - started
    notes = [*device.notes]
    texture.report = Report(
        figures.psnr[goal.channels[0][0]], figures.psnr, seconds, device.name, notes
    )
    texture.report.normal_degrees = figures.normal_degrees
    return texture


def _note_look(texture: Texture, goal: Goal, pixels: Pixels, aim: Aim | None) -> None:
    report = texture.report
    report.look_psnr = psnr(pixels.error_of(texture.sample_all))
    report.verdict = verdict(report.look_psnr)
    report.worst_speck = find_specks(
        goal,
        lambda *points: goal.layout.to_fitted(texture.sample_all(*points)),
        texture.kernels,
        pixels.side,
        np.random.default_rng(2),
    ).worst
    if aim is not None:
        report.target_reached = report.look_psnr >= aim.psnr - SHORTFALL
        if not report.target_reached:
            report.notes.append(
                f"That quality was not reached with {texture.kernels:,} kernels. Lift any limit on "
                "the size or the kernels, or keep the images."
            )


def detail(source: SourceModel, viewing: Viewing) -> float:
    """The error that a usual count of kernels would leave, by which parts share a size."""
    groups, constants = source.survey()
    goal = as_seen(
        _make_goal(source.mesh, source.sampler(groups), None, None), constants, source.up, viewing
    )
    return Pixels(goal, viewing).detail(max(round(USUAL_KERNELS * viewing.area_share), 1))


def assess(texture: Texture, source: SourceModel, viewing: Viewing) -> None:
    """Add to the report of any fit of `source` how close it looks."""
    goal = _make_goal(source.mesh, source.sampler(tuple(dict(texture.channels))), None, None)
    goal = as_seen(goal, texture.header.constants, source.up, viewing)
    _note_look(texture, goal, Pixels(goal, viewing), None)


def fit(
    mesh: Mesh,
    colour: ColourFunction,
    kernels: int | None = None,
    model: str = "local",
    seed: int = 0,
    *,
    max_bytes: int | None = None,
    target_psnr: float | None = None,
    preset: str = "standard",
    device: str = "auto",
    progress: Callback = None,
    channels: Channels | None = None,
    importance: ArrayLike | None = None,
    settings: Mapping[str, Any] | None = None,
    constants: dict[str, list[float]] | None = None,
    up: str = "Z",
    quality: str | None = None,
    viewing: Viewing | None = None,
) -> Texture:
    """Fit kernels to `colour(faces, barycentrics)`, which returns (n, C) values in 0..1.

    `kernels` is an upper bound: 5,000 unless `quality`, `max_bytes` or `target_psnr` decide. The
    result's `report` has the figures. docs/python.md describes every argument.
    """
    started = time.perf_counter()
    report = Reporter(progress)
    goal = _make_goal(mesh, colour, channels, importance)
    _positive("The target PSNR", target_psnr)
    chosen = choose_settings(model, preset, kernels, max_bytes, goal.width, settings)
    goal = replace(goal, material_weight=chosen.points.material_weight)
    header = Header(model, 0, goal.channels, fingerprint(mesh), constants=constants or {}, up=up)
    header = replace(header, vectors=goal.vectors, ranges=goal.ranges)
    spend = kernels is None and target_psnr is None and quality is None
    pixels = aim = None
    if quality is not None or viewing is not None:
        viewing = viewing or Viewing()
        goal = as_seen(goal, header.constants, up, viewing)
        pixels = Pixels(goal, viewing)
        if quality is not None:
            if target_psnr is not None or model_class(model).has_basis:
                raise HKTexError("A quality works with the local model, and without a target PSNR.")
            most = MOST_KERNELS_GROWN if kernels is None and max_bytes is None else chosen.kernels
            aim = Aim.at(
                level_named(quality), pixels, viewing, most, chosen.kernel_bytes(goal.width)
            )
            chosen = chosen.sized(aim.estimate())
    most = MOST_KERNELS_SEARCHED if kernels is None and max_bytes is None else chosen.kernels

    def fit_on(processor: Device) -> Texture:
        rng = random_numbers(seed)
        whole = Pipeline(
            goal, Instancing.none(mesh), header, chosen, processor, rng, max_bytes, spend, aim
        )
        pipeline = whole.sharing()

        def attempt(count: int, part: Reporter) -> tuple[Texture, float]:
            texture = replace(pipeline, settings=chosen.sized(count)).fresh(part)
            return texture, _reported(texture, goal, processor, started).report.psnr or 0.0

        if target_psnr is None:
            return attempt(chosen.kernels, report)[0]
        texture = reach_psnr(attempt, target_psnr, most, report)
        texture.report.note_target(target_psnr)
        return texture

    with memory_errors():
        texture = with_fallback(choose_device(device, model, chosen), fit_on)
    if pixels is not None:
        _note_look(texture, goal, pixels, aim)
    texture.report.seconds = time.perf_counter() - started
    report("Done", 1, texture.report.psnr, texture.kernels)
    return texture


def room_beside_mesh(max_bytes: int | None, mesh: Mesh, with_normals: bool = False) -> int | None:
    """What a size limit leaves for the kernels when the file embeds its mesh."""
    if max_bytes is None:
        return None
    mesh_bytes = len(pack_mesh(mesh, with_normals))
    if mesh_bytes + EMPTY_FILE_BYTES > max_bytes:
        raise HKTexError(
            f"The mesh alone takes {mesh_bytes / 1000:.1f} KB. Allow a larger size, or leave "
            "it out."
        )
    return max_bytes - mesh_bytes


def fit_model(
    source: SourceModel, *, colour_only: bool = False, with_mesh: bool = False, **options: Any
) -> Texture:
    """Fit a model's colour and the other inputs that vary; `options` are those of `fit`.

    `with_mesh` keeps room under `max_bytes` for saving the mesh too.
    """
    groups, constants = source.survey()
    colour = source.sampler(groups[:1] if colour_only else groups)
    if with_mesh:
        with_normals = colour.layout.vectors > 0
        options["max_bytes"] = room_beside_mesh(options.get("max_bytes"), source.mesh, with_normals)
    if options.get("quality") is not None:
        options["viewing"] = replace(
            options.get("viewing") or Viewing(), source_bytes=source.source_bytes
        )
    texture = fit(source.mesh, colour, constants=constants, up=source.up, **options)
    texture.report.notes += [*source.notes, *advice(source, texture)]
    return texture


def refit(
    texture: Texture,
    colour: ColourFunction,
    *,
    painted: tuple[ArrayLike, ArrayLike] | None = None,
    kernels: int | None = None,
    seed: int = 0,
    preset: str = "standard",
    device: str = "auto",
    progress: Callback = None,
    importance: ArrayLike | None = None,
) -> Texture:
    """A short fit from the kernels of `texture`, which stays as it is, to a new `colour`.

    With `painted`, the faces and barycentrics of points that cover the change, only kernels near
    those points change. `kernels` raises the count.
    """
    started = time.perf_counter()
    report = Reporter(progress)
    goal = _make_goal(texture.mesh, colour, texture.channels, importance)
    chosen = choose_settings(texture.model, preset, kernels, None, goal.width, None)
    points = None if painted is None else texture.mesh.checked_points(*painted)
    was_shared = points is not None and texture.instancing.is_instanced(points[0]).any()
    if points is not None:
        texture, borders = deinstanced(texture, points[0])
        points = np.r_[points[0], borders[0]], np.r_[points[1], borders[1]]
    low, high = texture.layout.limits()
    least, most = replace(goal, vectors=texture.layout.vectors).layout.limits()
    fits_ranges = (low <= least).all() and (most <= high).all()
    ranges = texture.layout.ranges if fits_ranges else goal.ranges
    goal = replace(goal, vectors=texture.layout.vectors, ranges=ranges)
    goal = replace(goal, material_weight=chosen.points.material_weight)
    chosen = chosen.sized(max(texture.kernels, kernels or (0 if texture.kernels > 500 else 500)))
    goes_on = points is not None or fits_ranges and still_holds(texture.instancing, goal)
    if goes_on:
        chosen = chosen.changed(steps=int(chosen.optimiser.steps * REFIT_STEP_SHARE))
    # Kernels that stay keep their version, which decides how they are charted.
    header = texture.header if points is not None else replace(texture.header, version=VERSION)
    header = replace(header, ranges=ranges)
    instancing = texture.instancing if goes_on else Instancing.none(texture.mesh)

    def fit_on(processor: Device) -> Texture:
        rng = random_numbers(seed)
        pipeline = Pipeline(
            goal.on_prototypes(instancing), instancing, header, chosen, processor, rng
        )
        if points is not None:
            result = pipeline.retouched(texture, *points, report)
        elif goes_on:
            model = texture.kernel_model
            if header.version != texture.header.version:
                model = model.build(instancing, texture.base_colours.seams, header.recipe, report)
            result = pipeline.continued(model, texture.base_colours, texture.decoded(), report)
        else:
            result = pipeline.sharing().fresh(report)
        return _reported(result, goal, processor, started)

    with memory_errors():
        result = with_fallback(choose_device(device, texture.model, chosen), fit_on)
    if was_shared:
        result.report.notes.append(
            "The painted part shared its kernels with a copy of itself. It now has its own, "
            "so the file is larger."
        )
    report("Done", 1)
    return result
