"""HKTex for Blender: textures made of heat kernels that live on the surface."""

from typing import Any

import bpy

from .common import is_scratch
from .gltf import export_state
from .gltf.export_hooks import glTF2ExportUserExtension
from .gltf.import_hooks import glTF2ImportUserExtension
from .ui import register, unregister
from .ui.handlers import take_in_new_data

__all__ = [
    "glTF2ExportUserExtension",
    "glTF2ImportUserExtension",
    "glTF2_post_export_callback",
    "glTF2_pre_export_callback",
    "register",
    "unregister",
]


def glTF2_pre_export_callback(export_settings: dict[str, Any]) -> None:
    """Get ready for the glTF add-on. It would never finish with a material from release 0.1."""
    if not is_scratch(bpy.context.scene):
        take_in_new_data()
        export_state.prepare()


def glTF2_post_export_callback(export_settings: dict[str, Any]) -> None:
    export_state.restore()
