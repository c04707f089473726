"""HKTex for Blender: textures made of heat kernels that live on the surface."""

from typing import Any

from .gltf.export_hooks import glTF2ExportUserExtension
from .gltf.import_hooks import glTF2ImportUserExtension
from .ui import register, unregister
from .ui.handlers import take_in_new_data

__all__ = [
    "glTF2ExportUserExtension",
    "glTF2ImportUserExtension",
    "glTF2_pre_export_callback",
    "register",
    "unregister",
]


def glTF2_pre_export_callback(export_settings: dict[str, Any]) -> None:
    """Migrate old materials before the glTF add-on exports.

    It would never finish with one from release 0.1.
    """
    take_in_new_data()
