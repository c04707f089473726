"""Carry kernels through the glTF add-on's export and import (docs/gltf.md)."""

EXTENSION = "HKTEX_kernels"


# Why meshes of the last import show their fallback.
last_problems: list[str] = []
