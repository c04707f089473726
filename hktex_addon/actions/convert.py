"""Convert UV textures, and fit from views."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import bpy

from ..common import Refusal, about, kilobytes
from ..export import checks, geometry, views
from ..export.geometry import Triangles
from ..export.materials import SourceReader
from ..node_search import find_surface, has_nodes
from ..preview import apply, display, families, store
from ..protocol import (
    RequestFields,
    ResultFields,
)
from ..runner import backend
from ..runner.jobs import Answer, Request, job_folder
from ..runner.process import Task
from .watch import Watched

Object: TypeAlias = bpy.types.Object


@dataclass(frozen=True)
class Options:
    """A fit as the panel describes it. A limit of 0 is not set."""

    kernels: int = 0
    max_kb: float = 0
    target_psnr: float = 0
    model: str = "LOCAL"
    preset: str = "STANDARD"
    seed: int = 0
    colour_only: bool = False
    detail_group: str = ""
    bake_resolution: int = 2048
    fast_cycles: bool = False
    lighting: str = "WORLD"

    def for_backend(self, *names: str) -> dict[str, Any]:
        everything = {
            "kernels": self.kernels or None,
            "max_bytes": int(self.max_kb * 1000) or None,
            "target_psnr": self.target_psnr or None,
            "model": self.model.lower(),
            "colour_only": self.colour_only,
        }
        chosen = {name: everything[name] for name in names or everything}
        return {
            **chosen,
            "preset": self.preset.lower(),
            "seed": self.seed,
            "device": backend.device(),
        }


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
        used = set(geometry.polygon_slots(obj).tolist())
        for index, material in enumerate(families.originals(obj)):
            if index in used and has_nodes(material):
                find_surface(material)


def source_request(
    obj: Object, triangles: Triangles, options: Options, fields: dict[str, Any]
) -> tuple[Request, list[str]]:
    """A job that holds what the object's original materials show, and notes about it."""
    if store.is_converted(obj) and (reason := display.view_obstacle(obj, families.ORIGINAL)):
        raise Refusal(reason + ", so there is no source to fit.")
    materials = families.originals(obj)
    if not any(
        materials[index] for index in set(geometry.polygon_slots(obj).tolist()) if materials
    ):
        raise Refusal("it has no material, so there is nothing to convert. Give it one.")
    reader = SourceReader(obj, triangles)
    described = reader.describe(materials, options.colour_only, options.bake_resolution)
    arrays = {**triangles._asdict(), **reader.arrays}
    if options.detail_group:
        arrays["importance"] = geometry.face_importance(obj, options.detail_group, triangles.faces)
    return Request(
        {"options": fields, "materials": described, "source_bytes": reader.source_bytes}, arrays
    ), reader.notes


def summary(name: str, answer: Answer) -> list[str]:
    fields = answer.fields
    quality = f", {fields['psnr']:.1f} dB" if fields["psnr"] else ""
    if not fields["shader"]:
        fields["notes"].append(
            "The mesh is too dense for a per-pixel preview, so it shows the colour at its corners."
        )
    return [
        f'"{name}": {fields["kernels"]:,} kernels{quality}, {kilobytes(fields["bytes"])}',
        *fields["notes"],
    ]


def convert(objects: list[Object], options: Options) -> Task[list[str]]:
    """Convert all the objects, or none. Those that share a mesh are converted once."""
    backend.interpreter()
    objects = list({obj.data: obj for obj in reversed(objects)}.values())[::-1]
    for obj in objects:
        check_target(obj)
    jobs = []
    for obj in objects:
        with about(obj.name):
            triangles = geometry.triangles(obj.data)
            jobs.append(
                (
                    Watched(obj),
                    triangles,
                    *source_request(obj, triangles, options, options.for_backend()),
                )
            )
    answers = []
    for watched, _, request, notes in jobs:
        with about(watched.name):
            answers.append((yield from watched.run("fit", request)))
        answers[-1].fields["notes"] += notes
        answers[-1].fields.update(
            ResultFields(
                source_bytes=request.fields["source_bytes"], colour_only=options.colour_only
            )
        )
    for watched, *_ in jobs:
        with about(watched.name):
            watched.unchanged()
    lines = []
    for (watched, triangles, *_), answer in zip(jobs, answers, strict=True):
        lines += summary(watched.name, answer)
        lines += apply.attach(watched.unchanged(), triangles, answer, options.fast_cycles)
    return lines


def fit_views(obj: Object, scene: bpy.types.Scene, options: Options) -> Task[list[str]]:
    check_target(obj)
    watched = Watched(obj)
    with about(obj.name):
        triangles = geometry.triangles(obj.data)
        arrays = {**triangles._asdict(), **views.posed(obj, triangles)}
        fields: RequestFields = {
            "options": options.for_backend("kernels", "max_bytes", "model"),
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
        lines = summary(watched.name, answer)
        return lines + apply.attach(
            watched.unchanged(), triangles, answer, options.fast_cycles, standalone=True
        )
