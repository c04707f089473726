"""Manage the backend: the preferences, and the operators that install and remove it."""

import bpy
from bpy.props import EnumProperty, StringProperty
from bpy.types import Context, Event, Operator

from ..common import ADDON
from ..runner import backend, install
from ..runner.process import Task
from .driver import Guarded, Job
from .handlers import take_in_new_data
from .widgets import draw_status, paragraph

PACKAGES = [
    ("AUTO", "Automatic", "All that converting needs, on the processor or a graphics card"),
    ("CPU", "CPU", "The same"),
    ("CUDA", "CUDA", "On Linux, also PyTorch, for the spectral model on NVIDIA graphics cards"),
]
DEVICES = [
    ("AUTO", "Automatic", "A graphics card where a short trial shows it to be faster"),
    ("CPU", "CPU", "Always fit on the processor"),
    ("CUDA", "CUDA", "Always fit on an NVIDIA graphics card"),
    ("METAL", "Metal", "Always fit on a Mac's graphics processor"),
]


class InstallBackend(Job, Operator):
    """Build the backend's private Python environment, or build it afresh to repair it"""

    bl_idname = "hktex.install_backend"
    bl_label = "Install Backend"
    bl_options = set[str]()
    survives_undo = True
    __annotations__ = {
        "packages": EnumProperty(
            name="Packages", description="What to install", items=PACKAGES, options={"SKIP_SAVE"}
        )
    }

    def task(self, context: Context) -> Task[list[str]]:
        lines = yield from install.install(self.packages)
        # Shipped objects may have been waiting for it.
        take_in_new_data()
        return lines


class RemoveBackend(Guarded, Operator):
    """Delete the backend's private environment. Converted objects keep their look"""

    bl_idname = "hktex.remove_backend"
    bl_label = "Remove Backend"
    bl_options = set[str]()

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        return (
            None
            if any(backend.home().glob("env-*")) or backend.installed()
            else "The backend is not installed"
        )

    def invoke(self, context: Context, event: Event) -> set[str]:
        return context.window_manager.invoke_confirm(self, event)

    def act(self, context: Context) -> list[str]:
        install.remove()
        return ["The backend was removed"]


class Preferences(bpy.types.AddonPreferences):
    bl_idname = ADDON
    __annotations__ = {
        "python": StringProperty(
            name="Interpreter",
            description=(
                "A Python that has hktex installed. Leave empty to use the add-on's own backend"
            ),
            subtype="FILE_PATH",
        ),
        "device": EnumProperty(name="Device", description="Where fitting runs", items=DEVICES),
        # Kept for scripts that set it.
        "packages": EnumProperty(name="Packages", description="Unused", items=PACKAGES),
    }

    def draw(self, context: bpy.types.Context) -> None:
        layout = self.layout
        record = backend.installed()
        layout.use_property_split = True
        paragraph(
            layout,
            context,
            backend.problem() or "The backend is ready",
            "ERROR" if backend.problem() else "CHECKMARK",
        )
        draw_status(layout, context)
        paragraph(layout, context, install.download_note() + ".")
        row = layout.row()
        row.operator(
            "hktex.install_backend",
            text="Repair Backend" if record else "Install Backend",
            icon="IMPORT",
        )
        row.operator("hktex.remove_backend", icon="TRASH")
        if install.log_file().exists():
            row.operator("wm.path_open", text="Open Log", icon="TEXT").filepath = str(
                install.log_file()
            )
        layout.prop(self, "device")
        layout.prop(self, "python")


CLASSES = (Preferences, InstallBackend, RemoveBackend)
