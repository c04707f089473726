"""Flatten the materials of a mesh, and check in Cycles that each still looks as it did."""

import math
from typing import TypeAlias

import bpy

from ..common import Caution
from ..nodes.flattening import flatten
from ..nodes.search import has_nodes
from ..preview import comparison, store
from ..preview.materials import bare_copy
from ..protocol import SAME
from ..staging.materials import real_name
from ..staging.patterns import exports_truly
from .sources import check_preview

Material: TypeAlias = bpy.types.Material
# dB in Cycles from which a flattened material counts as kept. A larger picture under a sharper sun
# gave up to 5 dB less on examples/materials.py, and is to have 30.
KEPT_PSNR = 34
# The noise between two such renders is well under that.
EFFORT = comparison.Effort(size=128, samples=16, bounces=4)
MOST_NAMED = 3


class FlatMaterials:
    """Flatten each material once. The copies are added to `made`, for the caller to delete."""

    def __init__(self, made: list[bpy.types.ID]) -> None:
        self._made = made
        self._flat: dict[Material, Material] = {}
        self.notes: list[str] = []
        self.lost: dict[str, str] = {}  # by a material's name: why it could not be kept

    def _psnr(self, obj: bpy.types.Object, source: Material, flat: Material) -> float:
        count = len(obj.material_slots)
        pictures = (comparison.render(obj, [one] * count, EFFORT) for one in (source, flat))
        return -10 * math.log10(comparison.squared_error(*pictures) + 1e-10)

    def _flattened(self, obj: bpy.types.Object, material: Material) -> Material:
        name = real_name(material)
        if store.KEY in material:
            material = bare_copy(material, "HKTex flat")
            self._made.append(material)
        flat, notes = flatten(material, self._made)
        if (psnr := self._psnr(obj, material, flat)) < KEPT_PSNR:
            cause = "; ".join(notes) or "one glTF material cannot show it"
            self.lost[name] = f"{psnr:.0f} dB in Cycles: {cause}"
        self.notes += [Caution(f'Material "{name}": {note}.') for note in notes]
        return flat

    def of(self, obj: bpy.types.Object, material: Material | None) -> Material | None:
        """Return the material to read in place of one that an object shows."""
        if not has_nodes(material) or exports_truly(material):
            return material
        if material not in self._flat:
            check_preview(material, obj.data)
            self._flat[material] = self._flattened(obj, material)
        return self._flat[material]

    def verdict(self, measured: str) -> str:
        """Return the verdict on a result, given the one that starts from the flattened materials."""
        if not self.lost:
            return measured
        clauses = [f'"{name}" ({why})' for name, why in list(self.lost.items())[:MOST_NAMED]]
        more = len(self.lost) - len(clauses)
        text = f"It differs from Cycles. What could not be kept: {', '.join(clauses)}"
        text += f", and {more} more." if more else "."
        return text if measured.startswith(SAME) else f"{text} {measured}".strip()
