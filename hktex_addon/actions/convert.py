"""Convert UV textures, and fit from views."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import bpy
import numpy as np

from ..common import Array, Caution, NeedsAppliedCopy, Refusal, about, evaluated, kilobytes, read
from ..export import checks, geometry, modifiers, views
from ..export.geometry import Triangles
from ..export.subdivision import cage_points
from ..nodes.plan import Plan
from ..nodes.search import find_surface, has_nodes
from ..preview import apply, comparison, families, store
from ..protocol import (
    RequestFields,
    ResultFields,
)
from ..runner import backend
from ..runner.jobs import Answer, Request, joint_request, part_of, run_job
from ..runner.process import Task, job_folder
from .options import Options
from .sources import choose_sources, materials_to_read, source_request
from .watch import Watched

Object: TypeAlias = bpy.types.Object


def check_target(obj: Object) -> None:
    """Refuse an object that could not take a texture's attributes and materials."""
    if reason := checks.obstacle(obj):
        raise Refusal(reason + ".")
    with about(obj.name):
        checks.check_mesh(obj)
        if not store.is_converted(obj) and (
            taken := [name for name in store.ATTRIBUTES if name in obj.data.attributes]
        ):
            raise Refusal(
                f'it has an attribute "{taken[0]}" that would be overwritten. Rename or delete it.'
            )


def check_takeover(obj: Object) -> None:
    """Refuse an object that could not take a texture which is not fitted to its materials."""
    check_target(obj)
    with about(obj.name):
        modifiers.check_modifiers(obj)
        used = set(geometry.polygon_slots(obj).tolist())
        for index, material in enumerate(families.originals(obj)):
            if index in used and has_nodes(material):
                find_surface(material)


def summary(name: str, answer: Answer) -> list[str]:
    fields = answer.fields
    quality = f", {fields['psnr']:.1f} dB" if fields["psnr"] else ""
    if degrees := fields.get("normal_degrees"):
        quality += f", normals within {degrees:.1f}°"
    if not fields["shader"]:
        fields["notes"].append(
            "The mesh is too dense for a per-pixel preview, so it shows the colour at its corners."
        )
    return [
        f'"{name}": {fields["kernels"]:,} kernels{quality}, {kilobytes(fields["bytes"])}'
        + (f". {fields['verdict']}" if fields.get("verdict") else ""),
        *fields["notes"],
    ]


class _Fit(NamedTuple):
    """A finished fit holds no part of the scene, which the user may delete while the next one runs."""

    watched: Watched
    triangles: Triangles
    answer: Answer
    plans: list[Plan | None]


class _Prepared(NamedTuple):
    watched: Watched
    triangles: Triangles
    request: Request
    plans: list[Plan | None]
    notes: list[str]


def _checked(watched: Watched, options: Options) -> list[str]:
    """Refuse what cannot be converted, before any work. Returns notes."""
    with about(watched.name):
        obj = watched.present()
    check_target(obj)
    with about(watched.name):
        notes = modifiers.check_modifiers(obj)
        choose_sources(obj, materials_to_read(obj), options.colour_only)
    return notes


def _with_earlier_kernels(request: Request, mesh: bpy.types.Mesh, options: Options) -> Request:
    """Add an edited mesh's kernels as the start, if the same is asked of them as before."""
    figures = store.info(mesh)
    arrays = store.earlier_arrays(mesh) if figures.get("options") == options.asked() else {}
    if not arrays:
        return request
    request.fields["earlier_psnr"] = figures.get("psnr")
    arrays["payload"] = np.frombuffer(store.payload(mesh), np.uint8)
    return Request(request.fields, request.arrays | arrays)


def placed(request: Request, obj: Object) -> Request:
    """Add an object's name, its place in the world, and its vertices as they are shown."""
    request.fields["name"] = obj.name
    arrays = {"matrix": np.array(obj.matrix_world)}
    posed = np.nan_to_num(read(evaluated(obj).data.vertices, "co", np.float32, 3))
    rest = request.arrays["vertices"]
    if posed.shape == rest.shape and not np.array_equal(posed, rest):
        arrays["posed_vertices"] = posed
    return request._replace(arrays=request.arrays | arrays)


def scene_request(requests: list[Request], options: Options) -> Request:
    """Return the job that fits some placed objects together."""
    shares_size = options.whole_selection and options.max_kb > 0 and len(requests) > 1
    request = joint_request(requests)
    request.fields["options"] = {"view": options.view.lower(), "shares_size": shares_size}
    return request


def _prepared(watched: Watched, notes: list[str], options: Options) -> Task[_Prepared]:
    with about(watched.name):
        obj = watched.unchanged()
        triangles = geometry.triangles(obj.data)
        points = yield from cage_points(obj, triangles)
        obj = watched.unchanged()
        chosen = choose_sources(obj, materials_to_read(obj), options.colour_only)
        if any(source and store.KEY in source.material for source in chosen.sources):
            notes.append(
                "It was fitted to its own kernels, as its original material no longer shows the same."
            )
        request = source_request(obj, triangles, points, chosen, options, options.for_backend())
    request = _with_earlier_kernels(request, obj.data, options)
    plans = [source and source.plan for source in chosen.sources]
    return _Prepared(watched, triangles, placed(request, obj), plans, notes + chosen.notes)


def _finished(prepared: _Prepared, answer: Answer, options: Options) -> _Fit:
    source_bytes = prepared.request.fields["source_bytes"]
    answer.fields["notes"] += prepared.notes
    answer.fields.update(ResultFields(source_bytes=source_bytes, colour_only=options.colour_only))
    answer.fields["options"] = options.asked()
    return _Fit(prepared.watched, prepared.triangles, answer, prepared.plans)


def _picture(obj: Object, materials: list[bpy.types.Material | None]) -> Array | None:
    try:
        return comparison.render(obj, materials)
    except (Refusal, RuntimeError):
        return None


def _difference(obj: Object, before: Array | None, fields: ResultFields) -> str | None:
    after = (
        None if before is None else _picture(obj, [slot.material for slot in obj.material_slots])
    )
    if before is None or after is None:
        return "Cycles could not render it, so before and after were not compared."
    if (psnr := comparison.unexplained(before, after, fields)) is None:
        return None
    text = (
        f"A small render differs from before by more than the fit explains ({psnr:.0f} dB). "
        "Compare Original and HKTex."
    )
    if names := ", ".join(f'"{modifier.name}"' for modifier in modifiers.in_use(obj)):
        return Caution.offering(
            f"{text} If its modifiers ({names}) are the cause, press Convert a Copy.", obj.name
        )
    return Caution(text)


def _attach(fit: _Fit, options: Options) -> list[str]:
    with about(fit.watched.name):
        obj = fit.watched.unchanged()
        materials = materials_to_read(obj)
        sources = choose_sources(obj, materials, options.colour_only).sources
        if [source and source.plan.cuts for source in sources] != [
            plan and plan.cuts for plan in fit.plans
        ]:
            raise Refusal(
                "its materials were rewired during the job, so nothing was applied. Start again."
            )
    fields = fit.answer.fields
    before = _picture(obj, materials)
    fields["retouched"] = bool(store.info(obj.data).get("retouched"))
    lines = summary(obj.name, fit.answer) + apply.attach(
        obj, fit.triangles, fit.answer, options.fast_cycles, sources
    )
    if note := _difference(obj, before, fields):
        fields["notes"].append(note)
        store.record(obj.data)["info"] = json.dumps(fields)
        lines.append(note)
    return lines


class _Skipped:
    """The objects that could not be converted are noted here, and the others go on."""

    def __init__(self) -> None:
        self._refusals: list[tuple[str, Refusal]] = []

    @contextmanager
    def catching(self, name: str) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            self._refusals.append((name, refusal))

    def as_refusal(self) -> Refusal:
        refusals = [refusal for _, refusal in self._refusals]
        offers_copy = any(isinstance(refusal, NeedsAppliedCopy) for refusal in refusals)
        kind = NeedsAppliedCopy if offers_copy else Refusal
        return kind("\n".join(map(str, refusals)))

    def as_cautions(self) -> list[str]:
        cautions: list[str] = []
        for name, refusal in self._refusals:
            copy_of = name if isinstance(refusal, NeedsAppliedCopy) else ""
            cautions.append(Caution.offering(f"Skipped {refusal}", copy_of))
        return cautions


def _fit(held: list[_Prepared], options: Options, skipped: _Skipped) -> Task[list[_Fit]]:
    """Fit all objects side by side, in one job."""
    request = scene_request([prepared.request for prepared in held], options)
    if len(held) == 1:
        with about(held[0].watched.name):
            answer = yield from held[0].watched.run("fit_scene", request)
    else:
        answer = yield from run_job("fit_scene", request, f"{len(held)} objects")
    fits = []
    for number, prepared in enumerate(held):
        with skipped.catching(prepared.watched.name), about(prepared.watched.name):
            fits.append(_finished(prepared, part_of(answer, number), options))
    return fits


def convert(objects: list[Object], options: Options) -> Task[list[str]]:
    """Convert the objects that can be, and name the others. Those that share a mesh go together."""
    backend.interpreter()
    skipped = _Skipped()
    accepted = []
    for obj in reversed({obj.data: obj for obj in reversed(objects)}.values()):
        with skipped.catching(obj.name):
            watched = Watched(obj)
            accepted.append((watched, _checked(watched, options)))
    held = []
    for watched, notes in accepted:
        with skipped.catching(watched.name):
            held.append((yield from _prepared(watched, notes, options)))
    fits = (yield from _fit(held, options, skipped)) if held else []

    lines = []
    for fit in fits:
        with skipped.catching(fit.watched.name):
            lines += _attach(fit, options)
    if not lines:
        raise skipped.as_refusal()
    return lines + skipped.as_cautions()


def _corrections(pictures: list[dict[str, Any]]) -> list[str]:
    most = max((entry.get("turned_degrees", 0) for entry in pictures), default=0)
    told = f"The fit corrected the cameras by up to {most:.2f}°. Blender's own are as they were."
    return [told] if most >= 0.005 else []


def fit_views(obj: Object, scene: bpy.types.Scene, options: Options) -> Task[list[str]]:
    check_takeover(obj)
    watched = Watched(obj)
    with about(obj.name):
        triangles = geometry.triangles(obj.data)
        arrays = {**triangles._asdict(), **views.posed(obj, triangles)}
        fields: RequestFields = {
            "options": options.for_backend("kernels", "max_bytes", "model", "quality"),
            "cameras": views.cameras(scene, arrays),
            "finish": views.finish(next(filter(None, families.originals(obj)), None)),
        }
        if options.lighting == "WORLD":
            with job_folder() as folder:
                arrays["light"] = views.world_light(scene.world, folder)
        has_lamps = any(other.type == "LIGHT" and not other.hide_render for other in scene.objects)
        answer = yield from watched.run("fit_views", Request(fields, arrays))
        if has_lamps and options.lighting == "WORLD":
            answer.fields["notes"].append(
                "Only the world lights the fit. The light of lamps stays in the colour."
            )
        lines = summary(watched.name, answer) + _corrections(answer.fields["pictures"])
        return lines + apply.attach(watched.unchanged(), triangles, answer, options.fast_cycles)
