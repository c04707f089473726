"""Find the meshes that share their geometry, so that it is stored once and fitted once."""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hktex.gltf.document import Document
from hktex.gltf.scene import surfaces_of
from hktex.look.viewing import Viewing


class Sharing(NamedTuple):
    """This says what the meshes of a document have in common."""

    originals: dict[int, int]  # for each mesh, the first with the same shape and materials
    twins: set[int]  # the originals whose shape another has too, in other materials
    viewings: dict[int, Viewing]  # of each original that is in the scene, with all its copies
    coarsest_steps: dict[int, float]  # of those, that keep their decals off the ground


def _shape(entry: dict[str, Any]) -> list[Any]:
    return [entry.get(key) for key in ("attributes", "indices", "targets", "mode")]


def _groups(keys: dict[int, Any]) -> list[list[int]]:
    """Return the lists of meshes whose keys, which are JSON values, are equal."""
    groups = defaultdict(list)
    for mesh, key in keys.items():
        groups[json.dumps(key, sort_keys=True)].append(mesh)
    return list(groups.values())


def _joint(viewings: list[Viewing]) -> Viewing:
    closest = min(viewings, key=lambda one: one.diagonal or 0)
    if len(viewings) == 1:
        return closest
    areas = [one.area_share + 1e-30 for one in viewings]
    seen = np.average(np.array([one.face_weights for one in viewings]), 0, areas)
    return replace(closest, area_share=sum(areas), face_weights=seen)


def find_sharing(
    document: Document, meshes: list[int], viewings: dict[int, Viewing], steps: dict[int, float]
) -> Sharing:
    """Group the meshes. Those of one shape get one view and one step, to be rounded alike."""
    surfaces = {mesh: surfaces_of(document, mesh) for mesh in meshes}
    sharing = Sharing({}, set(), {}, {})
    for group in _groups(surfaces):
        sharing.originals.update(dict.fromkeys(group, group[0]))
        if shown := [mesh for mesh in group if mesh in viewings]:
            sharing.viewings[group[0]] = _joint([viewings[mesh] for mesh in shown])
            sharing.coarsest_steps[group[0]] = min(steps[mesh] for mesh in shown)
    originals = sorted(set(sharing.originals.values()))
    for group in _groups({mesh: list(map(_shape, surfaces[mesh])) for mesh in originals}):
        if len(group) == 1:
            continue
        sharing.twins.update(group)
        shown = [mesh for mesh in group if mesh in sharing.viewings]
        diagonal = min((sharing.viewings[mesh].diagonal or 0 for mesh in shown), default=0)
        step = min((sharing.coarsest_steps[mesh] for mesh in shown), default=0)
        for mesh in shown:
            sharing.viewings[mesh] = replace(sharing.viewings[mesh], diagonal=diagonal)
            sharing.coarsest_steps[mesh] = step
    return sharing
