"""Editable copies of materials, so that no original is ever changed."""

from collections.abc import Iterable
from typing import TypeAlias

import bpy

from ..nodes.flattening import flatten
from ..nodes.rewiring import editable_copy
from ..nodes.search import Address
from . import fallback, store, tiers

Material: TypeAlias = bpy.types.Material


def copy_of(material: Material | None, name: str, addresses: Iterable[Address] = ()) -> Material:
    """Return a copy that can be rewired at `addresses`, or a new Principled material in place of
    None.
    """
    blank = bpy.data.materials.new(name) if material is None else None
    copy = editable_copy(material or blank, [], addresses)
    if blank is not None:
        bpy.data.materials.remove(blank)
    copy.name = name
    copy.use_fake_user = False
    copy.asset_clear()
    return copy


def untiered_copy(preview: Material, name: str) -> Material:
    """Return an editable copy of a preview material, with its one true shader alone."""
    copy = preview.copy()
    copy.name = name
    copy.use_fake_user = False
    tiers.remove_tiers(copy)
    return copy


def bare_copy(preview: Material, name: str) -> Material:
    """Return an editable copy of a preview material that is no stand-in, and has nothing for
    exporters.
    """
    copy = untiered_copy(preview, name)
    fallback.remove(copy)
    for key in (store.KEY, "hktex_signature"):
        copy.pop(key, None)
    return copy


def flat_copy(material: Material) -> Material:
    """Return a material with one shader, which takes this one's name. This one is deleted."""
    made: list[bpy.types.ID] = []
    flat = flatten(material, made).material
    name = material.name
    bpy.data.materials.remove(material)
    flat.name = name
    return flat
