"""Find the meshes that share their geometry, so that it is stored once and fitted once."""

import json
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from hktex.assets.placement import Placement
from hktex.gltf.document import Document
from hktex.gltf.scene import surfaces_of


class Sharing(NamedTuple):
    """This says what the meshes of a document have in common."""

    originals: dict[int, int]  # for each mesh, the first with the same shape and materials
    twins: set[int]  # the originals whose shape another has too, in other materials
    placements: dict[int, Placement]  # of each original, with all its copies


def _shape(entry: dict[str, Any]) -> list[Any]:
    return [entry.get(key) for key in ("attributes", "indices", "targets", "mode")]


def _groups(keys: dict[int, Any]) -> list[list[int]]:
    """Return the lists of meshes whose keys, which are JSON values, are equal."""
    groups = defaultdict(list)
    for mesh, key in keys.items():
        groups[json.dumps(key, sort_keys=True)].append(mesh)
    return list(groups.values())


def _joint(placements: list[Placement]) -> Placement:
    area = sum(one.area for one in placements)
    seen = sum(one.seen * (one.area + 1e-30) for one in placements) / (area + 1e-30)
    closest = min(placements, key=lambda one: one.diagonal)
    step = min(one.coarsest_step for one in placements)
    return closest._replace(area=area, seen=np.asarray(seen), coarsest_step=step)


def find_sharing(document: Document, meshes: list[int], placed: dict[int, Placement]) -> Sharing:
    """Group the meshes. Those of one shape get one view, so that they are rounded alike."""
    surfaces = {mesh: surfaces_of(document, mesh) for mesh in meshes}
    originals: dict[int, int] = {}
    placements = {}
    for group in _groups(surfaces):
        originals |= dict.fromkeys(group, group[0])
        if found := [placed[mesh] for mesh in group if mesh in placed]:
            placements[group[0]] = found[0] if len(found) == 1 else _joint(found)
    twins: set[int] = set()
    shapes = {mesh: list(map(_shape, surfaces[mesh])) for mesh in sorted(set(originals.values()))}
    for group in _groups(shapes):
        if len(group) == 1:
            continue
        twins.update(group)
        in_scene = [mesh for mesh in group if mesh in placements]
        for mesh in in_scene:
            closest = min(placements[other].diagonal for other in in_scene)
            step = min(placements[other].coarsest_step for other in in_scene)
            placements[mesh] = placements[mesh]._replace(diagonal=closest, coarsest_step=step)
    return Sharing(originals, twins, placements)
