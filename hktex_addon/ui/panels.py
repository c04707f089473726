"""The HKTex tab of the sidebar, and the menu entries."""

import bpy
from bpy.types import Context, Panel, UILayout

from ..actions import retouch, shipping, uv_maps
from ..common import Refusal, kilobytes
from ..preview import data_image, display, families, store
from ..protocol import ResultFields
from ..runner import backend, install
from .driver import status
from .fit_operators import VIEWS
from .handlers import topology_changed
from .properties import LIMITS, goal_of
from .widgets import draw_status, paragraph


def warnings(obj: bpy.types.Object, scene: bpy.types.Scene) -> list[str]:
    """Return what is wrong with a converted object's preview right now."""
    mesh, found = obj.data, []
    shader = store.info(mesh).get("shader")
    node = data_image.node_of(store.record(mesh).get("reader"))
    if not mesh.is_editmode and topology_changed(mesh):
        found.append(
            "The faces have changed since the fit. "
            "It still bakes and exports; convert it again to retouch it."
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


class MainPanel(Sidebar, Panel):
    bl_idname, bl_label = "HKTEX_PT_main", "HKTex"

    def draw(self, context: Context) -> None:
        layout, settings = self.layout, context.scene.hktex
        if (problem := backend.problem()) and status.task is None:
            box = layout.box()
            paragraph(box, context, problem.partition(". Press")[0] + ".", "ERROR")
            paragraph(
                box,
                context,
                install.download_note() + ".",
            )
            box.operator(
                "hktex.install_backend",
                text="Repair Backend" if backend.installed() else "Install Backend",
                icon="IMPORT",
            )
        if retouch.canvas_of(context.active_object):
            paragraph(layout, context, "Paint on the surface, then press Refit.", "BRUSH_DATA")
            layout.operator("hktex.refit", icon="FILE_REFRESH")
            layout.operator("hktex.discard_retouch", icon="X")
        else:
            goal = goal_of(settings, settings.model)
            layout.prop(settings, "goal")
            if settings.model == "SPECTRAL" and (note := install.fetch_note("spectral")):
                paragraph(layout, context, note, "IMPORT")
            layout.row().prop(settings, LIMITS[goal], expand=goal == "QUALITY")
            if goal == "QUALITY":
                layout.prop(settings, "pixels")
            if goal == "SIZE":
                layout.prop(settings, "whole_selection")
            row = layout.row()
            row.scale_y = 1.5
            row.operator("hktex.convert", icon="OUTLINER_OB_POINTCLOUD")
        draw_status(layout, context)


class ResultPanel(Sidebar, Panel):
    bl_idname = "HKTEX_PT_result"
    bl_label = "Result"
    bl_parent_id = MainPanel.bl_idname

    @classmethod
    def poll(cls, context: Context) -> bool:
        return store.is_converted(context.active_object)

    def draw(self, context: Context) -> None:
        layout, obj = self.layout, context.active_object
        try:
            info = store.info(obj.data)
        except Refusal as refusal:
            paragraph(layout, context, f'"{obj.name}": {refusal}', "ERROR")
            return
        if info.get("verdict"):
            paragraph(layout, context, info["verdict"], "HIDE_OFF")
        _figures(layout, _result_rows(info) if info else {})
        for text in warnings(obj, context.scene):
            paragraph(layout, context, text, "ERROR")
        for text in info.get("notes", ()):
            paragraph(layout, context, text, "INFO")
        if needs := uv_maps.still_on_uvs(obj):
            paragraph(layout, context, "Still on UVs: " + ", ".join(needs), "UV")

        shown = families.shown(obj)
        grid = layout.grid_flow(row_major=True, columns=2, even_columns=True, align=True)
        for key, label, _ in VIEWS:
            blocked = display.view_obstacle(obj, key.lower())
            if key != "BAKED" or not blocked:
                cell = grid.row(align=True)
                cell.enabled = not blocked
                cell.operator("hktex.show", text=label, depress=key.lower() == shown).view = key
        row = layout.row(align=True)
        row.operator("hktex.start_retouch")
        row.operator("hktex.refit")
        layout.operator("hktex.revert", text="Revert", icon="LOOP_BACK")


def _shipping_advice(obj: bpy.types.Object) -> str:
    used = families.in_use(obj)
    if used and all(family.get(families.BAKED) for family in used):
        return (
            "FBX, OBJ and USD exports, and glTF viewers without the plugin, get the baked images."
        )
    previews = filter(None, (family.get(families.PREVIEW) for family in used))
    flags = families.LOST_UVS, families.OWN_LOOK
    is_outdated = any(families.has_flag(preview, flag) for preview in previews for flag in flags)
    fallback = "vertex colours" if is_outdated else "the original images"
    return (
        "For the web, press Ship, and then File > Export > glTF, which carries the kernels. "
        f"FBX, OBJ and USD get {fallback}: press Bake to Image first."
    )


class ShipPanel(Sidebar, Panel):
    bl_idname = "HKTEX_PT_ship"
    bl_label = "Ship"
    bl_parent_id = MainPanel.bl_idname

    @classmethod
    def poll(cls, context: Context) -> bool:
        obj = context.active_object
        return (
            store.is_converted(obj)
            and obj.data.get(store.KEY, {}).get("version", 0) <= store.VERSION
        )

    def draw(self, context: Context) -> None:
        layout, mesh = self.layout, context.active_object.data
        stored = store.record(mesh)
        paragraph(layout, context, _shipping_advice(context.active_object), "INFO")
        column = layout.column(align=True)
        column.operator("hktex.ship", icon="PACKAGE")
        column.operator("hktex.view_in_browser", icon="URL")
        column.operator("hktex.export_file", icon="EXPORT")
        column.operator("hktex.bake", icon="IMAGE_DATA")
        column.operator("hktex.remove_uvs", icon="UV")
        column.operator("hktex.rebuild_preview", icon="FILE_REFRESH")
        lean = bool(stored.get("leave_out_image"))
        layout.operator(
            "hktex.leave_out_image", icon="CHECKBOX_HLT" if lean else "CHECKBOX_DEHLT"
        ).enable = not lean
        sizes = shipping.saved_bytes(mesh)
        layout.label(text="Its texture in the .blend")
        _figures(layout, {label: kilobytes(size) for label, size in sizes.items()})


class ViewsPanel(Sidebar, Panel):
    bl_idname = "HKTEX_PT_views"
    bl_label = "From Photographs"
    bl_parent_id = MainPanel.bl_idname
    bl_options = {"DEFAULT_CLOSED"}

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


class AdvancedPanel(Sidebar, Panel):
    bl_idname = "HKTEX_PT_advanced"
    bl_label = "Advanced"
    bl_parent_id = MainPanel.bl_idname
    bl_options = {"DEFAULT_CLOSED"}

    def draw(self, context: Context) -> None:
        layout = self.layout
        settings = context.scene.hktex
        obj = context.active_object
        layout.prop(settings, "preset")
        layout.prop(settings, "model")
        if obj is not None and obj.type == "MESH":
            layout.prop_search(settings, "detail_group", obj, "vertex_groups", text="Detail")
        for name in ("colour_only", "fast_cycles", "bake_resolution", "seed"):
            layout.prop(settings, name)


def _object_menu(menu: bpy.types.Menu, context: Context) -> None:
    menu.layout.separator()
    menu.layout.operator_context = "INVOKE_DEFAULT"
    for name in ("convert", "convert_copy", "fit_views", "revert"):
        menu.layout.operator(f"hktex.{name}")


def _import_menu(menu: bpy.types.Menu, context: Context) -> None:
    menu.layout.operator("hktex.import_file", text="HKTex (.hktex, .glb)")


def _export_menu(menu: bpy.types.Menu, context: Context) -> None:
    menu.layout.operator("hktex.export_file", text="HKTex (.hktex)")


CLASSES = (MainPanel, ResultPanel, ShipPanel, ViewsPanel, PicturesPanel, AdvancedPanel)
MENUS = {
    "VIEW3D_MT_object": _object_menu,
    "TOPBAR_MT_file_import": _import_menu,
    "TOPBAR_MT_file_export": _export_menu,
}
