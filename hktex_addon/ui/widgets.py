"""Pieces that the panel and the preferences both draw."""

import math
import textwrap

import bpy

from ..runner.process import Step
from .driver import status


def paragraph(
    layout: bpy.types.UILayout, context: bpy.types.Context, text: str, icon: str = "NONE"
) -> None:
    """Draw a label that wraps."""
    pixels = context.region.width / (context.preferences.system.ui_scale or 1)
    column = layout.column(align=True)
    column.scale_y = 0.85
    for number, line in enumerate(textwrap.wrap(text, max(int((pixels - 85) / 6), 16))):
        column.label(text=line, icon=icon if number == 0 or icon == "NONE" else "BLANK1")


def time_left(seconds: float) -> str:
    if seconds < 90:
        return f"About {5 * math.ceil(seconds / 5 + 1e-9)} seconds left"
    return f"About {round(seconds / 60)} minutes left"


def draw_status(layout: bpy.types.UILayout, context: bpy.types.Context) -> None:
    if status.process is not None:
        progress = status.process.progress
        box = layout.box()
        box.label(text=status.process.label, icon="TIME")
        box.progress(
            factor=progress["fraction"], text=f"{progress['stage']} {progress['fraction']:.0%}"
        )
        if isinstance(status.process, Step):
            box.label(text="Press Esc to cancel")
            return
        if (seconds := status.process.seconds_left()) is not None:
            box.label(text=time_left(seconds))
        box.operator("hktex.cancel", icon="CANCEL")
    elif status.message:
        box = layout.box()
        box.alert = status.failed
        for line in status.message.split("\n"):
            paragraph(box, context, line, "ERROR" if status.failed else "INFO")
        if status.offered is not None:
            box.operator("hktex.convert_copy", icon="MODIFIER")
