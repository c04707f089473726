"""Open a model file of any supported kind."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.model import SourceModel
from hktex.sources.readers.gltf import read_gltf
from hktex.sources.readers.obj import read_obj
from hktex.sources.readers.ply import read_ply
from hktex.utils.malformed import PARSING_ERRORS, clause

READERS = {".gltf": read_gltf, ".glb": read_gltf, ".obj": read_obj, ".ply": read_ply}
# Further out, a texel's number would overflow, and single precision holds no fraction of a tile.
MAX_VALUE = 1e9


def checked_numbers(model: SourceModel) -> SourceModel:
    layers = [layer for material in model.materials for layer in material.values()]
    parts = [
        part for layer in layers for part in (layer.factor, layer.uvs, layer.tint, layer.cutoff)
    ]
    for part in {id(part): part for part in (*parts, model.uvs) if part is not None}.values():
        if not (np.abs(part) < MAX_VALUE).all():
            raise HKTexError("It has NaN, infinite or huge UVs or colours.")
    return model


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a bad file causes into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except PARSING_ERRORS as error:
        raise HKTexError(
            f'"{path.name}" is not a valid {path.suffix[1:]} file: {clause(error)}.'
        ) from error
    except MemoryError as error:
        raise HKTexError(f'"{path.name}" needs more memory than there is.') from error
    except HKTexError as error:
        if path.name in str(error):
            raise
        raise HKTexError(f'"{path.name}": {error}') from error


def read_model(path: str | os.PathLike[str], materials: bool = True) -> SourceModel:
    """Read a glTF, GLB, OBJ or PLY file with its materials, or its geometry and UVs alone."""
    path = Path(path)
    if path.suffix.lower() not in READERS:
        raise HKTexError(
            f'"{path.name}" is not a glTF, GLB, OBJ or PLY file. Convert other formats in Blender.'
        )
    with reading(path):
        return checked_numbers(READERS[path.suffix.lower()](path, materials))
