"""Open a model file of any supported kind."""

import os
import struct
from pathlib import Path

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.model import SourceModel
from hktex.sources.readers.gltf import read_gltf
from hktex.sources.readers.obj import read_obj
from hktex.sources.readers.ply import read_ply

READERS = {".gltf": read_gltf, ".glb": read_gltf, ".obj": read_obj, ".ply": read_ply}


def read_model(path: str | os.PathLike[str], materials: bool = True) -> SourceModel:
    """Read a glTF, GLB, OBJ or PLY file with its materials, or its geometry and UVs alone."""
    path = Path(path)
    if path.suffix.lower() not in READERS:
        raise HKTexError(
            f'"{path.name}" is not a glTF, GLB, OBJ or PLY file. Convert other formats in Blender.'
        )
    try:
        model = READERS[path.suffix.lower()](path, materials)
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        struct.error,
    ) as error:
        raise HKTexError(
            f'"{path.name}" is not a valid {path.suffix[1:]} file: {error!r}.'
        ) from error
    except HKTexError as error:
        if path.name in str(error):
            raise
        raise HKTexError(f'"{path.name}": {error}') from error
    for material in model.materials:
        for layer in material.values():
            if not all(
                np.isfinite(part).all()
                for part in (layer.factor, layer.uvs, layer.tint)
                if part is not None
            ):
                raise HKTexError(f'"{path.name}" has NaN or infinite UVs or colours.')
    return model
