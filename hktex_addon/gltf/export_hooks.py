"""Add a converted mesh's stored kernels to what the glTF add-on writes."""

from importlib import import_module
from typing import Any

import bpy
import numpy as np

from ..common import Array, Refusal
from ..export import geometry
from ..preview import fallback, families, store, wiring
from ..preview.shown import shown_channels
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


def _is_preview(material: bpy.types.Material | None) -> bool:
    tag = material.original.get(store.KEY, {}) if material else {}
    return bool(tag.get("role") == families.PREVIEW)


class glTF2ExportUserExtension:
    def __init__(self) -> None:
        self._warnings: list[str] = []
        originals = (obj.get(store.STANDS_FOR) for obj in bpy.data.objects)
        self._hidden_originals = {obj for obj in originals if obj and obj.hide_render}

    def _warn(self, text: str, settings: Any) -> None:
        if text not in self._warnings:
            self._warnings.append(text)
            status.end("\n".join(self._warnings), failed=False)
            settings["log"].warning(text, popup=True)

    def gather_node_hook(self, gltf_node: Any, obj: Any, settings: Any) -> None:
        """Say so when an original that Convert a Copy has hidden goes out beside its copy."""
        if not isinstance(obj, bpy.types.Object) or gltf_node.mesh is None:
            return
        if obj.original in self._hidden_originals:
            self._warn(
                f'"{obj.name}" is the hidden original of a converted copy, and was exported too, '
                "without kernels. Use Export Small GLB, or limit the export to visible objects.",
                settings,
            )

    def gather_material_hook(self, gltf_material: Any, material: Any, settings: Any) -> None:
        """Keep the alpha mode where only the kernels still have the alpha."""
        name = getattr(material, "name", gltf_material.name)
        preview = bpy.data.materials.get(name) or bpy.data.materials.get(gltf_material.name)
        if not _is_preview(preview):
            return
        groups = [node.node_tree for node in wiring.kernel_nodes(preview)]
        has_alpha = any("alpha" in shown_channels(preview, group) for group in groups)
        if has_alpha and gltf_material.alpha_mode in (None, "OPAQUE"):
            gltf_material.alpha_mode = "MASK" if preview.get(fallback.CUT_OUT) else "BLEND"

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
        if obj is None or not store.is_converted(obj):
            if any(map(_is_preview, exported.materials)):
                self._warn(
                    f'Instances of "{exported.name}" were exported without their kernels. '
                    "Use Export Small GLB.",
                    settings,
                )
            return
        if families.shown(obj) == families.BAKED:
            return
        try:
            if families.shown(obj) != families.PREVIEW:
                raise Refusal("it shows its original")
            add_kernels(gltf_mesh, exported, obj, settings)
        except Refusal as refusal:
            advice = "Use Export Small GLB" + (", or Convert a Copy" if obj.modifiers else "")
            cause = str(refusal).rstrip(".")
            self._warn(
                f'"{obj.name}" was exported without its kernels: {cause}. {advice}.', settings
            )
