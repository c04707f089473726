"""The whole patterns of nodes that Blender's glTF add-on is known to read.

It misreads many chains whose nodes it knows one by one, so anything else is flattened and baked.
"""

from typing import Any

import bpy
import numpy as np

from ..common import Refusal
from ..export import images
from ..nodes.plan import constant_of
from ..nodes.search import Place, find_surface, has_nodes, is_fed, origin

_COLOURS = "Base Color", "Emission Color", "Specular Tint", "Sheen Tint"
_NUMBERS = (
    *("Metallic", "Roughness", "Alpha", "Specular IOR Level", "Transmission Weight"),
    *("Coat Weight", "Coat Roughness", "Sheen Roughness"),
)
# Inputs whose images share one texture, and so one place on the mesh.
_PACKED = ("Base Color", "Alpha"), ("Metallic", "Roughness")


class _Unknown(Exception):
    """The nodes are none of the patterns."""


def _require(holds: object) -> None:
    if not holds:
        raise _Unknown


def _kind(source: Place) -> str:
    """Return the type of an output's node, or "" for a constant."""
    is_constant = not source.socket.is_output or source.node.type in ("RGB", "VALUE")
    return "" if is_constant else source.node.type


def _coordinates(place: Place) -> Any:
    source = origin(place)
    if _kind(source) == "UVMAP":
        return source.node.uv_map
    _require(not _kind(source) or (source.node.type, source.socket.name) == ("TEX_COORD", "UV"))
    return ""


def _placement(source: Place, is_colour: bool) -> Any:
    """Return a key for where an image lies: a UV map, through one flat Mapping node at most."""
    _require(_kind(source) == "TEX_IMAGE")
    node, image = source.node, source.node.image
    _require(image and image.source in ("FILE", "GENERATED") and node.projection == "FLAT")
    is_curved = not image.colorspace_settings.is_data
    _require(source.socket.name == "Alpha" or is_curved == is_colour)
    _require(node.extension != "CLIP" and not (image.is_float and is_curved))
    vector = origin(source.sibling("Vector"))
    if _kind(vector) != "MAPPING":
        return node.extension, _coordinates(source.sibling("Vector"))
    given, *settings = vector.inputs()
    _require(
        vector.node.vector_type == "POINT" and is_fed(given) and not any(map(is_fed, settings))
    )
    values = [constant_of(origin(setting).socket, 3) for setting in settings]
    _require(not any(values[1][:2]))
    return node.extension, _coordinates(given), values


def _factors(place: Place) -> list[Place]:
    """Return the outputs and constants whose plain product an input has."""
    source = origin(place)
    node = source.node
    if _kind(source) == "MATH" and node.operation == "MULTIPLY":
        operands = source.inputs()[:2]
    elif _kind(source) == "MIX" and (node.data_type, node.blend_type) == ("RGBA", "MULTIPLY"):
        share, *operands = source.inputs()
        _require(not is_fed(share) and origin(share).socket.default_value == 1)
    else:
        return [source]
    return [factor for operand in operands for factor in _factors(operand)]


def _before_cut_off(place: Place) -> Place:
    """Return the alpha that x > c, round(x) or 1 - (x < c) cuts off, or else this one."""
    source = origin(place)
    if _kind(source) != "MATH":
        return place
    first, *others = source.inputs()
    if source.node.operation == "SUBTRACT":
        less = origin(others[0])
        _require(not is_fed(first) and origin(first).socket.default_value == 1)
        _require(_kind(less) == "MATH" and less.node.operation == "LESS_THAN")
        first, *others = less.inputs()
    elif source.node.operation not in ("ROUND", "GREATER_THAN"):
        return place
    _require(not any(map(is_fed, others)))
    return first


def _number_placement(source: Place) -> Any:
    if _kind(source) == "SEPARATE_COLOR":
        _require(source.node.mode == "RGB")
        return _placement(origin(source.inputs()[0]), False)
    placement = _placement(source, False)
    if source.socket.name == "Color":
        # Cycles takes a colour's brightness, and the exporter one of its channels.
        pixels = images.pixels(source.node.image)[::7, ::7, :3].astype(np.float32)
        _require(np.ptp(pixels, axis=2).mean() <= 0.01 * pixels.max())
    return placement


def _input_placement(place: Place, name: str) -> Any:
    """Return where an input's one image lies, or None if it has none."""
    if not _kind(source := origin(place)):
        return None
    if name.endswith("Normal"):
        _require(_kind(source) == "NORMAL_MAP" and source.node.space == "TANGENT")
        _require(not is_fed(source.sibling("Strength")))
        _require(getattr(source.node, "convention", "") != "DIRECTX")
        return _placement(origin(source.sibling("Color")), False)
    _require(name in _COLOURS + _NUMBERS)
    factors = _factors(_before_cut_off(place) if name == "Alpha" else place)
    constants = [one for one in factors if not _kind(one)]
    paints = [one for one in factors if _kind(one) == "VERTEX_COLOR"]
    pictures = [one for one in factors if _kind(one) not in ("", "VERTEX_COLOR")]
    _require(max(map(len, (constants, paints, pictures))) <= 1)
    _require(all(0 <= value <= 1 for one in constants for value in constant_of(one.socket, 3)))
    _require(not paints or name in _PACKED[0])
    # Paint alone is smaller as kernels than as a colour for each vertex.
    _require(pictures or name == "Alpha")
    if not pictures:
        return None
    if name in _NUMBERS:
        return _number_placement(pictures[0])
    _require(pictures[0].socket.name == "Color")
    return _placement(pictures[0], True)


def _check_inputs(places: dict[str, Place]) -> None:
    placements = {name: _input_placement(place, name) for name, place in places.items()}
    for names in _PACKED:
        first, second = map(placements.get, names)
        _require(first is None or second is None or first == second)


def _unlit_inputs(source: Place) -> dict[str, Place]:
    """Return the colour and the alpha of a lone Emission, or of the glTF import's unlit tree."""
    if _kind(source) in ("EMISSION", "BACKGROUND"):
        strength = origin(source.sibling("Strength"))
        _require(not _kind(strength) and strength.socket.default_value == 1)
        return {"Base Color": source.inputs()[0]}
    _require(_kind(source) == "MIX_SHADER")
    factor, first, second = source.inputs()
    _require(_kind(origin(first)) == "BSDF_TRANSPARENT")
    if origin(factor).socket.name == "Is Camera Ray":
        return _unlit_inputs(origin(second))
    inner = origin(second)
    _require(
        _kind(inner) == "MIX_SHADER" and origin(inner.inputs()[0]).socket.name == "Is Camera Ray"
    )
    return _unlit_inputs(inner) | {"Alpha": factor}


def _check(output: bpy.types.Node) -> None:
    _require(not is_fed(Place(output.inputs["Displacement"])))
    surface = Place(output.inputs["Surface"])
    shader = origin(surface)
    if shader.socket.type != "SHADER":
        _check_inputs({"Base Color": surface})
    elif _kind(shader) != "BSDF_PRINCIPLED":
        _check_inputs(_unlit_inputs(shader))
    else:
        # The exporter writes a sheen's tint, whatever its weight.
        _require(origin(shader.sibling("Sheen Weight")).socket.default_value in (0, 1))
        _check_inputs({place.socket.name: place for place in shader.inputs()})


def exports_truly(material: bpy.types.Material | None) -> bool:
    """Return whether the glTF add-on writes all that a material shows on its surface."""
    if not has_nodes(material):
        return True
    try:
        _check(find_surface(material).output)
    except Refusal:
        return True
    except _Unknown:
        return False
    return True
