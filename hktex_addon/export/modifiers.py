"""What an object's modifiers do to a texture, found by trying them on a copy."""

from typing import NamedTuple

import bpy
import numpy as np

from ..common import (
    Array,
    NeedsAppliedCopy,
    Refusal,
    evaluated,
    read,
    scratch_data,
    scratch_scene,
    stand_in,
)
from ..nodes.animation import can_move
from ..nodes.liveness import Circumstances
from .bevel_seams import parted
from .geometry import areas_of, corner_uvs, set_attribute, topology_hash, triangles

SUBDIVIDERS = {"SUBSURF", "MULTIRES"}
COPIERS = {"MIRROR", "ARRAY", "SCREW"}
# These move vertices and do nothing else.
DEFORMERS = {
    *("ARMATURE", "CAST", "CLOTH", "CORRECTIVE_SMOOTH", "CURVE", "DISPLACE", "HOOK", "LATTICE"),
    *("LAPLACIANDEFORM", "LAPLACIANSMOOTH", "MESH_CACHE", "MESH_DEFORM", "SHRINKWRAP", "SMOOTH"),
    *("SIMPLE_DEFORM", "SOFT_BODY", "SURFACE_DEFORM", "WARP", "WAVE"),
}
_HARMLESS = (
    SUBDIVIDERS | DEFORMERS | {"COLLISION", "PARTICLE_SYSTEM", "WEIGHTED_NORMAL", "NORMAL_EDIT"}
)
_ATTRIBUTE_WRITERS = {"NODES", "DATA_TRANSFER", "DYNAMIC_PAINT", "OCEAN"}
_FIELDS = {
    "FLOAT": ("value", 1),
    "FLOAT_VECTOR": ("vector", 3),
    "FLOAT_COLOR": ("color", 4),
    "BYTE_COLOR": ("color", 4),
}
_CORNER_MARK = "hktex_corner_mark"
_FACE_MARK = "hktex_face_mark"
_SEAM_MARK = "hktex_seam_mark"
SLIGHT_SLIDE = 0.004  # how far a texture may slide without a warning, in its own extent
GROSS_SLIDE = 0.04  # how far it may slide at all
SLIGHT_SHARE = 0.002  # the part of the surface from which a slight slide counts
GROSS_SHARE = 0.02  # the part from which a gross one does
COPY_ADVICE = "Press Convert a Copy, which applies the modifiers to the copy."


def in_use(obj: bpy.types.Object) -> list[bpy.types.Modifier]:
    return [
        modifier for modifier in obj.modifiers if modifier.show_render or modifier.show_viewport
    ]


def users_of(mesh: bpy.types.Mesh) -> list[bpy.types.Object]:
    return [other for other in bpy.data.objects if other.data == mesh]


def _only(copy: bpy.types.Object, names: list[str]) -> None:
    for modifier in copy.modifiers:
        modifier.show_viewport = modifier.name in names


def _coordinates(mesh: bpy.types.Mesh, names: list[str]) -> Array:
    """Return, as (maps, L, 2), those UV maps, with zeros for one that is gone."""
    layers = [mesh.uv_layers.get(name) for name in names]
    return np.array(
        [corner_uvs(layer) if layer else np.zeros((len(mesh.loops), 2)) for layer in layers]
    )


def _mark(mesh: bpy.types.Mesh, uvs: Array) -> None:
    """Store the UVs as the preview stores its points: in a plane of each polygon's own."""
    numbers = np.arange(len(mesh.polygons))
    shifts = np.repeat(_shifts(numbers), read(mesh.polygons, "loop_total", np.int32))
    for index, layer in enumerate(uvs):
        marks = np.column_stack([layer + shifts[:, None], np.ones(len(layer))])
        set_attribute(mesh, f"{_CORNER_MARK}{index}", "FLOAT_VECTOR", "CORNER", "vector", marks)
    set_attribute(mesh, _FACE_MARK, "FLOAT", "FACE", "value", numbers)
    colours = np.pad(parted(mesh, np.zeros((len(mesh.loops), 3))), ((0, 0), (0, 1)))
    set_attribute(mesh, _SEAM_MARK, "BYTE_COLOR", "CORNER", "color_srgb", colours)


def _shifts(polygons: Array) -> Array:
    return polygons * 0.6180339887 % 1 * 16


def _slides(
    plain: bpy.types.Mesh, marked: bpy.types.Mesh, base: bpy.types.Mesh, names: list[str]
) -> tuple[Array, Array]:
    """Return, for each evaluated triangle, how far kernels are from its UVs, and its share of the
    area.
    """
    found = triangles(marked)
    areas = areas_of(found.vertices[found.faces].astype(float))
    areas /= max(areas.sum(), 1e-60)
    marks = [marked.attributes.get(f"{_CORNER_MARK}{index}") for index in range(max(len(names), 1))]
    face_mark = marked.attributes.get(_FACE_MARK)
    is_whole = (
        face_mark
        and face_mark.domain == "FACE"
        and all(mark and mark.domain == "CORNER" for mark in marks)
    )
    if not is_whole or topology_hash(plain) != topology_hash(marked):
        return np.full(len(areas), np.inf), areas
    polygons = np.round(read(face_mark.data, "value", np.float32)).astype(int)[found.polygons]
    values = np.array([read(mark.data, "vector", np.float32, 3) for mark in marks])[
        :, found.corners
    ]
    shown = values[..., :2] - _shifts(polygons)[:, None, None]
    wanted = _coordinates(plain, names)[:, found.corners] if names else np.zeros(2)
    extents = (
        np.ptp(_coordinates(base, names), axis=1).max(1).clip(1e-6, 1) if names else np.ones(1)
    )
    slides = (np.abs(shown - wanted).mean(2).max(2) / extents[:, None]).max(0)
    slots = read(marked.polygons, "material_index", np.int32)[found.polygons]
    base_slots = read(base.polygons, "material_index", np.int32)[
        polygons.clip(0, len(base.polygons) - 1)
    ]
    materials = [
        [material and material.name for material in mesh.materials] or [None]
        for mesh in (marked, base)
    ]
    differs = np.array(materials[0]).take(slots, mode="clip") != np.array(materials[1]).take(
        base_slots, mode="clip"
    )
    return np.where(differs | (values[..., 2] < 0.99).any((0, 2)), np.inf, slides), areas


class Damage(NamedTuple):
    """This names the first modifiers after which a texture is slightly off, and after which it is
    lost.
    """

    slight: str = ""
    gross: str = ""


def _damage(obj: bpy.types.Object) -> Damage:
    suspects = [modifier.name for modifier in in_use(obj) if modifier.type not in _HARMLESS]
    if not suspects:
        return Damage()
    names = obj.data.uv_layers.keys()
    slight = ""
    with scratch_data() as made, scratch_scene(made) as scene:
        plain = stand_in(obj, scene, made)
        marked = stand_in(obj, scene, made)
        marked.data = obj.data.copy()
        made.append(marked.data)
        _mark(
            marked.data,
            _coordinates(obj.data, names) if names else np.zeros((1, len(obj.data.loops), 2)),
        )
        # Subdivision is read from the subdivided mesh itself.
        stack = [modifier.name for modifier in in_use(obj) if modifier.type not in SUBDIVIDERS]
        for name in suspects:
            for copy in (plain, marked):
                _only(copy, stack[: stack.index(name) + 1])
            slides, areas = _slides(evaluated(plain).data, evaluated(marked).data, obj.data, names)
            if areas @ (slides > GROSS_SLIDE) > GROSS_SHARE:
                return Damage(slight, name)
            if areas @ (slides > SLIGHT_SLIDE) > SLIGHT_SHARE:
                slight = slight or name
    return Damage(slight)


def check_modifiers(obj: bpy.types.Object) -> list[str]:
    """Refuse modifiers that the texture cannot pass, on any user of the mesh. Returns notes."""
    notes = []
    for user in sorted(users_of(obj.data), key=lambda other: other != obj):
        slight, gross = _damage(user)
        whose = "" if user == obj else f' of "{user.name}", which shares its mesh,'
        harm = (
            f'modifier "{gross}"{whose} changes faces, or shifts UVs or materials, '
            "so that kernels cannot follow."
        )
        if gross and user == obj:
            raise NeedsAppliedCopy(f"{harm} {COPY_ADVICE}")
        if gross:
            raise Refusal(
                f'{harm} Select "{user.name}", and use '
                "Object > Relations > Make Single User > Object & Data."
            )
        if slight:
            notes.append(
                f'The modifier "{slight}"{whose} shifts the texture a little '
                "on the faces that it changes. Convert a Copy follows it exactly."
            )
    return notes


def _attribute_values(mesh: bpy.types.Mesh) -> dict[str, Array]:
    return {
        attribute.name: read(
            attribute.data,
            _FIELDS[attribute.data_type][0],
            np.float32,
            _FIELDS[attribute.data_type][1],
        )
        for attribute in mesh.attributes
        if attribute.data_type in _FIELDS
    }


def _written(obj: bpy.types.Object, name: str) -> list[str]:
    """Return the attributes that one modifier adds or changes; "position" is one."""
    with scratch_data() as made, scratch_scene(made) as scene:
        copy = stand_in(obj, scene, made)
        _only(copy, [])
        before = _attribute_values(evaluated(copy).data)
        _only(copy, [name])
        result = evaluated(copy).data
        after = _attribute_values(result)
        added = [key for key in result.attributes.keys() if key not in obj.data.attributes]  # noqa: SIM118
    return added + [key for key in before if not np.array_equal(before[key], after.get(key, ()))]


def circumstances_of(obj: bpy.types.Object) -> Circumstances:
    users = users_of(obj.data)
    attributes: dict[str, str] = {}
    copied = bent = ""
    for user, modifier in [(other, used) for other in users for used in in_use(other)]:
        written = _written(user, modifier.name) if modifier.type in _ATTRIBUTE_WRITERS else []
        attributes |= dict.fromkeys(written, modifier.name)
        if modifier.type in COPIERS:
            copied = f'the modifier "{modifier.name}" repeats the mesh elsewhere'
        elif modifier.type in DEFORMERS or "position" in written:
            bent = f'the modifier "{modifier.name}" moves those'
    bent = copied or bent or ("its shape keys move those" if obj.data.shape_keys else "")
    moved = (
        "the mesh is in several places"
        if len(users) > 1
        else "the object is animated"
        if can_move(obj)
        else ""
    )
    return Circumstances(
        obj.data, {"generated": copied, "object": bent, "world": bent or moved}, attributes
    )
