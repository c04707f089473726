"""Nodes that turn a lean into a normal, without UVs. The formulas are in docs/file-format.md."""

from typing import NamedTuple

from ..nodes.graph import Graph, Socket
from .store import POINT_ATTRIBUTE

# So large that a Bump node's normal lies almost in the surface, whatever the mesh's size.
STEEP = 1000.0
_UNITS = (1, 0, 0), (0, 1, 0), (0, 0, 1)


class Frame(NamedTuple):
    """This frame is in the object's space, where Blender's own normal maps work."""

    shading: Socket
    x_axis: Socket  # the polygon's, turned to be at right angles to `shading`
    y_axis: Socket


def _axes(graph: Graph, start: str, end: str) -> list[Socket]:
    options = {"vector_type": "VECTOR", "convert_from": start, "convert_to": end}
    return [graph.node("VectorTransform", axis, **options).outputs[0] for axis in _UNITS]


def _transformed(graph: Graph, normal: Socket, axes: list[Socket]) -> Socket:
    """Transform a normal into the space that has these axes.

    EEVEE's own way is wrong under an uneven scale.
    """
    parts = (graph.vector("DOT_PRODUCT", normal, axis) for axis in axes)
    return graph.vector("NORMALIZE", graph.node("CombineXYZ", *parts).outputs[0])


def frame_of(graph: Graph) -> Frame:
    geometry = graph.node("NewGeometry").outputs
    object_axes = _axes(graph, "OBJECT", "WORLD")
    shading, flat = (
        _transformed(graph, geometry[name], object_axes) for name in ("Normal", "True Normal")
    )
    facing = graph.vector("DOT_PRODUCT", flat, shading)
    halfway = graph.vector("MULTIPLY_ADD", flat, graph.math("SIGN", facing), shading)
    halfway = graph.vector("DIVIDE", halfway, graph.math("ADD", graph.math("ABSOLUTE", facing), 1))
    # A Bump node leans against its height's gradient. From behind it leans with it, as a map does.
    axes = []
    for coordinate in graph.split(
        graph.node("Attribute", attribute_name=POINT_ATTRIBUTE).outputs["Vector"]
    )[:2]:
        bump = graph.node("Bump")
        for name, operand in {
            "Strength": 1,
            "Distance": STEEP,
            "Height": coordinate,
            "Normal": geometry["True Normal"],
        }.items():
            graph.put(operand, bump.inputs[name])
        bumped = _transformed(graph, bump.outputs[0], object_axes)
        in_face = graph.vector(
            "NORMALIZE", graph.vector("SUBTRACT", bumped, graph.vector("PROJECT", bumped, flat))
        )
        lifted = graph.vector("MULTIPLY", halfway, graph.vector("DOT_PRODUCT", in_face, shading))
        axes.append(graph.vector("SUBTRACT", lifted, in_face))
    return Frame(shading, *axes)


def turned(graph: Graph, lean: list[Socket], matrix: list[Socket]) -> list[Socket]:
    """Turn a lean. `matrix` is a texel with the images of the x and y axes."""
    x, y = lean
    x_to_x, x_to_y, y_to_x = graph.split(matrix[0])
    pairs = (x_to_x, y_to_x), (x_to_y, matrix[1])
    return [
        graph.math("MULTIPLY_ADD", x, from_x, graph.math("MULTIPLY", y, from_y))
        for from_x, from_y in pairs
    ]


def normal_of(graph: Graph, frame: Frame, lean: list[Socket]) -> Socket:
    x, y = lean
    squared = graph.math("MULTIPLY_ADD", x, x, graph.math("MULTIPLY", y, y))
    normal = graph.vector("MULTIPLY", frame.shading, graph.math("MULTIPLY_ADD", squared, -0.5, 0.5))
    normal = graph.vector(
        "MULTIPLY_ADD", frame.y_axis, y, graph.vector("MULTIPLY_ADD", frame.x_axis, x, normal)
    )
    return _transformed(graph, normal, _axes(graph, "WORLD", "OBJECT"))
