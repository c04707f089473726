"""Fit the look of some objects on another, which needs no UVs and no cage."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import bpy
import numpy as np

from ..channels import CHANNELS
from ..common import (
    Array,
    NeedsAppliedCopy,
    Refusal,
    about,
    evaluated,
    evaluated_mesh,
    read,
    scratch_data,
    scratch_scene,
    stand_for,
    stand_in,
)
from ..export import checks, geometry, modifiers
from ..export.geometry import Triangles
from ..export.materials import Source
from ..export.subdivision import cage_points, shown_mesh
from ..nodes.graph import Graph
from ..nodes.plan import make_plan, takeover_plan
from ..nodes.search import Place, find_surface, has_nodes, is_fed, origin
from ..preview import apply, store
from ..preview.materials import copy_of
from ..protocol import LayerFields
from ..runner import backend
from ..runner.jobs import Request, joint_request
from ..runner.process import Task
from .convert import check_target, convert, summary
from .flat_materials import FlatMaterials
from .options import Options
from .sources import choose_sources, materials_to_read, source_request
from .watch import Watched

Object: TypeAlias = bpy.types.Object
Material: TypeAlias = bpy.types.Material


class _Donor(NamedTuple):
    """A donor is one source, as it was read."""

    request: Request
    sources: list[Source | None]  # by slot; None where it had no material of its own
    notes: list[str]
    glowing: list[dict[str, LayerFields]]  # its layers, with each emission's strength multiplied in


def _plain_material(mesh: bpy.types.Mesh, made: list[bpy.types.ID]) -> Material:
    """Return what a sculpt without a material shows: its paint, if it has any."""
    material = copy_of(None, "HKTex paint")
    made.append(material)
    if attribute := mesh.color_attributes.active_color:
        graph = Graph(material.node_tree)
        paint = graph.node("VertexColor", layer_name=attribute.name)
        graph.put(paint.outputs["Color"], find_surface(material).inputs()["colour"].socket)
    return material


def _as_rendered(obj: Object, skipped: Collection[str], made: list[bpy.types.ID]) -> Object:
    """Return a scratch object of the mesh that a render shows, without the `skipped` modifiers."""
    materials = materials_to_read(obj)
    with scratch_data() as staging, scratch_scene(staging) as scene:
        scratch = stand_in(obj, scene, staging)
        for slot, material in zip(scratch.material_slots, materials, strict=True):
            slot.link = "OBJECT"
            slot.material = material
        for modifier in scratch.modifiers:
            modifier.show_viewport &= modifier.name not in skipped
            if modifier.type in modifiers.SUBDIVIDERS:
                modifier.levels = modifier.render_levels
        mesh = evaluated_mesh(scratch, obj.data)
    rendered = bpy.data.objects.new("HKTex source", mesh)
    made += [rendered, mesh]
    rendered.matrix_world = obj.matrix_world
    mesh.pop(store.KEY, None)
    if not mesh.polygons:
        raise Refusal("it has no faces to take a look from.")
    if not mesh.materials:
        mesh.materials.append(None)
    return rendered


def _can_be_lent(rendered: Object, material: Material | None) -> bool:
    """Return whether kernels can take a material's one shader as it is, without flattening."""
    if not has_nodes(material):
        return True
    try:
        surface = find_surface(material)
    except Refusal:
        return True
    shader, displacement = (
        Place(surface.output.inputs[name]) for name in ("Surface", "Displacement")
    )
    is_whole = surface.shader.type == "BSDF_PRINCIPLED" or surface.is_unlit
    is_whole &= origin(shader).node == surface.shader and not is_fed(displacement)
    strength = surface.shader.inputs.get("Emission Strength")
    is_whole &= strength is None or not strength.is_linked
    return is_whole and not make_plan(material, modifiers.circumstances_of(rendered)).live


def _read(
    obj: Object,
    target: Object,
    skipped: Collection[str],
    options: Options,
    flat: FlatMaterials | None,
) -> _Donor:
    """Read a source. Without `flat`, nodes that kernels cannot hold stay live in its materials."""
    with about(obj.name), scratch_data() as made:
        rendered = _as_rendered(obj, skipped, made)
        stand_for(rendered, obj)
        own = list(rendered.data.materials)
        for index, material in enumerate(own):
            if material is None:
                rendered.data.materials[index] = _plain_material(rendered.data, made)
            elif flat is not None and not _can_be_lent(rendered, material):
                rendered.data.materials[index] = flat.of(rendered, material)
                own[index] = None
        materials = list(rendered.data.materials)
        chosen = choose_sources(rendered, materials, options.colour_only, flat is not None)
        triangles = geometry.triangles(rendered.data)
        plain = replace(options, detail_group="")
        request = source_request(rendered, triangles, None, chosen, plain, {})
        glowing = copy.deepcopy(request.fields["materials"])
        fold_glow_in(chosen.sources, glowing)
    for name in ("corners", "polygons"):
        del request.arrays[name]
    request.fields["name"] = obj.name
    request.arrays["matrix"] = np.array(target.matrix_world.inverted_safe() @ obj.matrix_world)
    sources = [material and source for material, source in zip(own, chosen.sources, strict=True)]
    return _Donor(request, sources, chosen.notes, glowing)


def _posed(obj: Object, triangles: Triangles) -> dict[str, Array]:
    """Return the target's triangles where its shape keys and deforming modifiers put them."""
    with scratch_data() as made, scratch_scene(made) as scene:
        scratch = stand_in(obj, scene, made)
        for modifier in scratch.modifiers:
            modifier.show_viewport &= modifier.type in modifiers.DEFORMERS
        vertices = read(evaluated(scratch).data.vertices, "co", np.float32, 3)
    if np.array_equal(vertices, triangles.vertices):
        return {}
    posed = geometry.with_corners(obj.data, vertices, triangles.corners)
    names = "vertices", "faces", "shading_normals"
    return {f"posed_{name}": getattr(posed, name) for name in names}


def _target_request(
    obj: Object, triangles: Triangles, points: Array | None, options: Options
) -> Request:
    with scratch_data() as made:
        arrays = shown_mesh(obj, obj.data, triangles, points, made).arrays
    if options.detail_group:
        arrays["importance"] = geometry.face_importance(obj, options.detail_group, triangles.faces)
    return Request({"options": options.for_backend()}, arrays)


def _with_normals(source: Source, channels: Collection[str]) -> Source:
    """Return a source whose shader also takes the normals that hold the dense mesh's shape."""
    if not has_nodes(source.material):
        return source
    surface = find_surface(source.material)
    free = [name for name, place in surface.inputs().items() if not is_fed(place)]
    names: list[str] = [
        name for name in ("normal", "coat_normal") if name in channels and name in free
    ]
    cuts = source.plan.cuts | takeover_plan(surface, names).cuts
    return source._replace(plan=replace(source.plan, cuts=cuts))


def _lent_materials(
    donors: list[_Donor], target: Object, has_same_slots: bool
) -> list[Source | None]:
    """Return, by slot of the target, the source whose material it gets; or none, for a new one."""
    count = max(len(target.material_slots), 1)
    used = [
        donor.sources[slot]
        for donor in donors
        for slot in np.unique(donor.request.arrays["face_materials"])
    ]
    if not all(source and has_nodes(source.material) and not source.is_left_out for source in used):
        return []
    if has_same_slots:
        return donors[0].sources
    is_one = len({source.material for source in used if source}) == 1
    return [used[0]] * count if is_one else []


def fold_glow_in(sources: list[Source | None], materials: list[dict[str, LayerFields]]) -> None:
    """Multiply each emission by its strength, for a material that will not have that strength."""
    for source, layers in zip(sources, materials, strict=True):
        if source and has_nodes(source.material) and "emission" in layers:
            glow = find_surface(source.material).inputs()["emission"]
            strength = origin(glow.sibling(CHANNELS["emission"].needs)).socket
            factor = 1.0 if strength.is_output else strength.default_value
            layers["emission"]["factor"] = [factor * one for one in layers["emission"]["factor"]]


def transfer(
    objects: list[Object],
    target: Object,
    options: Options,
    skipped: Collection[str] = (),
    has_same_slots: bool = False,
    is_at_rest: bool = False,
    reach: float = 0,
) -> Task[list[str]]:
    """Fit the look of `objects`, as they are without their `skipped` modifiers, on `target`.

    With `is_at_rest`, the target lies on them as it is before its own modifiers. `reach` is how far
    from it they may lie in the world, or 0 to measure that.
    """
    backend.interpreter()
    check_target(target)
    watched = Watched(target)
    others = [Watched(obj) for obj in objects]
    with about(target.name):
        modifiers.check_modifiers(target)
        copiers = [one.name for one in modifiers.in_use(target) if one.type in modifiers.COPIERS]
        if copiers and not is_at_rest:
            raise NeedsAppliedCopy(
                f'its modifier "{copiers[0]}" would repeat one part of the look.'
            )
        if any(obj.data == target.data for obj in objects):
            raise Refusal("it shares its mesh with a source. Give it a lighter mesh of its own.")
        triangles = geometry.triangles(target.data)
        points = None if is_at_rest else (yield from cage_points(target, triangles))
        target = watched.unchanged()
        request = _target_request(target, triangles, points, options)
        request.fields["reach"] = reach / abs(target.matrix_world.median_scale or 1) or None
        if points is None and not is_at_rest:
            request.arrays.update(_posed(target, triangles))
    with scratch_data() as made:
        flat = FlatMaterials(made)
        # A copy of the source keeps its slots, and so whatever is live in their materials.
        flattener = None if has_same_slots else flat
        donors = [_read(other.present(), target, skipped, options, flattener) for other in others]
    sources = _lent_materials(donors, target, has_same_slots)
    notes = [*flat.notes, *(note for donor in donors for note in donor.notes)]
    if not sources:
        for donor in donors:
            donor.request.fields["materials"] = donor.glowing
    with about(watched.name):
        whole = joint_request([request, *(donor.request for donor in donors)])
        answer = yield from watched.run("transfer", whole)
        target = watched.unchanged()
    for other in others:
        # Its materials are about to be copied.
        with about(other.name):
            other.unchanged()
    channels = answer.fields["channels"]
    if not sources and any(name.startswith("extra") or name == "height" for name in channels):
        notes.append("Its new material shows only the inputs of a Principled BSDF.")
    answer.fields["notes"] += notes
    answer.fields["verdict"] = flat.verdict(answer.fields["verdict"])
    answer.fields["options"] = options.asked()
    sources = [source and _with_normals(source, channels) for source in sources]
    attached = apply.attach(
        target, triangles, answer, options.fast_cycles, sources, is_transfer=True
    )
    return summary(target.name, answer) + attached


def was_remeshed(obj: Object) -> bool:
    """Return whether an object's faces have lost its kernels, which can be transferred back."""
    if checks.obstacle(obj) or "fitted_faces" not in obj.data.get(store.KEY, {}):
        return False
    return store.has_lost_its_place(obj.data)


def transfer_own_kernels(obj: Object, options: Options) -> Task[list[str]]:
    """Fit a remeshed object to the kernels that it had, on the triangles that they were on."""
    check_target(obj)
    watched = Watched(obj)
    with about(obj.name):
        modifiers.check_modifiers(obj)
        triangles = geometry.triangles(obj.data)
        request = _target_request(obj, triangles, None, options)
        kept = store.kept_triangles(obj.data)
        request.arrays.update(stored_vertices=kept["vertices"], stored_faces=kept["faces"])
        whole = joint_request([request])._replace(payload=store.payload(obj.data))
        answer = yield from watched.run("transfer", whole)
        obj = watched.unchanged()
    answer.fields["notes"].append(
        "It was remeshed, so its look was transferred from its old faces."
    )
    answer.fields["options"] = options.asked()
    attached = apply.attach(obj, triangles, answer, options.fast_cycles, is_transfer=True)
    return summary(obj.name, answer) + attached


def convert_or_transfer(objects: list[Object], options: Options) -> Task[list[str]]:
    """Convert objects. Those that were remeshed since an earlier fit take their look from that."""
    by_mesh = {obj.data: obj for obj in objects if was_remeshed(obj)}
    remeshed = [Watched(obj) for obj in by_mesh.values()]
    others = [obj for obj in objects if obj.data not in by_mesh]
    lines = (yield from convert(others, options)) if others else []
    for watched in remeshed:
        lines += yield from transfer_own_kernels(watched.present(), options)
    return lines
