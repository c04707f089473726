"""Panels, operators and preferences: thin layers over the actions."""

import bpy

from . import command, file_operators, fit_operators, panels, preferences
from .driver import status
from .handlers import HANDLERS
from .properties import Settings

CLASSES = (
    *preferences.CLASSES,
    Settings,
    *fit_operators.CLASSES,
    *file_operators.CLASSES,
    *panels.CLASSES,
)
_commands: list[object] = []


def register() -> None:
    for cls in CLASSES:
        bpy.utils.register_class(cls)
    bpy.types.Scene.hktex = bpy.props.PointerProperty(
        type=Settings, description="The settings of the HKTex panel"
    )
    for name, draw in panels.MENUS.items():
        getattr(bpy.types, name).append(draw)
    for name, handler in HANDLERS.items():
        getattr(bpy.app.handlers, name).append(handler)
    _commands.append(bpy.utils.register_cli_command("hktex", command.main))


def unregister() -> None:
    status.stop("The add-on was disabled.")
    bpy.utils.unregister_cli_command(_commands.pop())
    for name, handler in HANDLERS.items():
        getattr(bpy.app.handlers, name).remove(handler)
    for name, draw in panels.MENUS.items():
        getattr(bpy.types, name).remove(draw)
    del bpy.types.Scene.hktex
    for cls in reversed(CLASSES):
        bpy.utils.unregister_class(cls)
