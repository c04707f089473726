"""Work out the factors that stand in for the images of a material that takes kernels.

They make the fallback. A channel that a mesh's kernels leave out is shown by its factor too.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from hktex.assets import fallback
from hktex.assets.preparation import Prepared, Span
from hktex.channels import is_srgb
from hktex.gltf.document import Document, at
from hktex.sources.model import LEAST_SPAN
from hktex.utils.arrays import Array
from hktex.utils.colour import to_srgb

# By channel: its linear values summed by area, and last the area.
Totals = dict[str, Array]


def _totals(prepared: Prepared, span: Span, material: dict[str, Any]) -> Totals:
    """Return the totals of the inputs whose factors must stand in for a primitive's images."""
    source = prepared.source
    assert source is not None
    textured = source.textured_channels(span.faces[0])
    names = [name for name in textured if not name.endswith("normal")]
    if at(material, f"extensions.{fallback.GLOSSY}"):
        names += [name for name in ("colour", "roughness", "metallic") if name not in names]
    if not names:
        return {}
    totals = fallback.channel_totals(source.sampler(tuple(names)), span.faces)
    if "colour" in textured and "COLOR_0" in prepared.primitives[span.number].attributes:
        # The vertices hold the colour, so its factor is white.
        totals["colour"] = np.ones(4)
    return totals


def _mean(totals: Array) -> Array:
    return totals[:-1] / totals[-1]


class Factors:
    """These are the means of each material's inputs, over all the meshes that have it."""

    def __init__(self, document: Document, meshes: dict[int, Prepared]) -> None:
        self._document = document
        self._by_mesh = {mesh: list(self._spans(prepared)) for mesh, prepared in meshes.items()}
        self._by_material: dict[int, Totals] = defaultdict(dict)
        for spans in self._by_mesh.values():
            for material, totals in spans:
                sums = self._by_material[material]
                for name, total in totals.items():
                    sums[name] = sums.get(name, 0) + total

    def _spans(self, prepared: Prepared) -> Iterator[tuple[int, Totals]]:
        for span in prepared.spans():
            material = self._document.entry("materials", span.material)
            yield span.material, _totals(prepared, span, material)

    def of(self, material: int) -> dict[str, Array]:
        """Return a material's factors by channel, in linear light."""
        means = {name: _mean(sums) for name, sums in self._by_material[material].items()}
        is_cut_out = self._document.entry("materials", material).get("alphaMode") == "MASK"
        if is_cut_out and "alpha" in means:
            # A mean under the cut-off would hide the whole surface.
            means["alpha"] = np.ones(1)
        return means

    def wrong_on(self, mesh: int) -> frozenset[str]:
        """Return the channels whose factors are not this mesh's own means.

        Its kernels must hold those even if they are constant, as on the metal part of a kit.
        """
        wrong = set()
        for material, totals in self._by_mesh[mesh]:
            factors = self.of(material)
            for name, total in totals.items():
                both = np.array([factors[name], _mean(total)])
                encoded = to_srgb(both) if is_srgb(name) else both
                if np.ptp(encoded, axis=0).max() > LEAST_SPAN:
                    wrong.add(name)
        return frozenset(wrong)
