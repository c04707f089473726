"""Add a converted mesh's stored kernels to what the glTF add-on writes."""

from importlib import import_module
from typing import Any

import bpy
import numpy as np

from ..channels import CHANNELS, channel_of_output
from ..common import Array, Refusal
from ..export import geometry
from ..nodes.search import Place, find_surface, is_kernel_node, origin
from ..preview import families, store
from ..runner.jobs import Request, run_job
from ..ui.driver import finish, status
from . import EXTENSION

UNSIGNED_INT = 5125


def _io(name: str) -> Any:
    """Return a module of the glTF add-on, whose names lost their prefix in Blender 4.3."""
    package, _, module = name.partition(".")
    prefix = "gltf2_io_" if bpy.app.version < (4, 3) and "gltf2" not in module else ""
    return import_module(f"io_scene_gltf2.io.{package}.{prefix}{module}")


def _extend(holder: Any, members: dict[str, Any]) -> None:
    extension = _io("com.gltf2_io_extensions").Extension(EXTENSION, members, required=False)
    holder.extensions = {**(holder.extensions or {}), EXTENSION: extension}


def shown_channels(
    material: bpy.types.Material | None, group: bpy.types.NodeTree
) -> dict[str, float]:
    """Return the channels that feed the shader directly, and the factor on each."""
    if material is None or material.get(store.KEY, {}).get("role") != families.PREVIEW:
        return {}
    surface = find_surface(material)
    shown = dict[str, float]()
    for name, place in surface.inputs().items():
        source = origin(place)
        if (
            source.socket.is_output
            and is_kernel_node(source.node)
            and source.node.node_tree == group
        ):
            channel = channel_of_output(source.socket.name)
            shown |= {name: 1.0} if channel and channel.name == name else {}
    if "emission" in shown:
        strength = Place(surface.shader.inputs[CHANNELS["emission"].needs], surface.groups)
        shown["emission"] = float(origin(strength).socket.default_value)
    if shown and "Occlusion" in group.interface.items_tree:
        shown["occlusion"] = 1.0
    # An unlit material mixes its alpha in behind the shader.
    if shown and "Alpha" in group.interface.items_tree and surface.is_unlit:
        shown["alpha"] = 1.0
    return shown


def _exported_corners(primitive: Any) -> Array:
    def values(accessor: Any, kind: Any) -> Array:
        return np.frombuffer(accessor.buffer_view.data, kind)

    kind = {5121: np.uint8, 5123: np.uint16, UNSIGNED_INT: np.uint32}[
        int(primitive.indices.component_type)
    ]
    return (
        values(primitive.attributes["POSITION"], np.float32)
        .reshape(-1, 3)[values(primitive.indices, kind)]
        .reshape(-1, 3, 3)
    )


def _order_accessor(order: Array) -> Any:
    members = dict.fromkeys(
        ("byte_offset", "extensions", "extras", "max", "min", "name", "normalized", "sparse")
    )
    data = _io("exp.binary_data").BinaryData(order.astype("<u4").tobytes())
    return _io("com.gltf2_io").Accessor(
        buffer_view=data, component_type=UNSIGNED_INT, count=len(order), type="SCALAR", **members
    )


def add_kernels(
    gltf_mesh: Any, exported: bpy.types.Mesh, obj: bpy.types.Object, settings: dict[str, Any]
) -> None:
    mesh = obj.data
    slots = [slot.material for slot in obj.material_slots]
    shown = [shown_channels(material, store.record(mesh).get("group")) for material in slots]
    if not any(shown) or not store.is_intact(mesh):
        raise Refusal(
            "its faces have changed since the fit, or its kernels feed the shader through other nodes"
        )
    if settings.get("gltf_draco_mesh_compression"):
        raise Refusal("Draco compression reorders its faces")
    fitted = store.fitted_triangles(mesh)
    present = geometry.triangles(exported)
    if not np.array_equal(fitted.faces, present.faces):
        raise Refusal("its applied modifiers, or moved vertices, give it other triangles")
    # The exporter writes one primitive for each slot in use.
    face_slots = geometry.polygon_slots(obj, exported)[present.polygons]
    order = np.argsort(face_slots, kind="stable")
    (used, counts) = np.unique(face_slots, return_counts=True)
    primitives = [primitive for primitive in gltf_mesh.primitives if primitive.mode in (None, 4)]
    corners = [_exported_corners(primitive) for primitive in primitives]
    if list(map(len, corners)) != counts.tolist():
        raise Refusal("the exporter has not split its faces by material")
    rest = fitted.vertices[fitted.faces[order]]
    payload = store.payload(mesh)
    if not np.array_equal(
        np.concatenate(corners), rest[..., [0, 2, 1]] * [1, 1, -1] if settings["gltf_yup"] else rest
    ):
        payload = finish(run_job("embed", Request({}, fitted._asdict(), payload), obj.name)).payload
    members = {"bufferView": _io("exp.binary_data").BinaryData(payload)}
    _extend(
        gltf_mesh,
        members | ({"faces": _order_accessor(order)} if (np.diff(order) != 1).any() else {}),
    )
    for primitive, slot in zip(primitives, used, strict=True):
        if shown[slot]:
            _extend(primitive, {"channels": shown[slot]})


class glTF2ExportUserExtension:
    def gather_mesh_hook(
        self, gltf_mesh: Any, exported: bpy.types.Mesh, obj: bpy.types.Object | None, *others: Any
    ) -> None:
        settings = others[-1]
        if obj is None:
            # A mesh with its modifiers applied is known only by their list, or its vertex groups.
            owners = [part.id_data for part in others[:2] if hasattr(part, "id_data")]
            owners += [other for other in bpy.data.objects if other.data == exported.original]
            obj = next(iter(owners), None)
        obj = obj and obj.original
        if obj is None or not store.is_converted(obj) or families.shown(obj) != families.PREVIEW:
            return
        try:
            add_kernels(gltf_mesh, exported, obj, settings)
        except Refusal as refusal:
            status.message = (
                f'"{obj.name}" was exported without its kernels: {str(refusal).rstrip(".")}.'
            )
            settings["log"].warning(status.message, popup=True)
