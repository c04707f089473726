"""The job folder, which with the progress lines is all that the add-on and the backend share."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.model import Layer, SourceModel
from hktex.surface.mesh import Mesh
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.protocol import (
    JOB_VERSION,
    LayerFields,
    RequestFields,
    ResultFields,
)


class Job:
    """`job.json`, `job.npz` and perhaps `job.hktex` in; `result.*` out."""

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

    def mesh(self) -> Mesh:
        return Mesh(self.arrays["vertices"], self.arrays["faces"])

    def payload(self) -> bytes:
        return atomic.read_bytes(self.folder / "job.hktex")

    def _layer(self, fields: LayerFields) -> Layer:
        names = {key: fields.get(key) for key in ("image", "uvs", "tint")}
        named: dict[str, Any] = {key: self.arrays[str(name)] for key, name in names.items() if name}
        if "columns" in fields:
            named["image"] = named["image"][..., slice(*fields["columns"])]
        wrap = fields.get("wrap", "repeat")
        srgb = fields.get("srgb", False)
        nearest = fields.get("nearest", False)
        return Layer(
            tuple(fields["factor"]), srgb=srgb, wrap=(wrap, wrap), nearest=nearest, **named
        )

    def source(self) -> SourceModel:
        materials = [
            {name: self._layer(fields) for name, fields in material.items()}
            for material in self.request["materials"]
        ]
        return SourceModel(
            self.mesh(), self.arrays["face_materials"], materials, self.request["source_bytes"]
        )

    def write_result(
        self, result: ResultFields, arrays: dict[str, Any], payload: bytes | None
    ) -> None:
        if payload is not None:
            atomic.write_bytes(self.folder / "result.hktex", payload)
        with atomic.replacing(self.folder / "result.npz") as stream:
            np.savez(stream, **arrays)
        atomic.write_bytes(self.folder / "result.json", json.dumps(result).encode())
