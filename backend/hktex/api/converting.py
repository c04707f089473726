"""Convert a whole asset to a GLB whose kernels replace its images."""

import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from hktex.assets.analysis import analyse
from hktex.assets.baking import without_kernels
from hktex.assets.cache import FitCache
from hktex.assets.converter import Checked
from hktex.assets.options import ConvertOptions
from hktex.assets.overrides import MeshOverride
from hktex.assets.routes import convert_by_best_route
from hktex.fitting.checking import report_look
from hktex.fitting.options import FitKeywords, FitOptions
from hktex.gltf.compression import DRACO, MESHOPT
from hktex.gltf.document import KERNELS, LIGHT, Document, at
from hktex.gltf.kernel_meshes import read_kernel_meshes
from hktex.gltf.material_reader import AVIF
from hktex.look.sheet import tour, worst_places
from hktex.look.targets import USUAL_PIXELS
from hktex.look.verdict import verdict
from hktex.models import open_document
from hktex.notes import NoteKind, kind_of
from hktex.progress import Callback, Reporter
from hktex.texture import Texture
from hktex.utils import atomic
from hktex.utils.malformed import reading

ANALYSIS_SHARE = 0.05  # of the work
HEAVY_TRIANGLES = 100_000  # few meshes that an artist has modelled have more


@dataclass
class Conversion:
    """A GLB with kernels, and how it came out."""

    data: bytes
    textures: dict[int, Texture]  # by mesh
    look_psnr: float | None = None
    seconds: float = 0.0
    kept_materials: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    verdict: str = ""
    # The name of each material that had images, what it got, and the reason if not kernels.
    materials: list[dict[str, str]] = field(default_factory=list)
    look: float | None = None  # the PSNR from which it looks the same
    view: str = ""  # "outside" or "inside": from where it was judged
    tour: dict[str, Any] = field(default_factory=dict)  # the places to which `hktex view` can fly

    def summary(self) -> dict[str, Any]:
        """Return the figures and notes, ready for JSON."""
        return {
            "bytes": len(self.data),
            "kernels": sum(texture.kernels for texture in self.textures.values()),
            "kernel_bytes": sum(len(texture.to_bytes()) for texture in self.textures.values()),
            "look_psnr": self.look_psnr,
            "look": self.look,
            "view": self.view,
            "verdict": self.verdict,
            "seconds": self.seconds,
            "kept_materials": self.kept_materials,
            "materials": self.materials,
            "notes": self.notes,
            "meshes": [
                {"mesh": mesh, **texture.summary()} for mesh, texture in self.textures.items()
            ],
        }


def _notes(checked: Checked, request: ConvertOptions) -> list[str]:
    """Return what the user should know of the meshes and their kernels."""
    notes = [*checked.notes, *checked.choice.analysis.notes]
    if any(prepared.dropped_uvs for prepared in checked.choice.prepared.values()):
        notes.append(
            "UVs that no image uses, such as a light map's or a screen's, were dropped. "
            "--keep-uvs keeps them."
        )
    for mesh, override in checked.choice.analysis.overrides.items():
        if override.kernels and mesh in checked.fits and checked.fits[mesh].pipeline:
            name = checked.choice.analysis.document.entry("meshes", mesh).get("name", mesh)
            notes.append(
                f'"{name}" was fitted anew, as kernels that several faces share cannot be carried '
                "onto compressed triangles."
            )
    meshes = checked.choice.analysis.reference.views.scene.meshes.values()
    triangles = max(len(mesh.materials) for mesh in meshes)
    if triangles > HEAVY_TRIANGLES and not request.simplify:
        notes.append(
            f"A mesh of it has {triangles:,} triangles. If that is a sculpt, a scan or a generated "
            "mesh, --simplify (Simplify, in Blender) keeps its look on far fewer, in a smaller file."
        )
    if request.fit.colour_only and checked.textures:
        notes.append("Only the colour has kernels. Every other input became its mean.")
    for texture in checked.textures.values():
        # Advice is about one texture's request, which the user of a conversion did not make.
        notes += [note for note in texture.report.notes if kind_of(note) is not NoteKind.ADVICE]
    if not (checked.choice.analysis.textured or checked.textures or request.plain):
        notes.append("It has no images, so only its geometry was compressed.")
    return notes


def _why_larger(result: Conversion, source_bytes: int, request: ConvertOptions) -> str:
    excess = len(result.data) - source_bytes
    if result.summary()["kernel_bytes"] > excess:
        reason = "its kernels take more than its images did"
    elif request.codec == "none":
        reason = "its geometry is not compressed"
    else:
        reason = "the source was already as small as this look allows"
    return f"The result is {excess:,} bytes larger than its source, as {reason}."


def convert_document(
    document: Document,
    request: ConvertOptions,
    report: Reporter,
    overrides: dict[int, MeshOverride] | None = None,
    cache: FitCache | None = None,
) -> Conversion:
    """Convert an open document. `overrides` give some of its meshes another look."""
    with reading(document.path):
        analysis = analyse(document, request, overrides or {}, report.part(0, ANALYSIS_SHARE))
        checked = convert_by_best_route(analysis, report.part(ANALYSIS_SHARE, 1), cache)
    return describe(checked)


def describe(checked: Checked) -> Conversion:
    """Return a written file with its figures, its verdict and its notes."""
    request = checked.choice.analysis.options
    analysis = checked.choice.analysis
    reference, comparison = analysis.reference, checked.comparison
    margin = None if request.fit.quality is None else request.fit.margin
    for mesh in checked.textures.keys() & reference.views.viewings.keys():
        report_look(checked.textures[mesh], mesh, reference, comparison, margin)
    result = Conversion(
        data=checked.data,
        textures=checked.textures,
        look_psnr=comparison.psnr,
        verdict=verdict(reference.views, comparison),
        look=comparison.target,
        view="inside" if reference.views.is_inside else "outside",
        tour=tour(reference.views, worst_places(reference, comparison)),
    )
    kept = checked.choice.kept
    for index in sorted(analysis.textured):
        name = str(analysis.document.entry("materials", index).get("name", index))
        reason = kept.get(index)
        if reason is None:
            result.materials.append({"name": name, "got": "kernels", "reason": ""})
            continue
        got = analysis.images.describe(index, set(kept), checked.image_errors)
        result.materials.append({"name": name, "got": f"images: {got}", "reason": reason})
        result.kept_materials.append(name)
        if not request.plain:
            result.notes.append(f'Material "{name}" keeps its images, as {reason}. They are {got}.')
    result.notes = list(dict.fromkeys([*result.notes, *_notes(checked, request)]))
    return result


def _is_converted(document: Document) -> bool:
    """Return whether a document is the result of a conversion, with kernels or with images."""
    used = document.json.get("extensionsUsed", ())
    is_compressed = any(name in used for name in (KERNELS, LIGHT, DRACO, *MESHOPT, AVIF))
    return is_compressed and at(document.json, "asset.generator") == "hktex"


def _unchanged(document: Document, request: ConvertOptions) -> Conversion | None:
    """Return a converted file as it is, unless the request asks for less or for another format.

    A second fit would add its error to that of the first.
    """
    if document.path.suffix.lower() != ".glb" or not _is_converted(document):
        return None
    data = atomic.read_bytes(document.path)
    with reading(document.path):
        textures = {mesh: one.texture for mesh, one in read_kernel_meshes(document).items()}
    fit = request.fit
    used = document.json["extensionsUsed"]
    wishes = (
        len(data) > (fit.max_bytes or len(data)),
        sum(texture.kernels for texture in textures.values()) > (fit.kernels or np.inf),
        fit.margin < 0 or fit.view_pixels < USUAL_PIXELS or fit.target_psnr,
        request.simplify or request.plain or fit.colour_only,
        request.geometry != "draco" and DRACO in used,
        request.images != "avif" and AVIF in used,
    )
    if any(wishes):
        return None
    note = (
        "It was converted before, and is left as it is. A limit on the size would make it smaller."
    )
    return Conversion(data, textures, notes=[note])


def convert(
    path: str | os.PathLike[str],
    *,
    images: str = "avif",
    geometry: str = "draco",
    keep_uvs: bool = False,
    simplify: int | None = None,
    view: str = "auto",
    plain: bool = False,
    progress: Callback = None,
    colour_only: bool = False,
    with_mesh: bool = False,
    **options: Unpack[FitKeywords],
) -> Conversion:
    """Convert a glTF, GLB, OBJ or PLY model to a GLB whose kernels replace its images.

    `options` are those of `fit`, but `max_bytes` and `kernels` bound the whole file. The quality is
    medium unless `max_bytes` or `target_psnr` is given without one. `simplify` is a number of
    triangles, or True for as few as the look allows. `view` is "auto", "outside" or "inside".
    With `plain` it is an ordinary GLB for any engine, with the smallest images that keep the look.
    """
    started = time.perf_counter()
    path = Path(path)
    if not any(options.get(name) for name in ("quality", "max_bytes", "target_psnr")):
        options["quality"] = "medium"
    fit = FitOptions(colour_only=colour_only, with_mesh=with_mesh, **options)
    request = ConvertOptions(fit, images, geometry, keep_uvs, simplify or False, view, plain)
    report = Reporter(progress)
    with atomic.recording_reads() as inputs:
        document = open_document(path)
        result = _unchanged(document, request)
        result = result or convert_document(without_kernels(document), request, report)
    source_bytes = sum(one.stat().st_size for one in set(inputs))
    if len(result.data) > source_bytes:
        result.notes.append(_why_larger(result, source_bytes, request))
    result.seconds = time.perf_counter() - started
    report("Done", 1)
    return result
