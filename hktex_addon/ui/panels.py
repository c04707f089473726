"""The HKTex tab of the sidebar, and the menu entries."""

import bpy
from bpy.types import Context, Panel, UILayout

from ..actions import retouch, shipping, uv_maps
from ..common import Refusal, kilobytes
from ..preview import data_image, display, families, store
from ..protocol import SAME, ResultFields
from ..runner import backend, install
from .driver import status
from .fit_operators import VIEWS, Transfer
from .handlers import lost_its_place, topology_changed
from .properties import LIMITS, goal_of
from .widgets import draw_status, paragraph


def warnings(obj: bpy.types.Object, scene: bpy.types.Scene) -> list[str]:
    """Return what is wrong with a converted object's preview right now."""
    mesh, found = obj.data, []
    shader = store.info(mesh).get("shader")
    node = data_image.node_of(store.record(mesh).get("reader"))
    if not mesh.is_editmode and topology_changed(mesh):
        found.append(
            "It was remeshed. Convert it again to bring its look back."
            if lost_its_place(mesh)
            else "Its faces have changed. Convert it again before a retouch."
        )
    if shader and data_image.is_missing(node):
        found.append("The data image is missing. Press Rebuild Preview.")
    return found + (
        data_image.size_warnings(shader["width"], shader["height"], scene) if shader else []
    )


def _figures(layout: UILayout, rows: dict[str, str]) -> None:
    column = layout.column(align=True)
    for label, value in rows.items():
        row = column.split(factor=0.56)
        row.label(text=label)
        row.label(text=value)


def _result_rows(info: ResultFields) -> dict[str, str]:
    rows = {"Kernels": f"{info['kernels']:,}"}
    for name, psnr in info["channel_psnr"].items():
        if name == "normal" and info.get("normal_degrees") is not None:
            rows["Normals"] = f"{info['normal_degrees']:.1f}° off"
        else:
            rows["PSNR" if name == "colour" else f"PSNR, {name.replace('_', ' ')}"] = (
                f"{psnr:.1f} dB"
            )
    if info["view_psnr"]:
        rows["PSNR in the views"] = f"{info['view_psnr']:.1f} dB"
        rows["Seen by no camera"] = f"{info['unseen_share']:.1%}"
    rows["HKTex file"] = kilobytes(info["bytes"])
    if info.get("source_bytes"):
        rows["Images and UVs"] = kilobytes(info["source_bytes"])
    return rows


def picture_rows(context: Context) -> list[tuple[str, str, str, str]]:
    pictures = (
        store.info(context.active_object.data).get("pictures", [])
        if ShipPanel.poll(context)
        else []
    )
    return [
        (entry["name"], "left out", "", "")
        if entry.get("psnr") is None
        else (
            entry["name"],
            f"{entry['psnr']:.1f} dB",
            f"{entry['turned_degrees']:.2f}°",
            f"{entry['moved_share']:.2%}",
        )
        for entry in pictures
    ]


class Sidebar:
    bl_space_type, bl_region_type, bl_category = "VIEW_3D", "UI", "HKTex"


def headline(info: ResultFields) -> tuple[str, str]:
    """Return a fit's result in one line, and the icon that goes with it."""
    size = kilobytes(info["bytes"])
    if info.get("look_psnr") is None or info.get("retouched"):
        return f"{size} of kernels", "CHECKMARK"
    if info.get("verdict", "").startswith(SAME):
        return f"Looks the same in {size}", "CHECKMARK"
    return f"{size} of kernels. {info.get('verdict', '')}", "INFO"


def _draw_install(layout: UILayout, context: Context, problem: str) -> None:
    box = layout.box()
    paragraph(box, context, problem.partition(". Press")[0] + ".", "INFO")
    paragraph(box, context, install.download_note() + ".")
    text = "Repair Backend" if backend.installed() else "Install Backend"
    _large(box).operator("hktex.install_backend", text=text, icon="IMPORT")


def _large(layout: UILayout) -> UILayout:
    row = layout.row(align=True)
    row.scale_y = 1.5
    return row


def _draw_views(layout: UILayout, obj: bpy.types.Object, keys: tuple[str, ...]) -> None:
    shown = families.shown(obj)
    row = layout.row(align=True)
    for key, label, _ in (view for view in VIEWS if view[0] in keys):
        blocked = display.view_obstacle(obj, key.lower())
        if key != "BAKED" or not blocked:
            cell = row.row(align=True)
            cell.enabled = not blocked
            cell.operator("hktex.show", text=label, depress=key.lower() == shown).view = key


def _draw_result(layout: UILayout, context: Context, obj: bpy.types.Object) -> None:
    try:
        info = store.info(obj.data)
    except Refusal as refusal:
        paragraph(layout, context, f'"{obj.name}": {refusal}', "ERROR")
        return
    if info:
        paragraph(layout, context, *headline(info))
    for text in warnings(obj, context.scene):
        paragraph(layout, context, text, "ERROR")
    layout.label(text="Compare")
    _draw_views(layout, obj, ("ORIGINAL", "PREVIEW"))


class MainPanel(Sidebar, Panel):
    bl_idname, bl_label = "HKTEX_PT_main", "HKTex"

    def draw(self, context: Context) -> None:
        layout, settings, obj = self.layout, context.scene.hktex, context.active_object
        if (problem := backend.problem()) and status.task is None:
            _draw_install(layout, context, problem)
        if retouch.canvas_of(obj):
            paragraph(layout, context, "Paint on the surface, then press Refit.", "BRUSH_DATA")
            _large(layout).operator("hktex.refit", icon="FILE_REFRESH")
            layout.operator("hktex.discard_retouch", icon="X")
            draw_status(layout, context)
            return
        goal = goal_of(settings, settings.model)
        layout.row().prop(settings, LIMITS[goal], expand=goal == "QUALITY")
        if settings.model == "SPECTRAL" and (note := install.fetch_note("spectral")):
            paragraph(layout, context, note, "IMPORT")
        _large(layout).operator("hktex.convert", icon="OUTLINER_OB_POINTCLOUD")
        layout.operator("hktex.transfer", icon="MOD_DATA_TRANSFER")
        if not Transfer.sources(context):
            hint = layout.column()
            hint.enabled = False
            paragraph(hint, context, f"{Transfer.obstacle(context)}.")
        if retouch.is_bare(obj):
            layout.operator("hktex.start_retouch", text="Paint", icon="BRUSH_DATA")
        if store.is_converted(obj):
            _draw_result(layout, context, obj)
        layout.separator()
        row = _large(layout)
        row.operator("hktex.export_glb", icon="EXPORT")
        row.operator("hktex.view_in_browser", text="", icon="URL")
        draw_status(layout, context)


class Folded(Sidebar):
    bl_parent_id = MainPanel.bl_idname
    bl_options = {"DEFAULT_CLOSED"}


class OfConverted(Folded):
    @classmethod
    def poll(cls, context: Context) -> bool:
        obj = context.active_object
        return (
            store.is_converted(obj)
            and obj.data.get(store.KEY, {}).get("version", 0) <= store.VERSION
        )


class ResultPanel(OfConverted, Panel):
    bl_idname, bl_label = "HKTEX_PT_details", "Inspect and Retouch"

    def draw(self, context: Context) -> None:
        layout, obj = self.layout, context.active_object
        info = store.info(obj.data)
        if info.get("verdict"):
            paragraph(layout, context, info["verdict"], "HIDE_OFF")
        for text in info.get("notes", ()):
            paragraph(layout, context, text, "INFO")
        _figures(layout, _result_rows(info) if info else {})
        _draw_views(layout, obj, ("ERROR", "OUTLINES", "BAKED"))
        row = layout.row(align=True)
        row.operator("hktex.start_retouch")
        row.operator("hktex.refit")
        layout.operator("hktex.revert", text="Revert", icon="LOOP_BACK")


def other_formats_advice(obj: bpy.types.Object) -> str:
    """Say what exporters without kernels get."""
    used = families.in_use(obj)
    if used and all(family.get(families.BAKED) for family in used):
        return "FBX, OBJ and USD exports get the baked images."
    previews = filter(None, (family.get(families.PREVIEW) for family in used))
    flags = families.LOST_UVS, families.OWN_LOOK
    if any(families.has_flag(preview, flag) for preview in previews for flag in flags):
        return "FBX, OBJ and USD exports get vertex colours, unless you press Bake to Image."
    return "FBX, OBJ and USD exports get the original images."


class FormatsPanel(OfConverted, Panel):
    bl_idname, bl_label = "HKTEX_PT_formats", "Other Formats"

    def draw(self, context: Context) -> None:
        paragraph(self.layout, context, other_formats_advice(context.active_object), "INFO")
        column = self.layout.column(align=True)
        column.operator("hktex.bake", icon="IMAGE_DATA")
        column.operator("hktex.export_file", icon="EXPORT")


class ShipPanel(OfConverted, Panel):
    bl_idname, bl_label = "HKTEX_PT_blend", "A Smaller .blend"

    def draw(self, context: Context) -> None:
        layout, obj = self.layout, context.active_object
        if needs := uv_maps.still_on_uvs(obj, thoroughly=False):
            paragraph(layout, context, "Still on UVs: " + ", ".join(needs), "UV")
        column = layout.column(align=True)
        column.operator("hktex.ship", icon="PACKAGE")
        column.operator("hktex.remove_uvs", icon="UV")
        column.operator("hktex.rebuild_preview", icon="FILE_REFRESH")
        is_lean = bool(store.record(obj.data).get("leave_out_image"))
        icon = "CHECKBOX_HLT" if is_lean else "CHECKBOX_DEHLT"
        layout.operator("hktex.leave_out_image", icon=icon).enable = not is_lean
        layout.label(text="Its texture in the .blend")
        sizes = shipping.saved_bytes(obj.data)
        _figures(layout, {label: kilobytes(size) for label, size in sizes.items()})


class ViewsPanel(Folded, Panel):
    bl_idname, bl_label = "HKTEX_PT_views", "From Photographs"

    def draw(self, context: Context) -> None:
        paragraph(self.layout, context, "Uses every camera that has a background image.")
        self.layout.prop(context.scene.hktex, "lighting")
        if context.scene.hktex.lighting == "WORLD" and (note := install.fetch_note("views")):
            paragraph(self.layout, context, note, "IMPORT")
        self.layout.operator("hktex.fit_views", icon="CAMERA_DATA")


class PicturesPanel(Sidebar, Panel):
    bl_idname, bl_label = "HKTEX_PT_pictures", "Each Picture"
    bl_parent_id = ViewsPanel.bl_idname
    bl_options = {"DEFAULT_CLOSED"}

    @classmethod
    def poll(cls, context: Context) -> bool:
        return bool(picture_rows(context))

    def draw(self, context: Context) -> None:
        grid = self.layout.grid_flow(row_major=True, columns=4, align=True)
        for row in [("Camera", "Error", "Turned", "Moved"), *picture_rows(context)]:
            for text in row:
                grid.label(text=text, translate=False)


class AdvancedPanel(Folded, Panel):
    bl_idname, bl_label = "HKTEX_PT_advanced", "Settings"

    def draw(self, context: Context) -> None:
        layout = self.layout
        settings = context.scene.hktex
        obj = context.active_object
        goal = goal_of(settings, settings.model)
        layout.prop(settings, "goal")
        layout.prop(settings, "pixels")
        layout.prop(settings, "view")
        if goal == "SIZE":
            layout.prop(settings, "whole_selection")
        layout.prop(settings, "preset")
        layout.prop(settings, "model")
        if obj is not None and obj.type == "MESH":
            layout.prop_search(settings, "detail_group", obj, "vertex_groups", text="Detail")
        for name in ("colour_only", "fast_cycles", "bake_resolution", "seed", "reach"):
            layout.prop(settings, name)


def _object_menu(menu: bpy.types.Menu, context: Context) -> None:
    menu.layout.separator()
    menu.layout.operator_context = "INVOKE_DEFAULT"
    for name in ("convert", "convert_copy", "transfer", "fit_views", "revert"):
        menu.layout.operator(f"hktex.{name}")


def _import_menu(menu: bpy.types.Menu, context: Context) -> None:
    menu.layout.operator("hktex.import_file", text="HKTex (.hktex, .glb)")


def _export_menu(menu: bpy.types.Menu, context: Context) -> None:
    menu.layout.operator("hktex.export_glb", text="Small GLB, with HKTex (.glb)")
    menu.layout.operator("hktex.export_file", text="HKTex (.hktex)")


CLASSES = (
    MainPanel,
    ResultPanel,
    FormatsPanel,
    ShipPanel,
    ViewsPanel,
    PicturesPanel,
    AdvancedPanel,
)
MENUS = {
    "VIEW3D_MT_object": _object_menu,
    "TOPBAR_MT_file_import": _import_menu,
    "TOPBAR_MT_file_export": _export_menu,
}
