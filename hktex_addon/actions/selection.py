"""What each object of a selection needs to know of the others: how it is seen, and its share."""

from typing import NamedTuple, TypeAlias

import bpy
import numpy as np

from ..common import Array, Refusal, evaluated, read
from ..export import geometry
from ..nodes.search import find_surface, has_nodes, is_fed
from ..runner.jobs import Request, run_job
from ..runner.process import Task
from .sources import materials_to_read

Object: TypeAlias = bpy.types.Object
# A file with a handful of kernels.
LEAST_BYTES = 450
# Another pose may stretch a face otherwise.
STRETCH = 0.25, 16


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


class _Placed(NamedTuple):
    corners: Array  # (F, 3, 3) in the world, as posed
    opaque: Array
    scale: float  # the world's units in one of the mesh's
    stretch: Array  # each face's share of the area as posed, over that at rest


def _in_world(obj: Object) -> _Placed:
    triangles = geometry.triangles(obj.data)
    matrix = np.array(obj.matrix_world)
    posed = evaluated(obj).data
    vertices = triangles.vertices
    if len(posed.vertices) == len(vertices):
        vertices = read(posed.vertices, "co", np.float32, 3)
    corners = np.nan_to_num(vertices[triangles.faces]) @ matrix[:3, :3].T + matrix[:3, 3]
    areas, at_rest = (
        geometry.areas_of(part) + 1e-30
        for part in (corners, triangles.vertices[triangles.faces].astype(float))
    )
    growth = float(areas.sum() / at_rest.sum())
    opaque = np.array([_is_opaque(material) for material in materials_to_read(obj)] or [True])
    return _Placed(
        corners,
        opaque[geometry.polygon_slots(obj)[triangles.polygons]],
        growth**0.5,
        (areas / at_rest / growth).clip(*STRETCH),
    )


def parts_of(objects: list[Object]) -> Task[list[Part]]:
    placed = [_in_world(obj) for obj in objects]
    areas = np.array([geometry.areas_of(part.corners).sum() for part in placed])
    if not areas.all() or len(placed) == 1 and np.allclose(placed[0].stretch, 1, 0.01):
        return [Part({}, {}) for _ in objects]
    corners = np.concatenate([part.corners for part in placed])
    # Objects that lie far apart are not looked at together.
    extents = [np.linalg.norm(np.ptp(part.corners, axis=(0, 1))) for part in placed]
    diagonal = min(np.linalg.norm(np.ptp(corners, axis=(0, 1))), np.linalg.norm(extents))
    arrays = {
        "vertices": corners.reshape(-1, 3),
        "faces": np.arange(3 * len(corners)).reshape(-1, 3),
        "opaque": np.concatenate([part.opaque for part in placed]),
    }
    answer = yield from run_job("visibility", Request({}, arrays), "The selection")
    seen = np.split(
        answer.arrays["visibility"], np.cumsum([len(part.corners) for part in placed])[:-1]
    )
    return [
        Part(
            {"diagonal": float(diagonal / part.scale), "area_share": float(area / areas.sum())},
            {"visibility": faces * part.stretch},
        )
        for part, area, faces in zip(placed, areas, seen, strict=True)
    ]


class Allowance:
    """An allowance shares one size among a whole selection.

    Twice the bytes halve an error, so the total is least if each object's bytes go by its area and
    the root of its error.
    """

    def __init__(self, max_bytes: int, weights: list[float]) -> None:
        if max_bytes < LEAST_BYTES * len(weights):
            raise Refusal(
                f"These {len(weights)} objects need {LEAST_BYTES * len(weights) / 1000:g} KB at least."
            )
        self._left = max_bytes
        self._weights = [weight + 1e-12 for weight in weights]

    def next_share(self) -> int:
        spare = self._left - LEAST_BYTES * len(self._weights)
        total = sum(self._weights)
        return LEAST_BYTES + int(spare * self._weights.pop(0) / total)

    def spend(self, size: int) -> None:
        self._left -= size
