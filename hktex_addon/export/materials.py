"""What each material shows: a constant, an image on a UV map, or a chain baked on the mesh."""

from typing import NamedTuple

import bpy
import numpy as np

from ..channels import listed
from ..common import Array, Refusal
from ..nodes.plan import Plan, constant_of
from ..nodes.search import upstream, uv_maps_used
from ..protocol import LayerFields
from . import images
from .atlas import polygon_atlas
from .baking import Slots, bake_on_corners, bake_on_mesh, casts_rays
from .geometry import polygon_slots, uv_layer
from .pictures import PictureReader
from .subdivision import Shown

# With more polygons than this, their corners hold as much as a bake to an image would.
DENSE_POLYGONS = 200_000


class Source(NamedTuple):
    """A source is a slot's material, and the parts of it to read."""

    material: bpy.types.Material
    plan: Plan
    # Its constants go into the file, but the slot keeps its material.
    is_left_out: bool = False


def weigh(source: Source, mesh: bpy.types.Mesh) -> dict[object, int]:
    """Return the bytes of each image and UV map that a plan reads. Refuses what is missing."""
    name = source.material.name
    weights = dict[object, int]()
    places = [cut.source.resolve(source.material.node_tree) for cut in source.plan.cuts.values()]
    for node in {found.node for found in upstream(*places) if found.node.type == "TEX_IMAGE"}:
        if node.image is None:
            raise Refusal(f'material "{name}" has an image node without an image. Pick one.')
        images.check_image(node.image)
        weights[node.image] = images.stored_bytes(node.image)
    for uv_map in uv_maps_used(mesh, *places):
        if (layer := uv_layer(mesh, uv_map)) is None:
            wanted = f'the UV map "{uv_map}"' if uv_map else "a UV map"
            raise Refusal(
                f'material "{name}" reads {wanted}, which the mesh does not have. Add it.'
            )
        weights[layer.name] = 8 * len(mesh.loops)
    return weights


def _bakes(names: list[str]) -> list[list[str]]:
    """Group channels into bakes. One bake holds a colour, a normal, or up to three numbers."""
    scalars = [name for name in names if listed(name).width == 1]
    together = [scalars[start : start + 3] for start in range(0, len(scalars), 3)]
    return [[name] for name in names if name not in scalars] + together


class SourceReader:
    """This reader collects the layers and arrays of a job from one object."""

    def __init__(self, obj: bpy.types.Object, shown: Shown, sources: list[Source | None]) -> None:
        self._obj = obj
        self._shown = shown
        self._sources = sources
        self._pictures = PictureReader(shown.mesh, shown.triangles)
        self._slots = polygon_slots(obj, shown.mesh)
        self._arrays = {**shown.arrays, "face_materials": self._slots[shown.triangles.polygons]}
        self._layers: list[dict[str, LayerFields]] = [{} for _ in sources]

    def _read_plainly(self, source: Source, layers: dict[str, LayerFields]) -> list[str]:
        """Read the channels that need no bake on the mesh, and return the others."""
        left = []
        for name, values in source.plan.constants.items():
            layers[name] = {"factor": values}
        for name, cut in source.plan.cuts.items():
            place = cut.source.resolve(source.material.node_tree)
            channel = listed(name)
            if not place.socket.is_output or place.node.type in ("RGB", "VALUE"):
                layers[name] = {"factor": constant_of(place.socket, channel.width)}
            elif layer := self._pictures.layer(source.material, place, channel):
                layers[name] = layer
            else:
                left.append(name)
        return left

    def _bake_on_corners(self, names: list[str], left: list[list[str]], slots: Slots) -> None:
        values = bake_on_corners(self._obj, self._shown.mesh, slots, names[0])
        for column, name in enumerate(names):
            width = listed(name).width
            own = values[:, column : column + width]
            self._arrays[f"baked_{name}"] = own[self._shown.triangles.corners]
            for layers, wanted in zip(self._layers, left, strict=True):
                if name in wanted:
                    layers[name] = {"factor": [1.0] * width, "tint": f"baked_{name}"}

    def _bake(self, names: list[str], left: list[list[str]], resolution: int) -> None:
        slots: Slots = []
        for source, wanted in zip(self._sources, left, strict=True):
            addresses = [
                source.plan.cuts[name].source if source and name in wanted else None
                for name in names
            ]
            slots.append((source.material, addresses) if source and any(addresses) else None)
        chosen = np.array([slot is not None for slot in slots])[self._slots]
        if not chosen.any():
            return
        if chosen.sum() > DENSE_POLYGONS and listed(names[0]).encoding != "vector":
            self._bake_on_corners(names, left, slots)
            return
        places = [
            address.resolve(material.node_tree)
            for material, addresses in filter(None, slots)
            for address in filter(None, addresses)
        ]
        # Several samples of a larger texel cost as much as one of each smaller, and are less noisy.
        resolution = resolution // 2 if casts_rays(*places) else resolution
        uvs, size = polygon_atlas(self._shown.mesh, chosen, resolution)
        image = "baked_" + names[0]
        atlas = "atlas_" + names[0]
        self._arrays[image] = bake_on_mesh(self._obj, self._shown.mesh, slots, names[0], uvs, size)
        self._arrays[atlas] = uvs.astype(np.float32)[self._shown.triangles.corners]
        for layers, wanted in zip(self._layers, left, strict=True):
            for column, name in enumerate(names):
                width = 1 if listed(name).width == 1 else 3
                if name in wanted:
                    layers[name] = {
                        "factor": [1.0] * width,
                        "columns": [column, column + width],
                        "image": image,
                        "uvs": atlas,
                    }
                    if listed(name).encoding == "vector":
                        layers[name]["space"] = "object"

    def read(self, resolution: int) -> tuple[list[dict[str, LayerFields]], dict[str, Array]]:
        left = [
            self._read_plainly(source, layers) if source else []
            for source, layers in zip(self._sources, self._layers, strict=True)
        ]
        for names in _bakes(list(dict.fromkeys(name for wanted in left for name in wanted))):
            self._bake(names, left, resolution)
        return self._layers, self._arrays | self._pictures.arrays
