"""What each object of a selection needs to know of the others: how it is seen, and its share."""

from typing import NamedTuple, TypeAlias

import bpy
import numpy as np

from ..common import Array, Refusal
from ..export import geometry
from ..nodes.search import find_surface, has_nodes, is_fed
from ..runner.jobs import Request, run_job
from ..runner.process import Task
from .sources import materials_to_read

Object: TypeAlias = bpy.types.Object
# A file with a handful of kernels.
LEAST_BYTES = 450


class Part(NamedTuple):
    viewing: dict[str, float]
    arrays: dict[str, Array]

    def added_to(self, request: Request) -> Request:
        request.fields["viewing"] = self.viewing
        return request._replace(arrays=request.arrays | self.arrays)


def _is_opaque(material: bpy.types.Material | None) -> bool:
    try:
        surface = find_surface(material) if has_nodes(material) else None
    except Refusal:
        return False
    if surface is None or surface.is_unlit:
        return True
    inputs = surface.inputs()
    if surface.shader.type != "BSDF_PRINCIPLED" or is_fed(inputs["alpha"]):
        return False
    return (
        inputs["alpha"].socket.default_value * (1 - inputs["transmission"].socket.default_value)
        > 0.9
    )


def _in_world(obj: Object) -> tuple[Array, Array]:
    """(F, 3, 3) corners, and which faces hide what lies behind them."""
    triangles, matrix = geometry.triangles(obj.data), np.array(obj.matrix_world)
    opaque = np.array([_is_opaque(material) for material in materials_to_read(obj)] or [True])
    corners = np.nan_to_num(triangles.vertices[triangles.faces]) @ matrix[:3, :3].T + matrix[:3, 3]
    return corners, opaque[geometry.polygon_slots(obj)[triangles.polygons]]


def parts_of(objects: list[Object]) -> Task[list[Part]]:
    bpy.context.view_layer.update()
    placed = [_in_world(obj) for obj in objects]
    scales = [abs(obj.matrix_world.determinant()) ** (1 / 3) for obj in objects]
    corners, opaque = map(np.concatenate, zip(*placed, strict=True))
    areas = np.array([geometry.areas_of(part).sum() for part, _ in placed])
    if len(objects) == 1 or not (areas.all() and all(scales)):
        return [Part({}, {}) for _ in objects]
    # Objects that lie far apart are not looked at together.
    extents = [np.linalg.norm(np.ptp(part, axis=(0, 1))) for part, _ in placed]
    diagonal = min(np.linalg.norm(np.ptp(corners, axis=(0, 1))), np.linalg.norm(extents))
    mesh = {"vertices": corners.reshape(-1, 3), "faces": np.arange(3 * len(corners)).reshape(-1, 3)}
    answer = yield from run_job(
        "visibility", Request({}, mesh | {"opaque": opaque}), "The selection"
    )
    seen = np.split(answer.arrays["visibility"], np.cumsum([len(part) for part, _ in placed])[:-1])
    return [
        Part(
            {"diagonal": float(diagonal / scale), "area_share": float(area / areas.sum())},
            {"visibility": faces},
        )
        for scale, area, faces in zip(scales, areas, seen, strict=True)
    ]


class Allowance:
    """A size for a whole selection. Twice the bytes halve an error, so the least total has each
    object's bytes go by its area and the root of its error.
    """

    def __init__(self, max_bytes: int, weights: list[float]) -> None:
        if max_bytes < LEAST_BYTES * len(weights):
            raise Refusal(
                f"These {len(weights)} objects need {LEAST_BYTES * len(weights) / 1000:g} KB at least."
            )
        self._left, self._weights = max_bytes, [weight + 1e-12 for weight in weights]

    def next_share(self) -> int:
        spare = self._left - LEAST_BYTES * len(self._weights)
        total = sum(self._weights)
        return LEAST_BYTES + int(spare * self._weights.pop(0) / total)

    def spend(self, size: int) -> None:
        self._left -= size
