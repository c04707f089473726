"""Read a chain of nodes as one image on a UV map, where it is one. That keeps it sharp and shared."""

from typing import Any

import bpy
import numpy as np

from ..channels import CHANNELS, Channel
from ..common import Array, Refusal, read
from ..nodes.liveness import FUNCTIONS
from ..nodes.search import Place, is_fed, origin, rendered_inputs, upstream
from ..protocol import LayerFields
from . import images
from .baking import bake_on_square
from .geometry import Triangles, corner_uvs, uv_layer

_WRAPS = {"REPEAT": "repeat", "EXTEND": "clamp", "MIRROR": "mirror"}
# A smaller image is enlarged before it passes nodes, which Blender applies after filtering.
LEAST_BAKED_SIDE = 512


def _image_sources(place: Place) -> list[Place] | None:
    """Return the image outputs behind an input, if nothing else behind it varies."""
    found = []
    pending = [origin(place)]
    for source in pending:
        if source.socket.is_output and source.node.type == "TEX_IMAGE":
            found.append(source)
        elif source.socket.is_output:
            if source.node.bl_idname not in FUNCTIONS:
                return None
            pending += [
                further for further in map(origin, source.inputs()) if further not in pending
            ]
    return found


class PictureReader:
    """This reader collects the images and UVs of a job, each once."""

    def __init__(self, mesh: bpy.types.Mesh, triangles: Triangles) -> None:
        self._mesh = mesh
        self._triangles = triangles
        self.arrays: dict[str, Array] = {}
        self._names: dict[Any, str] = {}

    def _array(self, key: Any, make: Any) -> str:
        if key not in self._names:
            self._names[key] = f"source{len(self._names)}"
            self.arrays[self._names[key]] = make()
        return self._names[key]

    def _uvs(self, place: Place) -> str | None:
        """Return a UV map, perhaps through Mapping nodes with fixed values."""
        matrix = np.eye(4)
        source = origin(place)
        while source.socket.is_output and (node := source.socket.node).type == "MAPPING":
            if node.vector_type != "POINT" or any(socket.is_linked for socket in node.inputs[1:]):
                return None
            location, rotation, scale = (socket.default_value for socket in node.inputs[1:])
            step = np.eye(4)
            step[:3, :3] = np.array(rotation.to_matrix()) * np.array(scale)
            step[:3, 3] = location
            matrix = matrix @ step
            source = origin(Place(node.inputs[0], source.groups))
        socket = source.socket
        if socket.is_output and socket.node.type == "UVMAP":
            name = socket.node.uv_map
        elif (
            socket == place.socket
            or socket.is_output
            and (socket.node.type, socket.name) == ("TEX_COORD", "UV")
        ):
            name = ""
        else:
            return None
        return self._mapped_uvs(name, matrix)

    def _mapped_uvs(self, name: str, matrix: Array) -> str:
        layer: Any = uv_layer(self._mesh, name)

        def transformed() -> Array:
            uvs = corner_uvs(layer) @ matrix[:2, :2].T + matrix[:2, 3]
            if not np.isfinite(uvs).all():
                raise Refusal(
                    f'the UV map "{layer.name}" has NaN or infinite values. Unwrap it again.'
                )
            return uvs.astype(np.float32)[self._triangles.corners]

        return self._array((layer.name, matrix.tobytes()), transformed)

    def _placement(self, source: Place) -> LayerFields | None:
        """Return where an image lies, if a plain lookup can say so."""
        node = source.node
        mapping = node.texture_mapping
        is_plain = (
            node.image.source in ("FILE", "GENERATED")
            and node.projection == "FLAT"
            and node.extension in _WRAPS
            and (*mapping.translation, *mapping.rotation, *mapping.scale) == (0,) * 6 + (1,) * 3
        )
        uvs = self._uvs(source.sibling("Vector")) if is_plain else None
        if uvs is None:
            return None
        return {
            "factor": [],
            "uvs": uvs,
            "wrap": _WRAPS[node.extension],
            "nearest": node.interpolation == "Closest",
        }

    def _as_it_is(
        self, material: bpy.types.Material, place: Place, width: int
    ) -> LayerFields | None:
        """Return an image that needs no baking: its colour, its alpha, or one separated channel."""
        source = origin(place)
        columns = None
        if source.node.type == "SEPARATE_COLOR" and source.node.mode == "RGB":
            first = list(source.node.outputs).index(source.socket)
            source = origin(source.inputs()[0])
            columns = [first, first + 1]
        node = source.node
        if (
            not source.socket.is_output
            or node.type != "TEX_IMAGE"
            or node.interpolation not in ("Linear", "Closest")
        ):
            return None
        image = node.image
        is_alpha = source.socket.name == "Alpha"
        space = image.colorspace_settings.name
        if not (image.is_float or space in ("sRGB", *images.LINEAR_SPACES)):
            return None
        name = self._array(image, lambda: images.pixels(image))
        pixels = self.arrays[name]
        is_grey = width == 1 and not columns and (pixels[..., :2] == pixels[..., 1:3]).all()
        columns = [3, 4] if is_alpha else columns or [0, 1 if is_grey else 3]
        if columns[1] - columns[0] != width:
            return None
        if pixels[..., 3].min() < (1 if image.is_float else 255):
            # Some alpha modes and wirings show colour times alpha. Baking gets each right.
            in_use = Place(node.outputs["Alpha"], source.groups) in upstream(
                *rendered_inputs(material.node_tree)
            )
            straight = image.alpha_mode == "STRAIGHT" and not image.is_float and in_use
            if not (straight or image.alpha_mode == "CHANNEL_PACKED"):
                return None
        srgb = space == "sRGB" and not image.is_float and not is_alpha
        return {"factor": [1.0] * width, "image": name, "columns": columns, "srgb": srgb}

    def _colour_or_value(
        self, material: bpy.types.Material, place: Place, channel: Channel
    ) -> LayerFields | None:
        sources = _image_sources(place) or []
        placements = [self._placement(source) for source in sources]
        if (
            not placements
            or placements[0] is None
            or any(other != placements[0] for other in placements)
        ):
            return None
        layer = self._as_it_is(material, place, channel.width)
        if layer is None:
            size = np.max([source.node.image.size[:] for source in sources], 0)
            if not placements[0]["nearest"]:
                # An odd factor keeps the texels' centres.
                size *= -(-LEAST_BAKED_SIDE // size.max()) | 1
            address = origin(place).address
            name = self._array(
                (material, address, channel.width),
                lambda: bake_on_square(material, channel.name, address, tuple(size.tolist()))[
                    ..., : channel.width
                ],
            )
            layer = {"factor": [1.0] * channel.width, "image": name}
        return placements[0] | layer

    def _normal_map(self, material: bpy.types.Material, source: Place) -> LayerFields | None:
        node = source.node
        if node.type != "NORMAL_MAP" or is_fed(source.sibling("Strength")):
            return None
        strength = float(origin(source.sibling("Strength")).socket.default_value)
        if node.space != "TANGENT" and (node.space, strength) != ("OBJECT", 1):
            return None
        layer = self._colour_or_value(material, source.sibling("Color"), CHANNELS["colour"])
        if layer is None:
            return None
        upright = min(max(strength, 0), 1)
        down = getattr(node, "convention", "") == "DIRECTX"
        layer["factor"] = [strength, -strength if down else strength, upright]
        layer["offset"] = 1 - upright
        layer["space"] = "tangent" if node.space == "TANGENT" else "object"
        if node.space == "TANGENT":
            layer["tangent_uvs"] = self._mapped_uvs(node.uv_map, np.eye(4))
        return layer

    def _vertex_colours(self, source: Place) -> LayerFields | None:
        """Return a colour attribute as it is. A bake of a dense sculpt would take gigabytes."""
        node, mesh = source.node, self._mesh
        if node.type == "VERTEX_COLOR":
            name = node.layer_name or mesh.attributes.default_color_name
        elif node.type == "ATTRIBUTE" and node.attribute_type == "GEOMETRY":
            name = node.attribute_name
        else:
            return None
        attribute = mesh.color_attributes.get(name or "")
        if attribute is None or source.socket.name != "Color":
            return None
        rows = self._triangles.faces if attribute.domain == "POINT" else self._triangles.corners
        tint = self._array(
            ("colours", name), lambda: read(attribute.data, "color", np.float32, 4)[:, :3][rows]
        )
        return {"factor": [1.0] * 3, "tint": tint}

    def layer(
        self, material: bpy.types.Material, place: Place, channel: Channel
    ) -> LayerFields | None:
        if channel.encoding == "vector":
            return self._normal_map(material, origin(place))
        painted = self._vertex_colours(origin(place)) if channel.width == 3 else None
        return painted or self._colour_or_value(material, place, channel)
