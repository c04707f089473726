"""Replace a whole asset's images by kernels."""

import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hktex import api
from hktex.assets import fallback
from hktex.assets.baking import plain_document
from hktex.assets.kernel_meshes import EXTENSION, attach_kernels
from hktex.assets.preparation import Prepared, materials_of, prepare, textured_channels
from hktex.assets.rewriting import Rewriter, texture_images
from hktex.assets.sharing import placements
from hktex.errors import HKTexError
from hktex.export.glb import put
from hktex.export.materials import SLOTS
from hktex.fitting.look import Viewing, verdict
from hktex.progress import Reporter
from hktex.sources.readers.gltf_data import Document, at
from hktex.sources.readers.gltf_materials import texture_paths
from hktex.sources.readers.gltf_scene import surfaces_of
from hktex.sources.readers.models import reading
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr

# What a kept material's UVs take for each vertex.
UV_BYTES = 2.5
# A browser shades a pixel once, and so shows more of the error than a path tracer does.
BROWSER_HARSHNESS = 1.35
# A file with a handful of kernels; and what the JSON that names it may take.
LEAST_BYTES, NAMING_BYTES = 450, 190


@dataclass
class Conversion:
    """A GLB with kernels, and how it came out."""

    data: bytes
    textures: dict[int, Texture]  # by mesh
    look_psnr: float | None = None
    seconds: float = 0.0
    kept_materials: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        return {
            "bytes": len(self.data),
            "kernels": sum(texture.kernels for texture in self.textures.values()),
            "kernel_bytes": sum(len(texture.to_bytes()) for texture in self.textures.values()),
            "look_psnr": self.look_psnr,
            "verdict": "" if self.look_psnr is None else verdict(self.look_psnr),
            "seconds": self.seconds,
            "kept_materials": self.kept_materials,
            "notes": self.notes,
            "meshes": [
                {"mesh": mesh, **texture.summary()} for mesh, texture in self.textures.items()
            ],
        }


def _obstacles(document: Document) -> dict[int, str]:
    """For each material with images: why kernels cannot replace them, or nothing."""
    known = {slot.texture for slot in SLOTS.values()}
    pointers = [
        at(channel, "target.extensions.KHR_animation_pointer.pointer", "")
        for animation in document.json.get("animations", [])
        for channel in animation["channels"]
    ]
    found = {}
    for index, material in enumerate(document.json.get("materials", [])):
        if paths := list(texture_paths(material)):
            others = [
                path.rpartition(".")[2]
                for path in paths
                if path not in known and fallback.GLOSSY not in path
            ]
            is_animated = any(pointer.startswith(f"/materials/{index}/") for pointer in pointers)
            found[index] = (
                f"kernels cannot hold its {others[0]}" if others else "it is animated" * is_animated
            )
    for number, mesh in enumerate(document.json.get("meshes", [])):
        surfaces = list(map(id, surfaces_of(document, number)))
        for entry in mesh["primitives"]:
            used = materials_of(entry)
            reason = (
                "it is one of several variants"
                if len(set(used)) > 1
                else "it is on points or lines" * (id(entry) not in surfaces)
            )
            found |= {index: reason for index in used if index in found and reason}
    return found


class _Converter:
    def __init__(
        self, document: Document, max_bytes: int | None, options: dict[str, Any], report: Reporter
    ) -> None:
        self._document, self._max_bytes, self._options, self._report = (
            document,
            max_bytes,
            options,
            report,
        )
        self.obstacles = _obstacles(document)
        self._meshes = [
            index
            for index in range(len(document.json.get("meshes", [])))
            if surfaces_of(document, index)
        ]
        if not self._meshes:
            raise HKTexError(f'"{document.path.name}" has no triangles.')
        self._placements = placements(document)
        self._prepared: dict[int, Prepared] = {}
        self.textures: dict[int, Texture] = {}

    def prepare(self) -> None:
        """Those meshes whose materials' fates have changed."""
        replaced = {index for index, reason in self.obstacles.items() if not reason}
        for mesh in self._meshes:
            if mesh not in self._prepared or {*self._prepared[mesh].materials} - replaced - {None}:
                placement = self._placements.get(mesh)
                self._prepared[mesh] = prepare(
                    self._document, mesh, replaced, placement and placement.diagonal
                )
                self.textures.pop(mesh, None)
        self._fitted = [mesh for mesh in self._meshes if self._prepared[mesh].source is not None]

    def _share(self, mesh: int) -> float:
        areas = {
            index: self._placements[index].area
            for index in self._fitted
            if index in self._placements
        }
        return areas[mesh] / sum(areas.values()) if areas.get(mesh) else 1 / len(self._fitted)

    def _viewing(self, mesh: int) -> Viewing:
        if (placement := self._placements.get(mesh)) is None:
            return Viewing(area_share=self._share(mesh), harshness=BROWSER_HARSHNESS)
        return Viewing(
            placement.diagonal,
            self._share(mesh),
            placement.seen[self._prepared[mesh].origins],
            BROWSER_HARSHNESS,
        )

    def _room(self) -> int:
        assert self._max_bytes is not None
        self.textures.clear()
        rest = len(self.written()) + NAMING_BYTES * sum(
            len(self._prepared[mesh].primitives) + 1 for mesh in self._fitted
        )
        if (least := rest + LEAST_BYTES * len(self._fitted)) > self._max_bytes:
            raise HKTexError(
                f"All but the kernels needs {least / 1000 + 0.05:.1f} KB. Allow a larger size."
            )
        return self._max_bytes - rest

    def fit(self) -> None:
        room = None if self._max_bytes is None else self._room()
        sources = {
            mesh: source
            for mesh in self._fitted
            if mesh not in self.textures and (source := self._prepared[mesh].source)
        }
        needs = {
            mesh: self._share(mesh) * api.detail(source, self._viewing(mesh)) ** 0.5 + 1e-12
            if len(sources) > 1
            else 1
            for mesh, source in sources.items()
        }
        total, done = sum(needs.values()), 0.0
        for mesh, source in sources.items():
            limit = None
            if room is not None:
                limit = LEAST_BYTES + int(
                    (room - LEAST_BYTES * len(needs)) * needs[mesh] / sum(needs.values())
                )
            part = self._report.part(done, done := done + needs.pop(mesh) / total)
            self.textures[mesh] = api.fit_model(
                source,
                max_bytes=limit,
                viewing=self._viewing(mesh),
                progress=part.forward,
                **self._options,
            )
            room = room and room - len(self.textures[mesh].to_bytes())

    def _spans(self, mesh: int) -> list[tuple[int, Any, Array]]:
        """The material, the primitive and the faces of each primitive that has kernels."""
        primitives, materials, *_ = self._prepared[mesh]
        ends = np.cumsum([len(primitive.faces) for primitive in primitives])
        rows = zip(materials, primitives, ends, strict=True)
        return [
            (material, one, np.arange(end - len(one.faces), end))
            for material, one, end in rows
            if material is not None
        ]

    def keep_smaller_images(self) -> bool:
        """Whether any material was found whose images take less than its kernels."""
        kernels: dict[int, float] = {}
        for mesh, texture in self.textures.items():
            shares = texture.face_shares()
            for material, primitive, faces in self._spans(mesh):
                size = shares[faces].sum() * len(texture.to_bytes()) - UV_BYTES * len(
                    primitive.positions
                )
                kernels[material] = kernels.get(material, 0) + size
        images = {index: self._images_of(index) for index in kernels}
        larger = []
        for index, own in images.items():
            # An image that several materials use is saved only if all of them give it up.
            sharing = sum(kernels[other] for other in kernels if images[other] & own)
            if sum(len(self._document.image_file(image)) for image in own) < sharing:
                larger.append(index)
        self.obstacles |= dict.fromkeys(larger, "they are smaller than its kernels")
        return bool(larger)

    def _images_of(self, index: int) -> set[int]:
        material = self._document.entry("materials", index)
        return {
            image
            for path in texture_paths(material)
            for image in texture_images(self._document, at(material, path)["index"])
        }

    def look_psnr(self) -> float | None:
        errors = [
            self._share(mesh) * 10 ** (-(texture.report.look_psnr or 0) / 10)
            for mesh, texture in self.textures.items()
        ]
        return psnr(sum(errors)) if errors else None

    def written(self) -> bytes:
        rewriter = Rewriter(self._document)
        totals: dict[int, dict[str, Array]] = {}
        for mesh, prepared in self._prepared.items():
            entries = [entry for _, entry in rewriter.surfaces(mesh)]
            for entry, primitive in zip(entries, prepared.primitives, strict=True):
                rewriter.replace(entry, primitive)
            if (source := prepared.source) is None:
                continue
            fitted = dict(self.textures[mesh].channels) if mesh in self.textures else {}
            if mesh in self.textures:
                attach_kernels(rewriter.writer, mesh, self.textures[mesh])
            entries = [
                entry
                for entry, material in zip(entries, prepared.materials, strict=True)
                if material is not None
            ]
            for entry, (material, _, faces) in zip(entries, self._spans(mesh), strict=True):
                names = textured_channels(source, faces[0])
                put(
                    entry,
                    EXTENSION + ".channels",
                    {name: 1 for name in names if name in fitted or not fitted},
                )
                is_glossy = at(
                    rewriter.json["materials"][material], f"extensions.{fallback.GLOSSY}"
                )
                names += [
                    name
                    for name in ("colour", "roughness", "metallic")
                    if is_glossy and name not in names
                ]
                sampler = source.sampler(
                    tuple(name for name in names if not name.endswith("normal")) or ("colour",)
                )
                for name, total in fallback.channel_totals(sampler, faces).items():
                    if name in names:
                        is_on_vertices = name == "colour" and name in textured_channels(
                            source, faces[0]
                        )
                        sums = totals.setdefault(material, {})
                        sums[name] = sums.get(name, 0) + (np.ones(4) if is_on_vertices else total)
                totals.setdefault(material, {})
        for index, material in enumerate(rewriter.json.get("materials", [])):
            if self.obstacles.get(index) == "":
                fallback.remove_textures(material)
                material.get("extensions", {}).pop(fallback.GLOSSY, None)
                means = {name: sums[:-1] / sums[-1] for name, sums in totals.get(index, {}).items()}
                fallback.set_factors(
                    material,
                    means
                    | (
                        {"alpha": np.ones(1)}
                        if material.get("alphaMode") == "MASK" and "alpha" in means
                        else {}
                    ),
                )
        self.notes = rewriter.notes
        return rewriter.to_bytes()


def convert(
    path: str | os.PathLike[str],
    *,
    quality: str | None = None,
    max_bytes: int | None = None,
    progress: api.Callback = None,
    **options: Any,
) -> Conversion:
    """A glTF, GLB, OBJ or PLY model as a GLB whose kernels replace its images.

    The quality is medium unless `max_bytes`, which bounds the whole file, is given alone. `options`
    are those of `fit`.
    """
    started, path = time.perf_counter(), Path(path)
    options["quality"] = quality or (None if max_bytes else "medium")
    document = plain_document(path)
    with reading(path):
        converter = _Converter(document, max_bytes, options, Reporter(progress))
        converter.prepare()
    converter.fit()
    while converter.keep_smaller_images():
        with reading(path):
            converter.prepare()
        converter.fit()
    with reading(path):
        data = converter.written()
    names = {
        index: str(document.entry("materials", index).get("name", index))
        for index, reason in converter.obstacles.items()
        if reason
    }
    notes = [
        f'Material "{name}" keeps its images, as {converter.obstacles[index]}.'
        for index, name in names.items()
    ]
    reported = (note for texture in converter.textures.values() for note in texture.report.notes)
    notes += [*converter.notes, *(note for note in reported if "than the source" not in note)]
    if not converter.obstacles:
        notes.append("It has no images, so only its geometry was compressed.")
    seconds = time.perf_counter() - started
    return Conversion(
        data,
        converter.textures,
        converter.look_psnr(),
        seconds,
        list(names.values()),
        list(dict.fromkeys(notes)),
    )
