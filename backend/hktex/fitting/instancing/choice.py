"""Decide, by bits, which faces of a fit share their kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hktex.codec.sheet_maps import MAX_SHEETS, map_bits
from hktex.fitting.instancing.appraisal import Appraisal
from hktex.fitting.instancing.sheet_layout import (
    Candidate,
    Placed,
    candidate_of,
    maps_of,
    place,
    sheet_sampler,
)
from hktex.kernels.model import KernelModel
from hktex.look.source_field import MEASURE_POINTS, ColourFunction, SourceField
from hktex.shading.table import spacing_of
from hktex.sources.sampler import Sampler
from hktex.surface.instancing import Instancing
from hktex.surface.matching import find_instances, listing_bits, without
from hktex.surface.normals import turned
from hktex.utils.arrays import Array
from hktex.utils.settings import setting

# The savings are estimates, so only this part of them is counted on.
SURE_SHARE = 0.5
# An island with less overlap than this has no part in a sheet's gain.
LEAST_REDUNDANCY = 0.03
# What a sheet costs its faces, as a part of their bits: it has no seams, and no base for each patch.
SHEET_LOSS = 0.12
SHEET_BITS = 200
# A trial's error varies by about this share from seed to seed.
TRIAL_MARGIN = 0.02


@dataclass(frozen=True)
class InstancingSettings:
    """Instancing"""

    share_repeats: bool = setting(True, "whether faces that repeat one picture share their kernels")
    sheets: bool = setting(True, "whether faces that overlap in part, or tile, do so too")


class Shared(NamedTuple):
    instancing: Instancing
    field: SourceField  # on its prototypes


# A short fit, which returns its values on the prototypes.
Trial = Callable[[Shared], ColourFunction]


def _runs(instancing: Instancing) -> Array:
    """Number the (F,) runs of instances that hang together without a tear.

    They stay or go together.
    """
    mesh = instancing.mesh
    is_instance = instancing.prototypes != np.arange(len(mesh.faces))
    return mesh.pieces(instancing.torn() | mesh.jumps(np.repeat(is_instance, 3).reshape(-1, 3, 1)))


def _paying_instances(
    field: SourceField, instancing: Instancing, appraisal: Appraisal
) -> Instancing:
    runs = _runs(instancing)
    is_instance = instancing.prototypes != np.arange(len(field.mesh.faces))
    harm = appraisal.harm(instancing, field.on_prototypes(instancing).values)
    gains = SURE_SHARE * appraisal.face_bits - listing_bits(instancing) - harm
    return without(instancing, np.bincount(runs, gains * is_instance)[runs] <= 0)


def _untorn(instancing: Instancing) -> Instancing:
    runs = _runs(instancing)
    return without(instancing, np.bincount(runs, instancing.torn().reshape(-1, 3).any(1))[runs] > 0)


def _best_by_trial(options: list[Shared], appraisal: Appraisal, trial: Trial) -> Shared:
    """Return the option that does best in a short fit.

    Tears and sheets cost what no estimate foresees, so each must beat the simpler ways in a fit.
    """
    if len(options) == 1:
        return options[0]
    errors = [appraisal.harm(option.instancing, trial(option)).sum() + 1e-9 for option in options]
    costs = []
    for rank, (error, (instancing, _)) in enumerate(zip(errors, options, strict=True)):
        listed = listing_bits(instancing)[instancing.instances].sum()
        if instancing.maps.sheets:
            listed += np.delete(
                map_bits(instancing.mesh, instancing.maps), instancing.instances
            ).sum()
        costs.append(appraisal.bits * (error / errors[0] + TRIAL_MARGIN * (rank > 0)) + listed)
    return options[int(np.argmin(costs))]


class _SheetChoice:
    def __init__(
        self,
        field: SourceField,
        sampler: Sampler,
        instancing: Instancing,
        appraisal: Appraisal,
        kernels: int,
    ) -> None:
        self._field = field
        self._sampler = sampler
        self._instancing = instancing
        self._appraisal = appraisal
        self._kernels = kernels
        # A prototype's kernels are spread over fewer faces, so each of those holds more.
        bits = appraisal.face_bits * (instancing.prototypes == np.arange(len(instancing.orders)))
        self._bits = bits * appraisal.face_bits.sum() / bits.sum()

    def shared(self, placed: list[Placed]) -> Shared:
        old = self._instancing
        if not placed:
            return Shared(old, self._field.on_prototypes(old))
        instancing = Instancing(
            old.mesh, old.prototypes, old.orders, maps_of(placed, len(old.orders))
        )
        return Shared(
            instancing,
            self._field.on_prototypes(instancing, sheet_sampler(placed, self._sampler, instancing)),
        )

    def _placed(self, candidate: Candidate, redundancy: Array) -> Placed:
        mesh = self._field.mesh
        area = mesh.areas[candidate.faces] @ (1 - redundancy)
        bits = self._bits[candidate.faces] @ (1 - redundancy)
        share = bits / (self._bits.sum() - self._bits[candidate.faces].sum() + bits)
        return place(candidate, self._sampler, spacing_of(share * self._kernels) * np.sqrt(area))

    def _costs(self, placed: Placed) -> Array:
        faces = placed.candidate.faces
        (instancing, field) = self.shared([placed])
        harm = np.bincount(instancing.prototypes, self._appraisal.harm(instancing, field.values))
        return map_bits(instancing.mesh, maps_of([placed], len(self._bits)))[faces] + harm[faces]

    def paying(self, candidate: Candidate) -> Placed | None:
        for is_last in (False, False, True):
            if len(candidate.faces):
                candidate = candidate.kept(candidate.redundancy() > LEAST_REDUNDANCY)
            if len(candidate.faces) == 0:
                return None
            redundancy = candidate.redundancy()
            bits = self._bits[candidate.faces]
            if SURE_SHARE * bits @ redundancy < SHEET_BITS:
                return None
            placed = self._placed(candidate, redundancy)
            costs = self._costs(placed)
            if not is_last:
                # Even if all its kernels were others', such an island would not pay.
                candidate = candidate.kept(candidate.by_island(SURE_SHARE * bits - costs) > 0)
        gain = SURE_SHARE * bits @ (redundancy - SHEET_LOSS * (1 - redundancy)) - costs.sum()
        return placed if gain > SHEET_BITS else None


def choose_instancing(
    field: SourceField,
    kind: type[KernelModel],
    settings: InstancingSettings,
    kernels: int,
    kernel_bytes: float,
    trial: Trial,
) -> Shared:
    """Choose the faces that share their kernels.

    Only a model's UVs prove that two faces are alike; a plain function shares nothing.

    `kernel_bytes` is about what each kernel will take.
    """
    sampler: Any = field.colour
    if not (
        settings.share_repeats and kind.supports_instancing and hasattr(sampler, "corner_keys")
    ):
        return Shared(Instancing.none(field.mesh), field)
    appraisal = Appraisal(field, kernels, 8 * kernel_bytes * kernels)
    instancing = find_instances(field.mesh, sampler.corner_keys())
    if not instancing.is_trivial:
        instancing = _paying_instances(field, instancing, appraisal)
    choice = _SheetChoice(field, sampler, instancing, appraisal, kernels)
    pictures = sampler.pictures() if settings.sheets else ()
    tried = (choice.paying(candidate_of(picture, instancing)) for picture in pictures)
    placed = [one for one in tried if one is not None][:MAX_SHEETS]
    options = [choice.shared([])]
    if placed:
        options.append(choice.shared(placed))
    whole = _untorn(instancing)
    if len(whole.instances) < len(instancing.instances):
        options.insert(0, Shared(whole, field.on_prototypes(whole)))
    return _best_by_trial(options, appraisal, trial)


def still_holds(instancing: Instancing, field: SourceField) -> bool:
    """Return whether every instance looks like its prototype in a new field.

    Sheets are never kept.
    """
    if instancing.is_trivial or instancing.maps.sheets:
        return instancing.is_trivial
    sampler: Any = field.colour
    if hasattr(sampler, "corner_keys"):
        keys = sampler.corner_keys()
        return np.array_equal(
            keys, np.take_along_axis(keys[instancing.prototypes], instancing.corners, 1)
        )
    points = field.mesh.random_points(MEASURE_POINTS, np.random.default_rng(0))
    shown = field.on_prototypes(instancing).values(*instancing.to_prototypes(*points))
    leans = shown[:, field.layout.scalar_width :]
    leans[:] = turned(leans, instancing.turns[points[0]])
    return bool(np.abs(field.values(*points) - shown).max() < 1 / 255)
