"""Sort every node's outputs into those that are fixed on the surface and those that must stay live.

A node that is not listed here stays live, so one that Blender adds later is never frozen.
"""

from typing import NamedTuple

import bpy

from .animation import can_move, is_animated
from .search import Place, is_fed, is_kernel_node, origin, uv_map_of

# Their outputs follow from their inputs alone.
_FUNCTIONS = """
    Blackbody BrightContrast Clamp CombineColor CombineHSV CombineRGB CombineXYZ FloatCurve Gamma
    HueSaturation Invert MapRange Mapping Math Mix MixRGB Normal RGB RGBCurve RGBToBW RadialTiling
    SeparateColor SeparateHSV SeparateRGB SeparateXYZ TexWhiteNoise ValToRGB Value VectorCurve
    VectorMath VectorRotate Wavelength
"""
# Likewise, but with nothing on their Vector they take the generated coordinates.
_PROCEDURALS = "TexBrick TexChecker TexGabor TexGradient TexMagic TexNoise TexVoronoi TexWave"
FUNCTIONS, PROCEDURALS = (
    {"ShaderNode" + name for name in names.split()} for names in (_FUNCTIONS, _PROCEDURALS)
)
NOT_FIXED = "is not fixed on the surface"
# The space on which an output depends.
_SPACES = {
    ("TEX_COORD", "Generated"): "generated",
    ("TEX_COORD", "Object"): "object",
    ("TEX_COORD", "Normal"): "object",
    ("NEW_GEOMETRY", "Position"): "world",
    ("NEW_GEOMETRY", "Normal"): "world",
    ("NEW_GEOMETRY", "True Normal"): "world",
}


class Circumstances(NamedTuple):
    """These say what an object's modifiers, motion and duplicates make differ in place or in time."""

    mesh: bpy.types.Mesh
    spaces: dict[str, str]  # why "generated", "object" or "world" coordinates are not fixed
    attributes: dict[str, str]  # the modifier that writes each
    freezes: bool = False  # whether what is not fixed on the surface is baked as it now is


class Nature(NamedTuple):
    live: str = ""  # why it cannot be fitted, as a clause
    varies: bool = False
    textured: bool = False  # it reads an image, a UV map or kernels

    def joined(self, other: "Nature") -> "Nature":
        return Nature(
            self.live or other.live, self.varies or other.varies, self.textured or other.textured
        )


def title(node: bpy.types.Node) -> str:
    name = node.label or node.name
    return f'"{name}"' if name.startswith(node.bl_label) else f'"{name}" ({node.bl_label})'


class Liveness:
    def __init__(self, circumstances: Circumstances) -> None:
        self._circumstances = circumstances
        self._known: dict[Place, Nature] = {}

    def __call__(self, place: Place) -> Nature:
        nature = self._of_chain(place)
        return nature._replace(live="") if self._circumstances.freezes else nature

    def _of_chain(self, place: Place) -> Nature:
        source = origin(place)
        if not source.socket.is_output:
            moving = is_animated(source.socket)
            return Nature(f"its {title(source.node)} node is animated" if moving else "")
        if source not in self._known:
            # A cycle of links is invalid, but must not be followed for ever.
            self._known[source] = nature = self._of_node(source)
            for needed in source.inputs():
                nature = nature.joined(self(needed))
            self._known[source] = nature
        return self._known[source]

    def _in_space(self, space: str, node: bpy.types.Node) -> Nature:
        reason = self._circumstances.spaces.get(space)
        return Nature(
            f"its {title(node)} node reads positions, and {reason}" if reason else "", True
        )

    def _of_attribute(self, name: str) -> Nature:
        mesh, writers = self._circumstances.mesh, self._circumstances.attributes
        if name in writers:
            return Nature(f'its attribute "{name}" comes from the modifier "{writers[name]}"', True)
        missing = name not in mesh.attributes
        return Nature(f'its attribute "{name}" is not on the mesh itself' if missing else "", True)

    def _of_node(self, source: Place) -> Nature:
        node, mesh = source.node, self._circumstances.mesh
        if is_animated(node):
            return Nature(f"its {title(node)} node is animated", True)
        if node.type == "TEX_IMAGE":
            if node.image and node.image.source in ("SEQUENCE", "MOVIE"):
                return Nature(f'its image "{node.image.name}" is animated', True, True)
            nature = Nature("", True, True)
            return (
                nature.joined(self._in_space("object", node))
                if node.projection == "BOX"
                else nature
            )
        if is_kernel_node(node):
            return Nature("", True, True)
        if node.bl_idname in FUNCTIONS or node.type == "BUMP":
            return Nature()
        if node.bl_idname in PROCEDURALS:
            uses_default = node.inputs["Vector"].enabled and not is_fed(source.sibling("Vector"))
            return self._in_space("generated", node) if uses_default else Nature()
        if node.type == "NORMAL_MAP" and node.space != "TANGENT":
            return self._in_space("world", node) if "WORLD" in node.space else Nature("", True)
        if (
            node.type not in ("TANGENT", "VECTOR_DISPLACEMENT")
            and uv_map_of(source, mesh) is not None
        ):
            if not getattr(node, "from_instancer", False):
                return Nature("", True, True)
        elif node.type == "VERTEX_COLOR":
            return self._of_attribute(node.layer_name or mesh.attributes.default_color_name)
        elif node.type == "ATTRIBUTE" and node.attribute_type == "GEOMETRY":
            return self._of_attribute(node.attribute_name)
        elif (space := _SPACES.get((node.type, source.socket.name))) and not getattr(
            node, "from_instancer", False
        ):
            other = node.object if source.socket.name == "Object" else None
            if not can_move(other):
                return self._in_space("world" if other else space, node)
        return Nature(f"its {title(node)} node {NOT_FIXED}", True)
