"""A mesh's primitives as the shapes that are simplified, and those as primitives again."""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from hktex.assets.simplifying.collapsing import Collapsed, Shape
from hktex.gltf.primitives import Primitive
from hktex.utils.arrays import Array, row_numbers, run_starts

MOST_POSES = 4


def _without_pictures(value: Any) -> Any:
    """Return a material's JSON without its name, and without which images it has in its slots."""
    if not isinstance(value, dict):
        return value
    return {
        key: key.endswith("Texture") or _without_pictures(member)
        for key, member in value.items()
        if key != "name"
    }


def _joined(primitives: list[Primitive]) -> Primitive:
    starts = np.cumsum([0, *(len(one.positions) for one in primitives)])
    faces = [one.faces + start for one, start in zip(primitives, starts, strict=False)]
    attributes, *targets = (
        {name: np.concatenate([holder[name] for holder in holders]) for name in holders[0]}
        for holders in zip(*([one.attributes, *one.targets] for one in primitives), strict=True)
    )
    return Primitive(np.concatenate(faces), attributes, targets)


def _motions(primitive: Primitive) -> Array:
    """Return (V, K, 3) moves of the vertices: by each of a few sums of the morph targets."""
    moves = [target["POSITION"] for target in primitive.targets if "POSITION" in target]
    sums = [np.sum(moves[first::MOST_POSES], 0) for first in range(min(len(moves), MOST_POSES))]
    return np.reshape(sums, (len(sums), len(primitive.positions), 3)).swapaxes(0, 1)


class Piece:
    """A piece is the primitives of a mesh that differ in their images alone, as a scan's do.

    It is welded across all seams. Only vertices that can move apart stay apart.
    """

    def __init__(self, primitives: dict[int, Primitive], pixel: float, is_kept: Array) -> None:
        """Join primitives, given by their numbers, but for the faces that are not marked as kept.

        `pixel` is a pixel's side in their units.
        """
        self._numbers = list(primitives)
        self._pixel = pixel
        self._whole = whole = _joined(list(primitives.values()))
        self._starts = np.cumsum([0, *(len(one.faces) for one in primitives.values())])
        moving = [
            values
            for holder in (whole.attributes, *whole.targets)
            for name, values in holder.items()
            if name.startswith(("POSITION", "JOINTS", "WEIGHTS"))
        ]
        welded = row_numbers([column for values in moving for column in values.T])
        self._firsts = np.unique(welded, return_index=True)[1]
        corners = welded[whole.faces]
        self._rows = np.flatnonzero((corners != np.roll(corners, 1, 1)).all(1) & is_kept)
        vertices = whole.positions[self._firsts].astype(float) / pixel
        self.shape = Shape(vertices, corners[self._rows], _motions(whole)[self._firsts] / pixel)

    def primitives(self, left: Collapsed) -> dict[int, Primitive]:
        """Return what is left of each primitive.

        A vertex takes its attributes from the nearest of those that have collapsed into it.
        """
        distances = np.linalg.norm(self.shape.vertices - left.vertices[left.clusters], axis=1)
        order = np.lexsort((distances, left.clusters))
        nearest = order[run_starts(left.clusters[order])]
        faces = np.searchsorted(left.clusters[nearest], left.faces_of(self.shape))
        light = self._whole.taken(self._firsts[nearest], faces)
        positions = left.vertices[left.clusters[nearest]] * self._pixel
        light.attributes["POSITION"] = positions.astype(np.float32)
        ends = np.searchsorted(self._rows[left.rows], self._starts)
        # glTF has no empty primitives, so one that is gone keeps a triangle without any area.
        nothing = np.zeros((1, 3), np.int64)
        return {
            number: replace(light, faces=faces[start:stop] if stop > start else nothing)
            for number, start, stop in zip(self._numbers, ends, ends[1:], strict=False)
        }

    def means(self, left: Collapsed, values: list[Array]) -> dict[int, Array]:
        """Return, for each face of `primitives`, the mean around it of the old faces' values."""
        own = np.concatenate([values[number] for number in self._numbers])[self._rows]
        clusters = left.clusters[self.shape.faces].ravel()
        means = np.bincount(clusters, own.repeat(3)) / np.maximum(np.bincount(clusters), 1)
        by_face = means[left.faces_of(self.shape)].mean(1)
        parts = np.split(by_face, np.searchsorted(self._rows[left.rows], self._starts[1:-1]))
        return {
            number: part if len(part) else np.zeros(1)
            for number, part in zip(self._numbers, parts, strict=True)
        }


def pieces_of(
    primitives: list[Primitive],
    materials: list[dict[str, Any]],
    pixel: float,
    are_kept: list[Array],
) -> list[Piece]:
    """Group a mesh's primitives, which have these materials. UVs and tangents are left behind.

    `are_kept` marks the faces of each that are wanted at all.
    """
    groups: dict[str, dict[int, Primitive]] = defaultdict(dict)
    for number, (primitive, material) in enumerate(zip(primitives, materials, strict=True)):
        uv_sets = {name for name in primitive.attributes if name.startswith("TEXCOORD")}
        bare = primitive.without({"TANGENT", *uv_sets})
        layout = [
            {name: values.shape[1] for name, values in holder.items()}
            for holder in (bare.attributes, *bare.targets)
        ]
        groups[json.dumps([layout, _without_pictures(material)], sort_keys=True)][number] = bare
    return [
        Piece(group, pixel, np.concatenate([are_kept[number] for number in group]))
        for group in groups.values()
    ]
