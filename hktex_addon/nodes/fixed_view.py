"""Give the nodes that depend on the view their nearest fixed look."""

import math

from .liveness import title
from .plan import constant_of
from .search import Place, is_fed, origin

MEAN_COSINE = 2 / 3  # between the normal and the eye, over the picture of a ball
_ON_VIEW = {"FRESNEL", "LAYER_WEIGHT", "LIGHT_PATH", "CAMERA"}
_OUTPUTS_ON_VIEW = {"Incoming", "Backfacing", "Reflection", "Window", "Camera"}
_BY_COPY = {"OBJECT_INFO", "PARTICLE_INFO"}


def depends_on_view(source: Place) -> bool:
    is_geometric = source.node.type in ("NEW_GEOMETRY", "TEX_COORD")
    return source.node.type in _ON_VIEW or is_geometric and source.socket.name in _OUTPUTS_ON_VIEW


def why_frozen(source: Place) -> str:
    """Return a clause on what an output loses when it is baked, or nothing."""
    if depends_on_view(source):
        return f"its {title(source.node)} node depends on the view, and got one fixed look"
    if source.node.type in _BY_COPY:
        return f"its {title(source.node)} node differs from copy to copy, and got one value"
    return ""


def _reflectance(ior: float) -> float:
    """Return the Fresnel reflectance of a dielectric at the mean angle."""
    squared = ior**2 - 1 + MEAN_COSINE**2
    if squared <= 0:
        return 1.0
    root, cosine = math.sqrt(squared), MEAN_COSINE
    across = (root - cosine) / (root + cosine)
    along = (cosine * (root + cosine) - 1) / (cosine * (root - cosine) + 1)
    return across**2 * (1 + along**2) / 2


def fixed_value(source: Place) -> float | None:
    """Return the number that stands for an output, or None if it is to be baked as seen head on."""
    kind, name = source.node.type, source.socket.name
    if kind == "LIGHT_PATH":
        return float(name == "Is Camera Ray")
    if name == "Backfacing":
        return 0.0
    if kind not in ("FRESNEL", "LAYER_WEIGHT") or is_fed(source.inputs()[0]):
        return None
    (setting,) = constant_of(origin(source.inputs()[0]).socket, 1)
    if kind == "FRESNEL":
        return _reflectance(setting)
    blend = min(max(setting, 0), 1 - 1e-5)
    if name == "Fresnel":
        return _reflectance(1 / (1 - blend))
    return 1 - MEAN_COSINE ** (2 * blend if blend < 0.5 else 0.5 / (1 - blend))


def fix_view(source: Place) -> None:
    """Let a Value node take the place of an output that has a fixed value."""
    if (value := fixed_value(source)) is None:
        return
    tree = source.socket.id_data
    constant = tree.nodes.new("ShaderNodeValue").outputs[0]
    constant.default_value = value
    for target in [link.to_socket for link in source.socket.links if not link.is_muted]:
        tree.links.new(constant, target)
