"""Describe what each material shows: a constant, an image read as it is, or a baked chain."""

from typing import Any

import bpy
import numpy as np

from ..channels import CHANNELS
from ..common import Array, Refusal
from ..node_search import (
    Place,
    find_surface,
    fittable_inputs,
    has_nodes,
    is_fed,
    origin,
    upstream,
    uv_maps_used,
    view_dependent_node,
)
from ..protocol import (
    LayerFields,
)
from . import images
from .atlas import polygon_atlas
from .baking import bake_inputs
from .geometry import Triangles, corner_uvs, polygon_slots, uv_layer

_SCALARS = tuple(name for name, channel in CHANNELS.items() if channel.width == 1)
# The inputs that one bake holds: a colour, or up to three numbers.
BAKES: list[tuple[str, ...]] = [(name,) for name in CHANNELS if name not in _SCALARS]
BAKES += [_SCALARS[start : start + 3] for start in range(0, len(_SCALARS), 3)]
_WRAPS = {"REPEAT": "repeat", "EXTEND": "clamp", "MIRROR": "mirror"}


def _constant(socket: bpy.types.NodeSocket, channel: str) -> LayerFields:
    numbers = np.resize(np.array(getattr(socket, "default_value", 0.0), float).ravel()[:3], 3)
    return {"factor": numbers.tolist() if CHANNELS[channel].width == 3 else [float(numbers.mean())]}


def _checked_inputs(material: bpy.types.Material) -> dict[str, Place]:
    surface = find_surface(material)
    if node := view_dependent_node(surface.inputs()["colour"]):
        raise Refusal(
            f'the colour of material "{material.name}" is not fixed on the surface, because of its '
            f'"{node.label or node.name}" node. Mute that node, convert, and add it to the new '
            "material."
        )
    return fittable_inputs(surface)


class SourceReader:
    """Collects the layers and arrays of a job from one object."""

    def __init__(self, obj: bpy.types.Object, triangles: Triangles) -> None:
        self._obj = obj
        self._mesh = obj.data
        self._triangles = triangles
        self.arrays: dict[str, Array] = {}
        self.notes: list[str] = []
        self._names: dict[Any, str] = {}
        self._weights: dict[Any, int] = {}

    @property
    def source_bytes(self) -> int:
        """Of the images and UV maps that the fitted inputs read."""
        return sum(self._weights.values())

    def _array(self, key: Any, make: Any) -> str:
        if key not in self._names:
            self._names[key] = f"source{len(self._names)}"
            self.arrays[self._names[key]] = make()
        return self._names[key]

    def _check_chain(self, place: Place, material: bpy.types.Material) -> None:
        for node in {source.socket.node for source in upstream(place)}:
            if node.type in ("TEX_IMAGE", "TEX_ENVIRONMENT"):
                if node.image is None:
                    raise Refusal(
                        f'material "{material.name}" has an image node without an image. Pick one.'
                    )
                images.check_image(node.image)
                self._weights[node.image] = images.stored_bytes(node.image)
        for name in uv_maps_used(place, self._mesh):
            if (layer := uv_layer(self._mesh, name)) is None:
                wanted = f'the UV map "{name}"' if name else "a UV map"
                raise Refusal(
                    f'material "{material.name}" reads {wanted}, which the mesh does not '
                    "have. Add it."
                )
            self._weights[layer.name] = 8 * len(self._mesh.loops)

    def _uvs(self, place: Place) -> str | None:
        """A UV map, perhaps through Mapping nodes with fixed values."""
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
        layer: Any = uv_layer(self._mesh, name)

        def transformed() -> Array:
            uvs = corner_uvs(layer) @ matrix[:2, :2].T + matrix[:2, 3]
            if not np.isfinite(uvs).all():
                raise Refusal(
                    f'the UV map "{layer.name}" has NaN or infinite values. Unwrap it again.'
                )
            return uvs.astype(np.float32)[self._triangles.corners]

        return self._array((layer.name, matrix.tobytes()), transformed)

    def _direct(self, place: Place, channel: str) -> LayerFields | None:
        """An image that needs no baking: its colour, its alpha, or one separated channel."""
        source = origin(place)
        columns = None
        node = source.socket.node
        if node.type == "SEPARATE_COLOR" and node.mode == "RGB":
            first = list(node.outputs).index(source.socket)
            source = origin(Place(node.inputs[0], source.groups))
            columns = [first, first + 1]
            node = source.socket.node
        if not source.socket.is_output or node.type != "TEX_IMAGE":
            return None
        image, is_alpha = node.image, source.socket.name == "Alpha"
        columns = [3, 4] if is_alpha else columns or [0, 3]
        space = image.colorspace_settings.name
        mapping = node.texture_mapping
        plain = (
            columns[1] - columns[0] == CHANNELS[channel].width
            and image.source in ("FILE", "GENERATED")
            and (image.is_float or space in ("sRGB", *images.LINEAR_SPACES))
            and node.projection == "FLAT"
            and node.interpolation in ("Linear", "Closest")
            and node.extension in _WRAPS
            and (*mapping.translation, *mapping.rotation, *mapping.scale) == (0,) * 6 + (1,) * 3
        )
        uvs = self._uvs(Place(node.inputs["Vector"], source.groups)) if plain else None
        if uvs is None:
            return None
        name = self._array(image, lambda: images.pixels(image))
        alpha = self.arrays[name][..., 3]
        if alpha.min() < (1 if image.is_float else 255):
            # With some alpha modes and wirings Blender shows colour times alpha. Baking gets each
            # right.
            straight = (
                image.alpha_mode == "STRAIGHT"
                and not image.is_float
                and node.outputs["Alpha"].is_linked
            )
            if not (straight or image.alpha_mode == "CHANNEL_PACKED"):
                return None
        return {
            "factor": [1.0] * CHANNELS[channel].width,
            "image": name,
            "columns": columns,
            "uvs": uvs,
            "srgb": space == "sRGB" and not image.is_float and not is_alpha,
            "wrap": _WRAPS[node.extension],
            "nearest": node.interpolation == "Closest",
        }

    def _layers(
        self, material: bpy.types.Material | None, colour_only: bool
    ) -> dict[str, LayerFields | None]:
        """None marks an input that must be baked."""
        if material is None:
            return {}
        if not has_nodes(material):
            return {"colour": {"factor": list(material.diffuse_color)[:3]}}
        layers: dict[str, LayerFields | None] = {}
        for channel, place in _checked_inputs(material).items():
            if not is_fed(place):
                layers[channel] = _constant(origin(place).socket, channel)
            elif channel == "colour" or not colour_only:
                self._check_chain(place, material)
                layers[channel] = self._direct(place, channel)
        return layers

    def describe(
        self, materials: list[bpy.types.Material | None], colour_only: bool, resolution: int
    ) -> list[Any]:
        slots = polygon_slots(self._obj)
        self.arrays["face_materials"] = slots[self._triangles.polygons]
        used = set(np.unique(slots).tolist())
        described = [
            self._layers(material if index in used else None, colour_only)
            for index, material in enumerate(materials)
        ]
        for channels in BAKES:
            wanted = [any(layers.get(name, 0) is None for name in channels) for layers in described]
            if not any(wanted):
                continue
            uvs, size = polygon_atlas(self._mesh, np.array(wanted)[slots], resolution)
            chosen = [
                material if want else None for material, want in zip(materials, wanted, strict=True)
            ]
            self.arrays["baked_" + channels[0]] = bake_inputs(
                self._obj, chosen, channels, uvs, size
            )
            self.arrays["atlas_" + channels[0]] = uvs.astype(np.float32)[self._triangles.corners]
            for layers in described:
                for index, name in enumerate(channels):
                    if layers.get(name, 0) is None:
                        layers[name] = {
                            "factor": [1.0] * CHANNELS[name].width,
                            "columns": [index, index + CHANNELS[name].width],
                            "image": "baked_" + channels[0],
                            "uvs": "atlas_" + channels[0],
                        }
        baked = any(name.startswith("baked_") for name in self.arrays)
        if baked and any(modifier.type in ("MIRROR", "ARRAY") for modifier in self._obj.modifiers):
            self.notes.append(
                "Mirror and Array copies repeat the texture of the base mesh. Apply them to "
                "keep a pattern that runs on."
            )
        return described
