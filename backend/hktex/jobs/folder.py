"""The job folder, which with the progress lines is all that the add-on and the backend share."""

import copy
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.model import Layer, SourceModel
from hktex.sources.overlaid import SubdividedModel
from hktex.surface.mesh import Mesh
from hktex.surface.overlay import Flattened, Overlay
from hktex.surface.tangents import mikk_tangents
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.protocol import (
    JOB_VERSION,
    LayerFields,
    RequestFields,
    ResultFields,
)


class Job:
    """A job reads `job.json`, `job.npz` and perhaps `job.hktex`, and writes `result.*`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.request: RequestFields = json.loads(atomic.read_bytes(folder / "job.json"))
        if self.request.get("version") != JOB_VERSION:
            raise HKTexError(
                f"The add-on writes jobs of version {self.request.get('version')}, but this "
                "backend "
                f"reads version {JOB_VERSION}. Repair the backend in the add-on's preferences."
            )
        with np.load(folder / "job.npz", allow_pickle=False) as stored:
            self.arrays: dict[str, Array] = dict(stored)
        self._meshes: dict[str, Mesh] = {}
        self._tangents: dict[str, Array] = {}

    def part(self, number: int) -> "Job":
        """Return the job of one object of a scene."""
        aliases = {name: self.arrays[other] for name, other in self.request["aliases"].items()}
        prefix = f"{number} "
        part = copy.copy(self)
        part.request = self.request["parts"][number]
        part.arrays = {
            name.removeprefix(prefix): values
            for name, values in (self.arrays | aliases).items()
            if name.startswith(prefix)
        }
        part._meshes = {}
        part._tangents = {}
        return part

    def mesh(self, prefix: str = "") -> Mesh:
        if prefix not in self._meshes:
            vertices = self.arrays[prefix + "vertices"]
            faces = self.arrays[prefix + "faces"]
            self._meshes[prefix] = Mesh(
                vertices, faces, self.arrays.get(prefix + "shading_normals")
            )
        return self._meshes[prefix]

    @property
    def is_subdivided(self) -> bool:
        """Return whether the job's UVs and materials are on a finer mesh, whose arrays start with
        fine_.
        """
        return "fine_faces" in self.arrays

    def flattened(self, prefix: str = "") -> Flattened:
        return Flattened(
            self.mesh(prefix), self.arrays[prefix + "polygons"], self.arrays[prefix + "points"]
        )

    def payload(self) -> bytes:
        return atomic.read_bytes(self.folder / "job.hktex")

    def _layer(self, fields: LayerFields, mesh: Mesh) -> Layer:
        names = {key: fields.get(key) for key in ("image", "uvs", "tint")}
        named: dict[str, Any] = {key: self.arrays[str(name)] for key, name in names.items() if name}
        if "columns" in fields:
            named["image"] = named["image"][..., slice(*fields["columns"])]
        wrap = fields.get("wrap", "repeat")
        srgb = fields.get("srgb", False)
        nearest = fields.get("nearest", False)
        if name := fields.get("tangent_uvs"):
            if name not in self._tangents:
                self._tangents[name] = mikk_tangents(mesh, self.arrays[name])
            named["tangents"] = self._tangents[name]
        named |= {key: fields.get(key) for key in ("offset", "space") if key in fields}
        return Layer(
            tuple(fields["factor"]), srgb=srgb, wrap=(wrap, wrap), nearest=nearest, **named
        )

    def shown_source(self) -> SourceModel:
        """Return the materials, on the mesh that they were read on."""
        mesh = self.mesh("fine_" if self.is_subdivided else "")
        materials = [
            {name: self._layer(fields, mesh) for name, fields in material.items()}
            for material in self.request["materials"]
        ]
        return SourceModel(
            mesh, self.arrays["face_materials"], materials, self.request["source_bytes"]
        )

    def on_cage(self, shown: SourceModel) -> SourceModel:
        """Return a model of the mesh that is shown as one of the mesh that gets the kernels."""
        if not self.is_subdivided:
            return shown
        bare = SourceModel.bare(self.mesh(), shown.up, None)
        cage = replace(bare, source_bytes=shown.source_bytes, notes=shown.notes)
        overlay = Overlay(self.flattened(), self.flattened("fine_"))
        return SubdividedModel(**vars(cage), fine=shown, overlay=overlay)

    def source(self) -> SourceModel:
        return self.on_cage(self.shown_source())

    def write_result(
        self, result: ResultFields, arrays: dict[str, Any], payload: bytes | None
    ) -> None:
        if payload is not None:
            atomic.write_bytes(self.folder / "result.hktex", payload)
        with atomic.replacing(self.folder / "result.npz") as stream:
            np.savez(stream, **arrays)
        atomic.write_bytes(self.folder / "result.json", json.dumps(result).encode())
