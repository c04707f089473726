"""Operators that fit, inspect and revert."""

import bpy
from bpy.props import BoolProperty, EnumProperty
from bpy.types import Context, Event, Operator

from ..actions import applied_copy, convert, retouch, shipping, transfer, uv_maps
from ..common import Refusal
from ..export import checks, modifiers
from ..preview import apply, display, families, store
from ..runner import backend
from ..runner.process import Task
from .driver import Guarded, Job, status
from .properties import chosen_options, fit_properties, reach_property

VIEWS = [
    ("ORIGINAL", "Original", "The materials as they were before converting"),
    ("PREVIEW", "HKTex", "The kernels, evaluated for every pixel"),
    (
        "ERROR",
        "Error",
        "Where the kernels differ from the original: dark is exact, yellow is 10% off",
    ),
    ("OUTLINES", "Kernels", "Each kernel's outline, in a random colour"),
    ("BAKED", "Baked", "The material that Bake to Image made"),
]


def arguments(*names: str) -> dict[str, object]:
    """Return some or all of the fit's settings, as arguments that are not remembered between calls."""
    properties = fit_properties(options={"SKIP_SAVE"})
    return {name: properties[name] for name in names or properties if names or name != "lighting"}


def converted_obstacle(context: Context) -> str | None:
    obj = context.active_object
    if obj is not None and retouch.canvas_of(obj):
        return "A retouch is under way. Refit or discard it first"
    return checks.obstacle(obj) or (None if store.is_converted(obj) else "Convert the object first")


def selected_meshes(context: Context) -> list[bpy.types.Object]:
    chosen = [obj for obj in context.selected_objects if obj.type == "MESH"]
    active = context.active_object
    return chosen or ([active] if active and active.type == "MESH" else [])


def converted_meshes(context: Context) -> list[bpy.types.Object]:
    """Return one selected object for each converted mesh."""
    return list(
        {obj.data: obj for obj in selected_meshes(context) if store.is_converted(obj)}.values()
    )


def show_materials(context: Context) -> None:
    """Switch the viewport from Solid view, which would hide the result, unless another shows it."""
    areas = [area for area in getattr(context.screen, "areas", ()) if area.type == "VIEW_3D"]
    shadings = [area.spaces.active.shading for area in areas]
    if (
        areas
        and not bpy.app.background
        and all(one.type in ("SOLID", "WIREFRAME") for one in shadings)
    ):
        largest = max(areas, key=lambda area: area.width * area.height)
        area = context.area if context.area in areas else largest
        area.spaces.active.shading.type = "MATERIAL"


class FitJob(Job):
    """This job ends with new kernels, which the viewport then shows."""

    def succeed(self, lines: list[str]) -> set[str]:
        show_materials(bpy.context)
        return super().succeed(lines)


class Convert(FitJob, Operator):
    """Fit heat kernels to the selected meshes' textures, and show them without UV maps"""

    bl_idname, bl_label = "hktex.convert", "Convert UV to HKTex"
    __annotations__ = arguments()

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        meshes = selected_meshes(context)
        if any(retouch.canvas_of(obj) for obj in meshes[:8]):
            return "A retouch is under way. Refit or discard it first"
        obstacles = [checks.obstacle(obj) for obj in meshes or [None]]
        return obstacles[0] if all(obstacles) else backend.problem()

    def task(self, context: Context) -> Task[list[str]]:
        return transfer.convert_or_transfer(
            selected_meshes(context), chosen_options(self, context.scene)
        )


class ConvertCopy(FitJob, Operator):
    """Convert copies of the selected meshes with their modifiers applied, and hide the originals"""

    bl_idname, bl_label = "hktex.convert_copy", "Convert a Copy"
    __annotations__ = arguments()

    @staticmethod
    def _objects(context: Context) -> list[bpy.types.Object]:
        modified = [obj for obj in selected_meshes(context) if modifiers.in_use(obj)]
        return [obj for obj in modified if obj.name in (status.offered or ())] or modified

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        if context.mode != "OBJECT":
            return "Switch to Object Mode first"
        return backend.problem() if cls._objects(context) else "Select a mesh that has modifiers"

    def task(self, context: Context) -> Task[list[str]]:
        return applied_copy.convert_copies(
            self._objects(context), chosen_options(self, context.scene)
        )


class Transfer(FitJob, Operator):
    """Fit the look and the fine shape of the selected meshes on the active one. It needs no UVs"""

    bl_idname, bl_label = "hktex.transfer", "Transfer to Active"
    __annotations__ = {**arguments(), "reach": reach_property(options={"SKIP_SAVE"})}

    @staticmethod
    def sources(context: Context) -> list[bpy.types.Object]:
        others = [obj for obj in context.selected_objects if obj != context.active_object]
        return [obj for obj in others if obj.type in ("MESH", "CURVE", "SURFACE", "FONT")]

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        if not cls.sources(context):
            return "Select the detailed meshes, and last the light one"
        if retouch.canvas_of(context.active_object):
            return "A retouch is under way. Refit or discard it first"
        return checks.obstacle(context.active_object) or backend.problem()

    def task(self, context: Context) -> Task[list[str]]:
        options = chosen_options(self, context.scene)
        reach = (
            self.reach if self.properties.is_property_set("reach") else context.scene.hktex.reach
        )
        return applied_copy.transfer_to_active(
            self.sources(context), context.active_object, options, reach
        )


class FitViews(FitJob, Operator):
    """Fit the active mesh's colour to the background images of the scene's cameras"""

    bl_idname, bl_label = "hktex.fit_views", "Fit HKTex from Views"
    __annotations__ = arguments(
        "kernels", "max_kb", "model", "preset", "seed", "lighting", "fast_cycles", "quality"
    )

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return checks.obstacle(context.active_object) or backend.problem()

    def task(self, context: Context) -> Task[list[str]]:
        return convert.fit_views(
            context.active_object, context.scene, chosen_options(self, context.scene)
        )


class Refit(FitJob, Operator):
    """Move the present kernels after your paint or a changed source, or add kernels"""

    bl_idname, bl_label = "hktex.refit", "Refit"
    __annotations__ = {
        **arguments("kernels", "preset", "seed", "detail_group", "fast_cycles"),
        "drop_retouch": BoolProperty(
            name="Drop Retouch",
            description="Follow the source even where it was retouched",
            options={"SKIP_SAVE"},
        ),
    }

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        obj = retouch.subject_of(context.active_object)
        return checks.obstacle(obj) or (
            backend.problem() if store.is_converted(obj) else "Convert the object first"
        )

    def invoke(self, context: Context, event: Event) -> set[str]:
        obj = context.active_object
        if not retouch.canvas_of(obj) and store.info(obj.data).get("retouched"):
            self.drop_retouch = True
            message = "This follows the source texture again, and paints over your retouch."
            return context.window_manager.invoke_confirm(self, event, message=message)
        return self.execute(context)

    def task(self, context: Context) -> Task[list[str]]:
        options = chosen_options(self, context.scene)
        return retouch.refit(retouch.subject_of(context.active_object), options, self.drop_retouch)


class StartRetouch(Job, Operator):
    """Paint on a temporary copy with Blender's own brushes, then press Refit"""

    bl_idname, bl_label = "hktex.start_retouch", "Start Retouch"

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        obj = context.active_object
        obstacle = checks.obstacle(obj) if retouch.is_bare(obj) else converted_obstacle(context)
        return obstacle or backend.problem()

    def task(self, context: Context) -> Task[list[str]]:
        obj = context.active_object
        return retouch.start_bare(obj) if retouch.is_bare(obj) else retouch.start(obj)


class DiscardRetouch(Guarded, Operator):
    """Throw the paint away, and return to the object"""

    bl_idname, bl_label = "hktex.discard_retouch", "Discard Retouch"

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return None if retouch.canvas_of(context.active_object) else "No retouch is under way"

    def invoke(self, context: Context, event: Event) -> set[str]:
        return context.window_manager.invoke_confirm(self, event)

    def act(self, context: Context) -> list[str]:
        retouch.discard(retouch.canvas_of(context.active_object))
        return []


class Show(Guarded, Operator):
    """Choose what the object shows"""

    bl_idname, bl_label = "hktex.show", "Show HKTex View"
    __annotations__ = {
        "view": EnumProperty(
            name="View", description="What to show", items=VIEWS, default="PREVIEW"
        )
    }

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return converted_obstacle(context)

    @classmethod
    def description(cls, context: Context, properties: bpy.types.OperatorProperties) -> str:
        text = next(text for key, _, text in VIEWS if key == properties.view)
        obj = context.active_object
        reason = store.is_converted(obj) and display.view_obstacle(obj, properties.view.lower())
        return f"{text}.\nDisabled: {reason}" if reason else text

    def act(self, context: Context) -> list[str]:
        display.show(context.active_object, self.view.lower())
        show_materials(context)
        return []


class Revert(Guarded, Operator):
    """Bring back the original materials of the selected meshes, and remove their kernels"""

    bl_idname, bl_label = "hktex.revert", "Revert HKTex"

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        for obj in converted_meshes(context):
            if reason := checks.obstacle(obj) or display.view_obstacle(obj, families.ORIGINAL):
                return reason
        return None if converted_meshes(context) else "Select a converted object"

    def act(self, context: Context) -> list[str]:
        lines = []
        for obj in converted_meshes(context):
            lines += apply.revert(obj) + applied_copy.bring_back(obj)
        return lines


class RemoveUVs(Guarded, Operator):
    """Delete the mesh's UV maps, now that nothing reads them"""

    bl_idname, bl_label = "hktex.remove_uvs", "Remove UV Maps"

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return converted_obstacle(context) or uv_maps.removal_obstacle(
            context.active_object, thoroughly=False
        )

    def invoke(self, context: Context, event: Event) -> set[str]:
        message = "The original material needs them, so only Undo can bring it back afterwards."
        return context.window_manager.invoke_confirm(self, event, message=message)

    def act(self, context: Context) -> list[str]:
        if reason := uv_maps.removal_obstacle(context.active_object):
            raise Refusal(reason + ".")
        uv_maps.remove(context.active_object)
        return []


class Ship(Guarded, Operator):
    """Drop the selected meshes' original materials, UV maps and data images, and keep the kernels"""

    bl_idname, bl_label = "hktex.ship", "Ship"

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        for obj in converted_meshes(context):
            if reason := checks.obstacle(obj) or shipping.obstacle(obj, thoroughly=False):
                return reason
        return converted_obstacle(context)

    def invoke(self, context: Context, event: Event) -> set[str]:
        message = (
            "Only Undo brings the originals back, and the saved file needs this add-on to render."
        )
        return context.window_manager.invoke_confirm(
            self, event, message=message, confirm_text="Ship"
        )

    def act(self, context: Context) -> list[str]:
        return shipping.ship(converted_meshes(context))


class Cancel(Operator):
    """Stop the running job and change nothing (Esc)"""

    bl_idname, bl_label = "hktex.cancel", "Cancel"

    @classmethod
    def poll(cls, context: Context) -> bool:
        cls.poll_message_set("No HKTex job is running")
        return status.task is not None

    def execute(self, context: Context) -> set[str]:
        status.stop("Cancelled.")
        return {"FINISHED"}


CLASSES = (
    Convert,
    ConvertCopy,
    Transfer,
    FitViews,
    Refit,
    StartRetouch,
    DiscardRetouch,
    Show,
    Revert,
    RemoveUVs,
    Ship,
    Cancel,
)
