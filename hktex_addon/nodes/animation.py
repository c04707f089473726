"""What has keyframes or drivers."""

from collections.abc import Iterator
from typing import Any

import bpy


def _curves(action: Any) -> Iterator[bpy.types.FCurve]:
    if hasattr(action, "fcurves"):
        yield from action.fcurves
    for layer in getattr(action, "layers", ()):
        for strip in layer.strips:
            for bag in strip.channelbags:
                yield from bag.fcurves


def animated_paths(block: bpy.types.ID) -> list[str]:
    data = block.animation_data
    if data is None:
        return []
    actions = [data.action, *(strip.action for track in data.nla_tracks for strip in track.strips)]
    curves = [
        *data.drivers,
        *(curve for action in filter(None, actions) for curve in _curves(action)),
    ]
    return [curve.data_path for curve in curves]


def is_animated(part: bpy.types.Node | bpy.types.NodeSocket) -> bool:
    paths = animated_paths(part.id_data)
    return bool(paths) and any(path.startswith(part.path_from_id() + ".") for path in paths)


def can_move(obj: bpy.types.Object | None) -> bool:
    if obj is None:
        return False
    return bool(obj.constraints or obj.rigid_body or animated_paths(obj)) or can_move(obj.parent)
