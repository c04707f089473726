"""Read the looks of staged meshes that Blender's glTF add-on could not write."""

import time
from dataclasses import replace

import bpy
import numpy as np

from ..common import Array, Caution, Refusal, about, scratch_data, stand_for
from ..export import geometry
from ..nodes.search import find_surface, is_fed
from ..preview import families, store
from ..preview.shown import shown_channels
from ..protocol import RequestFields
from ..runner.jobs import Request
from ..runner.process import Step, Task
from ..staging import materials
from ..staging.patterns import exports_truly
from ..staging.stage import Stage, StagedMesh
from .flat_materials import FlatMaterials
from .options import Options
from .sources import choose_sources, source_request
from .transfer import fold_glow_in

MOST_BAKED_PIXELS = 4096
STEP_SECONDS = 0.5  # after which the interface gets a turn


def _stored_kernels(staged: StagedMesh) -> dict[str, Array] | None:
    """Return the arrays of a mesh's own kernels, if they still belong to its triangles."""
    mesh = staged.owner.data
    if not staged.is_owners or "payload" not in store.record(mesh) or not store.is_intact(mesh):
        return None
    fitted = store.fitted_triangles(mesh)
    if not np.array_equal(fitted.faces, geometry.triangles(mesh).faces):
        return None
    return {
        "payload": np.frombuffer(store.payload(mesh), np.uint8),
        "earlier_vertices": fitted.vertices,
        "earlier_faces": fitted.faces,
        "earlier_shading_normals": fitted.shading_normals,
    }


def _has_quality(staged: StagedMesh, options: Options) -> bool:
    """Return whether the export asks for no other quality or size than a mesh's kernels have."""
    asked = store.info(staged.owner.data).get("options", {})
    return asked.get("quality") in (None, options.quality.lower()) and not options.max_kb


def _inspected_kernels(staged: StagedMesh, options: Options) -> dict[str, Array] | None:
    """Return a converted mesh's kernels, unless the export's settings ask for others."""
    stored = _stored_kernels(staged)
    if stored is None or not _has_quality(staged, options):
        return None
    pixels = store.info(staged.owner.data).get("options", {}).get("pixels") or Options.pixels
    is_shown = families.shown(staged.owner) not in (families.ORIGINAL, families.BAKED)
    return stored if is_shown and pixels == options.pixels else None


def _stored_look(staged: StagedMesh, options: Options) -> Request | None:
    """Return a mesh's own kernels as its look, if its materials show those and constants alone.

    That spares a bake of the preview, and mostly a new fit too.
    """
    if (stored := _stored_kernels(staged)) is None:
        return None
    mesh = staged.owner.data
    triangles = geometry.triangles(mesh)
    slots = geometry.polygon_slots(staged.owner)[triangles.polygons]
    shown, layers = [], []
    for index, material in enumerate(staged.mesh.materials):
        shown.append(shown_channels(material, store.record(mesh).get("group")))
        layers.append(materials.constant_layers(material) if shown[-1] else {})
        inputs = find_surface(material).inputs() if shown[-1] else {}
        fed = {name for name, place in inputs.items() if is_fed(place)}
        if index in slots and not (shown[-1] and fed <= shown[-1].keys()):
            return None
    is_unscaled = all(scale == 1 for channels in shown for scale in channels.values())
    keeps_kernels = is_unscaled and _has_quality(staged, options)
    fields = RequestFields(
        materials=layers, source_bytes=0, shown=shown, keeps_kernels=keeps_kernels
    )
    return Request(fields, triangles._asdict() | stored | {"face_materials": slots})


class LookReader:
    """Take the staged meshes' looks for the backend, and leave the exporter plain materials."""

    def __init__(self, stage: Stage, options: Options, made: list[bpy.types.ID]) -> None:
        self._stage = stage
        self._options = options
        self._made = made
        self.flat = FlatMaterials(made)

    def _baked(self, staged: StagedMesh) -> tuple[Request, list[bpy.types.Material | None]]:
        """Return what a mesh's flattened materials show, and those."""
        resolution = min(2 * self._options.pixels, MOST_BAKED_PIXELS)
        options = replace(self._options, bake_resolution=resolution)
        with scratch_data() as made:
            reader = bpy.data.objects.new(staged.owner.name, staged.mesh.copy())
            made += [reader, reader.data]
            reader.shape_key_clear()
            reader.matrix_world = staged.matrix
            stand_for(reader, staged.owner)
            flat = [self.flat.of(reader, material) for material in staged.mesh.materials]
            chosen = choose_sources(reader, flat, colour_only=False, freezes=True)
            triangles = geometry.triangles(reader.data)
            request = source_request(reader, triangles, None, chosen, options, {})
        fold_glow_in(chosen.sources, request.fields["materials"])
        self._stage.cautions += [Caution(f'"{staged.owner.name}": {note}') for note in chosen.notes]
        for material, source in zip(staged.mesh.materials, chosen.sources, strict=True):
            if source and source.is_left_out:
                self.flat.lost[material.name] = "it could not be read"
        if inspected := _inspected_kernels(staged, options):
            request.arrays.update(inspected)
            request.fields["keeps_kernels"] = True
        return request, flat

    def _look(self, staged: StagedMesh) -> Request:
        mesh = staged.mesh
        request, read = _stored_look(staged, self._options), list(mesh.materials)
        if request is None:
            request, read = self._baked(staged)
        for index, layers in enumerate(request.fields["materials"]):
            varying = {
                name for name, layer in layers.items() if "image" in layer or "tint" in layer
            }
            varying.update(request.fields["shown"][index] if "shown" in request.fields else ())
            plain = materials.constants_only(read[index], layers, varying)
            self._made.append(plain)
            name = materials.real_name(mesh.materials[index] or plain)
            self._stage.names["materials"][plain.name] = name
            mesh.materials[index] = plain
        request.fields["name"] = mesh.name
        return request

    def _look_if_readable(self, staged: StagedMesh) -> list[Request]:
        try:
            with about(staged.owner.name):
                return [self._look(staged)]
        except Refusal as refusal:
            shown = list(filter(None, staged.mesh.materials))
            if any(store.KEY in material for material in shown):
                raise
            self._stage.cautions.append(
                Caution(f"Only what glTF can say was exported of {refusal}")
            )
            self.flat.lost |= {
                one.name: "it could not be read" for one in shown if not exports_truly(one)
            }
            return []

    def read(self, label: str) -> Task[list[Request]]:
        looks: list[Request] = []
        last_turn = time.monotonic()
        for number, staged in enumerate(self._stage.meshes.values()):
            mesh = staged.mesh
            mesh.pop(store.KEY, None)
            for index, material in enumerate(mesh.materials):
                mesh.materials[index] = materials.to_export(material, mesh)
            is_plain = all(map(exports_truly, mesh.materials))
            if mesh.polygons and (not is_plain or _inspected_kernels(staged, self._options)):
                if not looks or time.monotonic() > last_turn + STEP_SECONDS:
                    yield Step(
                        label, f"Baking {staged.owner.name}", number / len(self._stage.meshes)
                    )
                    last_turn = time.monotonic()
                looks += self._look_if_readable(staged)
            store.remove_attributes(mesh)
        return looks
