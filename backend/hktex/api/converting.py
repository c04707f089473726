"""Convert a whole asset to a GLB whose kernels replace its images."""

import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from hktex.assets.baking import plain_document
from hktex.assets.converter import Converter
from hktex.fitting.options import FitKeywords, FitOptions
from hktex.fitting.quality.look import verdict
from hktex.notes import NoteKind, kind_of
from hktex.progress import Callback, Reporter
from hktex.texture import Texture
from hktex.utils.malformed import reading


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
        """Return the figures and notes, ready for JSON."""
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


def convert(
    path: str | os.PathLike[str],
    *,
    progress: Callback = None,
    colour_only: bool = False,
    with_mesh: bool = False,
    **options: Unpack[FitKeywords],
) -> Conversion:
    """Convert a glTF, GLB, OBJ or PLY model to a GLB whose kernels replace its images.

    `options` are those of `fit`. The quality is medium unless `max_bytes`, which bounds the whole
    file, is given alone.
    """
    started = time.perf_counter()
    path = Path(path)
    if not options.get("quality") and not options.get("max_bytes"):
        options["quality"] = "medium"
    request = FitOptions(colour_only=colour_only, with_mesh=with_mesh, **options)
    document = plain_document(path)
    with reading(path):
        converter = Converter(document, request, Reporter(progress))
        converter.prepare()
    converter.fit()
    while converter.keep_smaller_images():
        with reading(path):
            converter.prepare()
        converter.fit()
    with reading(path):
        data, left_out = converter.assemble()

    kept, notes = [], []
    for index, reason in sorted(converter.obstacles.items()):
        kept.append(str(document.entry("materials", index).get("name", index)))
        notes.append(f'Material "{kept[-1]}" keeps its images, as {reason}.')
    notes += left_out
    for texture in converter.textures.values():
        # Advice is about one texture's request, which the user of a conversion did not make.
        notes += [note for note in texture.report.notes if kind_of(note) is not NoteKind.ADVICE]
    if not converter.textured:
        notes.append("It has no images, so only its geometry was compressed.")
    seconds = time.perf_counter() - started
    notes = list(dict.fromkeys(notes))
    return Conversion(data, converter.textures, converter.look_psnr(), seconds, kept, notes)
