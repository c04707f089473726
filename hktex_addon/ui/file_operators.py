"""Operators that move textures in and out of Blender."""

from pathlib import Path

import bpy
from bpy.props import BoolProperty, CollectionProperty, IntProperty, StringProperty
from bpy.types import Context, Event, Operator

from ..actions import assets, baking, files
from ..preview import store
from ..runner import backend
from ..runner.process import Task
from .driver import Guarded, Job
from .fit_operators import arguments, converted_obstacle
from .properties import chosen_options

_TRANSIENT = {"HIDDEN", "SKIP_SAVE"}
_FILE = {
    "filepath": StringProperty(
        name="File", description="The .hktex file", subtype="FILE_PATH", options={"SKIP_SAVE"}
    ),
    "filter_glob": StringProperty(
        description="The files to list", default="*.hktex", options={"HIDDEN"}
    ),
}


class ExportFile(Job, Operator):
    """Write the active object's kernels to a .hktex file"""

    bl_idname = "hktex.export_file"
    bl_label = "Export HKTex"
    bl_options = set[str]()
    __annotations__ = {
        **_FILE,
        "check_existing": BoolProperty(
            description="Warn before overwriting a file", default=True, options={"HIDDEN"}
        ),
        "with_mesh": BoolProperty(
            name="Include Mesh",
            description="Embed the mesh, so that importing the file creates the object",
        ),
    }

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return None if store.is_converted(context.active_object) else "Select a converted object"

    def check(self, context: Context) -> bool:
        before = self.properties.filepath
        self.properties.filepath = bpy.path.ensure_ext(before, ".hktex")
        return before != self.filepath

    def invoke(self, context: Context, event: Event) -> set[str]:
        self.properties.filepath = (
            self.filepath or bpy.path.clean_name(context.active_object.name) + ".hktex"
        )
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def task(self, context: Context) -> Task[list[str]]:
        path = Path(bpy.path.abspath(bpy.path.ensure_ext(self.filepath, ".hktex")))
        return files.export_file(context.active_object, path, self.with_mesh)


class ImportFile(Job, Operator):
    """Open converted GLBs, or .hktex files: those without their mesh go onto the active object"""

    bl_idname, bl_label = "hktex.import_file", "Import HKTex"
    __annotations__ = {
        **_FILE,
        "filter_glob": StringProperty(
            description="The files to list", default="*.hktex;*.glb", options={"HIDDEN"}
        ),
        "directory": StringProperty(
            description="The folder of the files", subtype="DIR_PATH", options=_TRANSIENT
        ),
        "files": CollectionProperty(
            description="The chosen files",
            type=bpy.types.OperatorFileListElement,
            options=_TRANSIENT,
        ),
    }

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return "Switch to Object Mode first" if context.mode != "OBJECT" else backend.problem()

    def invoke(self, context: Context, event: Event) -> set[str]:
        if self.filepath or self.directory:
            return self.execute(context)
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def task(self, context: Context) -> Task[list[str]]:
        paths = [
            Path(bpy.path.abspath(self.directory), file.name) for file in self.files if file.name
        ]
        paths = paths or [Path(bpy.path.abspath(self.filepath))]
        return files.import_files(paths, context.active_object, context.scene.hktex.fast_cycles)


class DropFiles(bpy.types.FileHandler):
    bl_idname, bl_label = "HKTEX_FH_import", "HKTex"
    bl_import_operator = ImportFile.bl_idname
    bl_file_extensions = ".hktex"

    @classmethod
    def poll_drop(cls, context: Context) -> bool:
        return context.area is not None and context.area.type in ("VIEW_3D", "OUTLINER")


class StoredJob(Job):
    """This job works on the active object's stored texture."""

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return converted_obstacle(context) or backend.problem()


class Rebuild(StoredJob, Operator):
    """Make the preview's data image and nodes again from the stored kernels, without fitting"""

    bl_idname, bl_label = "hktex.rebuild_preview", "Rebuild Preview"
    __annotations__ = arguments("fast_cycles")

    def task(self, context: Context) -> Task[list[str]]:
        return files.rebuild(context.active_object, chosen_options(self, context.scene).fast_cycles)


class LeaveOutImage(Guarded, Operator):
    """Save without the data image and rebuild it on load, which needs this add-on"""

    bl_idname = "hktex.leave_out_image"
    bl_label = "Leave Out Data Image"
    __annotations__ = {
        "enable": BoolProperty(
            name="Leave Out", description="Whether saving leaves the image out", default=True
        )
    }

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return converted_obstacle(context)

    def act(self, context: Context) -> list[str]:
        store.ensure_record(context.active_object.data)["leave_out_image"] = self.enable
        return []


class Bake(StoredJob, Operator):
    """Write the kernels to images, in an ordinary material that any exporter takes"""

    bl_idname, bl_label = "hktex.bake", "Bake to Image"
    __annotations__ = {
        "resolution": IntProperty(
            name="Resolution", description="Pixels a side", default=2048, min=1, max=16384
        ),
        "margin": IntProperty(
            name="Margin",
            description="Pixels by which each island is extended",
            default=8,
            min=0,
            max=256,
        ),
        "antialias": BoolProperty(
            name="Antialias", description="Average four samples for each pixel", default=True
        ),
        "uv_map": StringProperty(
            name="UV Map",
            description="The layout to bake to; empty means the default one",
            options={"SKIP_SAVE"},
        ),
        "new_layout": BoolProperty(
            name="New Layout",
            description="Add a UV map without overlaps, and bake to that",
            options={"SKIP_SAVE"},
        ),
    }

    def invoke(self, context: Context, event: Event) -> set[str]:
        return context.window_manager.invoke_props_dialog(self, confirm_text="Bake")

    def draw(self, context: Context) -> None:
        mesh, layout = context.active_object.data, self.layout
        layout.use_property_split = True
        for name in (
            "resolution",
            "margin",
            "antialias",
            *(["new_layout"] if mesh.uv_layers else []),
        ):
            layout.prop(self, name)
        if mesh.uv_layers and not self.new_layout:
            layout.prop_search(self, "uv_map", mesh, "uv_layers")

    def task(self, context: Context) -> Task[list[str]]:
        options = {
            "resolution": self.resolution,
            "margin": self.margin,
            "antialias": self.antialias,
        }
        return baking.bake(context.active_object, self.uv_map, self.new_layout, options)


class ViewInBrowser(StoredJob, Operator):
    """Show the selection in your web browser, as three.js draws its kernels"""

    bl_idname, bl_label = "hktex.view_in_browser", "View in Browser"
    bl_options = set[str]()

    def task(self, context: Context) -> Task[list[str]]:
        context.active_object.select_set(True)
        return assets.view_in_browser(context.active_object.name)


CLASSES = (ViewInBrowser, ExportFile, ImportFile, DropFiles, Rebuild, LeaveOutImage, Bake)
