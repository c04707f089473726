"""Operators that move textures in and out of Blender."""

from pathlib import Path

import bpy
from bpy.props import (
    BoolProperty,
    CollectionProperty,
    EnumProperty,
    FloatProperty,
    IntProperty,
    StringProperty,
)
from bpy.types import Context, Event, Operator

from ..actions import baking, files, lean_files, retouch, small_glb
from ..actions.options import FileOptions, Options
from ..common import Refusal
from ..preview import store
from ..runner import backend
from ..runner.process import Task
from .driver import Guarded, Job
from .fit_operators import arguments, converted_obstacle
from .properties import FILE_SWITCHES, GEOMETRIES, IMAGES, chosen_options
from .widgets import paragraph

_TRANSIENT = {"HIDDEN", "SKIP_SAVE"}
_ASKED = "quality", "pixels", "view", "preset", "seed"  # of the panel, by an export
# What opens a file, without and with For Game Engines.
READERS = (
    "Opens in three.js with hktex-three, and in Blender with this add-on. Others show coarse colours.",
    "Opens in Godot, Unity, Unreal, Blender and any glTF viewer, with nothing installed.",
)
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
        obj = context.active_object
        if store.kept_triangles(obj.data) and not store.is_intact(obj.data):
            return lean_files.restore(obj)
        return files.rebuild(obj, chosen_options(self, context.scene).fast_cycles)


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


class SmallGlbJob(Job):
    """This job converts what is visible of the selection or the scene."""

    bl_options = set[str]()

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        if retouch.canvas_of(context.active_object):
            return "A retouch is under way. Refit or discard it first"
        return "Switch to Object Mode first" if context.mode != "OBJECT" else backend.problem()

    def asked(self, context: Context) -> Options:
        """Return the panel's quality and view. Its other goals are for a texture, not for a file."""
        panel = context.scene.hktex
        given = self.properties
        is_given = [
            name in given.bl_rna.properties and given.is_property_set(name) for name in _ASKED
        ]
        values = {
            name: getattr(given if own else panel, name)
            for name, own in zip(_ASKED, is_given, strict=True)
        }
        return Options(max_kb=getattr(given, "max_kb", 0), **values)


class ExportGlb(SmallGlbJob, Operator):
    """Write the selection, or else the scene, as a small GLB. Nothing in the scene changes"""

    bl_idname, bl_label = "hktex.export_glb", "Export Small GLB"
    __annotations__ = {
        "filepath": StringProperty(
            name="File", description="The .glb file", subtype="FILE_PATH", options={"SKIP_SAVE"}
        ),
        "filter_glob": StringProperty(
            description="The files to list", default="*.glb", options={"HIDDEN"}
        ),
        "check_existing": BoolProperty(
            description="Warn before overwriting a file", default=True, options={"HIDDEN"}
        ),
        "use_selection": BoolProperty(
            name="Selection Only",
            description="Export the selected objects. By default it is on if anything is selected",
            options={"SKIP_SAVE"},
        ),
        **arguments(*_ASKED),
        "max_kb": FloatProperty(
            name="Size Limit (KB)",
            description="A size that the file never exceeds; 0 for none",
            min=0,
        ),
        "images": EnumProperty(
            name="Images",
            description="What a material gets where that is smaller than kernels",
            items=IMAGES,
        ),
        "geometry": EnumProperty(
            name="Geometry", description="How meshes are compressed", items=GEOMETRIES
        ),
        "light_samples": IntProperty(
            name="Light Samples", description="Paths for each texel; 0 chooses by the noise", min=0
        ),
        **{
            name: BoolProperty(name=label, description=text)
            for name, (label, text) in FILE_SWITCHES.items()
        },
    }

    def check(self, context: Context) -> bool:
        before = self.properties.filepath
        self.properties.filepath = bpy.path.ensure_ext(before, ".glb")
        return before != self.filepath

    def _uses_selection(self, context: Context) -> bool:
        if self.properties.is_property_set("use_selection"):
            return bool(self.properties.use_selection)
        return bool(small_glb.objects_to_export(context, True))

    def invoke(self, context: Context, event: Event) -> set[str]:
        asked, given = self.asked(context), self.properties
        given.quality, given.pixels, given.view = asked.quality, asked.pixels, asked.view
        given.use_selection = self._uses_selection(context)
        stem = Path(bpy.data.filepath).stem or getattr(context.active_object, "name", "scene")
        given.filepath = given.filepath or bpy.path.clean_name(stem) + ".glb"
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def draw(self, context: Context) -> None:
        layout = self.layout
        layout.use_property_split = True
        layout.prop(self, "plain")
        paragraph(layout.box(), context, READERS[self.plain], "INFO")
        for name in ("use_selection", "quality", "pixels", "view"):
            layout.prop(self, name)
        for name in () if self.plain else ("max_kb", "images", "geometry"):
            layout.prop(self, name)
        layout.prop(self, "simplify")
        layout.prop(self, "bake_light")
        if self.bake_light:
            layout.prop(self, "light_samples")
        kept = layout.column(heading="Keep")
        for name in ("use_cameras", "use_lights", "use_extras", "keep_uvs"):
            kept.prop(self, name)

    def task(self, context: Context) -> Task[list[str]]:
        if not Path(self.filepath).name:
            raise Refusal("Give the file a name.")
        path = Path(bpy.path.abspath(bpy.path.ensure_ext(self.filepath, ".glb")))
        objects = small_glb.objects_to_export(context, self._uses_selection(context))
        file = FileOptions.of(self)
        return (yield from small_glb.export_glb(objects, path, self.asked(context), file))


class ViewInBrowser(SmallGlbJob, Operator):
    """Show the small GLB of the selection in your web browser, beside its source"""

    bl_idname, bl_label = "hktex.view_in_browser", "View in Browser"
    __annotations__ = {
        "bake_light": BoolProperty(
            name="Bake Light", description=FILE_SWITCHES["bake_light"][1], options={"SKIP_SAVE"}
        )
    }

    def task(self, context: Context) -> Task[list[str]]:
        objects = small_glb.objects_to_export(context, True)
        objects = objects or small_glb.objects_to_export(context, False)
        name = getattr(context.active_object, "name", context.scene.name)
        return small_glb.view_in_browser(
            objects, name, self.asked(context), FileOptions(bake_light=self.bake_light)
        )


CLASSES = (
    ExportGlb,
    ViewInBrowser,
    ExportFile,
    ImportFile,
    DropFiles,
    Rebuild,
    LeaveOutImage,
    Bake,
)
