"""Open a model file of any supported kind."""

import os
from pathlib import Path
from typing import Any

from hktex.errors import HKTexError
from hktex.gltf.document import Document
from hktex.gltf.from_model import glb_of
from hktex.gltf.from_trimesh import FORMATS, is_trimesh_object, read_with_trimesh, trimesh_document
from hktex.gltf.to_model import read_gltf, scene_model
from hktex.sources.model import SourceModel, checked_numbers
from hktex.sources.readers.obj import read_obj
from hktex.sources.readers.ply import read_ply
from hktex.utils.malformed import reading

READERS = {".gltf": read_gltf, ".glb": read_gltf, ".obj": read_obj, ".ply": read_ply}
SUFFIXES = {*READERS, *FORMATS}


def _model_of(document: Document, materials: bool) -> SourceModel:
    with reading(document.path):
        return checked_numbers(scene_model(document, materials))


def read_model(path: str | os.PathLike[str] | Any, materials: bool = True) -> SourceModel:
    """Read a model with its materials, or its geometry and UVs alone.

    It is a glTF, GLB, OBJ or PLY file; or with trimesh an STL, OFF, 3MF or COLLADA file, a `Trimesh`
    or a `Scene`.
    """
    if is_trimesh_object(path):
        return _model_of(trimesh_document(path), materials)
    path = Path(path)
    if path.suffix.lower() == ".vrm":
        raise HKTexError(
            f'"{path.name}" is a VRM avatar, and programs for avatars could not open it once it is '
            "converted. Keep it as it is, or export it as plain glTF first."
        )
    if path.suffix.lower() in FORMATS:
        return _model_of(read_with_trimesh(path), materials)
    if path.suffix.lower() not in READERS:
        raise HKTexError(
            f'"{path.name}" is not a glTF, GLB, OBJ or PLY file, nor STL, OFF, 3MF or COLLADA. '
            "Convert other formats in Blender."
        )
    with reading(path):
        return checked_numbers(READERS[path.suffix.lower()](path, materials))


def open_document(path: Path) -> Document:
    """Open a model of any kind as a glTF document. OBJ and PLY files are translated in memory."""
    if path.suffix.lower() in FORMATS:
        return read_with_trimesh(path)
    if path.suffix.lower() not in (".gltf", ".glb"):
        return Document(path, glb_of(read_model(path), path.stem))
    with reading(path):
        return Document(path)
