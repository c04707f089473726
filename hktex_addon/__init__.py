"""HKTex for Blender: textures made of heat kernels that live on the surface."""

from .ui import register, unregister

__all__ = ["register", "unregister"]
