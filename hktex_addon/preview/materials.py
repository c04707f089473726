"""Editable copies of materials, so that no original is ever changed."""

from typing import TypeAlias

import bpy

from ..node_search import Surface, find_surface
from ..rewiring import editable_copy
from . import wiring

Material: TypeAlias = bpy.types.Material


def copy_of(material: Material | None, name: str) -> tuple[Material, Surface]:
    """An editable copy of a material, or a new Principled one in place of None."""
    blank = bpy.data.materials.new(name) if material is None else None
    copy, surface = editable_copy(material or blank, [])
    if blank is not None:
        bpy.data.materials.remove(blank)
    copy.name, copy.use_fake_user = name, False
    return copy, surface


def untiered_copy(preview: Material, name: str) -> tuple[Material, Surface]:
    """An editable copy of a preview material, with its one true shader alone."""
    copy = preview.copy()
    copy.name, copy.use_fake_user = name, False
    wiring.remove_tiers(copy)
    return copy, find_surface(copy)
